"""Telling a channel's constant offset from noise and from a steady source.

A mean is as noisy as the stretch it came from, and its error stays in every sample. So it is subtracted only
if the data show an offset.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.forward.scanning import N_VISIBLE, Fields
from megjax.recordings.inputs import stretches
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials
from megjax.recordings.noise.spectrum import Spectrum, without_sources

EVIDENT = 2.0  # a mean's power over what noise alone would give
ALREADY_CORRECTED = 0.1  # the same ratio, below which the mean must have been removed before
UNLIKE_SOURCES = 0.1  # share of a mean's power that dipoles must leave, for it to be an offset
TRIALS_TESTED = 8

Rotation = Float[np.ndarray, "directions channels"]


class Offsets(NamedTuple):
    values: Float[np.ndarray, "trials channels"]
    variance: float
    """Of the constant error left in every sample, in the units of the spectrum."""
    description: str


def _means(trials: Trials) -> tuple[Float[np.ndarray, "trials channels"], int]:
    return stretches.means(trials), max(round(stretches.known(trials).sum(axis=-1).mean()), 1)


def followed(data: Trials, window_length: int, noise: Spectrum) -> Offsets:
    """Nothing more to remove, since each channel's level is followed in windows of so many samples."""
    description = f"each channel's drift, followed over {window_length} samples at a time within each run"
    return Offsets(np.zeros(data.shape[:2]), noise.variance_of_mean(window_length), description)


def from_baseline(baseline: Trials, must_subtract: bool, rotation: Rotation, noise: Spectrum) -> Offsets:
    """The offsets, given a stretch with no sources."""
    means, n = _means(baseline)
    variance = noise.variance_of_mean(n)
    ratios = (means @ rotation.T) ** 2 / (variance * noise.levels)
    ratio = max(ratios.mean(), ratios[:, :N_VISIBLE].mean())
    if must_subtract or ratio > EVIDENT:
        return Offsets(means, variance, "each channel's mean over the baseline")
    if ratio < ALREADY_CORRECTED:
        return Offsets(0 * means, variance, "none, since the baseline's mean is zero already")
    return Offsets(0 * means, 0.0, "none, since the baseline's mean is no larger than its noise")


def from_data(data: Trials, scan: Fields, rotation: Rotation, noise: Spectrum) -> Offsets:
    """The offsets, given only data that may hold steady sources."""
    means, n = _means(data)
    variance = noise.variance_of_mean(n)
    turned = means[:TRIALS_TESTED] @ rotation.T
    rest = sum(np.sum(without_sources(mean[:, None], scan)[0] ** 2) for mean in turned)
    expected = variance * noise.levels.sum() * len(turned)
    if n >= FEWEST_SAMPLES and rest > EVIDENT * expected + UNLIKE_SOURCES * np.sum(turned**2):
        return Offsets(
            means, variance, f"each channel's mean over the first {n} samples, which no dipoles explain"
        )
    return Offsets(0 * means, 0.0, "none, since the data's mean is no more than noise and dipoles")
