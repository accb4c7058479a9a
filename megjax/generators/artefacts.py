"""What recurs but is no spike in the brain: heartbeats, blinks, a faulty channel, a rhythm's bursts.

The cleaning has taken out what is loud in a sample of the recording. What is left is faint or rare, and shows
only in a mean of events, so it is told by their timing, width and place.
"""

from enum import Enum

import numpy as np
from jaxtyping import Float

from megjax.generators.patterns import NOISE_MARGIN, MeanEvent, pattern_of
from megjax.generators.screening import Screen

LEAST_FIT = 0.7  # share of the mean event's power, less its noise, that one dipole must explain
LEAST_FIT_IN_DOUBT = 0.9  # the same, where its place or its timing is that of an artefact
EDGE = 0.005  # m: one step of the grid. What lies outside the head is fitted within it.
UNDER_THE_CORTEX = 0.05  # m below the head's centre, and well inside the temporal lobes: the brain stem
DEEP = 0.035  # m from the head's centre. To electrodes, the heart looks like a dipole there.
FRONTAL = 0.025  # m before the head's centre
WIDEST_SPIKE, USUAL_BLINK = 0.05, 0.08  # s at half the height. Most blinks are wider than either.
BEAT = 0.3, 1.7  # s: 35 to 200 a minute
STEADY = 0.15  # by how much one beat's interval may differ from the next
FEWEST_BEATS = 5
LOBE = 0.35  # of the peak
RHYTHM_LOBES = 5  # a spike, its undershoots and its slow wave have fewer


class Artefact(Enum):
    """The value says what the events are, for a note."""

    HEART = "heartbeats"
    BLINK = "blinks or eye movements"
    CHANNEL = "a fault of one channel"
    RHYTHM = "bursts of a rhythm"
    NO_DIPOLE = "fields that no one dipole in the brain explains"


def _is_pulse(times: Float[np.ndarray, " events"]) -> bool:
    if len(times) < FEWEST_BEATS:
        return False
    intervals = np.diff(np.sort(times))
    steady = np.abs(np.diff(intervals)) < STEADY * intervals[1:]
    return bool(BEAT[0] < np.median(intervals) < BEAT[1] and steady.mean() > 0.5)


def _steps_at_half_height(wave: Float[np.ndarray, " lags"]) -> int:
    peak = np.abs(wave).argmax()
    low = np.flatnonzero(np.r_[True, wave * np.sign(wave[peak]) < abs(wave[peak]) / 2, True]) - 1
    return int(low[low > peak][0] - low[low < peak][-1] - 1)


def _count_lobes(wave: Float[np.ndarray, " lags"]) -> int:
    return 1 + len(np.flatnonzero(np.diff(np.sign(wave[np.abs(wave) > LOBE * np.abs(wave).max()]))))


def _noise_power(screen: Screen, mean: MeanEvent) -> float:
    """The most that noise leaves in the mean's whitened power at one step."""
    n = len(screen.whitener)
    return (n + NOISE_MARGIN * np.sqrt(2 * n)) / mean.n_events


def artefact_in(screen: Screen, mean: MeanEvent, steps: Float[np.ndarray, " events"]) -> Artefact | None:
    """What these events are, or None if they may be a generator's."""
    stream, pattern = screen.stream, pattern_of(screen, mean)
    fit, offset = pattern.fit, pattern.fit.offset
    field = screen.whitener @ mean.passed[:, mean.passed.shape[1] // 2]
    explained = fit.field @ fit.field
    underneath = -offset[2] > max(UNDER_THE_CORTEX, 1.5 * np.linalg.norm(offset[:2]))
    from_below = underneath or (fit.depth < EDGE and offset[2] < 0)
    # A misfit that noise could account for is forgiven, but not where the heart's field is fitted.
    noise = len(field) / mean.n_events if underneath else _noise_power(screen, mean)
    share = explained / max(field @ field - noise, explained)
    channels = screen.whitener @ stream.directions
    lengths = np.linalg.norm(channels, axis=0)
    if np.max((field @ channels[:, lengths > 0] / lengths[lengths > 0]) ** 2) > explained:
        return Artefact.CHANNEL
    if _is_pulse(steps / stream.rate) and (
        share < LEAST_FIT_IN_DOUBT or from_below or np.linalg.norm(offset) < DEEP
    ):
        return Artefact.HEART
    width = _steps_at_half_height(pattern.wave) / stream.rate
    if offset[1] > FRONTAL and width > (WIDEST_SPIKE if from_below else USUAL_BLINK):
        return Artefact.BLINK
    if share < (LEAST_FIT_IN_DOUBT if from_below else LEAST_FIT):
        return Artefact.NO_DIPOLE
    # Noise in a mean of few events has lobes too, which the filter's unit variance lets us discount.
    passed = pattern.field @ screen.whitener @ mean.passed
    is_clear = LOBE * np.abs(passed).max() > NOISE_MARGIN / np.sqrt(mean.n_events)
    return Artefact.RHYTHM if is_clear and _count_lobes(pattern.wave) >= RHYTHM_LOBES else None


def as_noise(screen: Screen, mean: MeanEvent) -> Float[np.ndarray, "directions directions"]:
    """A covariance that whitens this event away, at every step at which it stands above its mean's noise."""
    clear = np.sum((screen.whitener @ mean.passed) ** 2, axis=0) > _noise_power(screen, mean)
    return mean.passed[:, clear] @ mean.passed[:, clear].T
