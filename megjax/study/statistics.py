"""Tests of a difference between two samples of people, or of one sample of paired differences."""

from collections.abc import Sequence
from inspect import signature
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int
from scipy import stats

ALPHA = 0.05
FEWEST = 3  # people in a sample
VARIANCE_FLOOR = 1e-3  # of the largest variance over time
NO_SPREAD = 1e-12  # keeps a covariance invertible where all people have the same value


class Difference(NamedTuple):
    estimate: Float[np.ndarray, " d"]
    half_width: Float[np.ndarray, " d"]
    """Of each coordinate's 95% interval."""
    p: float


def mean_difference(
    samples: Sequence[Float[np.ndarray, "people d"]], weights: Sequence[Float[np.ndarray, " people"]]
) -> Difference | None:
    """Hotelling's test of weighted means, which is Student's for d = 1. None if the people are too few.

    Two samples may differ in variance: the degrees of freedom are those of the smaller.
    """
    d, freedom = samples[0].shape[1], min(map(len, samples)) - 1
    if freedom < max(FEWEST - 1, d + 1):
        return None
    estimate, cov = np.zeros(d), NO_SPREAD * np.eye(d)
    for values, weight in zip(samples, weights, strict=True):
        shares = weight / weight.sum()
        offsets = values - shares @ values
        estimate = shares @ values - estimate
        cov = cov + (shares * offsets.T) @ offsets / (len(values) - 1)
    f = estimate @ np.linalg.solve(cov, estimate) * (freedom - d + 1) / (freedom * d)
    half_width = stats.t.isf(ALPHA / 2, freedom) * np.sqrt(np.diag(cov))
    return Difference(estimate, half_width, float(stats.f.sf(f, d, freedom - d + 1)))


def _t_values(*samples: Float[np.ndarray, "people T"]) -> Float[np.ndarray, " T"]:
    """The floor matters where the people's values are all nearly 0."""
    variance = sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples)
    difference = samples[-1].mean(axis=0) - (samples[0].mean(axis=0) if len(samples) > 1 else 0)
    return difference / np.sqrt(variance + VARIANCE_FLOOR * np.max(variance) + NO_SPREAD)


def cluster_test(
    samples: Sequence[Float[np.ndarray, "people T"]], n_permutations: int, seed: int
) -> tuple[float, Int[np.ndarray, " cluster"]] | None:
    """MNE's permutation test over time: the least p, and its cluster's samples. None for too few people."""
    if min(map(len, samples)) < FEWEST:
        return None
    threshold = stats.t.isf(ALPHA / 2, sum(len(sample) - 1 for sample in samples))
    if not (np.abs(_t_values(*samples)) > threshold).any():
        return 1.0, np.zeros(0, int)
    is_paired = len(samples) == 1
    test = mne.stats.permutation_cluster_1samp_test if is_paired else mne.stats.permutation_cluster_test
    generator = {"rng" if "rng" in signature(test).parameters else "seed": seed}  # MNE 1.13 renamed it.
    t, clusters, p, _ = test(
        samples[0] if is_paired else list(samples),
        threshold=threshold,
        n_permutations=n_permutations,
        stat_fun=_t_values,
        buffer_size=None,
        verbose="error",
        **generator,
    )
    indices = [np.arange(len(t))[cluster] for cluster in clusters]
    best = int(np.argmax([abs(t[cluster].sum()) for cluster in indices]))
    return float(p[best]), indices[best]


def holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Holm's correction, which holds however the tests depend on each other. A NaN is no test."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    corrected = np.full(len(p), np.nan)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected
