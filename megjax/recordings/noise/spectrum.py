"""The noise's spectrum, and its size in each direction that sources are seen in.

Whitened samples are turned onto the lead field's principal directions, the most visible first. Brain noise
is largest and slowest in just those, so they set the spectrum. Cosine coefficients above the lowest do not
depend on the mean, so a short stretch with an unknown offset still gives an unbiased estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import dct, irfft, rfft

from megjax.forward.scanning import N_VISIBLE

SLOW_HZ = 40.0  # evoked responses lie mostly below this
QUIETEST = 0.1  # no direction is trusted to be quieter than this share of the leading ones
DEGREES_OF_FREEDOM = 150  # that each direction's level should rest on
N_SHARPENINGS = 3
STEEPEST = 1.0  # the exponent of pink noise, which the brain's slow background is near

Segments = Float[np.ndarray, "segments directions samples"]


class Spectrum(NamedTuple):
    """Direction i has the power spectrum ``levels[i] * power``. White noise of unit variance has 1."""

    levels: Float[np.ndarray, " directions"]
    frequencies: Float[np.ndarray, " frequencies"]
    """Cycles per sample."""
    power: Float[np.ndarray, " frequencies"]

    def autocovariance(self, n_lags: int) -> Float[np.ndarray, " lags"]:
        fine = np.linspace(0, 0.5, 2 * max(n_lags, len(self.power)) + 1)
        return irfft(np.interp(fine, self.frequencies, self.power))[:n_lags]

    def variance_of_mean(self, n: int) -> float:
        lags = np.arange(n)
        return float(np.sum(self.autocovariance(n) * (2 - (lags == 0)) * (1 - lags / n)) / n)


def white(n_directions: int) -> Spectrum:
    return Spectrum(np.ones(n_directions), np.array([0, 0.5]), np.ones(2))


def _smoothed(values: Float[np.ndarray, " n"], narrowest: float, growth: float) -> Float[np.ndarray, " n"]:
    index = np.arange(len(values))
    centres = np.unique(np.geomspace(1, len(values), 200).round()) - 1
    kernel = np.exp(
        -0.5 * ((index - centres[:, None]) / np.maximum(narrowest, growth * centres)[:, None]) ** 2
    )
    return np.interp(index, centres, kernel @ values / kernel.sum(axis=1))


def levels_of(
    powers: Float[np.ndarray, " directions"], kept: Float[np.ndarray, " directions"], n_values: int
) -> tuple[Float[np.ndarray, " directions"], float]:
    """Each direction's power over the leading ones', and theirs. Each is the mean of so many squares."""
    width = max(DEGREES_OF_FREEDOM / (2.5 * n_values), 1.0)
    levels = _smoothed(powers, width, 0.25) / _smoothed(kept, width, 0.25)
    visible = float(levels[:N_VISIBLE].mean())
    return np.maximum(levels / visible, QUIETEST), visible


def estimate(
    segments: Segments,
    sfreq: float,
    kept: Float[np.ndarray, " directions"] | float = 1.0,
    *,
    is_level: bool = False,
) -> Spectrum:
    """Pool the segments' cosine transforms. `kept` is the share of each direction's noise left in them.

    With `is_level`, all directions are taken to have the same noise.
    """
    n_segments, _, n = segments.shape
    frequencies = np.arange(1, n) / (2 * n)
    power = np.mean(dct(segments, norm="ortho")[..., 1:] ** 2, axis=0)
    n_slow = max(int(np.sum(frequencies * sfreq <= SLOW_HZ)), 1)
    kept = np.broadcast_to(kept, len(power))
    levels = levels_of(power[:, :n_slow].mean(axis=1), kept, n_slow * n_segments)[0]
    levels = np.ones_like(levels) if is_level else levels
    relative = power / levels[:, None]
    seen = (_smoothed(relative[:k].sum(axis=0) / kept[:k].sum(), 1.0, 0.1) for k in (N_VISIBLE, len(levels)))
    leading, everywhere = (_sharpened(Spectrum(levels, frequencies, each)) for each in seen)
    # The leading directions are few, so chance can make them look quiet. Slow noise is never least in them.
    floor = everywhere.power * (frequencies * sfreq <= SLOW_HZ / 2)
    return leading._replace(power=np.maximum(leading.power, floor))


def continued(found: Spectrum, segments: Segments, sfreq: float, lowest: float) -> Spectrum:
    """Short segments cannot show slow noise. Its power law goes on down to `lowest`, in Hz."""
    hertz = found.frequencies * sfreq
    if hertz[0] <= lowest:
        return found
    # Smoothing has flattened the spectrum's slowest end.
    seen = np.mean((dct(segments, norm="ortho")[..., 1] ** 2 / found.levels)[:, :N_VISIBLE])
    first, slow = max(seen, found.power[0]), slice(max(np.sum(hertz <= SLOW_HZ), 3))
    exponent = np.log(first / np.median(found.power[slow])) / np.log(np.median(hertz[slow]) / hertz[0])
    below = np.geomspace(lowest, hertz[0], 8)
    added = first * (hertz[0] / below) ** np.clip(exponent, 0, STEEPEST)
    return Spectrum(found.levels, np.r_[below / sfreq, found.frequencies[1:]], np.r_[added, found.power[1:]])


def _sharpened(seen: Spectrum) -> Spectrum:
    """A short segment and smoothing both flatten a peak. This is the spectrum that would look as seen."""
    found, n = seen, len(seen.power) + 1
    for _ in range(N_SHARPENINGS):
        expected = np.maximum(_smoothed(cosine_variances(found.autocovariance(n)), 1.0, 0.1), 1e-300)
        found = found._replace(power=found.power * np.clip(seen.power / expected, 0.7, 1.4))
    return found


def cosine_variances(autocovariance: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n-1"]:
    """The variance of each cosine coefficient of stationary noise, but for the mean's."""
    n = len(autocovariance)
    tapered = rfft(autocovariance * (n - np.arange(n)), 2 * n)[1:n].real
    edges = rfft(autocovariance, 2 * n)[1:n].imag / np.sin(np.pi * np.arange(1, n) / n)
    return 2 * (tapered + edges) / n - autocovariance[0]
