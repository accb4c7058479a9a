"""The peaks of one source's moment, each with the wave that it tops.

The moment may turn, so a peak is judged along its own direction. It must stand over what lies on either side
by more than the noise differs between those times.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import dct, idct, irfft, rfft
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.ndimage import uniform_filter1d

from megjax.models.contrast import QUIETEST, STANDS_OUT

PROMINENT = 3.0  # standard deviations of the noise's difference
POOLED = 9  # cosines, over which the signal's power is measured

Course = Float[np.ndarray, "3 samples"]


class Wave(NamedTuple):
    """In samples."""

    peak: int
    body: range
    """Where it is over half its height."""
    whole: range
    """Out to zero, or to the trough before another."""
    along: Float[np.ndarray, " 3"]
    """The course's direction at the peak."""
    around: range
    weights: Float[np.ndarray, " around"]
    """They take those samples to its height."""


def _smoothed(course: Course, autocovariance: Float[np.ndarray, " samples"]) -> tuple[Course, np.ndarray]:
    """Less the frequencies above the signal's. Also the standard deviation of what noise is left, by lag."""
    n = course.shape[1]
    noise = rfft(np.r_[autocovariance, 0, autocovariance[:0:-1]]).real[:n].clip(0)
    cosines = dct(course, norm="ortho")
    ratios = np.mean(cosines[course.any(axis=1)] ** 2, axis=0) / np.maximum(noise, QUIETEST * noise.mean())
    gains = 1 - STANDS_OUT / np.maximum(uniform_filter1d(ratios, POOLED), STANDS_OUT)
    gains[:POOLED] = 1
    gains = np.maximum.accumulate(gains[::-1])[::-1]
    left = irfft(np.r_[gains**2 * np.maximum(noise, QUIETEST * noise.mean()), 0])[:n]
    return idct(gains * cosines, norm="ortho"), np.sqrt(2 * (left[0] - left).clip(1e-12))


def _fall(values: Float[np.ndarray, " n"], sds: Float[np.ndarray, " lags"]) -> float:
    """From a peak outward, up to anything higher: its greatest fall, over the noise's."""
    values = values[: np.argmax(np.r_[values > values[0], True])]
    return float(np.max((values[0] - values) / sds[: len(values)]))


def _over(values: Float[np.ndarray, " samples"], level: float, peak: int, within: range) -> range:
    low = np.flatnonzero(values <= level)
    start = max(within.start, low[low < peak].max(initial=-1) + 1)
    return range(start, min(within.stop, low[low > peak].min(initial=len(values))))


def _weights(
    shape: Float[np.ndarray, " n"], others: Float[np.ndarray, "3 n"], lags: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """They take the `shape` to its height with the least variance. The `others` count as noise too."""
    lags = lags + QUIETEST * lags[0] * (np.arange(len(lags)) == 0)
    own, *rest = solve_toeplitz(lags, np.vstack([shape, others]).T).T
    weights = own - np.linalg.solve(np.eye(3) + others @ np.transpose(rest), others @ own) @ rest
    return weights * shape.max() / (weights @ shape)


def find_waves(
    course: Course, autocovariance: Float[np.ndarray, " samples"], on: Bool[np.ndarray, " samples"]
) -> list[Wave]:
    """Those that peak while the source is `on`. Its highest always counts.

    Each row of the `course` is zero, or has independent noise with this `autocovariance`.
    """
    if not (on.any() and course.any()):
        return []
    smooth, sds = _smoothed(course, autocovariance)
    sizes = np.linalg.norm(smooth, axis=0)
    padded, highest = np.pad(sizes, 1), int(np.argmax(np.where(on, sizes, -1)))
    tops = np.flatnonzero(on & (sizes > padded[:-2]) & (sizes >= padded[2:]))
    found: list[tuple[int, np.ndarray]] = []
    for peak in sorted({highest, *tops.tolist()}, key=lambda peak: -sizes[peak]):
        values = smooth[:, peak] @ smooth / sizes[peak]
        # A higher peak may look lower along this direction. Unless it is opposite, it still ends a side.
        walls = values.copy()
        walls[[other for other, _ in found if values[other] > 0]] = np.inf
        if not found or min(_fall(side, sds) for side in (walls[peak::-1], walls[peak:])) > PROMINENT:
            found.append((peak, values))
    found.sort(key=lambda each: each[0])
    waves = []
    for index, (peak, values) in enumerate(found):
        start = 0 if index == 0 else (before := found[index - 1][0]) + values[before:peak].argmin()
        stop = (
            len(sizes) if index + 1 == len(found) else peak + 1 + values[peak : found[index + 1][0]].argmin()
        )
        whole = _over(values, 0, peak, range(start, stop))
        body = _over(values, sizes[peak] / 2, peak, whole)
        around = range(max(whole.start - len(whole), 0), min(whole.stop + len(whole), len(sizes)))
        is_own = np.isin(around, whole)
        weights = _weights(
            values[around] * is_own, smooth[:, around] * ~is_own, autocovariance[: len(around)]
        )
        along = smooth[:, peak] / sizes[peak]
        # Smoothing rings before a sharp wave, so the height must also stand out in the course itself.
        sd = np.sqrt(weights @ toeplitz(autocovariance[: len(around)]) @ weights)
        if peak == highest or along @ course[:, around] @ weights > PROMINENT * sd:
            waves.append(Wave(peak, body, whole, along, around, weights))
    return waves
