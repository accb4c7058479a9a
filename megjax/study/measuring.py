"""Each person's amplitude and latency for each source, in each window.

A window's polarity, and any window that is not named, come from the mean over all people and conditions. So
they favour none of them, and one person's N1 is never set against another's P2.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.study.planning import Design
from megjax.study.sharing import Shared

MAIN_WAVE = "main wave"
FOOT = 0.25  # of its height, down to which the main wave reaches
MEASURED = ("mean_nAm", "peak_nAm", "peak_ms", "half_area_ms")


class Measured(NamedTuple):
    """One source in one window."""

    inside: Bool[np.ndarray, " T"]
    values: dict[str, Float[np.ndarray, " fits"]]
    """By the names in `MEASURED`."""


def _grand_average(waveforms: Float[np.ndarray, "fits T"]) -> Float[np.ndarray, " T"]:
    return np.nansum(waveforms, axis=0) / np.maximum(np.isfinite(waveforms).sum(axis=0), 1)


def _measured(
    times: Float[np.ndarray, " T"], waveforms: Float[np.ndarray, "fits T"], inside: np.ndarray
) -> Measured:
    own, ms = waveforms[:, inside], 1e3 * times[inside]
    mean = _grand_average(own)
    upright = np.nan_to_num(own) * (-1 if mean.sum() < 0 else 1)
    peaks, areas = upright.argmax(axis=1), np.cumsum(upright.clip(0), axis=1)
    halves = [np.interp(area[-1] / 2, area - np.diff(area, prepend=0) / 2, ms) for area in areas]
    has_wave = np.where(areas[:, -1] > 0, 1, np.nan)
    values = own.mean(axis=1), own[np.arange(len(own)), peaks], has_wave * ms[peaks], has_wave * halves
    return Measured(inside, dict(zip(MEASURED, values, strict=True)))


def main_wave(shared: Shared, source: int, design: Design) -> Measured:
    """About the largest peak of the grand average."""
    mean = _grand_average(shared.waveforms[source]) * design.after_baseline(shared.times)
    peak = np.abs(mean).argmax()
    stretch = np.cumsum(is_low := mean * mean[peak] < FOOT * mean[peak] ** 2)
    return _measured(shared.times, shared.waveforms[source], ~is_low & (stretch == stretch[peak]))


def measure(shared: Shared, source: int, design: Design) -> dict[str, Measured]:
    """By window. Each holds the samples from the nearest to its start to the nearest to its end."""
    found, samples = {}, np.arange(len(shared.times))
    for name, ends in design.windows.items():
        first, last = np.abs(shared.times - np.array(ends)[:, None]).argmin(axis=1)
        found[name] = _measured(
            shared.times, shared.waveforms[source], (samples >= first) & (samples <= last)
        )
    return found or {MAIN_WAVE: main_wave(shared, source, design)}
