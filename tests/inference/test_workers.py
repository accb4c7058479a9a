import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from megjax.inference.filtering import Proposal, particle_filter, run_filter
from megjax.inference.mapping import mapper
from megjax.inference.sis import improved_sis, weighted_paths
from megjax.inference.smoothing import backward_sample
from megjax.inference.workers import average, run_workers, stack
from tests.exact import level_problem
from tests.keys import quick_key

KEY = quick_key(0)
COLLECTIVE = re.compile(r" (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(-start)?\(")


def small_filter(n_particles):
    problem = level_problem()
    return improved_sis(problem.model, problem.params, n_particles)


def weighted_mean(state, info):
    return jnp.exp(state.log_weights) @ state.particles


def test_plain_stacking_keeps_the_bias_of_one_small_filter():
    problem, n_runs = level_problem(), 32

    def run(key):
        workers = run_workers(key, small_filter(4), problem.observations, 500, collect=weighted_mean)
        return average(workers, by_evidence=False), average(workers)

    def bias_in_standard_errors(estimates):
        error = estimates.mean(axis=0) - problem.exact.filter_mean
        return np.abs(error / estimates.std(axis=0, ddof=1) * np.sqrt(n_runs)).max()

    stacked, weighted = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(KEY, n_runs)))
    assert bias_in_standard_errors(stacked) > 20
    assert bias_in_standard_errors(weighted) < 4


def test_a_stacked_history_gives_the_exact_smoother():
    problem, n_runs = level_problem(), 24

    def run(key):
        filter_key, path_key = jax.random.split(key)
        history = stack(run_workers(filter_key, small_filter(8), problem.observations, 250))
        drawn = backward_sample(path_key, problem.model, problem.params, history, 200)
        lines = weighted_paths(history)
        return drawn.mean(axis=1), jnp.exp(lines.log_weights) @ lines.states

    for estimates in np.asarray(jax.jit(jax.vmap(run))(jax.random.split(KEY, n_runs))):
        error = np.abs(estimates.mean(axis=0) - problem.exact.smooth_mean)
        assert np.all(error < 4 * estimates.std(axis=0, ddof=1) / np.sqrt(n_runs))


def test_cutting_the_observations_changes_nothing():
    observations = level_problem().observations

    @jax.jit
    def run(part, states):
        workers = run_workers(KEY, small_filter(5), part, 3, states=states)
        return workers, stack(workers)

    whole, history = jax.device_get(run(observations, None))
    _, second = run(observations[2:], run(observations[:2], None)[0].states)
    for found, expected in zip(jax.tree.leaves(second), jax.tree.leaves(history), strict=True):
        np.testing.assert_allclose(found, expected[2:], atol=1e-5)
    evidence = logsumexp(whole.states.log_evidence) - np.log(3)
    assert whole.log_evidence[-1] == pytest.approx(evidence, abs=1e-5)
    assert history.info.log_increment.sum() == pytest.approx(evidence, abs=1e-5)


def test_a_failed_worker_has_no_share():
    # Each worker holds one particle, which turns NaN unless it is above the observation.
    def move(key, particle, observation, t):
        moved = jnp.where(particle > observation, particle, jnp.nan)
        return moved, 0 * moved

    sampler = particle_filter(Proposal(jax.random.uniform, move), 1)
    run = partial(run_workers, KEY, sampler, n_workers=24)
    workers = run(jnp.array([0.5]), collect=lambda state, info: state.particles[0])
    survivors = workers.states.particles[np.isfinite(workers.states.particles)]
    assert 0 < len(survivors) < 24
    for by_evidence in (False, True):
        assert average(workers, by_evidence=by_evidence)[0] == pytest.approx(survivors.mean())
    assert workers.log_evidence[0] == pytest.approx(np.log(len(survivors) / 24))
    with pytest.raises(FloatingPointError, match="In every worker"):
        run(jnp.array([2.0]))
    with pytest.raises(TypeError, match="whole histories"):
        stack(workers)


def test_no_workers_is_refused():
    with pytest.raises(ValueError, match="n_workers must be at least 1"):
        run_workers(KEY, small_filter(4), level_problem().observations, 0)


def test_workers_talk_only_at_the_end_and_global_resampling_at_every_step():
    problem, devices, key = level_problem(), mapper(jax.devices()[:4]), jax.random.key(0)
    pooled = improved_sis(problem.model, problem.params, 20, map_particles=devices)

    def collectives_in_loops(run):
        lines = jax.jit(run).lower(problem.observations).compile().as_text().splitlines()
        collectives = [line for line in lines if COLLECTIVE.search(line)]
        assert collectives
        return [COLLECTIVE.search(line)[1] for line in collectives if "while/body" in line]

    assert not collectives_in_loops(lambda y: run_workers(key, small_filter(5), y, 4, map_workers=devices))
    # One for the particles and one for their weights: what the cost model counts.
    assert collectives_in_loops(lambda y: run_filter(key, pooled, y)) in (["all-gather"], ["all-gather"] * 2)
