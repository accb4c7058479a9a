"""The patterns in which a band has more power than its reference, and how well each is known.

The real and imaginary parts of Fourier coefficients are samples, whose covariance is the real part of the
cross-spectrum. The patterns are the leading generalised eigenvectors of the band's against the reference's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.signal import detrend
from scipy.signal.windows import tukey

TAPERED = 0.5  # of a segment
INDEPENDENT = 0.75  # the share of a segment's coefficients that this taper leaves independent
OVERLAPPED = 0.65  # what a further segment is worth, if it shares half its samples with the last
SAMPLES_PER_DIRECTION = 3.5  # of the reference: with fewer, whitening adds more noise than it removes
FEWEST_DIRECTIONS, MOST_DIRECTIONS = 12, 96
RARE = 2.02  # the 99th percentile of the Tracy–Widom law, which noise's largest eigenvalue follows
MISMATCH = 0.3  # of its power: no reference matches a band's noise more closely, however long the recording


class Scatter(NamedTuple):
    """Sums over segments, at each frequency."""

    frequencies: Float[np.ndarray, " frequencies"]
    """Hz."""
    density: Float[np.ndarray, "frequencies directions directions"]
    """The real part of the one-sided cross-spectral density, per Hz."""
    n_samples: float
    """How many independent real samples each frequency rests on."""

    def between(self, low: float, high: float) -> "Scatter":
        kept = (self.frequencies >= low - 1e-9) & (self.frequencies <= high + 1e-9)
        return self._replace(frequencies=self.frequencies[kept], density=self.density[kept])

    @property
    def worth(self) -> float:
        return self.n_samples * len(self.frequencies)


class Excess(NamedTuple):
    """A band's patterns, the strongest first."""

    whitener: Float[np.ndarray, "kept directions"]
    patterns: Float[np.ndarray, "patterns kept"]
    """Whitened, and of length 1."""
    ratios: Float[np.ndarray, " patterns"]
    """The band's power along each, over the reference's."""
    powers: Float[np.ndarray, " patterns"]
    """One over the variance of each one's error, along any direction."""
    level: float
    """The band's power over the reference's in a typical direction, and at least 1. It counts as noise."""


def coefficients(segments: Float[np.ndarray, "segments directions samples"], sfreq: float) -> np.ndarray:
    """Fourier coefficients whose mean square is the one-sided density per Hz."""
    taper = tukey(segments.shape[-1], TAPERED, sym=False)
    return np.fft.rfft(detrend(segments) * taper) * np.sqrt(2 / (sfreq * np.sum(taper**2)))


def independent_samples(n_segments: int) -> float:
    """How many real ones each frequency gains from so many half-overlapping segments in a row."""
    return 2 * INDEPENDENT * (1 + OVERLAPPED * (n_segments - 1))


def largest_by_chance(n_directions: int, n_band: float, n_reference: float) -> float:
    """The ratio of powers that noise passes once in 100, in its best direction (Roy's largest root)."""
    total = n_band + n_reference - 1
    gamma, phi = (2 * np.arcsin(np.sqrt((n - 0.5) / total)) for n in sorted((n_directions, n_band)))
    scale = (16 / total**2 / (np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma))) ** (1 / 3)
    return float(np.tan((phi + gamma) / 2) ** 2 * np.exp(RARE * scale) * n_reference / n_band)


def _levels(band: Scatter, flanks: Sequence[Scatter]) -> list[Float[np.ndarray, " frequencies"]]:
    """The background at each flank's frequencies over that in the band, by a power law."""
    logs = [np.log(part.frequencies) for part in flanks]
    powers = [np.log(np.diagonal(part.density, axis1=1, axis2=2)).mean(axis=1) for part in flanks]
    law = np.polynomial.Polynomial.fit(np.concatenate(logs), np.concatenate(powers), 1)
    return [np.exp(law(own)) / np.exp(law(np.log(band.frequencies))).mean() for own in logs]


def _compare(
    band: Scatter, references: Sequence[Scatter], n: int
) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"], Bool[np.ndarray, " n"], float]:
    """In the first n directions: filters, the greatest ratio first, which pass chance, and the level."""
    worth = sum(part.worth for part in references)
    parts = [part.density[:, :n, :n].mean(axis=0) for part in references]
    values, vectors = np.linalg.eigh(np.average(parts, axis=0, weights=[part.worth for part in references]))
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-10 * values.max()))).T
    whitened = whitener @ band.density[:, :n, :n].mean(axis=0) @ whitener.T
    # If all directions are louder, that is a level of noise and no pattern.
    level = max(float(np.median(np.diag(whitened))) * (1 - n / worth), 1.0)
    ratios, patterns = np.linalg.eigh(whitened / level)
    ratios, filters = ratios[::-1], patterns.T[::-1] @ whitener
    # A peak passes both its neighbours. A spectrum that is only steeper than the others passes one.
    loudest = np.max([np.sum(filters @ part * filters, axis=1) for part in parts], axis=0)
    chance = largest_by_chance(n, band.worth, worth)
    passes = ratios > np.maximum(chance, np.sqrt(chance) * loudest) + MISMATCH * loudest
    return filters / np.sqrt(level), ratios, passes, level


def find_excess(band: Scatter, references: Sequence[Scatter], *, are_flanks: bool) -> Excess:
    """What stands out of the reference: the same band at another time, or the bands on either side.

    The directions must be in order of how well they see the brain. Those that can be whitened are kept.
    """
    worth = sum(part.worth for part in references)
    n = int(min(worth / SAMPLES_PER_DIRECTION, MOST_DIRECTIONS, band.density.shape[1]))
    band, *references = (part._replace(density=part.density[:, :n, :n]) for part in (band, *references))
    if are_flanks:
        references = [
            part._replace(density=part.density / level[:, None, None])
            for part, level in zip(references, _levels(band, references), strict=True)
        ]
    filters, ratios, kept, level = _compare(band, references, n)
    # A deep source lies in the leading directions, and chance reaches less far in so few.
    n_deep = _compare(band, references, min(max(n // 4, FEWEST_DIRECTIONS), n))[2].sum()
    kept[: n_deep * (n_deep > kept.sum())] = True
    kept &= ratios > 1
    # The rest of the band is the noise in these patterns. It counts as far as its own samples can show it.
    trust = band.worth / (band.worth + n)
    noise = np.where(kept, 1, 1 - trust + trust * np.maximum(ratios, 0))
    ratios = ratios[kept]
    # A whitener from few samples leaves new ones louder, and weighs them less than ideally.
    powers = (1 - n / worth) ** 2 * (ratios - 1) ** 2 / (ratios / band.worth + 1 / worth)
    return Excess(filters / np.sqrt(noise)[:, None], np.eye(n)[kept], ratios, powers, level)
