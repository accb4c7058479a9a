"""Finding what is no recording of a brain: stretches that are constant, and trials that are far too loud."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from megjax.feedback.problems import listed

ROUNDING = 1e-6  # of the usual step between samples: a smaller step is the rounding of a constant
FEWEST_STEPS = 4  # without a change in any channel of a sensor type, that are no chance
LONE_SECONDS, LONE_STEPS = 0.2, 32  # both, for one channel alone, which coarse digitising can keep still
MOST_PATTERNS = 24  # that a simulation without noise is taken to have: eight dipoles' worth
NO_NOISE = 1e-5  # the next pattern's size over the first's, which single precision stays under
PROBED = 200  # samples that show whether there is noise
SOURCE_PATTERNS = 8  # the strongest of a trial, which may be the brain's however loud they are
LOUD_TRIAL = 2.5  # times the usual amplitude, in most channels and beyond those patterns
HUGE_TRIAL = 10.0  # times the usual amplitude over all channels, which no response reaches
FEWEST_JUDGED, FEWEST_SIZED = 32, 8  # samples that show a trial to be loud, and to be huge

Trials = Float[np.ndarray, "trials channels samples"]
Marks = Bool[np.ndarray, "trials channels samples"]


def _lasting(still: Bool[np.ndarray, "*rows steps"], fewest: int) -> Bool[np.ndarray, "*rows samples"]:
    """The samples on either side of each step that is among so many still ones in a row."""
    marks = np.zeros((*still.shape[:-1], still.shape[-1] + 1), bool)
    if (rows := still.sum(axis=-1) >= fewest).any():
        inner = minimum_filter1d(still[rows], fewest, mode="constant")
        steps = maximum_filter1d(inner, fewest, mode="constant", origin=fewest % 2 - 1)
        marks[rows] = np.pad(steps, ((0, 0), (1, 0))) | np.pad(steps, ((0, 0), (0, 1)))
    return marks


class Constancy(NamedTuple):
    """The test for constant stretches. Its answer at a sample rests only on those within `reach`."""

    types: np.ndarray
    tolerances: Float[np.ndarray, " channels"]
    reach: int

    @classmethod
    def like(cls, trials: Trials, types: np.ndarray, sfreq: float) -> "Constancy":
        """For a recording of which these are typical samples."""
        tolerances = np.zeros(len(types))
        for kind in np.unique(types):
            steps = np.concatenate(
                [np.abs(np.diff(trial[types == kind]))[:, ::7].ravel() for trial in trials]
            )
            tolerances[types == kind] = ROUNDING * np.median(steps[steps > 0]) if (steps > 0).any() else 0
        return cls(types, tolerances, max(round(LONE_SECONDS * sfreq), LONE_STEPS))

    def of(self, kept: Bool[np.ndarray, " channels"]) -> "Constancy":
        """For these channels only."""
        return Constancy(self.types[kept], self.tolerances[kept], self.reach)

    def marks(self, trials: Trials) -> Marks:
        """Where a channel is constant: for long alone, or briefly with all of its sensor type."""
        still = np.abs(np.diff(trials)) <= self.tolerances[:, None]
        marks, absent, zero = _lasting(still, self.reach), np.isnan(trials), trials == 0
        still |= absent[..., 1:] & absent[..., :-1]
        for kind in np.unique(self.types):
            if (own := self.types == kind).sum() > FEWEST_STEPS:
                together = _lasting(np.asarray(still[:, own].all(axis=1)), FEWEST_STEPS)
                together |= zero[:, own].all(axis=1)
                marks[:, own] |= together[:, None]
        return marks & ~absent


def is_noise_free(trials: Trials) -> bool:
    """Whether these are a simulation's samples, whose changes span only a few patterns, or none."""
    steps = np.hstack([np.nan_to_num(np.diff(trial), posinf=0, neginf=0) for trial in trials])
    steps = steps[:, steps.any(axis=0)]
    steps = steps[:, :: steps.shape[1] // PROBED + 1]
    steps = steps[steps.any(axis=1)]
    if min(steps.shape) < 3:
        return True
    # No loud channel or sample may hide the noise of the others.
    steps = steps / np.abs(steps).max(axis=1, keepdims=True)
    sizes = np.linalg.svd(steps / np.abs(steps).max(axis=0).clip(NO_NOISE), compute_uv=False)
    return bool(sizes[min(MOST_PATTERNS, len(sizes) // 2)] < NO_NOISE * sizes[0])


def _centred(trial: Float[np.ndarray, "channels samples"]) -> Float[np.ndarray, "channels samples"]:
    """About each channel's mean, with zero in the gaps, which here may differ between channels."""
    good = np.isfinite(trial)
    mean = np.sum(trial, axis=1, where=good, keepdims=True) / good.sum(axis=1, keepdims=True).clip(1)
    return np.where(good, trial - mean, 0)


def _amplitudes(trials: Trials) -> Float[np.ndarray, "trials channels"]:
    return np.sqrt(
        [np.sum(_centred(trial) ** 2, axis=1) / np.isfinite(trial).sum(axis=1).clip(1) for trial in trials]
    )


def _beyond_sources(trial: Float[np.ndarray, "channels samples"]) -> float:
    """The amplitude that the strongest patterns leave."""
    sizes = np.linalg.svd(_centred(trial), compute_uv=False)
    rest = sizes[min(SOURCE_PATTERNS, len(sizes) // 4) :]
    return float(np.sqrt(np.sum(rest**2) / max(np.isfinite(trial).sum(), 1)))


class Loudness(NamedTuple):
    """How large a usual trial is."""

    channels: Bool[np.ndarray, " channels"]
    """Those that vary in it."""
    amplitudes: Float[np.ndarray, " varying"]
    beyond_sources: float

    @classmethod
    def like(cls, trials: Trials) -> "Loudness | None":
        """By medians, so that up to half of the trials may be loud. None if none varies."""
        amplitudes = _amplitudes(trials)
        live = np.flatnonzero(amplitudes.any(axis=1))
        if not len(live):
            return None
        usual = np.quantile(amplitudes[live], 0.5, axis=0, method="lower")
        if not (varies := usual > 0).any():
            return None
        order = np.argsort(np.median(amplitudes[live][:, varies] / usual[varies], axis=1))
        typical = trials[live[order[(len(live) - 1) // 2]]]
        return cls(varies, usual[varies], _beyond_sources(typical[varies] / usual[varies, None]))

    def ratios(self, trials: Trials) -> Float[np.ndarray, "trials varying"]:
        """Each channel's amplitude over its usual one."""
        return _amplitudes(trials)[:, self.channels] / self.amplitudes

    def exceeded(self, trials: Trials, factor: float) -> Bool[np.ndarray, " trials"]:
        """Which trials are so many times too loud, in most channels and beyond what sources explain."""
        loud = np.median(self.ratios(trials), axis=1) > factor
        for index in np.flatnonzero(loud):
            rest = _beyond_sources(trials[index, self.channels] / self.amplitudes[:, None])
            loud[index] = rest > factor * self.beyond_sources
        return loud


class BadTrials(NamedTuple):
    """The trials that would spoil an estimate from all, by their fault."""

    loud: Bool[np.ndarray, " trials"]
    empty: Bool[np.ndarray, " trials"]
    """Constant or NaN throughout."""
    broken: Bool[np.ndarray, " trials"]
    """Constant or NaN in a part that most trials have. The rest can be tracked, but not averaged."""

    def named(self) -> str:
        """For a message."""
        faults = ("far louder than the others", "constant or NaN", "partly constant or NaN")
        numbers = np.arange(len(self.loud)).astype(str)
        parts = [
            f"trial{'s' * int(chosen.sum() > 1)} {listed(numbers[chosen].tolist(), 30)} ({fault})"
            for chosen, fault in zip(self, faults, strict=True)
            if chosen.any()
        ]
        return " and ".join(parts) + ", counting from 0"


def find_bad_trials(
    trials: Trials, types: np.ndarray, sfreq: float, quiet: range | None = None, *, keep_loud: bool
) -> BadTrials:
    """Judge each trial against the others, as a whole and over the `quiet` samples of its baseline."""
    absent, loud = ~np.isfinite(trials), np.zeros(len(trials), bool)
    some = trials[:: len(trials) // PROBED + 1]
    if has_noise := not is_noise_free(some):
        constancy = Constancy.like(some, types, sfreq)
        for row, trial in zip(absent, trials, strict=True):
            row |= constancy.marks(trial[None])[0]
    empty = absent.all(axis=(1, 2))
    if empty.all():
        return BadTrials(loud, loud, loud)
    # What most trials lack is a fault of the channel or of that time, and not of a trial.
    broken = ~empty & (absent & (absent[~empty].mean(axis=0) < 0.5)).any(axis=(1, 2))
    parts = [slice(None), *([slice(quiet.start, quiet.stop)] if quiet else [])]
    for kind in np.unique(types) if has_noise and not keep_loud else ():
        own = trials[:, types == kind]
        own[absent[:, types == kind]] = np.nan
        for part in (own[..., samples] for samples in parts):
            if part.shape[-1] >= FEWEST_SIZED and (usual := Loudness.like(part)):
                loud |= np.mean(usual.ratios(part) ** 2, axis=1) > HUGE_TRIAL**2
                if part.shape[-1] >= FEWEST_JUDGED:
                    loud |= usual.exceeded(part, LOUD_TRIAL)
    return BadTrials(loud, empty, broken & ~loud)
