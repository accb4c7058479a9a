"""Tests of a difference between two samples of people, or of one sample of paired differences."""

from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

ALPHA = 0.05
FEWEST = 3  # people in a sample
N_PERMUTATIONS = 2**14  # With no more than these, all are tried: up to 14 people, or 8 against 8.
VARIANCE_FLOOR = 1e-3  # of the largest variance over time
NO_SPREAD = 1e-12  # keeps a covariance invertible where all people have the same value


class Difference(NamedTuple):
    estimate: Float[np.ndarray, " d"]
    p: float


def mean_difference(
    samples: Sequence[Float[np.ndarray, "people d"]], weights: Sequence[Float[np.ndarray, " people"]]
) -> Difference | None:
    """Hotelling's test of weighted means. None if the people are too few.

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
    return Difference(estimate, float(stats.f.sf(f, d, freedom - d + 1)))


def t_test(samples: Sequence[Float[np.ndarray, " people"]]) -> tuple[float, float, float, float] | None:
    """Student's of one sample, or Welch's of two: the effect, its 95% interval and p. None for too few."""
    if min(map(len, samples)) < FEWEST:
        return None
    effect = samples[-1].mean() - sum(one.mean() for one in samples[:-1])
    variances, sizes = np.transpose([(one.var(ddof=1) / len(one) + NO_SPREAD, len(one)) for one in samples])
    freedom, error = variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1)), np.sqrt(variances.sum())
    margin = stats.t.isf(ALPHA / 2, freedom) * error
    return effect, effect - margin, effect + margin, 2 * stats.t.sf(abs(effect) / error, freedom)


def _relabellings(sizes: Sequence[int], seed: int) -> Float[np.ndarray, "ways people"]:
    """Each person's sign, or for two samples 1 for the second. The true ones come first."""
    n, rng = sum(sizes), np.random.default_rng(seed)
    if len(sizes) == 1 and 2**n <= N_PERMUTATIONS:
        return 1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    if len(sizes) == 1:
        return np.vstack([np.ones(n), rng.choice([-1, 1], (N_PERMUTATIONS - 1, n))])
    if comb(n, sizes[0]) <= N_PERMUTATIONS:
        return 1 - np.eye(n)[list(combinations(range(n), sizes[0]))].sum(axis=1)
    true = np.repeat([0, 1], sizes)
    return np.vstack([true, rng.permuted(np.tile(true, (N_PERMUTATIONS - 1, 1)), axis=1)])


def _t_values(
    ways: Float[np.ndarray, "ways people"], values: Float[np.ndarray, "people T"], is_paired: bool
) -> np.ndarray:
    """The floor matters where the people's values are all nearly 0."""
    difference, variance = np.zeros((2, len(ways), values.shape[1]))
    for members in [ways] if is_paired else [1 - ways, ways]:
        n = np.abs(members[0]).sum()
        mean = members @ values / n
        difference = mean - difference
        variance += (np.abs(members) @ values**2 / n - mean**2).clip(0) / (n - 1)
    return difference / np.sqrt(variance + VARIANCE_FLOOR * variance.max(axis=1, keepdims=True) + NO_SPREAD)


def _masses(t: Float[np.ndarray, "ways T"], threshold: float) -> Float[np.ndarray, "2 ways T"]:
    """The sum of t, or of -t, over each cluster so far."""
    over = np.stack([t, -t]) * (np.stack([t, -t]) > threshold)
    sums = np.cumsum(over, axis=-1)
    return sums - np.maximum.accumulate(sums * (over == 0), axis=-1)


def cluster_test(
    samples: Sequence[Float[np.ndarray, "people T"]], seed: int
) -> tuple[float, Int[np.ndarray, " cluster"]] | None:
    """The two-sided permutation test of Maris and Oostenveld (2007): p, and its cluster. None for too few.

    MNE's draws two samples' permutations at random however few there are, and so can give too small a p.
    """
    if min(sizes := list(map(len, samples))) < FEWEST:
        return None
    threshold, ways = stats.t.isf(ALPHA / 2, sum(sizes) - len(sizes)), _relabellings(sizes, seed)

    def masses(some: np.ndarray) -> np.ndarray:
        return _masses(_t_values(some, np.vstack(samples), len(sizes) == 1), threshold)

    if not (seen := masses(ways[:1])[:, 0]).any():
        return 1.0, np.zeros(0, int)
    side, last = np.unravel_index(seen.argmax(), seen.shape)
    first = np.flatnonzero(seen[side, :last] == 0).max(initial=-1) + 1
    greatest = np.concatenate(
        [masses(some).max(axis=(0, 2)) for some in np.array_split(ways, -(-len(ways) // 512))]
    )
    return float(np.mean(greatest >= (1 - 1e-9) * seen.max())), np.arange(first, last + 1)


def holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Holm's correction, which holds however the tests depend on each other. A NaN is no test."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    corrected = np.full(len(p), np.nan)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected
