"""The three schemes against exact answers, and everything else that a mapper can split."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from megjax.inference.filtering import Proposal, particle_filter, run_filter
from megjax.inference.gibbs import hybrid, run_gibbs
from megjax.inference.mapping import mapper
from megjax.inference.sis import improved_sis, rejection_sis
from megjax.inference.workers import run_workers, stack
from tests.exact import grid_problem, kalman_problem, level_problem
from tests.keys import quick_key

KEY = quick_key(0)
N_RUNS = 24
N_WORKERS, N_EACH = 3, 667  # Neither 3 nor 2,001 divides among 2 or 4 devices.


def nested_proposal(problem):
    """Particles of mixed shapes and types, with a promise."""
    model, params = problem.model, problem.params

    def init(key):
        return {"state": model.sample_initial(key, params), "extra": (jnp.int32(0), jnp.bool_(False))}

    def move(key, particle, observation, t):
        state = model.sample_transition(key, params, particle["state"], t)
        moved = {"state": state, "extra": (particle["extra"][0] + 1, state[-1] > 0)}
        return moved, model.log_observation(params, state, observation, t)

    return Proposal(init, move, promise=lambda particle: jnp.tanh(particle["state"].sum()))


@pytest.mark.parametrize(
    ("make_problem", "n_devices"), [(grid_problem, 1), (kalman_problem, 2), (grid_problem, 4)]
)
def test_each_scheme_finds_the_exact_filter(make_problem, n_devices):
    problem, map_items = make_problem(), mapper(jax.devices()[:n_devices])
    exact, proposal = problem.exact, nested_proposal(problem)

    @jax.jit
    def run(key):
        pooled = particle_filter(proposal, N_WORKERS * N_EACH, map_particles=map_items)
        small = particle_filter(proposal, N_EACH)
        workers = run_workers(key, small, problem.observations, N_WORKERS, map_workers=map_items)
        _, history = run_filter(key, pooled, problem.observations)
        return {"stacked": stack(workers, by_evidence=False), "weighted": stack(workers), "global": history}

    def errors(history):
        offsets = history.particles["state"][..., problem.free] - exact.filter_mean[:, None]
        standard, weights = offsets / np.sqrt(exact.filter_variance[:, None]), np.exp(history.log_weights)
        moments = [np.einsum("tn,tnd->td", weights, value) for value in (standard, standard**2 - 1)]
        return np.append(moments, np.expm1(history.info.log_increment.sum() - exact.log_evidence))

    runs = [jax.device_get(run(key)) for key in jax.random.split(KEY, N_RUNS)]
    for scheme in runs[0]:
        found = np.array([errors(histories[scheme]) for histories in runs])
        standard_errors = found.std(axis=0, ddof=1) / np.sqrt(N_RUNS)
        assert standard_errors.max() < 0.05, scheme
        assert np.all(np.abs(found.mean(axis=0)) < 4.5 * standard_errors), scheme


@cache
def history_of(name, n_devices, batch_size):
    problem, map_particles = level_problem(), mapper(jax.devices()[:n_devices], batch_size)
    if name == "rejection":
        sampler = rejection_sis(problem.model, problem.params, 101, map_particles=map_particles)
    else:
        sampler = particle_filter(nested_proposal(problem), 101, threshold=0.9, map_particles=map_particles)
    return jax.jit(lambda key: run_filter(key, sampler, problem.observations))(jax.random.key(0))


def assert_same(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "n_devices", "batch_size"),
    [("nested", 4, None), ("nested", 1, 16), ("nested", 2, 7), ("rejection", 4, None)],
)
def test_global_resampling_is_the_one_device_algorithm(name, n_devices, batch_size):
    expected = history_of(name, 1, None)
    assert np.any(expected[1].info.ancestors != np.arange(101))
    assert_same(history_of(name, n_devices, batch_size), expected)


def test_data_sets_shard():
    problem = level_problem()
    sampler = improved_sis(problem.model, problem.params, 50)
    keys, data_sets = jax.random.split(KEY, 5), problem.observations + jnp.arange(5.0)[:, None, None] / 4

    def run(key, observations):
        return run_filter(key, sampler, observations)

    together, single = jax.jit(mapper(jax.devices()[:4])(run))(keys, data_sets), jax.jit(run)
    alone = [single(*arguments) for arguments in zip(keys, data_sets, strict=True)]
    assert_same(together, jax.tree.map(lambda *leaves: np.stack(leaves), *alone))


def test_chains_shard():
    model, params, observations, _, _, prior = level_problem()

    def run(map_chains):
        starts = jnp.linspace(-1, 1, 5)[:, None, None] * jnp.ones((len(observations) + 1, 1))
        options = {"n_warmup": 5, "n_draws": 20, "map_chains": map_chains}
        return run_gibbs(KEY, model, params, observations, starts, hybrid(prior), **options)

    expected = jax.jit(lambda: run(jax.vmap))()
    assert len(np.unique(expected.paths[:, -1, -1])) == 5
    assert_same(jax.jit(lambda: run(mapper(jax.devices()[:4])))(), expected)


def test_batch_size_bounds_the_working_memory():
    width, batch_size = 512, 32

    def scratch_bytes(n_particles, batch_size):
        def run(key):
            def move(key, particle, observation, t):
                field = jnp.sort(jnp.sin(particle * jnp.arange(width)))  # A sort cannot be fused away.
                return particle + jax.random.normal(key), -jnp.sum((field - observation) ** 2)

            proposal = Proposal(jax.random.normal, move)
            sampler = particle_filter(proposal, n_particles, map_particles=mapper(batch_size=batch_size))
            return run_filter(key, sampler, jnp.zeros(3), collect=lambda state, info: info.ess)

        return jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    n_particles, field_bytes = 8192, 4 * width
    assert scratch_bytes(n_particles, None) > n_particles * field_bytes
    # A few fields for one batch, and some words for each particle's key and weight.
    assert scratch_bytes(n_particles, batch_size) < 4 * batch_size * field_bytes + 100 * n_particles
