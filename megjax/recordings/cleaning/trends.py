"""Taking drift and tones out of the samples, by least squares in windows that overlap by half.

The windows are fixed to each run's samples and never cross a join, so the result does not depend on how the
samples are cut into chunks. Every channel gets the same weights in time, so no pattern in space changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from megjax.recordings.cleaning.lines import tones
from megjax.recordings.cleaning.scan import UNLIKE_SOURCES, Scan, unexplained
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, binned, centred, known

HOP = 1.0  # s between windows, which are twice as long. Drift is then what lies below about 0.4 Hz.
LOUD = 6.0  # times a window's median power: such a sample has no say in the fit. A steady slope reaches 4.
WATCHED = 32  # channels from which that power is taken
N_PARTS = 8  # of a stretch, whose means show how well its own mean is known
SLOPE = 1  # its place among a window's time courses
KEPT_BYTES = 2**25  # of fitted amplitudes: two hours of drift in 306 channels
EVIDENT = 3.0  # the power of the changes between stretches, over what that allows


class Window(NamedTuple):
    start: int
    middle: int
    stop: int
    is_first: bool
    is_last: bool

    def weights(self, samples: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """They sum to one with the neighbours'."""
        ramp = np.interp(samples, (self.start, self.middle, self.stop), (self.is_first, 1, self.is_last))
        return np.sin(np.pi / 2 * ramp) ** 2


class Fitted(NamedTuple):
    amplitudes: Float[np.ndarray, "channels terms"]
    terms: Int[np.ndarray, " terms"]
    """Which of the window's time courses they belong to."""


@dataclass(frozen=True)
class Trends:
    """What is taken out of a recording's channels."""

    recording: Recording
    names: list[str]
    sizes: Float[np.ndarray, " channels"]
    """Each channel's usual size."""
    frequencies: Float[np.ndarray, " lines"]
    """Hz, of the tones."""
    drifts: bool
    """Whether each channel's level is followed and removed."""
    _fits: dict[tuple[Window, int], Fitted] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_empty(self) -> bool:
        return not (self.drifts or len(self.frequencies))

    @property
    def window_length(self) -> int:
        """Samples over which a level is found, in a typical run. 0 if none is."""
        usual = np.median([len(run) for run in self.recording.runs])
        return round(min(2 * HOP * self.recording.info["sfreq"], usual)) if self.drifts else 0

    def _windows(self, samples: range) -> Iterator[Window]:
        for run in self.recording.runs_in(samples):
            n_hops = max(round(len(run) / (HOP * self.recording.info["sfreq"])), 2)
            first, last = ((end - run.start) * n_hops // len(run) for end in (samples.start, samples.stop))
            for index in range(max(first - 1, 1), min(last + 3, n_hops)):
                start, middle, stop = (run.start + len(run) * (index + k) // n_hops for k in (-1, 0, 1))
                if start < samples.stop and stop > samples.start:
                    yield Window(start, middle, stop, is_first=index == 1, is_last=index == n_hops - 1)

    def _basis(self, samples: Int[np.ndarray, " some"], n: int) -> Float[np.ndarray, "terms some"]:
        """The temporal basis: a level, a slope and the tones, at some samples of a window of n."""
        sfreq = self.recording.info["sfreq"]
        times = (samples - n / 2) / sfreq
        line, waves = np.array([np.ones(len(times)), times / HOP]), tones(self.frequencies, times)
        # In a long window the mains wander, and a head moves its coils.
        return np.r_[line, waves, waves * line[1]] if n > HOP * sfreq else np.r_[line, waves]

    def _fit(self, samples: Float[np.ndarray, "channels n"]) -> Fitted:
        """What is to go from one window."""
        n, good = samples.shape[1], np.isfinite(samples.sum(axis=0))
        basis = self._basis(np.arange(n), n)
        terms = np.arange(len(basis))
        if not good.any():
            return Fitted(np.zeros((len(samples), 0)), terms[:0])
        if self.drifts and n <= HOP * self.recording.info["sfreq"]:
            terms = terms[terms != SLOPE]  # in so short a run it cannot be told from a response
        step = -(-len(samples) // WATCHED)
        watched = samples[::step, good] / self.sizes[::step, None]
        power = np.sum((watched - watched.mean(axis=1, keepdims=True)) ** 2, axis=0)
        samples = samples if good.all() else np.where(good, samples, 0)
        good[good] = power <= LOUD * np.median(power)
        terms = terms if good.sum() >= max(2 * len(terms), FEWEST_SAMPLES) else terms[:1]
        basis, removed = basis[terms] * good, (terms > SLOPE) | self.drifts
        amplitudes = samples @ basis.T @ np.linalg.pinv(basis @ basis.T, 1e-9, hermitian=True)
        return Fitted(amplitudes[:, removed], terms[removed])

    def _fitted(self, window: Window, trial: int) -> Fitted:
        """Each window is read and fitted once, as long as there is room to keep what that gave."""
        if (window, trial) in self._fits:
            return self._fits[window, trial]
        samples = self.recording.read(self.names, range(window.start, window.stop), np.array([trial]))
        fitted = self._fit(samples[0])
        if len(self._fits) * fitted.amplitudes.nbytes < KEPT_BYTES:
            self._fits[window, trial] = fitted
        return fitted

    def remove(self, samples: Trials, first: int, trials: np.ndarray | slice = slice(None)) -> Trials:
        """A copy of these trials' samples, from number `first` on, without the trends."""
        result, stop = np.array(samples, float), first + samples.shape[-1]
        for window in () if self.is_empty else self._windows(range(first, stop)):
            low, high = max(window.start, first), min(window.stop, stop)
            within = np.arange(low, high)
            basis = self._basis(within - window.start, window.stop - window.start) * window.weights(within)
            for row, trial in zip(result, np.arange(self.recording.n_trials)[trials].tolist(), strict=True):
                amplitudes, terms = self._fitted(window, trial)
                row[:, low - first : high - first] -= amplitudes @ basis[terms]
        return result

    def remove_from_each(self, stretches: Trials) -> Trials:
        """Stretches that stand alone, each as one window."""
        if self.is_empty:
            return stretches
        basis = self._basis(np.arange(stretches.shape[-1]), stretches.shape[-1])
        fits = map(self._fit, stretches)
        return stretches - [amplitudes @ basis[terms] for amplitudes, terms in fits]


def shows_drift(stretches: Trials, scan: Scan, is_joined: bool) -> bool:
    """Whether the channels' levels differ between these stretches, by more than noise and sources would.

    Between joined runs a change is taken for an offset, whatever it looks like.
    """
    parts = scan.rotation @ binned(stretches, max(stretches.shape[-1] // N_PARTS, 1))
    counts = known(parts).sum(axis=1)
    parts, counts = parts[counts > 1], counts[counts > 1]
    if len(parts) < 2:
        return False
    levels = np.nanmean(parts, axis=-1)
    changes = (levels - levels.mean(axis=0)).T
    errors = np.nansum(centred(parts) ** 2, axis=(1, 2)) / (counts * (counts - 1))
    share = 1 if is_joined else unexplained(changes, scan.fields)
    return bool(
        share > UNLIKE_SOURCES and share * np.sum(changes**2) > EVIDENT * errors.mean() * (len(parts) - 1)
    )
