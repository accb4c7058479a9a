"""The tracker's model and sampler against dense algebra, enumeration and quadrature, in a toy head."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from megjax.models.tracker.backward import Draw, tracker_kernel
from megjax.models.tracker.dynamics import Dynamics
from megjax.models.tracker.proposal import Observation, tracker_filter
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from megjax.forward.table import Table
from megjax.inference.filtering import run_filter, take
from megjax.inference.mapping import mapper
from megjax.inference.smoothing import Paths, backward_step
from megjax.inference.workers import run_workers, stack
from megjax.models.tracker.head import tracker_head
from megjax.models.tracker.likelihood import Window, evaluate, linearise, shaped_field

N_SENSORS, N_STEPS, GAIN, N_RUNS = 16, 4, 4.0, 40
NODES = np.array([[-20.0, 0, 0], [20, 0, 0], [0, 25, 10]])
N_SLOTS = 2


def toy_head():
    rng = np.random.default_rng(0)
    axis = np.arange(-60.0, 61, 4)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    values = np.sin(grid @ rng.standard_normal((3, 3 * N_SENSORS)) / 25 + rng.uniform(0, 7, 3 * N_SENSORS))
    table = Table(
        grid[0], np.array(4.0), np.arange(len(grid)).reshape(3 * axis.shape), values.reshape(len(grid), 3, -1)
    )
    depth = table._replace(values=58 - np.abs(grid).max(axis=1))
    return tracker_head(*jax.device_put((table, depth, NODES, np.eye(N_SENSORS), np.eye(3))), levelled=True)


HEAD = toy_head()
lead_at = jax.jit(jax.vmap(lambda position: shaped_field(HEAD, position)[0]))


def dense_log_likelihood(positions, columns, gain=GAIN):
    lead = np.asarray(lead_at(np.reshape(positions, (-1, 3))), float).reshape(-1, N_SENSORS)
    with_dipoles = multivariate_normal(cov=np.eye(N_SENSORS) + gain * lead.T @ lead).logpdf(columns)
    return np.sum(with_dipoles - multivariate_normal(cov=np.eye(N_SENSORS)).logpdf(columns))


def observations_of(columns, n_columns=1.0, gain=GAIN):
    """Each step is guided by all of them, which the weights must undo."""
    n = len(columns)
    block = Window(columns[:, None], np.full(n, n_columns), np.full(n, gain))
    return Observation(
        block, Window(np.tile(columns, (n, 1, 1)), np.full(n, n * n_columns), np.full(n, gain))
    )


def dynamics_of(**changes):
    usual = dict(most=N_SLOTS, p_end=0.2, p_birth=0.15, p_first_birth=0.4, birth_variance=1e-4, p_redraw=0.1)
    usual |= dict(
        walk_variances=[1e-6, 1e-6], speed_variances=[1e-7, 1e-7], persistence=0.9, p_paces=[0.7, 0.3]
    )
    return Dynamics(**{name: jnp.asarray(value) for name, value in (usual | changes).items()})


@jax.jit
def sample(dynamics, observations):
    """The evidence, filter and smoothed paths of independent runs."""

    def run(key):
        last, history = run_filter(key, tracker_filter(HEAD, dynamics, N_SLOTS, 400), observations)
        first = take(last.particles, jnp.zeros(400, int))
        start = Paths(
            Draw(first.on, first.born, first.pace, *jnp.zeros((2, 400, N_SLOTS, 3)), first.memory),
            jnp.zeros(400, int),
        )

        def step(paths, t):
            kernel = tracker_kernel(HEAD, dynamics)
            paths = backward_step(
                jax.random.fold_in(key, 99 + t), kernel, paths, take(history, t), t, t == N_STEPS - 1, 3
            )
            return paths, paths.states

        return last.log_evidence, history, jax.lax.scan(step, start, jnp.arange(N_STEPS), reverse=True)[1]

    return jax.lax.map(run, jax.random.split(jax.random.key(0), N_RUNS))


def assert_agrees(estimates, exact, allowance=0.004):
    """Within 4.5 standard errors over the runs, and a little for the bias of a ratio of weights."""
    estimates = np.asarray(estimates, float)
    error = np.abs(estimates.mean(axis=0) - exact)
    np.testing.assert_array_less(error, 4.5 * estimates.std(axis=0) / np.sqrt(N_RUNS) + allowance)


def enumerate_exactly(dynamics, log_likelihood):
    """Forward and backward over every multiset of nodes, with the prior written out afresh."""
    states = [
        s for n in range(N_SLOTS + 1) for s in itertools.combinations_with_replacement(range(len(NODES)), n)
    ]
    p_end, most = float(dynamics.p_end), int(dynamics.most)

    def transitions(p_birth):
        matrix = np.zeros((len(states), len(states)))
        for row, state in enumerate(states):
            for stays in itertools.product([True, False], repeat=len(state)):
                kept = tuple(itertools.compress(state, stays))
                for n in range(most - len(kept) + 1):
                    chance = np.prod([1 - p_end if stay else p_end for stay in stays]) * p_birth**n
                    chance *= 1 - p_birth if len(kept) + n < most else 1
                    for born in itertools.product(range(len(NODES)), repeat=n):
                        matrix[row, states.index(tuple(sorted(kept + born)))] += chance / len(NODES) ** n
        return matrix

    later = transitions(float(dynamics.p_birth))
    likelihoods = np.exp(
        [[log_likelihood(state, t) if state else 0 for state in states] for t in range(N_STEPS)]
    )
    forward, backward = (
        [transitions(float(dynamics.p_first_birth))[0] * likelihoods[0]],
        [np.ones(len(states))],
    )
    for t in range(1, N_STEPS):
        forward.append(forward[-1] @ later * likelihoods[t])
        backward.insert(0, later @ (likelihoods[-t] * backward[0]))
    features = np.array(
        [[*np.eye(N_SLOTS + 1)[len(s)], *np.bincount(s, minlength=len(NODES))] for s in states]
    )
    filtered, smoothed = (
        p / np.sum(p, axis=1, keepdims=True) for p in (forward, np.multiply(forward, backward))
    )
    return forward[-1].sum(), filtered @ features, smoothed @ features


def features_of(on, positions):
    """The count, one-hot, and the number of dipoles at each node."""
    at_node = np.linalg.norm(np.asarray(positions)[..., None, :] - NODES, axis=-1) < 1
    return np.concatenate(
        [np.eye(N_SLOTS + 1)[np.sum(on, -1)], np.sum(at_node & on[..., None], axis=-2)], axis=-1
    )


def toy_data(seed, positions, sizes):
    rng = np.random.default_rng(seed)
    lead = np.asarray(lead_at(positions))
    moments = rng.standard_normal((N_STEPS, len(positions), 3)) * np.asarray(sizes)[..., None]
    return np.einsum("tdi,dir->tr", moments, lead) + rng.standard_normal((N_STEPS, N_SENSORS))


def test_likelihood_equals_dense_gaussian_and_score_equals_autodiff():
    positions = np.array([[-13.0, 5, 2], [17, -9, 6], [1, 2, 3]], np.float32)
    columns, on = toy_data(1, positions[:2], 3), np.array([True, True, False])
    window = Window(columns, np.float32(N_STEPS), np.float32(GAIN))
    local = linearise(HEAD, positions, on, window)
    assert local.log_likelihood == pytest.approx(dense_log_likelihood(positions[:2], columns), rel=1e-4)
    # The score leaves out the log-determinant, which the levelled table makes nearly constant.
    fit = jax.grad(lambda x: evaluate(HEAD, x, on, window._replace(n_columns=0.0))[0])
    np.testing.assert_allclose(local.score, fit(positions).ravel(), atol=1e-4)


def test_information_is_the_curvature_at_a_strong_source():
    positions, on = np.array([[-13.0, 5, 3], [17, -9, 7]], np.float32), np.ones(2, bool)
    moments = 10 * np.random.default_rng(0).standard_normal((N_STEPS, 2, 3))
    window = Window(np.einsum("tdi,dir->tr", moments, lead_at(positions)), 0.0, 1e4)
    curvature = jax.jit(jax.hessian(lambda x: -evaluate(HEAD, x, on, window)[0]))(positions).reshape(6, 6)
    information = jax.jit(linearise)(HEAD, positions, on, window).information
    np.testing.assert_allclose(information, curvature, atol=0.03 * curvature.max())


@pytest.mark.parametrize(
    ("changes", "has_data"),
    [({}, True), ({}, False), ({"p_birth": 1.0, "p_first_birth": 1.0}, True), ({"most": 1}, True)],
    ids=["auto", "no data gives the prior", "two given", "at most one"],
)
def test_sampler_equals_enumeration(changes, has_data):
    dynamics = dynamics_of(**changes)
    columns = has_data * toy_data(2, NODES[:2], [[2, 0], [2, 2.5], [2, 2.5], [0, 2.5]])
    evidence, filtered, smoothed = enumerate_exactly(
        dynamics, lambda state, t: has_data * dense_log_likelihood(NODES[list(state)], columns[t])
    )
    log_evidence, history, paths = jax.device_get(sample(dynamics, observations_of(columns, float(has_data))))
    particles = history.particles
    weights = np.exp(history.log_weights)[..., None]
    assert_agrees(np.exp(log_evidence) / evidence, 1)
    assert_agrees(
        np.sum(
            weights
            * features_of(
                particles.on, particles.belief.mean.reshape(N_RUNS, N_STEPS, -1, 2, N_SLOTS, 3)[:, :, :, 0]
            ),
            axis=2,
        ),
        filtered,
    )
    assert_agrees(features_of(paths.on, paths.position).mean(axis=2), smoothed, 0.01)
    assert_agrees(np.sum(paths.pace * paths.on, axis=(1, 2, 3)) / np.sum(paths.on, axis=(1, 2, 3)), 0.3)


def test_still_dipole_off_the_nodes_equals_quadrature():
    truth, spread, gain = NODES[:1] + np.array([4.0, -3, 2]), 6.0, 400.0
    columns = toy_data(3, truth, np.sqrt(gain))
    axis = np.linspace(-4, 4, 33)
    grid = truth + np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    at = partial(evaluate, HEAD, on=np.ones(1, bool), window=Window(columns, N_STEPS, gain))
    log_density = np.asarray(jax.vmap(lambda x: at(x[None])[0])(grid), float)
    log_density += logsumexp(
        [multivariate_normal(node, spread**2).logpdf(grid) for node in NODES], 0, b=1 / len(NODES)
    )
    mean, cov = softmax(log_density) @ grid, np.cov(grid.T, aweights=softmax(log_density))

    given = dynamics_of(most=1, p_end=0.0, p_birth=1.0, p_first_birth=1.0, birth_variance=spread**2)
    log_evidence, _, paths = sample(given, observations_of(columns, gain=gain))
    draws = np.reshape(paths.position[:, 0, :, 0], (-1, 3))
    # Laplace's method is not exact: these bounds are its error here, far above the Monte Carlo error.
    assert np.mean(log_evidence) == pytest.approx(
        logsumexp(log_density) + 3 * np.log(axis[1] - axis[0]), abs=0.7
    )
    assert (draws.mean(axis=0) - mean) @ np.linalg.solve(cov, draws.mean(axis=0) - mean) < 0.4**2
    np.testing.assert_allclose(
        np.sqrt(np.linalg.eigvals(np.linalg.solve(cov, np.cov(draws.T)))), 1, atol=0.15
    )


def test_independent_workers_on_two_devices_equal_enumeration():
    dynamics, columns = dynamics_of(), toy_data(2, NODES[:2], [[2, 0], [2, 2.5], [2, 2.5], [0, 2.5]])
    evidence, filtered, _ = enumerate_exactly(
        dynamics, lambda state, t: dense_log_likelihood(NODES[list(state)], columns[t])
    )
    sampler, on_devices = tracker_filter(HEAD, dynamics, N_SLOTS, 200), mapper(jax.devices()[:2])
    workers = jax.jit(partial(run_workers, sampler=sampler, n_workers=N_RUNS, map_workers=on_devices))(
        jax.random.key(0), observations=observations_of(columns)
    )
    history = jax.device_get(stack(workers))
    counts = np.einsum(
        "tp,tpc->tc", np.exp(history.log_weights), np.eye(3)[history.particles.on.sum(axis=-1)]
    )
    # 8,000 particles, of which a quarter are effective: a standard error of 0.011 at most.
    np.testing.assert_allclose(counts, filtered[:, :3], atol=0.045)
    assert np.ravel(workers.log_evidence)[-1] == pytest.approx(np.log(evidence), abs=0.12)
