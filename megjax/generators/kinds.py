"""What a generator's events are like: sharp and brief, a rhythm, the eyes, muscle, the heart or one channel.

They are told apart as a reader would, by their field, width and timing, and by what goes on around them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.generators.patterns import MOST_AVERAGED, NOISE_MARGIN, MeanEvent, Series, pattern_of
from megjax.generators.screening import SLOWEST, Screen
from megjax.models.timeseries import noise_level, spread
from megjax.models.verdict import Kind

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
WIDEST_SHARP = 0.1  # s at half the height. A sharp wave lasts up to 0.2 s at its base.
BRIEFEST_SPIKE = 0.01  # s at half the height. A spike lasts 20 ms or more, and a twitch less.
BESIDE, AWAY = (0.06, 0.2), 0.4  # s from a peak
FAST, TENSE = 28.0, 2.0  # Hz; and the size of such activity beside an event, over its size away from it
PERIODS, RHYTHMIC = (0.06, 0.25), 0.3  # s, of a rhythm; and its autocorrelation after one
# In standard deviations of the background. The search finds its own peaks there, of a strength of 5 to 9. An
# event stands out of those if it is plain once whitened, or is clear then and also at the sensors.
PLAIN, CLEAR, SEEN = 9.5, 7.0, 3.75


class Look(NamedTuple):
    """Of some events at the sensors, along their mean field. Their background is not whitened."""

    prominence: float
    """Their median height, over the background's standard deviation."""
    tension: float
    rhythm: float
    """The background's greatest autocorrelation after one period."""


def _look(screen: Screen, series: Series) -> Look:
    from scipy.signal import butter, sosfiltfilt  # takes a second to import, and an average has no use for it

    stream, chosen = screen.stream, spread(len(series.steps), MOST_AVERAGED)

    def above(hertz: float, data: np.ndarray) -> np.ndarray:
        return sosfiltfilt(
            butter(2, min(hertz, 0.4 * stream.rate), "high", fs=stream.rate, output="sos"), data
        )

    around = [np.sign(series.strengths[k]) * stream.around(round(series.steps[k])) for k in chosen]
    around = above(SLOWEST, np.linalg.solve(stream.sensor_noise, around))
    middle = around.shape[-1] // 2
    waves, lags = (
        around[..., middle].mean(axis=0) @ around,
        np.abs(np.arange(-middle, middle + 1)) / stream.rate,
    )
    fast, away = above(FAST, waves), np.vstack(np.split(waves[:, lags > AWAY], 2, axis=1))
    periods = range(stream.steps(PERIODS[0]), stream.steps(PERIODS[1]))
    return Look(
        prominence=float(np.median(waves[:, middle]) / noise_level(away)),
        tension=float(
            (fast - fast.mean(axis=0))[:, (lags > BESIDE[0]) & (lags < BESIDE[1])].std()
            / fast[:, lags > AWAY].std()
        ),
        rhythm=max(np.mean(away[:, lag:] * away[:, :-lag]) for lag in periods) / np.mean(away**2),
    )


def width_of(screen: Screen, mean: MeanEvent) -> float:
    """s, at half its height."""
    return _steps_at_half_height(pattern_of(screen, mean).wave) / screen.stream.rate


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


def kind_of(screen: Screen, mean: MeanEvent, series: Series) -> Kind:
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
        return Kind.CHANNEL
    if _is_pulse(series.steps / stream.rate) and (
        share < LEAST_FIT_IN_DOUBT or from_below or np.linalg.norm(offset) < DEEP
    ):
        return Kind.HEART
    width, look = width_of(screen, mean), _look(screen, series)
    if offset[1] > FRONTAL and width > (WIDEST_SPIKE if from_below else USUAL_BLINK):
        return Kind.EYES
    if look.tension > TENSE or width < BRIEFEST_SPIKE:
        return Kind.MUSCLE
    if share < (LEAST_FIT_IN_DOUBT if from_below else LEAST_FIT):
        return Kind.NO_DIPOLE
    # Noise in a mean of few events has lobes too, which the filter's unit variance lets us discount.
    passed = pattern.field @ screen.whitener @ mean.passed
    is_clear = LOBE * np.abs(passed).max() > NOISE_MARGIN / np.sqrt(mean.n_events)
    if is_clear and _count_lobes(pattern.wave) >= RHYTHM_LOBES:
        return Kind.RHYTHM
    if width > WIDEST_SHARP:
        return Kind.SLOW
    if np.median(np.abs(series.strengths)) > (CLEAR if look.prominence > SEEN else PLAIN):
        return Kind.SHARP
    return Kind.RHYTHM if look.rhythm > RHYTHMIC else Kind.FAINT


def as_noise(screen: Screen, mean: MeanEvent) -> Float[np.ndarray, "directions directions"]:
    """A covariance that whitens this event away, at every step at which it stands above its mean's noise."""
    clear = np.sum((screen.whitener @ mean.passed) ** 2, axis=0) > _noise_power(screen, mean)
    return mean.passed[:, clear] @ mean.passed[:, clear].T
