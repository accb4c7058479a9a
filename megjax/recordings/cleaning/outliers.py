"""Finding the samples that are not noise, in a stretch that should hold nothing else.

A sample stands out if it is far larger than the others, as a stimulus artefact is, or if some dipole explains
far more of it than of the others, as of a spike or a response. Both are measured against medians.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import binary_closing, binary_dilation, binary_propagation

from megjax.forward.scanning import explained_power
from megjax.models.timeseries import spans
from megjax.recordings.cleaning.scan import UNLIKE_SOURCES, Rough, Scan, unexplained
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, binned, known

GROSS = 8.0  # times the median power over all channels: a rhythm that fills them reaches about 6
BIN = 0.01  # s
PEAK = 2.7  # times the median power of the best dipole, which is then nearly 6 standard deviations
FEW_BINS = 20  # the median of so many is unsure enough to double that
FLANK = 1.4  # times the median: what stands out lasts until it falls to this
RHYTHM, PAUSE = 0.4, 0.1  # s: what lasts this long, with no longer pause, is a burst of a rhythm
LONGEST_ARTEFACT = 0.02  # s, of a stimulus
ONSET, TAIL = (
    0.01,
    0.05,
)  # s about time 0 in which a pulse rises, and after which a muscle has mostly answered
OVER_RESPONSE = 5.0  # times the amplitude of all that is earlier or later
# No response is so large within `ONSET` of its stimulus: V, T and T/m.
EARLY_RESPONSE = {"eeg": 1e-5, "mag": 5e-13, "grad": 1e-11}
MOST_PATTERNS = 3  # of a pulse's tail
MEDIAN_OF = 200  # samples
ALONG_TIME = np.ones((1, 3), bool)


def about_median(trials: Trials) -> Trials:
    """Each trial less its channels' medians."""
    result = np.empty_like(trials)
    for row, trial, good in zip(result, trials, known(trials), strict=True):
        some = np.flatnonzero(good)[:: good.sum() // MEDIAN_OF + 1]
        row[:] = trial - (np.median(trial[:, some], axis=1, keepdims=True) if len(some) else 0)
    return result


def _grown(
    loudness: Float[np.ndarray, "trials n"], peak: float, flank: float
) -> Bool[np.ndarray, "trials n"]:
    """Where the loudness passes `peak` times its median, with the flanks. NaN is never loud."""
    usual = np.nanmedian(loudness) if np.isfinite(loudness).any() else np.inf
    loud = binary_propagation(loudness > peak * usual, ALONG_TIME, loudness > flank * usual)
    return binary_dilation(loud, ALONG_TIME) & np.isfinite(loudness)


def gross(trials: Trials, sizes: Float[np.ndarray, " channels"]) -> Bool[np.ndarray, "trials samples"]:
    """The samples that are far larger than the others. The trials are about their medians."""
    return _grown(np.einsum("tcs,tcs,c->ts", trials, trials, sizes**-2.0), GROSS, 2 * FLANK)


def dipolar(
    trials: Trials, scan: Scan, sfreq: float, *, keep_rhythms: bool
) -> Bool[np.ndarray, "trials samples"]:
    """The samples in which some dipole stands out. The trials are about their medians."""
    size = max(round(BIN * sfreq), 1)
    bins = (scan.rotation @ binned(trials, size)).astype(np.float32)
    good = known(bins)
    if good.sum() < FEWEST_SAMPLES:
        return np.zeros_like(known(trials))
    powers = [explained_power(scan.fields, trial[:, use]) for trial, use in zip(bins, good, strict=True)]
    everywhere = np.hstack(powers)
    usual = np.median(everywhere[:, :: everywhere.shape[1] // (2 * MEDIAN_OF) + 1], axis=1)
    if not usual.min() > 0:
        return np.zeros_like(known(trials))
    loudness = np.full(good.shape, np.nan)
    for row, use, power in zip(loudness, good, powers, strict=True):
        if use.any():
            # Background waxes and wanes, so a dipole must stand out from its own trial too.
            row[use] = np.max(power / np.maximum(usual, np.median(power, axis=1))[:, None], axis=0)
    loud = _grown(loudness, PEAK * (1 + FEW_BINS / good.sum()), FLANK)
    if keep_rhythms:
        for row in loud:
            bursts = row | binary_closing(row, np.ones(max(round(PAUSE * sfreq / size), 1), bool))
            for start, stop in spans(bursts):
                row[start:stop] &= (stop - start) * size < RHYTHM * sfreq
    loud = np.repeat(loud, size, axis=1)
    return np.pad(loud, ((0, 0), (0, trials.shape[-1] - loud.shape[1])), "edge") & known(trials)


def brief_artefacts(
    average: Float[np.ndarray, "1 channels samples"], rough: Rough
) -> Bool[np.ndarray, " samples"]:
    """The samples of an average that are gross, brief and unlike any dipoles."""
    average, scan, sfreq = about_median(rough.projector @ average), rough.scan, rough.info["sfreq"]
    loud = gross(average, rough.sizes)[0]
    for start, stop in spans(loud):
        is_brief = stop - start - 2 <= max(LONGEST_ARTEFACT * sfreq, 1)  # a sample was added at each end
        turned = scan.rotation @ average[0, :, start:stop]
        loud[start:stop] = is_brief and unexplained(turned, scan.fields) > UNLIKE_SOURCES
    return loud


class Pulse(NamedTuple):
    """A stimulator's artefact, and that of the muscles under it."""

    samples: Bool[np.ndarray, " samples"]
    tail: Float[np.ndarray, "patterns channels"]
    """The patterns in which it outlasts those."""


def find_pulse(
    average: Float[np.ndarray, "1 channels samples"], times: Float[np.ndarray, " samples"], rough: Rough
) -> Pulse | None:
    """What comes at once with the stimulus, and dwarfs the rest. It may be as smooth as a dipole's field."""
    level = np.nan_to_num(about_median(rough.projector @ average)[0])
    scaled = level / rough.sizes[:, None]
    sizes, early, others = (
        np.linalg.norm(scaled, axis=0),
        np.abs(times) <= ONSET,
        (times < -ONSET) | (times > TAIL),
    )
    limits = np.array([EARLY_RESPONSE[kind] for kind in rough.info.get_channel_types()])[:, None]
    if times[-1] <= TAIL or not (np.abs(level[:, early]) > limits).any():
        return None
    if not sizes[early].max() > OVER_RESPONSE * (rest := sizes[others].max()):
        return None
    first, last = np.flatnonzero(sizes > rest)[[0, -1]]
    while last + 2 < len(sizes) and np.median(sizes) * FLANK < sizes[last + 1] < sizes[last]:
        last += 1
    numbers = np.arange(len(times))
    lasting = (numbers >= first - 1) & (numbers <= last + 1)
    if not (lasting & (times > LONGEST_ARTEFACT)).any():
        return Pulse(lasting, level[:, :0].T)
    # A gap as long as the tail would take the early responses with it.
    patterns, strengths, _ = np.linalg.svd(
        scaled[:, lasting & (times > ONSET) & (sizes >= rest)], full_matrices=False
    )
    strong = patterns[:, strengths > strengths.max(initial=0) / (2 * OVER_RESPONSE)][:, :MOST_PATTERNS]
    return Pulse(lasting & (times <= LONGEST_ARTEFACT if strong.size else True), strong.T * rough.sizes)
