"""Convergence diagnostics for draws of one scalar (Yao and Eddy 2014, Table 2).

They are written from their definitions, with the conventions of R's coda, and give its numbers. They choose
orders and windows from the data, so they run in NumPy, outside ``jit``. A statistic that a stuck chain leaves
undefined is NaN. The ESS of importance weights is `megjax.inference.weights.weights_ess`.
"""

import math
from typing import NamedTuple

import blackjax.diagnostics
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import signal, special, stats

MIN_DRAWS = 20  # Geweke's first window, a tenth of the chain, needs a few.


class Stationarity(NamedTuple):
    """The outcome of Heidelberger and Welch's test."""

    passed: bool
    n_discarded: int
    p_value: float


class RunLength(NamedTuple):
    """The draws that Raftery and Lewis's method asks for."""

    burn_in: float
    total: float
    if_independent: int
    dependence: float
    """total / if_independent"""


def _checked(draws: ArrayLike, ndim: int) -> np.ndarray:
    array = np.asarray(draws, float)
    if array.ndim != ndim or array.shape[-1] < MIN_DRAWS:
        shape = "(draws,)" if ndim == 1 else "(chains, draws)"
        raise ValueError(
            f"Need an array of shape {shape} with at least {MIN_DRAWS} draws, got {array.shape}."
        )
    if not np.all(np.isfinite(array)):
        raise ValueError("The draws hold NaN or infinity. Check the sampler's starting point and density.")
    return array


def _autocovariance(chain: np.ndarray, max_lag: int) -> np.ndarray:
    centred = chain - chain.mean()
    return signal.correlate(centred, centred, method="fft")[len(chain) - 1 :][: max_lag + 1] / len(chain)


def _spectrum_at_zero(chain: np.ndarray) -> float:
    """n times the variance of the mean, from the Yule–Walker autoregression whose order has the best AIC."""
    n = len(chain)
    if np.ptp(np.diff(chain)) == 0:
        return 0.0
    covariances = _autocovariance(chain, min(n - 2, int(10 * np.log10(n))))
    coefficients, variance = np.zeros(0), covariances[0]
    fits = [(n * np.log(variance), variance * n / (n - 1))]
    for order in range(1, len(covariances)):  # The Levinson–Durbin recursion.
        reflection = (covariances[order] - coefficients @ covariances[order - 1 : 0 : -1]) / variance
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
        variance *= 1 - reflection**2
        density = variance * n / (n - order - 1) / (1 - coefficients.sum()) ** 2
        fits.append((n * np.log(variance) + 2 * order, density))
    return float(min(fits)[1])


def autocorrelation(chain: ArrayLike, max_lag: int) -> Float[np.ndarray, " lags"]:
    """The sample autocorrelation of one chain, at lags 0 to `max_lag`.

    Parameters
    ----------
    chain
        The draws of one scalar, of shape (draws,).
    max_lag
        In draws.

    Returns
    -------
    numpy.ndarray
        Of shape (max_lag + 1,).
    """
    chain = _checked(chain, 1)
    covariances = _autocovariance(chain, max_lag)
    return covariances / (covariances[0] if np.ptp(chain) > 0 else np.nan)


def effective_size(chain: ArrayLike) -> float:
    """The ESS of one chain, from its autocorrelation. It cannot see that shuffled draws are copies.

    Parameters
    ----------
    chain
        The draws of one scalar, of shape (draws,).

    Returns
    -------
    float
        In draws. It is 0 for a stuck chain.
    """
    chain = _checked(chain, 1)
    spectrum = _spectrum_at_zero(chain)
    return float(len(chain) * chain.var(ddof=1) / spectrum) if spectrum else 0.0


def gelman_rubin(chains: ArrayLike) -> float:
    """The potential scale reduction of (chains, draws), with Brooks and Gelman's correction.

    Parameters
    ----------
    chains
        Of shape (chains, draws).

    Returns
    -------
    float
        It nears 1 as the chains come to agree.
    """
    chains = _checked(chains, 2)
    m, n = chains.shape
    if m < 2:
        raise ValueError("Gelman–Rubin compares chains. Give at least two.")
    if not np.any(np.ptp(chains, axis=1)):
        return math.nan
    means, variances = chains.mean(axis=1), chains.var(axis=1, ddof=1)
    within, between = variances.mean(), means.var(ddof=1)
    shrink, inflate = (n - 1) / n, (m + 1) / m
    pooled = shrink * within + inflate * between
    pooled_variance = (
        shrink**2 * variances.var(ddof=1) / m
        + inflate**2 * 2 * between**2 / (m - 1)
        + 2 * shrink * inflate * np.cov(variances, (means - means.mean()) ** 2)[0, 1] / m
    )
    correction = (2 * pooled**2 + 3 * pooled_variance) / (2 * pooled**2 + pooled_variance)
    return float(np.sqrt(correction * pooled / within))


def geweke(chain: ArrayLike, first: float = 0.1, last: float = 0.5) -> float:
    """The z-score of the difference in mean between the `first` and `last` fractions of one chain.

    Parameters
    ----------
    chain
        The draws of one scalar, of shape (draws,).
    first, last
        Shares of the chain, at its start and its end. They must not overlap.

    Returns
    -------
    float
        It is standard normal for a stationary chain.
    """
    chain = _checked(chain, 1)
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError(f"first and last are fractions that must not overlap, got {first} and {last}.")
    n = len(chain)
    early, late = chain[: math.ceil(1 + first * (n - 1))], chain[math.floor(n - last * (n - 1)) - 1 :]
    variance = sum(_spectrum_at_zero(part) / len(part) for part in (early, late))
    return float((early.mean() - late.mean()) / np.sqrt(variance)) if variance else math.nan


def _cramer_von_mises_tail(statistic: float) -> float:
    """P(the integral of a squared Brownian bridge exceeds `statistic`), by Anderson and Darling's series."""
    if statistic > 10:  # The tail is below 1e-20, and the series would need ever more terms.
        return 0.0
    k = np.arange(30)
    u = (4 * k + 1) ** 2 / (16 * statistic)
    terms = special.binom(k - 0.5, k) * np.sqrt(4 * k + 1) * np.exp(-u) * special.kv(0.25, u)
    return float(max(1 - terms.sum() / (np.pi * np.sqrt(statistic)), 0))


def heidelberger_welch(chain: ArrayLike, level: float = 0.05) -> Stationarity:
    """Test one chain for stationarity. While it fails, drop another tenth, short of half the chain.

    Parameters
    ----------
    chain
        The draws of one scalar, of shape (draws,).
    level
        The p-value at or under which the test fails.

    Returns
    -------
    Stationarity
        ``passed``, ``n_discarded`` and ``p_value``.
    """
    chain = _checked(chain, 1)
    n = len(chain)
    spectrum = _spectrum_at_zero(chain[math.ceil(n / 2) - 1 :])
    if not spectrum:
        return Stationarity(False, 0, math.nan)
    for tenths in range(5):
        rest = chain[math.ceil(tenths * n / 10) :]
        bridge = np.cumsum(rest - rest.mean())
        p_value = _cramer_von_mises_tail(np.mean(bridge**2) / (len(rest) * spectrum))
        if p_value > level:
            break
    return Stationarity(p_value > level, n - len(rest), p_value)


def _transitions(sequence: np.ndarray, length: int) -> np.ndarray:
    """How often each run of `length` binary values occurs, as an array of shape (2,) * length."""
    codes = np.lib.stride_tricks.sliding_window_view(sequence, length) @ 2 ** np.arange(length)[::-1]
    return np.bincount(codes, minlength=2**length).reshape((2,) * length)


def _is_first_order(sequence: np.ndarray) -> bool:
    """Whether BIC prefers a first-order Markov chain to a second-order one."""
    counts = _transitions(sequence, 3)
    middle = np.maximum(counts.sum(axis=(0, 2), keepdims=True), 1)
    expected = counts.sum(axis=2, keepdims=True) * counts.sum(axis=0, keepdims=True) / middle
    return bool(special.rel_entr(counts, expected).sum() < np.log(len(sequence) - 2))


def draws_if_independent(quantile: float = 0.025, accuracy: float = 0.005, probability: float = 0.95) -> int:
    """The fewest draws that `raftery_lewis` can judge: what it would ask of independent ones."""
    return math.ceil(quantile * (1 - quantile) * (stats.norm.ppf((1 + probability) / 2) / accuracy) ** 2)


def raftery_lewis(
    chain: ArrayLike,
    quantile: float = 0.025,
    accuracy: float = 0.005,
    probability: float = 0.95,
    tolerance: float = 0.001,
) -> RunLength:
    """The draws needed to find a `quantile`'s level within `accuracy`, with the given `probability`.

    Burn-in lasts until the chain is within `tolerance` of its stationary law.

    Parameters
    ----------
    chain
        The draws of one scalar, of shape (draws,).
    quantile
        The level of interest, from 0 to 1.
    accuracy
        The error allowed in that level, either way.
    probability
        Of reaching that accuracy.
    tolerance
        The distance from the stationary law at which burn-in ends.

    Returns
    -------
    RunLength
        ``burn_in``, ``total`` and ``if_independent``, in draws, and ``dependence``, the ratio of the
        last two.
    """
    chain = _checked(chain, 1)
    precision = (stats.norm.ppf((1 + probability) / 2) / accuracy) ** 2
    if_independent = draws_if_independent(quantile, accuracy, probability)
    if len(chain) < if_independent:
        raise ValueError(
            f"An accuracy of {accuracy} needs at least {if_independent} draws, got {len(chain)}. "
            "Run longer, or ask for less accuracy."
        )
    below = (chain <= np.quantile(chain, quantile)).astype(int)
    thinning = next((k for k in range(1, len(chain) // 3) if _is_first_order(below[::k])), None)
    counts = _transitions(below[::thinning], 2)
    if thinning is None or not np.all(counts.sum(axis=1)) or np.trace(counts) in (0, counts.sum()):
        return RunLength(math.nan, math.nan, if_independent, math.nan)
    enter, leave = counts[0, 1] / counts[0].sum(), counts[1, 0] / counts[1].sum()
    switch = enter + leave
    decay = np.log(max(abs(1 - switch), np.finfo(float).tiny))
    burn_in = thinning * math.ceil(np.log(tolerance * switch / max(enter, leave)) / decay)
    total = burn_in + thinning * math.ceil((2 - switch) * enter * leave * precision / switch**3)
    return RunLength(burn_in, total, if_independent, total / if_independent)


def rank_rhat(chains: ArrayLike) -> float:
    """The rank-normalised split R-hat of (chains, draws) (Vehtari and others 2021).

    Parameters
    ----------
    chains
        Of shape (chains, draws).

    Returns
    -------
    float
        It nears 1 as the chains come to agree.
    """
    return float(jax.jit(blackjax.diagnostics.rhat)(_checked(chains, 2)))


def rank_ess(chains: ArrayLike) -> float:
    """The rank-normalised bulk ESS of (chains, draws), over all the chains.

    Parameters
    ----------
    chains
        Of shape (chains, draws).

    Returns
    -------
    float
        In draws.
    """
    return float(jax.jit(blackjax.diagnostics.ess_bulk)(_checked(chains, 2)))


def count_distinct(draws: ArrayLike) -> int:
    """How many different draws there are along the leading axis.

    Parameters
    ----------
    draws
        Of shape (draws, ...).

    Returns
    -------
    int
        Exact copies count once.
    """
    return len(np.unique(np.asarray(draws), axis=0))
