"""Judging a sampler against an exact answer.

It runs as independent replicates, whose spread gives the Monte Carlo error. That error is itself capped, so
that a sampler cannot pass by being noisy.
"""

from functools import cache

import jax
import numpy as np

from tests.keys import quick_key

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


@cache
def _replicated(function):
    def run(key, *arguments):
        return jax.lax.map(lambda key: function(key, *arguments), jax.random.split(key, N_REPLICATES))

    return jax.jit(run)


def replicate(function, *arguments):
    """``function(key, *arguments)`` for each replicate. Arguments of the same shapes share a program."""
    return _replicated(function)(quick_key(1), *arguments)
