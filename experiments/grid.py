"""The exact posterior of the paper's model when one component is random, by quadrature.

It is in NumPy and float64, and shares no arithmetic with the model that it checks.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from scipy.stats import norm

from megjax.models.paper import Params

REACH = 7.0  # Prior standard deviations that the grid covers on each side.


class Exact(NamedTuple):
    """Moments of x₁, …, x_T, of shape (steps, random components)."""

    filter_mean: np.ndarray
    filter_variance: np.ndarray
    smooth_mean: np.ndarray
    smooth_variance: np.ndarray
    log_evidence: float


def reference_field(params: Params, states: np.ndarray) -> np.ndarray:
    """Equation 1 for states of shape (..., 6 · dipoles)."""
    positions, directions = (np.asarray(array, float).T for array in params.sensors)
    dipoles = states.reshape(*states.shape[:-1], -1, 1, 6)
    offsets = positions - dipoles[..., :3]
    along = np.sum(np.cross(dipoles[..., 3:], offsets) * directions, axis=-1)
    return float(params.gain) * np.sum(along / np.linalg.norm(offsets, axis=-1) ** 3, axis=-2)


def grid_posterior(params: Params, observations: ArrayLike, n_points: int = 1000) -> Exact:
    """The filter, smoother and evidence, by the forward and backward recursions on a midpoint grid."""
    params = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
    observations = np.asarray(observations, float)
    (free,) = np.flatnonzero(params.step_sd)
    sd, centre = float(params.step_sd[free]), np.asarray(params.long_run_mean)
    moves = np.resize(params.schedule, len(observations)) > 0
    slopes = {True: np.asarray(params.rho), False: np.ones_like(centre)}

    means, variances = [np.asarray(params.initial_mean)], [sd**2]
    for move in moves:
        means.append(centre + slopes[move] * (means[-1] - centre))
        variances.append(slopes[move][free] ** 2 * variances[-1] + sd**2)
    track, reach = np.array(means)[:, free], REACH * np.sqrt(variances)
    lower, upper = (-np.inf, np.inf) if params.bounds is None else np.asarray(params.bounds)[:, free]
    edges = np.linspace(max(lower, min(track - reach)), min(upper, max(track + reach)), n_points + 1)
    points, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]

    def masses(mean: np.ndarray) -> np.ndarray:
        return width * norm.pdf(points, mean, sd) / (norm.cdf(upper, mean, sd) - norm.cdf(lower, mean, sd))

    kernels = {
        move: masses(centre[free] + slopes[move][free] * (points[:, None] - centre[free]))
        for move in set(moves)
    }
    predicted, filtered, log_evidence = [], [masses(track[0])], 0.0
    for move, mean, observation in zip(moves, means[1:], observations, strict=True):
        states = np.tile(mean, (n_points, 1))
        states[:, free] = points
        log_likelihood = norm.logpdf(observation, reference_field(params, states), params.noise_sd).sum(-1)
        predicted.append(np.maximum(filtered[-1] @ kernels[move], np.finfo(float).tiny))
        log_posterior = np.log(predicted[-1]) + log_likelihood
        log_evidence += logsumexp(log_posterior)
        filtered.append(np.exp(log_posterior - logsumexp(log_posterior)))

    smoothed = [filtered[-1]]
    for t in range(len(observations) - 1, 0, -1):
        smoothed.insert(0, filtered[t] * (kernels[moves[t]] @ (smoothed[0] / predicted[t])))

    def moments(laws: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        mean = np.array(laws) @ points[:, None]
        return mean, np.sum(np.array(laws) * (points - mean) ** 2, axis=1, keepdims=True)

    return Exact(*moments(filtered[1:]), *moments(smoothed), float(log_evidence))
