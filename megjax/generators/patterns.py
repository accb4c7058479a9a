"""The second pass: each group's own field and waveform, matched against the whole recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from megjax.generators import screening
from megjax.generators.scanning import Fit, Place
from megjax.generators.screening import SEPARATION, SPAN, Screen
from megjax.generators.stream import Chunk, Stream, convolved
from megjax.models.timeseries import noise_level, spread

MOST_AVERAGED = 40  # events, for a pattern. Its noise then has a fortieth of the power of one event's.
BEFORE = 0.15  # s before its peak, at which an event has not begun
THRESHOLD = 4.5  # standard deviations. Gaussian noise passes it about three times an hour.
LEFT_OVER = 0.35  # of an event's size, that may remain when its pattern is subtracted
DYNAMIC_RANGE = 0.15  # of an event's size, under which nothing near it counts, whatever the pattern
UNEXPLAINED = 0.5  # of an event's power, that may lie outside its pattern
NOISE_MARGIN = 4.0  # standard deviations of the noise's own power


class MeanEvent(NamedTuple):
    """A group's average, in the stream's directions, with its peak in the middle."""

    data: Float[np.ndarray, "directions steps"]
    n_events: int
    passed: Float[np.ndarray, "directions lags"]
    """Through the screen's filter, out to `SPAN` either side."""


class Pattern(NamedTuple):
    fit: Fit
    field: Float[np.ndarray, " directions"]
    """Whitened, of unit length."""
    wave: Float[np.ndarray, " lags"]
    """Along `field`, unfiltered."""


class Event(NamedTuple):
    pattern: int
    step: float
    strength: float
    """Signed, in standard deviations of the background."""
    place: Place = Place(np.zeros(3), 0.0)


class Series(NamedTuple):
    """The events that match one pattern."""

    steps: Float[np.ndarray, " events"]
    strengths: Float[np.ndarray, " events"]
    offsets: Float[np.ndarray, "events 3"]
    """Of each one's own dipole. The next is its share of the whitened field."""
    shares: Float[np.ndarray, " events"]


def series_of(events: Sequence[Event]) -> Series:
    rows = sorted(((event.step, event.strength, *event.place) for event in events), key=lambda row: row[0])
    return Series._make(map(np.array, zip(*rows, strict=True)))


def mean_event(screen: Screen, steps: np.ndarray, signs: np.ndarray | int = 1) -> MeanEvent:
    stream, chosen = screen.stream, spread(len(steps), MOST_AVERAGED)
    signs = np.broadcast_to(signs, len(steps))
    data = np.tensordot(signs[chosen] / len(chosen), [stream.around(round(steps[k])) for k in chosen], 1)
    middle = data.shape[1] // 2
    lags = slice(middle - stream.steps(SPAN), middle + stream.steps(SPAN) + 1)
    return MeanEvent(data[:, lags], len(chosen), convolved(data, screen.taps)[:, lags])


def pattern_of(screen: Screen, mean: MeanEvent) -> Pattern:
    """The best dipole's field, plus as much of the rest as stands above the mean's noise."""
    middle = mean.passed.shape[1] // 2
    whole = screen.whitener @ mean.passed[:, middle]
    fit = screen.scanner.fit(whole)
    rest, noise = whole - fit.field, len(whole) / mean.n_events
    field = fit.field + rest * (1 - noise / max(rest @ rest, noise))
    field /= np.linalg.norm(field)
    wave = field @ screen.whitener @ mean.data
    return Pattern(fit, field, wave - np.median(wave[: middle - screen.stream.steps(BEFORE)]))


def _taper(stream: Stream) -> Float[np.ndarray, " lags"]:
    """What lies far from the peak of a mean of few events is mostly noise."""
    lags = np.arange(-stream.steps(SPAN), stream.steps(SPAN) + 1) / stream.rate
    return np.cos(np.pi / 2 * np.clip(np.where(lags < 0, lags / BEFORE, lags / SPAN), -1, 1))


class Matcher:
    """A matched filter for each pattern, scaled so that the background has unit variance."""

    def __init__(self, screen: Screen, patterns: Sequence[Pattern]) -> None:
        self._screen = screen
        self._stream = stream = screen.stream
        self._fields = np.array([pattern.field for pattern in patterns])
        self._weights = self._fields @ screen.whitener
        waves = [pattern.wave * _taper(stream) for pattern in patterns]
        self._taps = []
        for weights, wave in zip(self._weights, waves, strict=True):
            series, own = zip(*((weights @ chunk.data, chunk.own) for chunk in screen.sample), strict=True)
            power = screening.spectrum_of(stream, (row[None] for row in series), own)
            taps = screening.matched_taps(stream, wave, power)
            passed = np.concatenate(
                [convolved(row, taps)[kept] for row, kept in zip(series, own, strict=True)]
            )
            self._taps.append(taps / max(noise_level(passed), 1e-6 * np.abs(passed).max()))
        # What an event of strength 1 leaves in every filter's output: (its pattern, the filter, lags).
        responses = np.array([[np.convolve(own.wave, taps) for taps in self._taps] for own in patterns])
        responses *= (self._fields @ self._fields.T)[..., None]
        self._responses = responses / responses[..., responses.shape[-1] // 2].diagonal()[:, None, None]

    def _pursue(self, outputs: Float[np.ndarray, "patterns steps"], valid: np.ndarray) -> list[Event]:
        """Matching pursuit: take the best match, subtract it from every output, and repeat."""
        stream, reach = self._stream, self._responses.shape[-1] // 2
        loudness = np.array([max(noise_level(output[valid]), 1) for output in outputs])
        thresholds = np.where(np.pad(valid, reach), THRESHOLD * loudness[:, None], np.inf)
        left, separation, events = np.pad(outputs, ((0, 0), (reach, reach))), stream.steps(SEPARATION), []
        # The other sign is rare, so it must pass the threshold that a field from anywhere has to.
        while (passing := np.maximum(left, -left * THRESHOLD / screening.THRESHOLD) > thresholds).any():
            pattern, step = map(int, np.unravel_index(np.argmax(np.abs(left) * passing), left.shape))
            before, size, after = left[pattern, step - 1 : step + 2]
            bend = before - 2 * size + after
            shift = np.clip((before - after) / (2 * bend), -0.5, 0.5) if bend else 0.0
            if screening.stands_out(stream, outputs[pattern], valid, step - reach):
                events.append(Event(pattern, step - reach + shift, size))
            response, near = size * self._responses[pattern], slice(step - reach, step + reach + 1)
            left[:, near] -= response
            thresholds[:, near] += LEFT_OVER * maximum_filter1d(np.abs(response), 2 * separation + 1)
            thresholds[:, near] = np.maximum(thresholds[:, near], DYNAMIC_RANGE * abs(size))
            thresholds[pattern, step - separation : step + separation + 1] = np.inf
        return events

    def events(self, chunk: Chunk) -> list[Event]:
        """The matches, less those that are only the fringe of something else."""
        if not chunk.own.any():
            return []
        series = self._weights @ chunk.data
        outputs = np.array([convolved(row, taps) for row, taps in zip(series, self._taps, strict=True)])
        matches, fields = self._pursue(outputs, chunk.valid), self._screen.fields(chunk.data)
        usual = np.median(np.sum(fields[:, chunk.valid] ** 2, axis=0))
        allowed, kept = usual * (1 + NOISE_MARGIN * np.sqrt(2 / len(fields))), []
        for event in matches:
            step = round(event.step)
            near = {other.pattern for other in matches if abs(other.step - step) < self._stream.steps(BEFORE)}
            known = self._fields[sorted(near)].T
            rest = fields[:, step] - known @ np.linalg.lstsq(known, fields[:, step])[0]
            if chunk.own[step] and rest @ rest < allowed + UNEXPLAINED * event.strength**2:
                place = self._screen.scanner.place(fields[:, step])
                kept.append(event._replace(step=chunk.first + event.step, place=place))
        return kept
