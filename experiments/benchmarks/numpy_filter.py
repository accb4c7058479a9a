"""Improved SIS on the paper's model in NumPy, with no bounds or schedule: what JAX is timed against."""

from collections.abc import Callable

import jax
import numpy as np

from megjax.models.paper import Params

Misfit = Callable[[Params, np.ndarray, np.ndarray], np.ndarray]
"""``(params, particles, observation) -> each particle's sum of squared residuals``"""


def broadcast_misfit(params: Params, particles: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Equation 1 over particles × sensors, with its components written out and no fractional power."""
    x, y, z = (params.sensors.positions[axis] - particles[:, axis, None] for axis in range(3))
    (ex, ey, ez), (qx, qy, qz) = params.sensors.directions, (params.gain * particles[:, 3:]).T[..., None]
    squared = x * x + y * y + z * z
    along = ex * (qy * z - qz * y) + ey * (qz * x - qx * z) + ez * (qx * y - qy * x)
    residuals = along / (squared * np.sqrt(squared)) - observation
    return np.einsum("ij,ij->i", residuals, residuals)


def matrix_misfit(params: Params, particles: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """The same, rearranged by hand into two matrix products, and worked in place."""
    sensors, directions = (np.asarray(array) for array in params.sensors)
    positions, moments = particles[:, :3], params.gain * particles[:, 3:]
    left = np.column_stack(
        [positions, np.einsum("ij,ij->i", positions, positions), np.ones_like(moments[:, 0])]
    )
    squared = left @ np.vstack([-2 * sensors, np.ones_like(observation), np.sum(sensors**2, axis=0)])
    residuals = np.hstack([moments, np.cross(positions, moments)]) @ np.vstack(
        [np.cross(sensors, directions, axis=0), directions]
    )
    squared *= np.sqrt(squared)
    residuals /= squared
    residuals -= observation
    return np.einsum("ij,ij->i", residuals, residuals)


def filter_means(
    seed: int, params: Params, observations: np.ndarray, n_particles: int, misfit: Misfit, dtype: type
) -> np.ndarray:
    """The filter's mean after each step."""
    params = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), params)
    rng, shape = np.random.default_rng(seed), (n_particles, len(params.rho))
    offset = (1 - params.rho) * params.long_run_mean
    particles = np.asarray(params.initial_mean + params.step_sd * rng.standard_normal(shape, dtype))
    means = []
    for observation in np.asarray(observations, dtype):
        particles = np.asarray(
            offset + params.rho * particles + params.step_sd * rng.standard_normal(shape, dtype)
        )
        log_weights = -0.5 * misfit(params, particles, observation) / params.noise_sd**2
        weights = np.exp(log_weights - log_weights.max())
        cumulative = np.cumsum(weights)
        means.append(weights @ particles / cumulative[-1])
        points = (np.arange(n_particles) + rng.random()) * (float(cumulative[-1]) / n_particles)
        particles = particles[np.minimum(np.searchsorted(cumulative, points), n_particles - 1)]
    return np.array(means)
