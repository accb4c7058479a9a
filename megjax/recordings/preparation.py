"""From a user's inputs to the arrays that tracking needs, with every check on the way."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.problems import Remarks, listed
from megjax.recordings.cleaning.lines import find_lines
from megjax.recordings.cleaning.outliers import brief_artefacts
from megjax.recordings.cleaning.rank import Rank, check_rank
from megjax.recordings.cleaning.samples import (
    Evidence,
    gather,
    only_noise,
    rough_sizes,
    times_listed,
    without_gaps,
)
from megjax.recordings.cleaning.scan import rough_scan, thinned
from megjax.recordings.cleaning.screening import side_by_side, sound_channels
from megjax.recordings.cleaning.trends import Trends, shows_drift
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.lead_field import LeadField, tabulate
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.baseline import Baseline
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.runs import check_head_positions
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, enough_trials, known
from megjax.recordings.inputs.units import check_units
from megjax.recordings.noise.model import NoiseModel, estimate_noise
from megjax.recordings.noise.spatial import NANO, Array, find_subspace, whiten
from megjax.verbosity import log_level

__all__ = ["NANO", "Baseline", "Prepared", "prepare"]


@dataclass(frozen=True)
class Prepared:
    """What the tracker needs to know of a recording, besides its samples."""

    info: mne.Info
    """Of the channels used."""
    head: HeadModel
    lead_field: LeadField
    columns: Int[np.ndarray, " channels"]
    """Where the channels used are in the lead field."""
    noise: NoiseModel
    trends: Trends
    blanked: Int[np.ndarray, " samples"]
    """The samples under a stimulus artefact."""

    def clean(self, samples: Trials, first: int, trials: Int[np.ndarray, " trials"]) -> Trials:
        """These trials' samples, from number `first` on, less all that was set aside."""
        cleaned = self.trends.remove(samples, first, trials)
        cleaned -= self.noise.offsets[trials][..., None]
        return _blank(cleaned, first, self.blanked)


def _blank(samples: Trials, first: int, blanked: Int[np.ndarray, " n"]) -> Trials:
    samples[..., blanked[(blanked >= first) & (blanked < first + samples.shape[-1])] - first] = np.nan
    return samples


def _fullest(trials: Trials) -> Float[np.ndarray, "channels samples"]:
    return trials[np.isfinite(trials).sum(axis=(1, 2)).argmax()]


def _sound(
    evidence: Evidence, array: Array, recording: Recording, window: range, remarks: Remarks
) -> Bool[np.ndarray, " channels"]:
    is_whole = len(window) <= len(evidence.stretch) and len(recording.runs_in(window)) == 1
    seen = side_by_side(
        enough_trials(evidence.around) if recording.is_raw and not is_whole else evidence.with_baseline
    )
    check_units(_fullest(evidence.with_baseline), array.types, recording.label, remarks)
    cov, fields = evidence.cov and evidence.cov.matrix, thinned(array.node_fields)
    sound = sound_channels(array.names, array.types, seen, cov, remarks, fields=fields)
    if evidence.room is not None:
        check_units(_fullest(evidence.room), array.types, "The noise recording", remarks)
        room = side_by_side(evidence.room)
        sound &= sound_channels(
            array.names, array.types, room, None, remarks, " in the noise recording", fields
        )
    return sound


def _detrended(evidence: Evidence, trends: Trends, blanked: Int[np.ndarray, " n"]) -> Evidence:
    around, baseline = trends.remove_from_each(evidence.around), evidence.baseline
    if baseline is not None and evidence.quiet is not None:
        baseline = _blank(trends.remove(baseline, evidence.quiet.start), evidence.quiet.start, blanked)
    if (trial_noise := evidence.trial_noise) is not None:
        trial_noise = _blank(trends.remove_from_each(trial_noise), evidence.stretch.start, blanked)
    return replace(
        evidence,
        trial_noise=trial_noise,
        data=_blank(trends.remove(evidence.data, evidence.stretch.start), evidence.stretch.start, blanked),
        baseline=baseline,
        around=around,
        ongoing=None if evidence.ongoing is None else around,
    )


@log_level()
def prepare(
    sensing: Sensing,
    recording: Recording,
    window: range,
    baseline: Baseline,
    rank: Rank,
    remarks: Remarks,
    *,
    live: bool = False,
) -> Prepared:
    """Screen the channels, tabulate the lead field, find what is to be set aside, and estimate the noise.

    A `live` recording is only the opening of what will be cleaned.
    """
    check_rank(rank, sensing.info.get_channel_types())
    sfreq, is_raw, runs = recording.info["sfreq"], recording.is_raw, recording.runs
    evidence = gather(sensing, recording, window, baseline)
    array = Array(sensing, tabulate(sensing.info, sensing.head), evidence.names)
    if not (sound := _sound(evidence, array, recording, window, remarks)).all():
        evidence = evidence.of(sound)
        array = replace(array, names=channels.enough(evidence.names, recording.label))
    evidence = without_gaps(evidence, recording, window, remarks)
    if len(runs) > 1:
        remarks.note(f"The recording is joined from {len(runs)} runs. No filter or fit crosses a join.")
        if (array.types != "eeg").any():
            check_head_positions(recording.inst, remarks)

    sizes = rough_sizes(evidence, array.projector, array.types)
    scan = rough_scan(array.projector, sizes, evidence.cov and evidence.cov.matrix, array.node_fields)
    lines = find_lines(evidence.around, array.info, array.projector, sizes, scan, evidence.quiet is not None)
    if len(lines.frequencies):
        shown = listed([f"{frequency:.1f}" for frequency in lines.frequencies], 12)
        remarks.note(f"Set aside steady interference at {shown} Hz, such as mains hum or head coils.")
    drifts = (
        is_raw
        and not live
        and (
            evidence.ongoing is not None
            or (len(recording.runs_in(window)) > 1 and not evidence.shows_every_run)
            or shows_drift(evidence.around, scan, len(runs) > 1)
        )
    )
    # A fit in time needs later samples, so live tones are set aside by their patterns instead.
    trends = Trends(recording, array.names, sizes, lines.frequencies[: 0 if live else None], drifts)
    evidence = _detrended(evidence, trends, blanked := np.zeros(0, int))
    if not is_raw and len(evidence.stretch) >= FEWEST_SAMPLES:
        good = known(evidence.data)[:, None]
        counts = np.where(good.any(axis=0), good.sum(axis=0), np.nan)
        average = np.sum(evidence.data, axis=0, where=good, keepdims=True) / counts
        loud = brief_artefacts(array.projector @ average, sizes, scan, sfreq)
        if len(blanked := evidence.stretch.start + np.flatnonzero(loud)):
            remarks.note(
                f"Treated {times_listed(recording, loud, evidence.stretch)} as a gap: it is brief, huge "
                "and unlike any source, as a stimulus artefact is."
            )
            evidence = _detrended(evidence, replace(trends, frequencies=np.zeros(0)), blanked)
    evidence = only_noise(evidence, recording, array.projector, sizes, scan, array.node_fields, remarks)
    _say_what_is_noise(evidence, recording, window, remarks)

    kept, cov, subspace = find_subspace(evidence, array, rank, is_raw, remarks)
    if not kept.all():
        evidence = evidence.of(kept)
        array, trends = (
            replace(array, names=evidence.names),
            replace(trends, names=evidence.names, sizes=sizes[kept]),
        )
    spatial = whiten(
        evidence, array, cov, subspace, lines.patterns[: None if live else 0, kept], is_raw, remarks
    )
    noise = estimate_noise(evidence, spatial, sfreq, trends.window_length, remarks)
    return Prepared(
        info=array.info,
        head=sensing.head,
        lead_field=array.lead_field,
        columns=array.columns,
        noise=noise,
        trends=trends,
        blanked=blanked,
    )


def _say_what_is_noise(evidence: Evidence, recording: Recording, window: range, remarks: Remarks) -> None:
    if (quiet := evidence.quiet) is not None:
        start, stop = recording.times_of(np.array([quiet[0], quiet[-1]]))
        shared = ", which is tracked too" * (quiet.start < window.stop and window.start < quiet.stop)
        remarks.note(f"The baseline is from {start:.3f} to {stop:.3f} s{shared}.")
    if evidence.ongoing is not None:
        remarks.note(
            "There is no covariance, baseline or noise recording, so the noise is the recording's own "
            f"background, in {len(evidence.ongoing)} stretches from all over it. Rhythms, and a source that "
            "never rests, count as noise."
        )
