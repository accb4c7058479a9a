"""The excerpts of a recording that the checks and the noise model rest on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.cleaning.subspaces import Scatter
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs import channels, stretches
from megjax.recordings.inputs.baseline import Baseline, baseline_samples, corrected_over
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import (
    FEWEST_SAMPLES,
    MOST_NOISE_SAMPLES,
    Trials,
    enough_trials,
    known,
)

FIRST_STRETCH = 10_000  # samples of the window that the checks and the residual's noise rest on
SHORTEST_STRETCH = 32  # samples: a shorter window is checked together with its surroundings
SHORTEST_SURVEY = 4.0  # s, likewise
SHORTEST_ONGOING = 2.5  # s of a raw recording, for it to show its own noise
ONGOING_SAMPLES = 40_000
FEWEST_TRIALS, MOST_TRIALS = 5, 200  # whose scatter about their average shows its noise
TRIAL_SAMPLES = 50_000  # in all of those trials, to bound their memory
NOISELESS = 1e-12  # power relative to the data's


@dataclass(frozen=True, kw_only=True)
class Excerpts:
    """All at the level of the data: divided by `nave` already. NaN marks a gap, or what was left out."""

    is_raw: bool
    stretch: range
    data: Trials
    """That first stretch of what will be tracked."""
    quiet: range | None
    baseline: Trials | None
    must_subtract: bool
    """The user named the baseline, and so expects its mean removed."""
    n_corrected: int
    """Samples whose mean was removed before. Its error is in the data."""
    around: Trials
    """Stretches from all over a raw recording, or some whole trials."""
    around_span: range
    """Their samples, if they are trials."""
    shows_every_run: bool
    ongoing: Trials | None
    """Those stretches again, if they are all there is to learn the noise from."""
    room: Trials | None
    """The noise recording."""
    cov: Scatter | None
    trial_noise: Trials | None
    """Over `stretch`: trials less their average, scaled so that each has the average's noise."""
    hum: Float[np.ndarray, "patterns channels"] | None = None
    """Of the tones that were not taken out in time, and are still to be projected out."""
    tail: Float[np.ndarray, "patterns channels"] | None = None
    """Of a stimulus artefact that outlasts its gap, likewise."""

    def of(self, kept: Bool[np.ndarray, " channels"]) -> "Excerpts":
        """For these channels only."""
        if kept.all():
            return self
        sampled = ("data", "baseline", "around", "ongoing", "room", "trial_noise", "hum", "tail")
        parts = {name: part[:, kept] for name in sampled if (part := getattr(self, name)) is not None}
        return replace(self, cov=self.cov and self.cov.of(kept), **parts)

    @property
    def with_baseline(self) -> Trials:
        """Some trials of the data, after their baselines."""
        trials = self.data if self.baseline is None else np.concatenate([self.baseline, self.data], axis=-1)
        return enough_trials(trials)

    @property
    def after_baseline(self) -> Trials:
        """The data, with a gap where they are the baseline. A covariance may have been made from those."""
        return np.where(np.isin(self.stretch, self.quiet or ()), np.nan, self.data)

    @cached_property
    def noise(self) -> dict[str, Trials]:
        """The excerpts that contain only noise, by name, the nearest to the data first."""
        floor = NOISELESS * _power_of_steps(self.data)
        named = {
            "trials": self.trial_noise,
            "baseline": self.baseline,
            "noise recording": self.room,
            "ongoing data": self.ongoing,
        }
        return {
            name: trials
            for name, trials in named.items()
            if trials is not None
            and stretches.segments(trials.sum(axis=1, keepdims=True), trials.shape[-1]) is not None
            and _power_of_steps(trials) > floor
        }


def _power_of_steps(trials: Trials) -> float:
    steps = np.diff(enough_trials(trials, FIRST_STRETCH)[:, ::8])
    return float(np.sum(steps**2, where=np.isfinite(steps))) / max(np.isfinite(steps).sum(), 1)


def given_covariance(sensing: Sensing, nave: float) -> Scatter:
    assert sensing.cov is not None
    picks = channels.require(sensing.names, sensing.cov.ch_names, sensing.cov_label)
    data = np.asarray(sensing.cov.data, float)
    matrix = np.diag(data[picks]) if data.ndim == 1 else data[np.ix_(picks, picks)]
    if not np.isfinite(matrix).all() or not np.median(np.diag(matrix)) > 0:
        raise InputError(
            f"{sensing.cov_label} holds NaN, or is zero. Compute it again, without bad stretches."
        )
    # MNE writes 0, 1 or -1 where no samples were counted.
    return Scatter(matrix / nave, sensing.cov["nfree"] if sensing.cov["nfree"] > 1 else np.inf, is_given=True)


def _widened(samples: range, length: int, recording: Recording) -> range:
    start = max(min(samples.start - max(length - len(samples), 0) // 2, recording.n_times - length), 0)
    return range(start, min(start + max(length, len(samples)), recording.n_times))


def _of_trials(recording: Recording, span: range, most: int) -> range:
    return _widened(span, FIRST_STRETCH, recording)[:most]


def _spread(recording: Recording, names: list[str], span: range, most: int) -> tuple[Trials, bool]:
    if recording.is_raw:
        return stretches.survey(recording, names, span, most)
    span = _of_trials(recording, span, most)
    good = np.arange(recording.n_trials)
    good = good if recording.bad_trials is None else good[~recording.bad_trials]
    return recording.read(names, span, stretches.evenly(good, most // len(span))), True


def _first_stretch(recording: Recording, names: list[str], window: range) -> tuple[range, Trials]:
    """The first stretch of the window that is not mostly a gap, or else the fullest."""
    best = None
    for start in range(0, len(window), FIRST_STRETCH):
        stretch = window[max(min(start, len(window) - FIRST_STRETCH), 0) :][:FIRST_STRETCH]
        data = recording.read(names, stretch)
        share = np.isfinite(data).any(axis=(0, 1)).mean()
        if best is None or share > best[0]:
            best = share, stretch, data
        if share > 0.5:
            break
    assert best is not None
    return best[1:]


def _trial_noise(
    recording: Recording, names: list[str], stretch: range, quiet: range | None
) -> Trials | None:
    """A trial differs from the average of n by sqrt(n - 1) times the average's own noise."""
    if recording.averaged is None or len(recording.averaged[1]) < FEWEST_TRIALS:
        return None
    epochs, good = recording.averaged
    count = min(len(good), MOST_TRIALS, max(TRIAL_SAMPLES // len(stretch), FEWEST_TRIALS))
    chosen = good[np.linspace(0, len(good) - 1, count).astype(int)]
    trials = Recording(epochs, None, recording.taps)

    def deviations(samples: range) -> Trials:
        return trials.read(names, samples, chosen) - recording.read(names, samples)

    noise = deviations(stretch)
    if quiet is not None:
        noise -= stretches.means(deviations(quiet))[..., None]
    return noise / np.sqrt(len(good) - 1)


def gather(sensing: Sensing, recording: Recording, window: range, baseline: Baseline) -> Excerpts:
    """Read what the estimates need. How much that is does not grow with the recording's length."""
    names, noise, sfreq = sensing.names, sensing.noise, recording.info["sfreq"]
    quiet = baseline_samples(recording, baseline, window)
    quiet = quiet and quiet[-MOST_NOISE_SAMPLES:]
    before = None if quiet is None else recording.read(names, quiet)
    stretch, data = _first_stretch(recording, names, _widened(window, SHORTEST_STRETCH, recording))
    is_alone = sensing.cov is None and noise is None and (before is None or np.isnan(before).all())
    span = range(min(window.start, (quiet or window).start), max(window.stop, (quiet or window).stop))
    if is_ongoing := recording.is_raw and is_alone:
        span = range(recording.n_times)
    span = _widened(span, round(SHORTEST_SURVEY * sfreq), recording)
    most = ONGOING_SAMPLES if is_ongoing else MOST_NOISE_SAMPLES
    around, shows_every_run = _spread(recording, names, span, most)
    is_ongoing &= np.isfinite(around).any(axis=1).sum() >= SHORTEST_ONGOING * sfreq
    room = None
    if noise is not None:
        room = _spread(noise, names, range(noise.n_times), MOST_NOISE_SAMPLES)[0]
        room *= np.sqrt(noise.nave / recording.nave)
    return Excerpts(
        is_raw=recording.is_raw,
        stretch=stretch,
        data=data,
        quiet=quiet,
        baseline=before,
        must_subtract=not isinstance(baseline, str),
        n_corrected=len(corrected_over(recording)),
        around=around,
        around_span=_of_trials(recording, span, most),
        shows_every_run=shows_every_run,
        ongoing=around if is_ongoing else None,
        room=room,
        cov=None if sensing.cov is None else given_covariance(sensing, recording.nave),
        trial_noise=_trial_noise(recording, names, stretch, quiet),
    )


def without_gaps(excerpts: Excerpts, recording: Recording, window: range, remarks: Remarks) -> Excerpts:
    """Do without a baseline that is all gaps, and refuse such a window."""
    if not known(excerpts.data)[:, np.isin(excerpts.stretch, window)].any():
        raise InputError(
            f"{recording.label} is constant, NaN or annotated as bad throughout the window. Choose another."
        )
    if excerpts.baseline is not None and known(excerpts.baseline).sum(axis=-1).max() < FEWEST_SAMPLES:
        remarks.warn("The baseline is constant, NaN or annotated as bad, so it was not used. Choose another.")
        return replace(excerpts, baseline=None, quiet=None)
    return excerpts


def scatter_of(trials: Trials) -> Scatter:
    """The covariance about each trial's mean; about zero if they are too short to have one."""
    samples = stretches.columns(stretches.centred(trials) if trials.shape[-1] >= FEWEST_SAMPLES else trials)
    return Scatter(samples @ samples.T / max(samples.shape[1], 1), samples.shape[1] - len(trials))


def usual_sizes(
    variances: Float[np.ndarray, " channels"], types: np.ndarray
) -> Float[np.ndarray, " channels"]:
    """Standard deviations to scale channels by: half-way to their type's, so that none is zero."""
    sizes = np.ones(len(types))
    for kind in np.unique(types):
        own = variances[types == kind].clip(0)
        sizes[types == kind] = np.sqrt((own + (np.median(own) or own.max())) / 2) if own.any() else 1
    return sizes
