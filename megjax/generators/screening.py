"""The first pass: brief dipolar fields that stand out of the ongoing activity.

All that goes on most of the time is noise here, alpha included. So the noise is learnt again from the
recording itself, whatever covariance was given: its spectrum shapes a filter for brief waves, and the
covariance of what that filter passes whitens across the sensors.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import isotonic_regression

from megjax.forward.scanning import N_VISIBLE
from megjax.generators.scanning import Grid, Scanner
from megjax.generators.stream import Chunk, Stream, convolved
from megjax.models.timeseries import noise_level

WIDTH = 0.012  # s: the standard deviation of the wave that is looked for. It serves from 5 to 30 ms.
SPAN = 0.35  # s either side of its peak, that a filter or an event reaches
SLOWEST = 2.0  # Hz. Anything slower is drift.
SPIKE_BAND = 10.0, 30.0  # Hz
DEEPEST_TROUGH = 0.05  # of the noise in that band. A filter that trusts less noise would amplify a stop band.
LEARNING_CHUNKS = 8
SHORTEST = 2.0  # s of good data, under which the noise cannot be learnt
N_FOLDS = 5
EMPTIED = 0.02  # of the median direction's variance. Sensors' own noise is louder in every one.
FAINT = 3.5  # standard deviations: all that is left of frequent events while they count as noise
ROUNDS = 4.5, 4.5, 5.0  # the same, over the level of its own field, from which an event is taken out
KEPT = 1.5  # the same, to which it is cut down
HUGE = 2.0  # times the usual power of the whole field
THRESHOLD = 5.5  # standard deviations. Gaussian noise passes it somewhere in the head a few times a minute.
SEPARATION = 0.06  # s either side of an event, within which another peak is part of it
EVENT_REACH = 0.2  # s either side, which span its slow wave and the filter's ringing
NEIGHBOURHOOD = 0.4  # s either side
PROMINENCE = 3.0  # over the level of the neighbourhood. A rhythm's peaks do not reach it.


class Candidate(NamedTuple):
    step: int
    field: Float[np.ndarray, " directions"]
    """Filtered and whitened, at the peak."""


def spectrum_of(
    stream: Stream, series: Iterable[Float[np.ndarray, "rows steps"]], valid: Iterable[np.ndarray]
) -> Float[np.ndarray, " frequencies"]:
    """The power at the frequencies of a filter's taps: the median over segments, which events hardly move."""
    from scipy.signal import periodogram  # takes a second to import, and an average has no use for it

    n, powers = 2 * stream.steps(SPAN) + 1, []
    for rows, good in zip(series, valid, strict=True):
        # Not `welch`, which cannot leave out the segments that have a gap.
        if len(starts := n // 2 * np.flatnonzero(sliding_window_view(good, n)[:: n // 2].all(axis=1))):
            segments = sliding_window_view(rows, n, axis=1)[:, starts]
            powers += list(periodogram(segments, window="hann")[1].mean(axis=0))
    return uniform_filter1d(np.median(powers, axis=0), 3) if powers else np.ones(n // 2 + 1)


def matched_taps(
    stream: Stream, wave: Float[np.ndarray, " taps"], power: Float[np.ndarray, " frequencies"]
) -> Float[np.ndarray, " taps"]:
    """The filter that best detects this wave in noise of this spectrum. It passes no offset and no slope."""
    frequencies = fft.rfftfreq(len(wave), 1 / stream.rate)
    in_band = (frequencies >= min(SPIKE_BAND[0], frequencies[-1])) & (frequencies <= SPIKE_BAND[1])
    power = np.maximum(power, DEEPEST_TROUGH * power[in_band].mean() + np.finfo(np.float32).tiny)
    weights = frequencies**2 / (frequencies**2 + SLOWEST**2) * power.min() / power
    window, lags = np.hanning(len(wave)), np.linspace(-1, 1, len(wave))
    taps = window * fft.irfft(fft.rfft(wave[::-1]) * weights, len(wave))
    for trend in (lags**0, lags):
        taps -= window * trend * (taps @ trend) / (window @ trend**2)
    return taps / np.linalg.norm(taps)


def _covariance(
    stream: Stream, samples: Float[np.ndarray, "directions n"]
) -> Float[np.ndarray, "directions directions"]:
    """With the variances that its eigenvectors have on data held out, so that few samples do not mislead.

    The stream's directions may have been whitened by these very samples, events included. None would
    then be truly held out, so this works in the sensors' own terms. It is not shrunk toward a
    diagonal, as the tracker's is: that would let the brain's own strongest patterns pass for events.
    """
    root = stream.sensor_noise
    folds = np.array_split(np.linalg.solve(root, samples), N_FOLDS, axis=1)
    sums = [fold @ fold.T for fold in folds]
    total, variances = np.sum(sums, axis=0), np.zeros(len(samples))
    for held_out in sums:
        vectors = np.linalg.eigh(total - held_out)[1]
        variances += np.sum(vectors * (held_out @ vectors), axis=0) / samples.shape[1]
    variances, vectors = isotonic_regression(variances).x, root @ np.linalg.eigh(total)[1]
    # What cleaning has emptied says nothing of an event, so it counts as the loudest noise does.
    variances = np.where(variances < EMPTIED * np.median(variances), variances[-1], variances)
    return vectors * np.maximum(variances, 1e-6 * variances[-1] + np.finfo(np.float32).tiny) @ vectors.T


def _is_peak(stream: Stream, strengths: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    return strengths == maximum_filter1d(strengths, 2 * stream.steps(SEPARATION) + 1)


def stands_out(stream: Stream, series: Float[np.ndarray, " steps"], valid: np.ndarray, step: int) -> bool:
    near = slice(max(step - stream.steps(NEIGHBOURHOOD), 0), step + stream.steps(NEIGHBOURHOOD) + 1)
    return bool(abs(series[step]) > PROMINENCE * noise_level(series[near][valid[near]]))


@dataclass(frozen=True)
class Screen:
    """The filter for brief waves, and the noise that it passes."""

    stream: Stream
    grid: Grid
    taps: Float[np.ndarray, " taps"]
    cov: Float[np.ndarray, "directions directions"]
    sample: list[Chunk]
    """What both were learnt from."""

    @cached_property
    def whitener(self) -> Float[np.ndarray, "directions directions"]:
        variances, vectors = np.linalg.eigh(self.cov)
        return (vectors / np.sqrt(variances)).T

    @cached_property
    def scanner(self) -> Scanner:
        return Scanner(self.grid, self.whitener @ self.stream.directions)

    def fields(self, data: Float[np.ndarray, "directions steps"]) -> Float[np.ndarray, "directions steps"]:
        """Filtered and whitened."""
        return self.whitener.astype(np.float32) @ convolved(data, self.taps)

    def strengths(self, fields: Float[np.ndarray, "directions steps"], valid: np.ndarray) -> np.ndarray:
        """The best dipole's length at each step, or 0 where the field as a whole is shorter than is usual."""
        energy, strengths = np.sum(fields**2, axis=0), np.zeros(len(valid))
        usual = np.median(energy[valid])
        # A peak of the strength is at or next to a peak of the energy, which saves most of the scan.
        tried = valid & (energy > usual) & maximum_filter1d(energy == maximum_filter1d(energy, 3), 3)
        strengths[tried] = self.scanner.strengths(fields[:, tried].T)
        return strengths

    def candidates(self, chunk: Chunk) -> list[Candidate]:
        if not chunk.own.any():
            return []
        fields = self.fields(chunk.data)
        strengths, found = self.strengths(fields, chunk.valid), []
        is_event = _is_peak(self.stream, strengths) & (strengths > THRESHOLD) & chunk.own
        for step in np.flatnonzero(is_event).tolist():
            pattern = self.scanner.fit(fields[:, step]).field
            series = pattern / np.linalg.norm(pattern) @ fields
            # The background can be louder here than where it was learnt, as when a person dozes off.
            loudness = max(float(noise_level(series[chunk.valid])), 1)
            if series[step] > THRESHOLD * loudness and stands_out(self.stream, series, chunk.valid, step):
                found.append(Candidate(chunk.first + step, fields[:, step] / loudness))
        return found


def _without_events(
    screen: Screen, passed: Float[np.ndarray, "directions steps"], threshold: float
) -> Float[np.ndarray, "directions kept"]:
    """The filtered data with each event's own dipole cut down to the usual level."""
    stream, fields = screen.stream, screen.whitener.astype(np.float32) @ passed
    strengths = screen.strengths(fields, np.ones(passed.shape[1], bool))
    lags = np.arange(-2 * stream.steps(SPAN), 2 * stream.steps(SPAN) + 1)
    kept = np.where(np.abs(lags) <= stream.steps(EVENT_REACH), KEPT, FAINT)  # A strong one's tail is long.
    energy, cut = np.sum(fields**2, axis=0), np.zeros(passed.shape[1], bool)
    peaks = np.flatnonzero((strengths > FAINT) & _is_peak(stream, strengths))
    peaks = peaks[np.argsort(-strengths[peaks])]
    for step, field in zip(peaks, screen.scanner.coarse_fits(fields[:, peaks].T), strict=True):
        inside = (step + lags >= 0) & (step + lags < passed.shape[1])
        unit, near = field / np.linalg.norm(field), step + lags[inside]
        usual, series = noise_level(unit @ fields[:, ::3]), unit @ fields[:, near]
        if unit @ fields[:, step] > threshold * usual:
            most = usual * kept[inside]
            fields[:, near] -= np.outer(unit, series - np.clip(series, -most, most))
            cut[near] = True
    # What a dipole of the grid leaves of a huge event would still outweigh the noise.
    return np.linalg.solve(screen.whitener, fields[:, ~cut | (energy <= HUGE * np.median(energy))])


def learn_screen(stream: Stream, grid: Grid) -> Screen | None:
    """Learn the noise from chunks all over the window. None if there are too few good samples."""
    useful = (chunk for chunk in stream.chunks(scattered=True) if chunk.data[:, chunk.own].any())
    sample = list(islice(useful, LEARNING_CHUNKS))
    if sum(chunk.own.sum() for chunk in sample) < stream.steps(SHORTEST):
        return None
    power = spectrum_of(stream, (chunk.data[:N_VISIBLE] for chunk in sample), (chunk.own for chunk in sample))
    lags = np.arange(-stream.steps(SPAN), stream.steps(SPAN) + 1) / stream.rate
    taps = matched_taps(stream, np.exp(-0.5 * (lags / WIDTH) ** 2), power)
    passed = np.hstack([convolved(chunk.data, taps)[:, chunk.own] for chunk in sample])
    # Events in the noise would whiten themselves away, so each round takes out what the last one showed.
    # The first goes by the covariance that was given, which frequent events may not have reached.
    screen = Screen(stream, grid, taps, np.median(passed.var(axis=1)) * np.eye(len(passed)), sample)
    for threshold in ROUNDS:
        screen = replace(screen, cov=_covariance(stream, _without_events(screen, passed, threshold)))
    return screen
