"""Problems whose posterior is known exactly, for testing any sampler."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

from experiments.grid import Exact, grid_posterior, reference_field
from megjax.forward.biot_savart import hemisphere
from megjax.inference.autoregression import Autoregression
from megjax.inference.model import StateSpaceModel
from megjax.models import paper


class Problem(NamedTuple):
    model: StateSpaceModel
    params: Any
    observations: jax.Array
    free: np.ndarray
    """The state's random components, which are the columns of `exact`."""
    exact: Exact
    prior: Autoregression


def kalman(mean, covariance, slope, offset, step_covariance, design, noise_covariance, observations):
    """Filter, smoother and evidence of x' = offset + slope @ x + noise, y = design @ x' + noise."""
    predicted, filtered, log_evidence = [], [], 0.0
    for observation in np.asarray(observations, float):
        mean, covariance = offset + slope @ mean, slope @ covariance @ slope.T + step_covariance
        predicted.append((mean, covariance))
        spread = design @ covariance @ design.T + noise_covariance
        log_evidence += multivariate_normal.logpdf(observation, design @ mean, spread)
        gain = np.linalg.solve(spread, design @ covariance).T
        mean, covariance = mean + gain @ (observation - design @ mean), covariance - gain @ spread @ gain.T
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain = np.linalg.solve(spread, slope @ covariance).T
        later, later_spread = smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), covariance + gain @ (later_spread - spread) @ gain.T)
        )

    def moments(laws):
        return np.array([mean for mean, _ in laws]), np.array([np.diag(spread) for _, spread in laws])

    return Exact(*moments(filtered), *moments(smoothed), log_evidence)


def kalman_posterior(params, observations):
    """The moment's posterior in the paper's model, with one still dipole, no bounds and no schedule."""
    params = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
    design = reference_field(params, np.hstack([np.tile(params.initial_mean[:3], (3, 1)), np.eye(3)])).T
    step, rho = np.diag(params.step_sd[3:] ** 2), params.rho[3:]
    noise = params.noise_sd**2 * np.eye(len(design))
    offset = (1 - rho) * params.long_run_mean[3:]
    return kalman(params.initial_mean[3:], step, np.diag(rho), offset, step, design, noise, observations)


def _paper_problem(params, n_steps, solve):
    _, observations = jax.jit(paper.simulate, static_argnums=2)(jax.random.key(0), params, n_steps)
    free, prior = np.flatnonzero(params.step_sd), paper.autoregression(params, n_steps)
    return Problem(paper.MODEL, params, observations, free, solve(params, observations), prior)


@cache
def grid_problem(n_steps=6, bounded=False):
    """The paper's case 1, where only z is random. If `bounded`, with a schedule and bounds that bite."""
    limits = {
        "schedule": [False, False, True],
        "lower": [-np.inf, -np.inf, 4.4, -np.inf, -np.inf, -np.inf],
        "upper": [np.inf, np.inf, 5.1, np.inf, np.inf, np.inf],
    }
    params = paper.make_params(
        hemisphere(40, 10.0),
        initial_mean=[1, 1, 5, 3, 3, 3],
        rho=[1, 1, 0.9, 1, 1, 1],
        step_sd=[0, 0, 0.15, 0, 0, 0],
        noise_sd=0.25,
        gain=25.0,
        **(limits if bounded else {}),
    )
    return _paper_problem(params, n_steps, grid_posterior)


@cache
def kalman_problem(n_steps=6, radial=True):
    """The paper's model with the position fixed, so that it is linear and Gaussian in the moment."""
    params = paper.make_params(
        hemisphere(40, 10.0, radial=radial),
        initial_mean=[1, 2, 5, 3, -2, 1],
        long_run_mean=[0, 0, 0, 1, 0.5, -1],
        rho=[1, 1, 1, 0.8, 0.6, 0.9],
        step_sd=[0, 0, 0, 0.3, 0.4, 0.2],
        noise_sd=0.25,
        gain=12.0,
    )
    return _paper_problem(params, n_steps, kalman_posterior)


def _log_level(params, previous, state, t):
    return norm.logpdf(state, params["rho"] * previous, params["step_sd"]).sum()


LEVEL_MODEL = StateSpaceModel(
    lambda key, params: jax.random.normal(key, (1,)),
    lambda params, state: norm.logpdf(state).sum(),
    lambda key, params, previous, t: (
        params["rho"] * previous + params["step_sd"] * jax.random.normal(key, (1,))
    ),
    _log_level,
    lambda params, state, observation, t: norm.logpdf(observation, state, params["noise_sd"]).sum(),
)
"""Nothing to do with MEG: a level that starts as N(0, 1), decays, and is read by a noisy gauge."""


def level_posterior(params, observations):
    rho, step_sd, noise_sd = (float(params[name]) * np.eye(1) for name in ("rho", "step_sd", "noise_sd"))
    return kalman(np.zeros(1), np.eye(1), rho, 0.0, step_sd**2, np.eye(1), noise_sd**2, observations)


@cache
def level_problem(n_steps=6):
    rho, step_sd, noise_sd = 0.8, 0.6, 0.9
    params = {"rho": jnp.float32(rho), "step_sd": jnp.float32(step_sd), "noise_sd": jnp.float32(noise_sd)}
    rng = np.random.default_rng(0)
    levels = [rng.normal()]
    for _ in range(n_steps):
        levels.append(rho * levels[-1] + step_sd * rng.normal())
    observations = jnp.asarray(rng.normal(levels[1:], noise_sd)[:, None])
    columns = [0.0] * (n_steps + 1), [0.0] + [rho] * n_steps, [1.0] + [step_sd] * n_steps
    prior = Autoregression(*(jnp.array(column)[:, None] for column in columns))
    exact = level_posterior(params, observations)
    return Problem(LEVEL_MODEL, params, observations, np.array([0]), exact, prior)
