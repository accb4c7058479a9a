"""The cleaning that acts in time: of hum, drift, a stimulus artefact, and what stands out of the noise."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int

from megjax.forward.scanning import Fields
from megjax.problems import Remarks
from megjax.recordings.cleaning.lines import find_hum, find_responses, hertz_listed
from megjax.recordings.cleaning.outliers import brief_artefacts
from megjax.recordings.cleaning.samples import Evidence, only_noise, rough_sizes, times_listed
from megjax.recordings.cleaning.scan import Matrix, Rough, Scan, rough_scan
from megjax.recordings.cleaning.trends import Trends, shows_drift
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, known
from megjax.steps import Step

ABOVE_ALPHA = 14.0  # Hz: a slower rhythm can hold its phase for seconds with no stimulus


class Removed(NamedTuple):
    trends: Trends
    blanked: Int[np.ndarray, " samples"]
    """The samples under a stimulus artefact."""
    hum: Float[np.ndarray, "patterns channels"]
    """Of the tones that are still to be projected out."""


def clean_in_time(
    evidence: Evidence,
    recording: Recording,
    window: range,
    info: mne.Info,
    projector: Matrix,
    node_fields: Fields,
    remarks: Remarks,
    *,
    skip: Collection[Step],
    live: bool,
) -> tuple[Evidence, Removed]:
    """The cleaned samples, and what to remove from all the others."""
    sizes = rough_sizes(evidence, projector, np.array(info.get_channel_types()))
    rough = Rough(
        projector, sizes, rough_scan(projector, sizes, evidence.cov and evidence.cov.matrix, node_fields)
    )
    hum = [] if "hum" in skip else find_hum(evidence.around, info, rough, evidence.quiet is not None, remarks)
    # A fit in time needs later samples, so live tones are set aside by their patterns instead.
    fitted, projected = ([], hum) if live else (hum, [])
    drifts = "drift" not in skip and not live and _drifts(evidence, recording, window, rough.scan)
    trends = Trends(recording, evidence.names, sizes, np.array([tone.hertz for tone in fitted]), drifts)
    evidence, blanked = _detrended(evidence, trends), np.zeros(0, int)
    if "stimulus_artefact" not in skip:
        blanked = _stimulus_artefact(evidence, recording, rough, remarks)
        evidence = _blanked(evidence, blanked)
    if "noise_outliers" not in skip:
        evidence = _without_steady_responses(evidence, recording, info, rough, remarks)
        evidence = only_noise(evidence, recording, rough, node_fields, remarks)
    patterns = np.vstack([projector[:0], *(tone.patterns for tone in projected)])
    return evidence, Removed(trends, blanked, patterns)


def blank(samples: Trials, first: int, blanked: Int[np.ndarray, " n"]) -> Trials:
    """Make gaps of those samples, in place. The first that is given has the number `first`."""
    samples[..., blanked[(blanked >= first) & (blanked < first + samples.shape[-1])] - first] = np.nan
    return samples


def _drifts(evidence: Evidence, recording: Recording, window: range, scan: Scan) -> bool:
    return recording.is_raw and (
        evidence.ongoing is not None
        or (len(recording.runs_in(window)) > 1 and not evidence.shows_every_run)
        or shows_drift(evidence.around, scan, len(recording.runs) > 1)
    )


def _detrended(evidence: Evidence, trends: Trends) -> Evidence:
    around, baseline, trials = (
        trends.remove_from_each(evidence.around),
        evidence.baseline,
        evidence.trial_noise,
    )
    if baseline is not None and evidence.quiet is not None:
        baseline = trends.remove(baseline, evidence.quiet.start)
    return replace(
        evidence,
        data=trends.remove(evidence.data, evidence.stretch.start),
        baseline=baseline,
        around=around,
        ongoing=None if evidence.ongoing is None else around,
        trial_noise=None if trials is None else trends.remove_from_each(trials),
    )


def _stimulus_artefact(
    evidence: Evidence, recording: Recording, rough: Rough, remarks: Remarks
) -> Int[np.ndarray, " samples"]:
    if recording.is_raw or len(evidence.stretch) < FEWEST_SAMPLES:
        return np.zeros(0, int)
    good = known(evidence.data)[:, None]
    counts = np.where(good.any(axis=0), good.sum(axis=0), np.nan)
    average = np.sum(evidence.data, axis=0, where=good, keepdims=True) / counts
    loud = brief_artefacts(rough.projector @ average, rough.sizes, rough.scan, recording.info["sfreq"])
    if loud.any():
        remarks.note(
            f"Treated {times_listed(recording, loud, evidence.stretch)} as a gap: it is brief, huge "
            "and unlike any source, as a stimulus artefact is."
        )
    return evidence.stretch.start + np.flatnonzero(loud)


def _blanked(evidence: Evidence, blanked: Int[np.ndarray, " samples"]) -> Evidence:
    if not len(blanked):
        return evidence
    places = {"data": evidence.stretch, "trial_noise": evidence.stretch, "baseline": evidence.quiet}
    parts: dict[str, Any] = {
        name: blank(part.copy(), samples.start, blanked)
        for name, samples in places.items()
        if samples is not None and (part := getattr(evidence, name)) is not None
    }
    return replace(evidence, **parts)


def _without_steady_responses(
    evidence: Evidence, recording: Recording, info: mne.Info, rough: Rough, remarks: Remarks
) -> Evidence:
    """A response that never rests is in the noise samples too, and would be whitened away with them."""
    if evidence.baseline is None and evidence.ongoing is None:
        return evidence
    name = "baseline" if evidence.ongoing is None else "ongoing data"
    is_only_noise = evidence.cov is None and evidence.room is None
    lowest = 0 if is_only_noise and isinstance(recording.inst, mne.Evoked) else ABOVE_ALPHA
    found = find_responses(evidence.around, info, rough, lowest)
    if slow := [tone for tone in found if tone.hertz <= ABOVE_ALPHA]:
        remarks.warn(
            f"A steady rhythm at {hertz_listed(slow)}, which one or two dipoles explain, runs through the "
            "baseline and so counts as noise. If it is a response, give a covariance or a noise recording "
            "from without the stimulus."
        )
    if not (fast := [tone for tone in found if tone.hertz > ABOVE_ALPHA]):
        return evidence
    remarks.warn(
        f"A steady signal at {hertz_listed(fast)}, which one or two dipoles explain, runs through the "
        f"{name}. It was left out of the noise, and tracked as a response. If it is interference, filter it "
        "out first."
    )
    responses = Trends(recording, evidence.names, rough.sizes, np.array([tone.hertz for tone in fast]), False)
    baseline, ongoing = (
        None if part is None else responses.remove_from_each(part)
        for part in (evidence.baseline, evidence.ongoing)
    )
    return replace(evidence, baseline=baseline, ongoing=ongoing)
