"""Every sampler against every exact answer."""

from functools import cache, partial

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
from tests.keys import quick_key
from tests.replicates import N_REPLICATES, assert_moments, assert_unbiased, replicate

PROBLEMS = {
    "grid": partial(grid_problem, 4),
    "bounded-grid": partial(grid_problem, 4, bounded=True),
    "kalman": partial(kalman_problem, 4),
    "not-meg": partial(level_problem, 4),
}
MOVES = {
    "random-walk": lambda prior: gibbs.random_walk(prior.sd[1]),
    "hybrid": gibbs.hybrid,
    "hybrid-block": partial(gibbs.hybrid, size=3),
}
N_PATHS = 500


def cases(*names):
    return [(problem, name) for problem in ("grid", "kalman", "not-meg") for name in names]


def make_filter(name, model, params, prior):
    if name != "plain-with-trial":
        return {"rejection": sis.rejection_sis, "improved": sis.improved_sis}[name](model, params, 1500)
    sd = 1.3 * prior.sd[1]

    def centre(previous, t):
        return prior.offset[t + 1] + prior.slope[t + 1] * previous + 0.2 * sd

    off_centre = sis.Trial(
        lambda key, params, previous, y, t: centre(previous, t) + sd * jax.random.normal(key, sd.shape),
        lambda params, previous, state, y, t: log_normal(state, centre(previous, t), sd).sum(),
    )
    return sis.plain_sis(model, params, 6000, trial=off_centre)


@cache
def filtering(name, model):
    """The problem's numbers are arguments, so that the grid's and Kalman's share a program."""

    def run(key, params, observations, prior):
        filter_key, smoother_key = jax.random.split(key)
        state, history = run_filter(filter_key, make_filter(name, model, params, prior), observations)
        smoothed = None
        if name == "improved":
            smoothed = backward_sample(smoother_key, model, params, history, N_PATHS)
        return state.log_evidence, history, sis.weighted_paths(history), smoothed

    return run


@pytest.mark.parametrize(
    ("problem", "name"), [*cases("plain-with-trial", "rejection", "improved"), ("bounded-grid", "improved")]
)
def test_filters(problem, name):
    model, params, observations, free, exact, prior = PROBLEMS[problem]()
    replicates = replicate(filtering(name, model), params, observations, prior)
    log_evidence, history, paths, smoothed = jax.device_get(replicates)
    assert_unbiased(np.exp(log_evidence - exact.log_evidence) - 1)
    assert_moments(history.particles[..., free], history.log_weights, *exact[:2])
    assert_moments(paths.states[..., free], paths.log_weights[:, None], *exact[2:4])
    if smoothed is not None:
        assert_moments(smoothed[..., free], np.full(N_PATHS, -np.log(N_PATHS)), *exact[2:4])


def in_turn(function):
    """Side by side, every chain of NUTS would take as many steps as the longest."""
    return lambda *items: jax.lax.map(lambda item: function(*item), items)


@partial(jax.jit, static_argnames=("name", "model", "n_draws", "free"))
def run_chains(key, params, observations, prior, *, name, model, n_draws, free):
    if name == "nuts":
        bounds = getattr(params, "bounds", None)
        sampler = partial(run_nuts, free=free, bounds=bounds, map_chains=in_turn)
    else:
        sampler = partial(gibbs.run_gibbs, move=MOVES[name](prior))
    keys = jax.random.split(key, N_REPLICATES + 1)
    starts = jax.vmap(lambda key: sample_path(key, model, params, len(observations)))(keys[1:])
    return sampler(keys[0], model, params, observations, starts, n_warmup=200, n_draws=n_draws)


@pytest.mark.parametrize(
    ("problem", "name"),
    [*cases(*MOVES), ("bounded-grid", "hybrid-block"), ("bounded-grid", "nuts"), ("kalman", "nuts")],
)
def test_chains(problem, name):
    model, params, observations, free, exact, prior = PROBLEMS[problem]()
    slow = name == "random-walk" or getattr(params, "bounds", None) is not None
    n_draws = 200 if name == "nuts" else 4000 if slow else 1200
    moving = tuple(free) if name == "nuts" else None
    chains = run_chains(
        quick_key(2), params, observations, prior, name=name, model=model, n_draws=n_draws, free=moving
    )
    states = np.asarray(chains.paths)[:, :, 1:, free].swapaxes(1, 2)
    assert_moments(states, np.full(n_draws, -np.log(n_draws)), *exact[2:4])
    if name == "random-walk":
        np.testing.assert_allclose(np.mean(chains.acceptance, 0), MOVES[name](prior).target_rate, atol=0.05)


def test_filter_error_falls_as_the_root_of_the_particles():
    problem = level_problem(4)

    def mean(state, info):
        return jnp.exp(state.log_weights) @ state.particles[:, 0]

    def error(n_particles):
        sampler = sis.improved_sis(problem.model, problem.params, n_particles)
        run = jax.vmap(lambda key: run_filter(key, sampler, problem.observations, collect=mean)[1])
        means = jax.jit(run)(jax.random.split(quick_key(n_particles), 64))
        return np.sqrt(np.mean((means - problem.exact.filter_mean[:, 0]) ** 2))

    sizes = [50, 3200]
    slope = np.polyfit(np.log(sizes), np.log([error(size) for size in sizes]), 1)[0]
    # Each error is known to 9% at worst from 64 runs, so the slope is known to 0.03.
    assert slope == pytest.approx(-0.5, abs=0.09)
