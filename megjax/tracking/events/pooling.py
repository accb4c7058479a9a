"""A generator's place, from the tracker's fit to the mean of its events."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int

from megjax.problems import Remarks
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.preparation import Prepared
from megjax.results.joining import Joiner
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly import timeline_for
from megjax.tracking.events.patterns import BEFORE, spread
from megjax.tracking.events.screening import SEPARATION, SPAN
from megjax.tracking.events.stream import Stream, bridged
from megjax.tracking.finishing import Finish
from megjax.tracking.job import Job
from megjax.tracking.plan import layout_for, make_plan

MOST_POOLED = 100  # events. By then the head model's error is all that is left.
FITTED = 0.06  # s either side of the peak. Later parts of an event may come from elsewhere.


class Pooled(NamedTuple):
    """One pattern's events, and the dipole of their mean at its peak, in SI units."""

    samples: Int[np.ndarray, " events"]
    strengths: Float[np.ndarray, " events"]
    amplitudes: Float[np.ndarray, " events"]
    """Negative where an event has the other sign than the mean."""
    mean_event: Float[np.ndarray, "channels lags"]
    """With its peak in the middle."""
    pos: Float[np.ndarray, "3"]
    pos_cov: Float[np.ndarray, "3 3"]
    moment: Float[np.ndarray, "3"]
    gof: float


class _Cleaned(Prepared):
    """For samples that have been cleaned already."""

    def clean(self, samples: np.ndarray, first: int, trials: np.ndarray) -> np.ndarray:
        return samples


def _track_mean(
    job: Job, mean: Float[np.ndarray, "channels lags"], n_events: int, n_baseline: int
) -> DipoleTrack:
    """One still dipole, anywhere in the head, in the recording's noise divided among so many events."""
    prepared, root = job.plan.prepared, np.sqrt(n_events)
    noise = replace(
        prepared.noise,
        whitener=root * prepared.noise.whitener,
        directions=root * prepared.noise.directions,
        offset_variance=prepared.noise.spectrum.variance_of_mean(n_baseline),
    )
    parts: dict[str, Any] = {field.name: getattr(prepared, field.name) for field in fields(prepared)}
    averaged = replace(_Cleaned(**parts), noise=noise)
    priors = replace(
        job.plan.settings.priors, motion="still", orientation=None, center=None, radius=None, moment=None
    )
    settings = replace(job.plan.settings, n_dipoles=1, priors=priors)
    first_time = -(mean.shape[1] // 2) / prepared.info["sfreq"]
    evoked = mne.EvokedArray(mean, prepared.info, first_time, nave=n_events, verbose="error")
    recording = Recording(evoked, None)
    timeline = timeline_for(job.plan.block_size, recording.window(-FITTED, FITTED), recording)
    plan = make_plan(averaged, settings, layout_for(settings, smooth=True), timeline.n_blocks)
    mean_job = replace(job, recording=recording, plan=plan, timeline=timeline, remarks=Remarks(quiet=True))
    joiner = Joiner()
    for stretch in mean_job.stretches(np.arange(1)):
        joiner.add(mean_job.track_of(stretch))
    return joiner.whole()


def pool(
    stream: Stream,
    steps: Float[np.ndarray, " events"],
    strengths: Float[np.ndarray, " events"],
    finish: Finish,
) -> Pooled:
    """Average the events at the full rate, and fit the mean."""
    job, sfreq = stream.job, stream.job.recording.info["sfreq"]
    reach, slack = round(SPAN * sfreq), round(SEPARATION / 2 * sfreq)
    samples, chosen = np.round(steps * stream.factor).astype(int), spread(len(steps), MOST_POOLED)
    mean = np.zeros((stream.directions.shape[1], 2 * (reach + slack) + 1))
    for sample, sign in zip(samples[chosen], np.sign(strengths[chosen]), strict=True):
        mean += (
            sign
            / len(chosen)
            * bridged(stream.channels(sample - reach - slack, sample + reach + slack + 1))[0]
        )
    n_baseline = reach + slack - round(BEFORE * sfreq)
    mean -= mean[:, :n_baseline].mean(axis=1, keepdims=True)
    # The filters' peak can lie beside the field's.
    shift = int(np.sum((stream.directions @ mean[:, reach:-reach]) ** 2, axis=0).argmax()) - slack
    mean = job.plan.prepared.noise.projector @ mean[:, slack + shift : slack + shift + 2 * reach + 1]
    track = finish(_track_mean(job, mean, len(chosen), n_baseline))
    for text in track.warnings:
        job.remarks.warn(f"In a generator's mean event: {text}")
    peak, window = np.abs(track.times).argmin(), job.timeline.window
    moment = track.moment[peak, 0].astype(float)
    return Pooled(
        samples=np.clip(window.start + samples + shift, window.start, window.stop - 1),
        strengths=strengths,
        amplitudes=np.linalg.norm(moment) * strengths / np.abs(strengths[chosen]).mean(),
        mean_event=mean.astype(np.float32),
        pos=track.pos[peak, 0].astype(float),
        pos_cov=track.pos_cov[peak, 0].astype(float),
        moment=moment,
        gof=float(track.gof[peak]),
    )
