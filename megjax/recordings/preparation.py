"""From a user's inputs to the arrays that tracking needs, with every check on the way."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.problems import Remarks
from megjax.recordings.cleaning.outside import Family
from megjax.recordings.cleaning.rank import Rank, check_rank
from megjax.recordings.cleaning.samples import (
    Evidence,
    gather,
    without_gaps,
)
from megjax.recordings.cleaning.scan import thinned
from megjax.recordings.cleaning.screening import side_by_side, sound_channels
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.cleaning.temporal import blank, clean_in_time
from megjax.recordings.cleaning.trends import Trends
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.lead_field import LeadField, tabulate
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.baseline import Baseline
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.runs import check_head_positions
from megjax.recordings.inputs.stretches import Trials, enough_trials
from megjax.recordings.inputs.units import check_units
from megjax.recordings.noise.model import NoiseModel, estimate_noise
from megjax.recordings.noise.spatial import Spatial, find_subspace, whiten
from megjax.steps import STEPS, Step
from megjax.verbosity import log_level

Chosen = Bool[np.ndarray, " channels"]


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

    def read(self, samples: range, trials: Int[np.ndarray, " trials"] | None = None) -> Trials:
        """These samples of the recording, cleaned. By default they are its first trial's."""
        trials = np.arange(1) if trials is None else trials
        return self.clean(
            self.trends.recording.read(self.trends.names, samples, trials), samples.start, trials
        )

    def clean(self, samples: Trials, first: int, trials: Int[np.ndarray, " trials"]) -> Trials:
        """These trials' samples, from number `first` on, less all that was set aside."""
        cleaned = self.trends.remove(samples, first, trials)
        cleaned -= self.noise.offsets[trials][..., None]
        return blank(cleaned, first, self.blanked)


@log_level()
def prepare(
    sensing: Sensing,
    recording: Recording,
    window: range,
    baseline: Baseline,
    rank: Rank,
    remarks: Remarks,
    *,
    skip: Collection[Step] = (),
    live: bool = False,
) -> Prepared:
    """Clean a recording and estimate its noise, but for the steps to `skip`.

    A `live` recording is only the opening of what will be cleaned.
    """
    check_rank(rank, sensing.info.get_channel_types())
    evidence = gather(sensing, recording, window, baseline)
    array = SensorArray(sensing, tabulate(sensing.info, sensing.head), evidence.names)

    good = _good_channels(evidence, array, recording, window, skip, remarks)
    evidence, array = _keep(good, evidence, array, recording.label)
    evidence = without_gaps(evidence, recording, window, remarks)
    _check_runs(recording, array, remarks)
    evidence, (trends, blanked, hum) = clean_in_time(
        evidence,
        recording,
        window,
        array.info,
        array.projector,
        array.node_fields,
        remarks,
        skip=skip,
        live=live,
    )
    _say_what_is_noise(evidence, recording, window, remarks)

    guessed = _sparing(array, STEPS if "ica" in skip else ())
    kept, cov, subspace = find_subspace(evidence, guessed, rank, recording.is_raw, remarks)
    evidence, array = _keep(kept, evidence, array, recording.label)
    spatial = whiten(evidence, _sparing(array, skip), cov, subspace, hum[:, kept], recording.is_raw, remarks)
    return Prepared(
        info=array.info,
        head=sensing.head,
        lead_field=array.lead_field,
        columns=array.columns,
        noise=_noise(evidence, spatial, recording.info["sfreq"], trends.window_length, skip, remarks),
        trends=trends if kept.all() else replace(trends, names=array.names, sizes=trends.sizes[kept]),
        blanked=blanked,
    )


@contextmanager
def _all_but(phrase: str, remarks: Remarks) -> Iterator[Remarks]:
    """Pass on what a step says, but for what it says of a part that is then undone."""
    heard = Remarks()
    with log_level("error"):
        yield heard
    for texts, say in ((heard.notes, remarks.note), (heard.warnings, remarks.warn)):
        for text in texts:
            if phrase not in text:
                say(text)


def _keep(kept: Chosen, evidence: Evidence, array: SensorArray, label: str) -> tuple[Evidence, SensorArray]:
    if kept.all():
        return evidence, array
    evidence = evidence.of(kept)
    return evidence, replace(array, names=channels.enough(evidence.names, label))


def _fullest(trials: Trials) -> Float[np.ndarray, "channels samples"]:
    return trials[np.isfinite(trials).sum(axis=(1, 2)).argmax()]


def _good_channels(
    evidence: Evidence,
    array: SensorArray,
    recording: Recording,
    window: range,
    skip: Collection[Step],
    remarks: Remarks,
) -> Chosen:
    is_whole = len(window) <= len(evidence.stretch) and len(recording.runs_in(window)) == 1
    seen = enough_trials(evidence.around) if recording.is_raw and not is_whole else evidence.with_baseline
    sound = partial(
        sound_channels,
        array.names,
        array.types,
        remarks=remarks,
        fields=thinned(array.node_fields),
        keep_noisy="bad_channels" in skip,
    )
    check_units(_fullest(evidence.with_baseline), array.types, recording.label, remarks)
    good = sound(side_by_side(seen), evidence.cov and evidence.cov.matrix, trial_noise=evidence.trial_noise)
    if evidence.room is not None:
        check_units(_fullest(evidence.room), array.types, "The noise recording", remarks)
        good &= sound(side_by_side(evidence.room), None, where=" in the noise recording")
    return good


def _check_runs(recording: Recording, array: SensorArray, remarks: Remarks) -> None:
    if (n_runs := len(recording.runs)) > 1:
        remarks.note(f"The recording is joined from {n_runs} runs. No filter or fit crosses a join.")
        if (array.types != "eeg").any():
            check_head_positions(recording.inst, remarks)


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


@dataclass(frozen=True)
class _Sparing(SensorArray):
    """The same channels, where some families of artefacts are not looked for."""

    skip: Collection[Step]

    @property
    def families(self) -> list[Family]:
        return [family for family in super().families if family.step not in self.skip]


def _sparing(array: SensorArray, skip: Collection[Step]) -> SensorArray:
    return _Sparing(array.sensing, array.lead_field, array.names, skip) if skip else array


def _noise(
    evidence: Evidence,
    spatial: Spatial,
    sfreq: float,
    drift_window: int,
    skip: Collection[Step],
    remarks: Remarks,
) -> NoiseModel:
    if "offsets" not in skip or drift_window:
        return estimate_noise(evidence, spatial, sfreq, drift_window, remarks)
    with _all_but("Offsets removed", remarks) as heard:
        noise = estimate_noise(evidence, spatial, sfreq, drift_window, heard)
    description = noise.description | {"offsets_removed": "none, as was asked"}
    return replace(noise, offsets=np.zeros_like(noise.offsets), description=description)
