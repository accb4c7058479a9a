"""How each band of the noise departs from one covariance times one spectrum.

Slow noise has other patterns than fast noise. Alpha is behind, drift is at single sensors, and muscles are
fast and at the edge of the head.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.fft import dct

from megjax.recordings.noise.spectrum import SLOW_HZ, Segments, Spectrum, cosine_variances

EDGES = (0.0, 3.0, 7.0, 14.0, 30.0, 70.0, 250.0)  # Hz
MUSCLES = 30.0  # Hz, from which they outweigh the brain
N_SOURCES = 3  # leading patterns of a slower band, which may be sources
STOP_BAND = 0.05  # of the slow noise: a frequency with less says little of its band
PRIOR_WORTH = 50  # coefficients, with which each band starts from the one covariance
FEWEST_FOR_BURSTS = 8  # segments

Covariance = Float[np.ndarray, "directions directions"]


def band_excess(
    segments: Segments, found: Spectrum, sfreq: float, *, bursts: bool, has_sources: bool
) -> Float[np.ndarray, "bands directions directions"]:
    """Each band's covariance over what `found` gives it, less the identity.

    With `bursts`, it is that of the band's loud stretches: rhythms wax and wane, and muscles tense for
    seconds on end. If the segments may hold the sources, no pattern of the brain's counts as louder than the
    loudest that is surely noise.
    """
    n_segments, n_directions, n = segments.shape
    hertz, expected = np.arange(1, n) * sfreq / (2 * n), cosine_variances(found.autocovariance(n))
    floored = np.maximum(expected, 0) + STOP_BAND * np.mean(expected[hertz <= max(SLOW_HZ, hertz[0])])
    worth, coefficients = np.maximum(expected, 0) / floored, dct(segments, norm="ortho")[..., 1:]
    excess = np.zeros((len(EDGES) - 1, n_directions, n_directions))
    for row, (low, high) in zip(excess, pairwise(EDGES), strict=True):
        own = (hertz > low) & (hertz <= high)
        if not worth[own].any():
            continue
        white = coefficients[..., own] / np.sqrt(found.levels[:, None] * floored[own])
        n_values = worth[own].sum()
        flat = white.swapaxes(0, 1).reshape(n_directions, -1)
        cov = flat @ flat.T / (n_segments * n_values)
        if bursts and n_segments >= FEWEST_FOR_BURSTS and n_values >= 2:
            cov = _when_loud(white, worth[own], cov)
        if has_sources and low < MUSCLES:
            values, vectors = np.linalg.eigh(cov)
            cov = (vectors * np.minimum(values, values[max(n_directions - 1 - N_SOURCES, 0)])) @ vectors.T
        row[:] = (cov - np.eye(n_directions)) / (1 + PRIOR_WORTH / (n_segments * n_values))
    return excess


def _when_loud(white: Segments, worth: Float[np.ndarray, " coefficients"], cov: Covariance) -> Covariance:
    """The segments' covariances, each weighted by itself. For steady noise that is their mean, `cov`.

    The product of a segment's two halves is an unbiased estimate of the square of its covariance.
    """
    first, second = (white[..., half::2] / np.sqrt(worth[half::2].sum()) for half in (0, 1))
    square = np.tensordot(first @ (first.mT @ second), second, ([0, 2], [0, 2])) / len(white)
    values, vectors = np.linalg.eigh(cov)
    root = (vectors / np.sqrt(np.maximum(values, 1))) @ vectors.T
    return cov + root @ (0.5 * (square + square.T) - cov @ cov) @ root
