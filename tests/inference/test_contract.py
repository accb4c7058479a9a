"""Every sampler against every exact answer."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from megjax.inference import gibbs, sis
from megjax.inference.autoregression import log_normal
from megjax.inference.filtering import run_filter
from megjax.inference.joint import sample_path
from megjax.inference.nuts import run_nuts
from megjax.inference.smoothing import backward_sample
from tests.exact import grid_problem, kalman_problem, level_problem
from tests.replicates import N_REPLICATES, assert_moments, assert_unbiased, replicate

PROBLEMS = {
    "grid": partial(grid_problem, 4),
    "bounded-grid": partial(grid_problem, 4, bounded=True),
    "kalman": partial(kalman_problem, 4),
    "not-meg": partial(level_problem, 4),
}


def cases(*names):
    return [(problem, name) for problem in ("grid", "kalman", "not-meg") for name in names]


def filters(problem):
    model, params = problem.model, problem.params
    sd = 1.3 * problem.prior.sd[1]

    def centre(previous, t):
        return problem.prior.offset[t + 1] + problem.prior.slope[t + 1] * previous + 0.2 * sd

    off_centre = sis.Trial(
        lambda key, params, previous, y, t: centre(previous, t) + sd * jax.random.normal(key, sd.shape),
        lambda params, previous, state, y, t: log_normal(state, centre(previous, t), sd).sum(),
    )
    return {
        "plain-with-trial": sis.plain_sis(model, params, 6000, trial=off_centre),
        "rejection": sis.rejection_sis(model, params, 1500),
        "improved": sis.improved_sis(model, params, 1500),
    }


@pytest.mark.parametrize(
    ("problem", "name"), [*cases("plain-with-trial", "rejection", "improved"), ("bounded-grid", "improved")]
)
def test_filters(problem, name):
    problem = PROBLEMS[problem]()
    exact, free, n_paths = problem.exact, problem.free, 500

    def run(key):
        filter_key, smoother_key = jax.random.split(key)
        state, history = run_filter(filter_key, filters(problem)[name], problem.observations)
        smoothed = None
        if name == "improved":
            smoothed = backward_sample(smoother_key, problem.model, problem.params, history, n_paths)
        return state.log_evidence, history, sis.weighted_paths(history), smoothed

    log_evidence, history, paths, smoothed = jax.device_get(replicate(run))
    assert_unbiased(np.exp(log_evidence - exact.log_evidence) - 1)
    assert_moments(history.particles[..., free], history.log_weights, *exact[:2])
    assert_moments(paths.states[..., free], paths.log_weights[:, None], *exact[2:4])
    if smoothed is not None:
        assert_moments(smoothed[..., free], np.full(n_paths, -np.log(n_paths)), *exact[2:4])


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        *cases("random-walk", "hybrid", "hybrid-block"),
        ("bounded-grid", "hybrid-block"),
        ("bounded-grid", "nuts"),
        ("kalman", "nuts"),
    ],
)
def test_chains(problem, name):
    model, params, observations, free, exact, prior = PROBLEMS[problem]()
    slow = name == "random-walk" or getattr(params, "bounds", None) is not None
    n_draws = 200 if name == "nuts" else 4000 if slow else 1200
    moves = {
        "random-walk": gibbs.random_walk(prior.sd[1]),
        "hybrid": gibbs.hybrid(prior),
        "hybrid-block": gibbs.hybrid(prior, 3),
    }
    if name == "nuts":
        sampler = partial(run_nuts, free=free, bounds=getattr(params, "bounds", None))
    else:
        sampler = partial(gibbs.run_gibbs, move=moves[name])

    @jax.jit
    def run(key):
        keys = jax.random.split(key, N_REPLICATES + 1)
        starts = jax.vmap(lambda key: sample_path(key, model, params, len(observations)))(keys[1:])
        return sampler(keys[0], model, params, observations, starts, n_warmup=200, n_draws=n_draws)

    chains = run(jax.random.key(2, impl="philox4x32"))
    states = np.asarray(chains.paths)[:, :, 1:, free].swapaxes(1, 2)
    assert_moments(states, np.full(n_draws, -np.log(n_draws)), *exact[2:4])
    if name == "random-walk":
        np.testing.assert_allclose(chains.acceptance.mean(axis=0), moves[name].target_rate, atol=0.05)


def test_filter_error_falls_as_the_root_of_the_particles():
    problem = level_problem(4)

    def mean(state, info):
        return jnp.exp(state.log_weights) @ state.particles[:, 0]

    def error(n_particles):
        sampler = sis.improved_sis(problem.model, problem.params, n_particles)
        run = jax.vmap(lambda key: run_filter(key, sampler, problem.observations, collect=mean)[1])
        means = jax.jit(run)(jax.random.split(jax.random.key(n_particles, impl="philox4x32"), 64))
        return np.sqrt(np.mean((means - problem.exact.filter_mean[:, 0]) ** 2))

    sizes = [50, 3200]
    slope = np.polyfit(np.log(sizes), np.log([error(size) for size in sizes]), 1)[0]
    # Each error is known to 9% at worst from 64 runs, so the slope is known to 0.03.
    assert slope == pytest.approx(-0.5, abs=0.09)
