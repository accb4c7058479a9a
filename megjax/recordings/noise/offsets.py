"""Telling a channel's constant offset from noise and from a steady source.

A mean is as noisy as the stretch it came from, and its error stays in every sample. So it is subtracted only
if the data show an offset.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.forward.scanning import N_VISIBLE
from megjax.recordings.cleaning.samples import Excerpts
from megjax.recordings.cleaning.scan import Scan, without_sources
from megjax.recordings.inputs import stretches
from megjax.recordings.noise.spectrum import Spectrum

EVIDENT = 2.0  # a mean's power over what noise alone would give
ALREADY_CORRECTED = 0.1  # the same ratio, below which the mean must have been removed before
UNLIKE_SOURCES = 0.1  # share of a mean's power that dipoles must leave, for it to be an offset
TRIALS_TESTED = 8


class Offsets(NamedTuple):
    values: Float[np.ndarray, "trials channels"]
    variance: float
    """Of the constant error left in every sample, in the units of the spectrum."""
    description: str


def find_offsets(excerpts: Excerpts, scan: Scan, noise: Spectrum, drift_window: int) -> Offsets:
    """What is left to subtract, after any drift was followed in windows of so many samples."""
    none = np.zeros(excerpts.data.shape[:2])
    if drift_window:
        description = f"each channel's drift, followed over {drift_window} samples at a time within each run"
        return Offsets(none, noise.variance_of_mean(drift_window), description)
    trials = excerpts.data if excerpts.baseline is None else excerpts.baseline
    means, n = stretches.means(trials), max(round(stretches.known(trials).sum(axis=-1).mean()), 1)
    turned, variance = means @ scan.rotation.T, noise.variance_of_mean(n)

    if excerpts.baseline is not None:
        ratios = turned**2 / (variance * noise.levels)
        ratio = max(ratios.mean(), ratios[:, :N_VISIBLE].mean())
        if excerpts.must_subtract or ratio > EVIDENT:
            return Offsets(means, variance, "each channel's mean over the baseline")
        if ratio < ALREADY_CORRECTED:
            return Offsets(none, variance, "none, since the baseline's mean is zero already")
        return Offsets(none, 0.0, "none, since the baseline's mean is no larger than its noise")

    # The data's own mean may be a steady source.
    turned = turned[:TRIALS_TESTED]
    rest = sum(np.sum(without_sources(mean[:, None], scan.fields)[0] ** 2) for mean in turned)
    expected = variance * noise.levels.sum() * len(turned)
    if n >= stretches.FEWEST_SAMPLES and rest > EVIDENT * expected + UNLIKE_SOURCES * np.sum(turned**2):
        description = f"each channel's mean over the first {n} samples, which no dipoles explain"
        return Offsets(means, variance, description)
    return Offsets(none, 0.0, "none, since the data's mean is no more than noise and dipoles")
