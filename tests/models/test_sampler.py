"""The tracker's generative model and its sampler, against dense algebra, a grid and the model's own draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from experiments import ball, sampler
from experiments.program_size import serial_turns
from megjax.arrays import on_host
from megjax.inference.tempering import Executor, Tempered
from megjax.models import tracker
from megjax.models.tracker.algebra import select
from megjax.models.tracker.model import density, marks, parameters
from megjax.models.tracker.model.evidence import log_evidence_of_noise
from megjax.models.tracker.model.patterns import patterns_of
from megjax.models.tracker.model.prior import (
    NUISANCE,
    OFF,
    PAIR,
    SINGLE,
    anywhere,
    count_sources,
    log_places,
    sample_components,
)
from megjax.models.tracker.sampler.jumps import ORDER
from megjax.models.tracker.sampler.moves import N_SHIFTS, Particle, sweep
from megjax.models.tracker.sampler.sampling import move_all
from megjax.models.tracker.sampler.scan import scan_residual
from megjax.models.tracker.summary.sources import find_sources

N_SIMULATED = 4000
simulate_many = jax.jit(jax.vmap(tracker.simulate, (0, None)))


@pytest.fixture(scope="module")
def model():
    return sampler.make_model(ball.head(), tracker.Beliefs(), sampler.POWERS)


def simulations(model):
    return jax.device_get(simulate_many(jax.random.split(jax.random.key(0), N_SIMULATED), model))


@pytest.fixture(scope="module")
def simulated(model):
    return simulations(model)


@pytest.fixture(scope="module")
def uneven():
    """A model whose anatomy falls by e for each 20 mm above z = 10 mm, and its simulations."""
    depth = ball.head().depth
    heights = depth.corner[2] + depth.spacing * np.indices(depth.rows.shape)[2].ravel()
    head = ball.head()._replace(anatomy=jnp.minimum(10 - heights, 0) / 20)
    model = with_places(head, anywhere(), anywhere())
    return model, simulations(model)


@pytest.fixture(scope="module")
def confined():
    """A model with a skull, a region and a named source, and its simulations."""
    skull = 0.3 * np.random.default_rng(0).standard_normal(ball.head().skull.shape) / ball.N_SENSORS**0.5
    head = ball.head()._replace(skull=jnp.asarray(skull, "f4"), has_skull=jnp.asarray(True))
    region = anywhere()._replace(centres=np.array([[[0.0, 0, 40]]]), radius=np.array([45.0]))
    named = region._replace(centres=np.array([[[-30.0, 10, 40]]]), radius=np.array([20.0]))
    model = with_places(head, region, named._replace(required=np.ones(1, np.int32)))
    return model, simulations(model)


@jax.jit
def with_places(head, region, named):
    prior = tracker.make_prior(head, n_slots=sampler.N_SLOTS, region=region, named=named)
    return tracker.make_model(head, prior, sampler.POWERS)


@pytest.fixture(scope="module")
def with_chance(model):
    """A model in which half of the fields are ongoing activity, and its simulations."""
    chance = {"ongoing": 30, "ongoing_spread": 10, "ongoing_tail": 0.3}
    model = model._replace(**{name: jnp.float32(value) for name, value in chance.items()})
    return model, simulations(model)


def one(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def test_the_likelihood_of_a_pair_and_a_channel_is_a_dense_gaussians(model, simulated):
    own = simulated[0].components
    is_wanted = np.all(
        [np.sum(own.kind == kind, axis=1) == n for kind, n in ((PAIR, 2), (NUISANCE, 1), (OFF, 1))], axis=0
    )
    state, fields = one(simulated, np.argmax(is_wanted))
    own, head = state.components, jax.device_get(model.head)
    patterns = np.zeros((len(own.kind), ball.N_SENSORS))
    for slot in np.flatnonzero(own.kind == PAIR):
        steps = 0.5 * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
        lead = head.unit * np.asarray(ball.lead_at(own.position[slot] + steps), float) @ head.directions.T
        first_moments = (
            parameters.extent_of(model, state.levels)
            * own.shape[slot, 3:]
            @ (lead[1:4] - lead[4:]).reshape(9, -1)
        )
        patterns[slot] = own.shape[slot, :3] @ lead[0] / 3**0.5 + first_moments
    (channel,) = np.flatnonzero(own.kind == NUISANCE)
    patterns[channel] = own.shape[channel, 0] * head.directions[:, own.pattern[channel]]
    correlation = np.where(
        np.eye(len(patterns)), 1, model.beliefs.in_step * np.outer(own.kind == PAIR, own.kind == PAIR)
    )
    sds, variances = (
        np.asarray(parameters.amplitude_sd(model, own.size)).T,
        np.asarray(parameters.variances(model, state.levels)),
    )
    dense = sum(
        multivariate_normal(
            cov=np.diag(noise) + patterns.T * sd @ correlation @ (sd[:, None] * patterns)
        ).logpdf(field)
        for field, sd, noise in zip(fields, sds, variances, strict=True)
    )
    ours = jax.jit(tracker.log_density)(model, state, fields) - jax.jit(density.log_prior)(model, state)
    assert ours == pytest.approx(dense, abs=0.1)  # the table's error


def test_the_prior_is_normalised_as_simulate_draws_it(model, simulated):
    """With no component its density is a probability. With one dipole, it is one for each mm³."""
    states, log_prior = simulated[0], jax.jit(density.log_prior)
    kinds, n_rotations = states.components.kind, states.components.is_rotation.sum(axis=1)
    whole = 4 / 3 * np.pi * ball.RADIUS**3
    for n_slots, rotates, volume in ((0, False, 1), (1, False, whole), (2, True, whole)):
        chosen = (np.sum(kinds == SINGLE, axis=1) == n_slots) & (np.sum(kinds != OFF, axis=1) == n_slots)
        chosen &= n_rotations == rotates
        state = one(states, np.argmax(chosen))
        on = state.components.is_dipole
        normals = np.r_[
            state.levels.ravel(),
            state.skull,
            state.shift,
            state.components.shape[on].ravel(),
            state.components.size[on],
        ]
        p = volume * np.exp(float(log_prior(model, state)) - norm.logpdf(normals).sum())
        assert chosen.mean() == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / N_SIMULATED))


def test_the_expected_number_of_sources_is_the_rate():
    head = ball.head()
    prior = jax.jit(tracker.make_prior, static_argnums=2)(head, tracker.Beliefs(rate=0.5), 10)
    keys = jax.random.split(jax.random.key(6), N_SIMULATED)
    counts = jax.jit(
        jax.vmap(lambda key, *rest: count_sources(sample_components(key, *rest)), (0, None, None))
    )(keys, head, prior)
    assert np.mean(counts) == pytest.approx(0.5, abs=4 * float(np.std(counts)) / np.sqrt(N_SIMULATED))


def test_the_evidence_of_noise_is_the_mean_over_its_levels(model, simulated):
    fields = simulated[1][np.argmax(np.all(simulated[0].components.kind == OFF, axis=1))]
    variances = np.asarray(jax.vmap(parameters.variances, (None, 0))(model, simulated[0].levels), float)
    each = np.exp(norm.logpdf(fields, 0, np.sqrt(variances)).sum(axis=2))
    error = np.sqrt(np.sum(each.var(axis=0) / each.mean(axis=0) ** 2) / N_SIMULATED)
    assert jax.jit(log_evidence_of_noise)(model, fields) == pytest.approx(
        np.log(each.mean(axis=0)).sum(), abs=4 * error
    )


def test_the_anatomy_weights_the_places_that_are_drawn_and_their_density(uneven):
    model, (states, _) = uneven
    heights = np.linspace(-ball.RADIUS, ball.RADIUS, 1401)
    slices = np.pi * (ball.RADIUS**2 - heights**2) * np.exp(np.minimum(10 - heights, 0) / 20)
    own = states.components
    drawn = own.position[(own.kind == SINGLE) & ~own.is_rotation][:, 2]
    error = drawn.std() / np.sqrt(len(drawn))
    assert drawn.mean() == pytest.approx(np.average(heights, weights=slices), abs=4 * error)
    state = one(own, np.argmax(own.kind[:, 0] == SINGLE))
    expected = np.exp(np.minimum(10 - state.position[0, 2], 0) / 20) / np.trapezoid(slices, heights)
    (found,) = jax.jit(log_places)(model.head, model.prior, state, np.zeros(1, int))
    assert found == pytest.approx(np.log(expected), abs=0.07)  # The table rounds the bend.


@jax.jit
def moved(model, keys, states, fields):
    """Statistics before and after 24 sweeps. As in the sampler, the guides lag a stage, and then stay."""

    def statistics(state, fields):
        return jnp.r_[sampler.statistics(model, state, fields), state.skull**2]

    def run(key, state, fields):
        patterns = patterns_of(model, state, jnp.arange(sampler.N_SLOTS))
        one = Particle(state._replace(responses=None), patterns, jnp.zeros((4, 2)))
        start, keys = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), one), jax.random.split(key)

        def stage(carry, turn):
            new = move_all(model, fields, Executor(), 1, keys, *carry, 1.0, turn, turn + 4)
            return (new, select(turn < 8, *carry)), None

        (end, _), _ = jax.lax.scan(stage, (start, start), 4 * jnp.arange(6))
        both = jax.tree.map(lambda *each: jnp.concatenate(each), start.state, end.state)
        return jax.vmap(statistics, (0, None))(both, fields).reshape(2, 2, -1).mean(axis=1)

    return jax.lax.map(lambda each: run(*each), (keys, states, fields), batch_size=50)


@pytest.mark.parametrize("case", ["uneven", "confined"])
def test_sweeps_leave_the_posterior_unchanged(request, case):
    """A simulated truth is an exact posterior draw, so after any moves it is still a draw of the prior.

    One statistic cannot change in each: a skull that is not there, and pairs in a region.
    """
    (model, simulated), n = request.getfixturevalue(case), N_SIMULATED // 2
    values = np.asarray(
        moved(model, jax.random.split(jax.random.key(1), n), *one(simulated, slice(n))), float
    )
    changes = values[:, 1] - values[:, 0]
    changes = changes[:, np.mean(changes != 0, axis=0) > 0.2]
    assert changes.shape[1] == values.shape[2] - 1
    np.testing.assert_array_less(np.abs(changes.mean(axis=0)), 4 * changes.std(axis=0) / np.sqrt(n))


def test_responses_are_drawn_as_the_density_has_them(with_chance):
    model, (states, fields) = with_chance
    (states, fields), densities = (
        one((states, fields), slice(1000)),
        jax.jit(jax.vmap(tracker.log_density, (None, 0, 0))),
    )
    ways = np.argwhere(np.ones((2, 2))) > 0
    each = np.array(
        [densities(model, states._replace(responses=np.tile(way, (1000, 1))), fields) for way in ways]
    )
    shares = np.exp(each - np.asarray(densities(model, states._replace(responses=None), fields)))
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-3)
    assert (shares.mean(axis=1) > 0.05).all()
    drawn = np.all(states.responses == ways[:, None], axis=2)
    np.testing.assert_array_less(
        np.abs(np.sum(drawn - shares, axis=1)), 4 * np.sqrt(np.sum(shares * (1 - shares), axis=1))
    )


def test_the_printed_probabilities_add_up_to_the_true_sources(with_chance):
    """Taking every fitted dipole for a source would give over half as many again, and fail."""
    (model, simulated), rng, rows = jax.device_get(with_chance), np.random.default_rng(0), []

    @jax.jit
    def true_ratios(state, fields, noise):
        own, patterns = state.components, patterns_of(model, state, jnp.arange(sampler.N_SLOTS))
        given = patterns, density.weights_of(model, state.levels, 1.0), fields
        amplitudes = density.integrate(model, own, *given, density.all_products(*given), noise).draw
        hosted = jnp.einsum(
            "hk,kj,kd->hjd", own.host == np.arange(len(patterns))[:, None], amplitudes, patterns
        )
        return marks.standing_out(model, jnp.sum(hosted**2, axis=2)) * own.is_source[:, None]

    model = jax.tree.map(jnp.asarray, model)
    for index in range(60):
        truth, fields = one(simulated, index)
        ratios = np.asarray(true_ratios(truth, fields, rng.standard_normal((4, 2), np.float32)))
        draws = jax.device_get(sampler.sample(jax.random.key(index), model, fields))
        particles = Particle(draws.configurations, draws.patterns, draws.amplitudes)
        done = Tempered(jax.tree.map(lambda leaf: leaf[None], particles), np.zeros(1), 1.0, 1, 1)
        with on_host():
            found = find_sources([index], jax.device_get(model), fields, done)
        rows.append(
            [
                np.any((ratios > 1) & truth.responses, axis=1).sum(),
                found.probability.sum(),
                found.fitted.sum(),
            ]
        )
    true, printed, fitted = np.transpose(rows)
    error = 3.5 * np.std(true - printed) / np.sqrt(len(true))
    assert printed.mean() == pytest.approx(true.mean(), abs=error)
    assert fitted.mean() > true.mean() + error


def test_a_belief_that_is_changed_takes_effect(model, simulated):
    state, fields = one(simulated, np.argmax(np.sum(simulated[0].components.kind == SINGLE, axis=1) == 2))
    beliefs, log_density = tracker.Beliefs(rate=0.2, misfit=0.1, paired=0.1), jax.jit(tracker.log_density)
    fresh, replaced, late = (
        float(log_density(each, state, fields))
        for each in (
            sampler.make_model(model.head, beliefs, sampler.POWERS),
            jax.jit(lambda model, beliefs: model._replace(beliefs=beliefs))(model, beliefs),
            jax.jit(tracker.make_model)(model.head, model.prior, sampler.POWERS, beliefs),
        )
    )
    assert (replaced, late) == pytest.approx((fresh, fresh), abs=1e-3)
    assert abs(fresh - log_density(model, state, fields)) > 1


def test_an_accelerators_sweep_is_the_cpus_and_has_no_loop_but_over_its_moves(
    model, simulated, monkeypatch, unoptimised
):
    def traced():
        def run(key, state, fields):
            start = Particle(state, patterns_of(model, state, jnp.arange(sampler.N_SLOTS)), jnp.zeros((4, 2)))
            return sweep(key, model, fields, start, jax.tree.map(jnp.asarray, candidates), 1.0)

        return jax.jit(jax.vmap(run)).trace(*arguments)

    arguments = jax.random.split(jax.random.key(8), 50), *one(simulated, slice(50))
    with unoptimised():
        candidates = jax.jit(scan_residual)(model, simulated[1][0], 1.0, 0.5)
        on_cpu = traced()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arrays, cpu, default: default(*arrays))
        ours, theirs = (jax.device_get(each.lower().compile()(*arguments)) for each in (on_cpu, traced()))
    turns = {name: serial_turns(on_cpu.jaxpr.jaxpr, name) for name in ("cpu", "cuda")}
    assert turns["cuda"] == len(ORDER) + N_SHIFTS + 4 < turns["cpu"] / 5
    # Rounding of 1e-4 nats turns one of a sweep's 25 decisions in about one particle of 400.
    is_same = [
        np.isclose(first, second, rtol=2e-3, atol=2e-3).reshape(50, -1).all(axis=1)
        for first, second in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True)
    ]
    assert np.all(is_same, axis=0).sum() >= 48


def test_the_truth_ranks_evenly_among_the_draws_unless_the_sampler_is_told_a_wrong_prior():
    assert min(sampler.uniformity(sampler.ranks(jax.random.key(2), 63)).values()) > 1e-4
    assert (
        min(sampler.uniformity(sampler.ranks(jax.random.key(3), 18, tracker.Beliefs(rate=200.0))).values())
        < 1e-4
    )


def test_one_dipole_equals_a_grid():
    model, fields = sampler.small_case()
    exact = sampler.on_a_grid(model, fields)
    runs = [sampler.by_smc(key, model, fields) for key in jax.random.split(jax.random.key(4), 12)]
    found = np.array([np.r_[places.mean(axis=0), places.std(axis=0), evidence] for places, evidence in runs])
    errors = found.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert (errors < 0.2).all()
    # The grid's own quasi-random error is about 0.05.
    expected = np.r_[exact["mean_mm"], exact["sd_mm"], exact["log_evidence"]]
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected), 4.5 * np.hypot(errors, 0.05))


def test_the_draws_hold_the_head_models_shift_and_each_dipoles_chance():
    model, fields = sampler.small_case()
    model = model._replace(
        beliefs=model.beliefs._replace(head_error=tuple(6 + each for each in model.beliefs.head_error))
    )
    draws = sampler.sample(jax.random.key(7), model, fields)
    own = draws.configurations.components
    shifts = (tracker.true_positions(model, draws.configurations) - own.position)[own.is_dipole]
    np.testing.assert_allclose(shifts.std(axis=0), 6, rtol=4 / np.sqrt(2 * len(shifts)))
    assert (draws.chances[~own.is_dipole] == 0).all()
    assert np.mean(draws.chances[own.is_dipole]) > 0.9


def test_the_density_of_very_strong_fields_is_the_same_in_single_and_double_precision(unoptimised):
    model = sampler.make_model(ball.head(), tracker.Beliefs(misfit=0.0), 3e3 * sampler.POWERS)
    with unoptimised():
        keys = jax.random.split(jax.random.key(5), 50)
        drawn = jax.device_get((model, *jax.jit(jax.vmap(tracker.simulate, (0, None)))(keys, model)))
        densities = jax.jit(jax.vmap(tracker.log_density, (None, 0, 0)))
        single = np.asarray(densities(*drawn))
        with jax.enable_x64():
            double = np.asarray(
                densities(
                    *jax.tree.map(lambda leaf: leaf.astype("f8") if leaf.dtype == "f4" else leaf, drawn)
                )
            )
    assert np.sum(drawn[2] ** 2, axis=(1, 2)).max() > 1e6
    np.testing.assert_allclose(single, double, atol=0.05)


def test_the_density_has_the_gradient_of_its_differences(model, simulated):
    own = simulated[0].components
    state, fields = one(simulated, np.argmax(np.any(own.kind == PAIR, axis=1) & own.is_rotation.any(axis=1)))
    values, rebuild = tracker.continuous(state)
    assert (len(values["position"]), len(values["size"])) == (
        state.components.has_place.sum(),
        len(values["shape"]) - 1,
    )
    both = jax.jit(jax.value_and_grad(lambda values: tracker.log_density(model, rebuild(values), fields)))
    (value, gradient), rng = both(values), np.random.default_rng(0)
    assert value == pytest.approx(float(jax.jit(tracker.log_density)(model, state, fields)), abs=1e-3)
    for name, part in values.items():
        step = 0.02 * rng.standard_normal(part.shape, np.float32)
        change = (both(values | {name: part + step})[0] - both(values | {name: part - step})[0]) / 2
        assert float(np.sum(gradient[name] * step)) == pytest.approx(float(change), rel=0.03, abs=1e-3)
