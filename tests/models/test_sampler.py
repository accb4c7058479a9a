"""The tracker's generative model and its sampler, against dense algebra, a grid and the model's own draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from experiments import ball, sampler
from experiments.program_size import serial_turns
from megjax.models import tracker
from megjax.models.tracker.model import density as parts
from megjax.models.tracker.model.prior import (
    NUISANCE,
    OFF,
    PAIR,
    SINGLE,
    count_sources,
    log_places,
    sample_components,
)
from megjax.models.tracker.sampler.jumps import ORDER
from megjax.models.tracker.sampler.moves import N_SHIFTS, Particle, sweep
from megjax.models.tracker.sampler.scan import scan_residual
from megjax.models.tracker.summary.evidence import log_evidence_of_noise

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
    model = sampler.make_model(head, tracker.Beliefs(), sampler.POWERS)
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
        first_moments = model.extent * own.shape[slot, 3:] @ (lead[1:4] - lead[4:]).reshape(9, -1)
        patterns[slot] = own.shape[slot, :3] @ lead[0] / 3**0.5 + first_moments
    (channel,) = np.flatnonzero(own.kind == NUISANCE)
    patterns[channel] = own.shape[channel, 0] * head.directions[:, own.pattern[channel]]
    correlation = np.where(
        np.eye(len(patterns)), 1, parts.IN_STEP * np.outer(own.kind == PAIR, own.kind == PAIR)
    )
    sds, variances = (
        np.asarray(parts.amplitude_sd(model, own.size)).T,
        np.asarray(parts.variances(model, state.levels)),
    )
    dense = sum(
        multivariate_normal(
            cov=np.diag(noise) + patterns.T * sd @ correlation @ (sd[:, None] * patterns)
        ).logpdf(field)
        for field, sd, noise in zip(fields, sds, variances, strict=True)
    )
    ours = jax.jit(tracker.log_density)(model, state, fields) - jax.jit(parts.log_prior)(model, state)
    assert ours == pytest.approx(dense, abs=0.1)  # the table's error


def test_the_prior_is_normalised_as_simulate_draws_it(model, simulated):
    """With no component its density is a probability. With one dipole, it is one for each mm³."""
    states, log_prior = simulated[0], jax.jit(parts.log_prior)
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
    variances = np.asarray(jax.vmap(parts.variances, (None, 0))(model, simulated[0].levels), float)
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
    density = np.exp(np.minimum(10 - state.position[0, 2], 0) / 20) / np.trapezoid(slices, heights)
    (found,) = jax.jit(log_places)(model.head, model.prior, state, np.zeros(1, int))
    assert found == pytest.approx(np.log(density), abs=0.07)  # The table rounds the bend.


def test_sweeps_leave_the_posterior_unchanged(uneven):
    """A simulated truth is an exact posterior draw, so after any moves it is still a draw of the prior."""
    model, simulated = uneven

    @jax.jit
    def moved(model, keys, states, fields):
        def run(key, state, fields):
            candidates = scan_residual(model, fields, 1.0, 0.5)
            start = Particle(
                state, parts.patterns_of(model, state, jnp.arange(sampler.N_SLOTS)), jnp.zeros((4, 2))
            )
            keys = jax.random.split(key, 25)
            end, _ = jax.lax.scan(
                lambda one, key: (sweep(key, model, fields, one, candidates, 1.0), None), start, keys
            )
            return jax.vmap(sampler.statistics, (None, 0, None))(
                model, jax.tree.map(lambda *both: jnp.stack(both), state, end.state), fields
            )

        return jax.lax.map(lambda each: run(*each), (keys, states, fields), batch_size=100)

    values = np.asarray(moved(model, jax.random.split(jax.random.key(1), N_SIMULATED), *simulated), float)
    changes = values[:, 1] - values[:, 0]
    assert (np.mean(changes != 0, axis=0) > 0.2).all()
    np.testing.assert_array_less(np.abs(changes.mean(axis=0)), 4 * changes.std(axis=0) / np.sqrt(N_SIMULATED))


def test_an_accelerators_sweep_is_the_cpus_and_has_no_loop_but_over_its_moves(
    model, simulated, monkeypatch, unoptimised
):
    def traced():
        def run(key, state, fields):
            start = Particle(
                state, parts.patterns_of(model, state, jnp.arange(sampler.N_SLOTS)), jnp.zeros((4, 2))
            )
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
    state, fields = one(simulated, np.argmax(np.sum(simulated[0].components.kind == SINGLE, axis=1) == 2))

    def log_density(shape):
        return tracker.log_density(
            model, state._replace(components=state.components._replace(shape=shape)), fields
        )

    shape, both = state.components.shape, jax.jit(jax.value_and_grad(log_density))
    step = 0.01 * np.random.default_rng(0).standard_normal(shape.shape, np.float32)
    change = (both(shape + step)[0] - both(shape - step)[0]) / 2
    assert float(np.sum(both(shape)[1] * step)) == pytest.approx(float(change), rel=0.03, abs=1e-3)
