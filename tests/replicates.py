"""Judging a sampler against an exact answer.

It runs as independent replicates, whose spread gives the Monte Carlo error. That error is itself capped, so
that a sampler cannot pass by being noisy.
"""

from functools import partial

import jax
import numpy as np

N_REPLICATES = 16
N_ERRORS = 5  # A t statistic with 15 degrees of freedom passes this once in 6,000 times.
MAX_ERROR = 0.07  # In posterior standard deviations, or relative to the variance.


def assert_unbiased(misses):
    error = np.std(misses, axis=0, ddof=1) / np.sqrt(len(misses))
    assert np.all(error < MAX_ERROR)
    assert np.all(np.abs(np.mean(misses, axis=0)) < N_ERRORS * error)


def assert_moments(states, log_weights, mean, variance):
    """States are (replicates, steps, draws, components)."""
    standard = (np.asarray(states) - mean[:, None]) / np.sqrt(variance[:, None])
    weights = np.exp(np.asarray(log_weights))[..., None]
    assert_unbiased(np.sum(weights * standard, axis=2))
    assert_unbiased(np.sum(weights * standard**2, axis=2) - 1)


def replicate(function):
    keys = jax.random.split(jax.random.key(1, impl="philox4x32"), N_REPLICATES)
    return jax.jit(partial(jax.lax.map, function))(keys)
