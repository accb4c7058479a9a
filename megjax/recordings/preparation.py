"""From a user's inputs to the arrays that tracking needs, with every check on the way."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.feedback.problems import Remarks, listed
from megjax.feedback.progress import ticking
from megjax.feedback.steps import Step
from megjax.feedback.verbosity import log_level
from megjax.recordings.cleaning.rank import Rank, Search, Subspace, check_rank
from megjax.recordings.cleaning.samples import Excerpts, gather, given_covariance, usual_sizes, without_gaps
from megjax.recordings.cleaning.scan import thinned
from megjax.recordings.cleaning.screening import good_channels
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.cleaning.temporal import blank, clean_in_time
from megjax.recordings.cleaning.trends import Trends
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.lead_field import tabulate
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs.baseline import Baseline, baseline_samples
from megjax.recordings.inputs.inspection import NOISE_LABEL, inspect
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.runs import check_head_positions
from megjax.recordings.inputs.stretches import Trials, enough_trials
from megjax.recordings.inputs.units import check_units
from megjax.recordings.noise import whitening
from megjax.recordings.noise.model import NoiseModel, estimate_noise
from megjax.recordings.noise.spatial import find_subspace, noise_covariance, whiten


@dataclass(frozen=True)
class Prepared:
    """What the tracker needs to know of a recording, besides its samples."""

    sensors: SensorArray
    noise: NoiseModel
    trends: Trends
    blanked: Int[np.ndarray, " samples"]
    """The samples under a stimulus artefact."""

    @property
    def info(self) -> mne.Info:
        """Of the channels used."""
        return self.sensors.info

    @property
    def head(self) -> HeadModel:
        return self.sensors.sensing.head

    def read(self, samples: range, trials: Int[np.ndarray, " trials"] | None = None) -> Trials:
        """These samples of the recording, cleaned. By default they are its first trial's."""
        trials = np.arange(1) if trials is None else trials
        recorded = self.trends.recording.read(self.trends.names, samples, trials)
        return self.clean(recorded, samples.start, trials)

    def clean(self, samples: Trials, first: int, trials: Int[np.ndarray, " trials"]) -> Trials:
        """These trials' samples, from number `first` on, less all that was set aside."""
        cleaned = self.trends.remove(samples, first, trials)
        cleaned -= self.noise.offsets[trials][..., None]
        return blank(cleaned, first, self.blanked)


@log_level()
@ticking("Preparing")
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
    of_noise: Remarks | None = None,
) -> Prepared:
    """Clean a recording and estimate its noise, but for the steps to `skip`.

    A `live` recording is only the opening of what will be cleaned. What is said of the noise goes to
    `of_noise`, if that is given.
    """
    of_noise = of_noise or remarks
    check_rank(rank, sensing.info.get_channel_types())
    excerpts = gather(sensing, recording, window, baseline)
    sensors = SensorArray(sensing, tabulate(sensing.info, sensing.head), sensing.names)

    good = _good_channels(excerpts, sensors, recording, window, skip, remarks)
    sensors = sensors.of(good, recording.label)
    excerpts = without_gaps(excerpts.of(good), recording, window, remarks)
    _check_runs(recording, sensors, remarks)
    excerpts, trends, blanked = clean_in_time(
        excerpts, recording, window, sensors, remarks, skip=skip, live=live
    )
    _say_what_is_noise(excerpts, recording, window, of_noise)

    cov = noise_covariance(excerpts, sensors, of_noise)
    subspace = find_subspace(excerpts, sensors, cov, rank, skip)
    if not (kept := _not_interpolated(sensors, subspace, remarks)).all():
        excerpts, sensors = excerpts.of(kept), sensors.of(kept, recording.label)
        trends = replace(trends, names=sensors.names, sizes=trends.sizes[kept])
        cov = noise_covariance(excerpts, sensors, Remarks(quiet=True))
        subspace = find_subspace(excerpts, sensors, cov, rank, skip)
    subspace.report(remarks)

    spatial = whiten(excerpts, sensors, cov, subspace, skip, remarks)
    sfreq, keep_offsets = recording.info["sfreq"], "offsets" in skip
    noise = estimate_noise(
        excerpts, spatial, sfreq, trends.window_length, of_noise, keep_offsets=keep_offsets
    )
    return Prepared(sensors, noise, trends, blanked)


@log_level()
def screen_part(
    sensing: Sensing,
    recording: Recording,
    window: range,
    baseline: Baseline,
    skip: Collection[Step],
    remarks: Remarks,
) -> tuple[Recording, list[str]]:
    """One condition or run with its faulty stretches as gaps, and its sound channels.

    It is screened as a recording on its own is, since pooling would hide a fault that the others lack.
    """
    quiet = baseline_samples(recording, baseline, window)
    recording, names = inspect(recording, sensing.names, window, quiet, skip, remarks)
    sensing = replace(sensing, names=names)
    sensors = SensorArray(sensing, tabulate(sensing.info, sensing.head), names)
    good = _good_channels(
        gather(sensing, recording, window, baseline), sensors, recording, window, skip, remarks
    )
    return recording, sensors.of(good, recording.label).names


@log_level()
@ticking("Preparing")
def prepare_sensors(
    sensing: Sensing, maps: Float[np.ndarray, "channels maps"], rank: Rank, remarks: Remarks
) -> tuple[SensorArray, Float[np.ndarray, "rank channels"]]:
    """For maps, which have no noise: the channels to use, and their whitener by the covariance."""
    check_rank(rank, sensing.info.get_channel_types())
    sensors, label = (
        SensorArray(sensing, tabulate(sensing.info, sensing.head), sensing.names),
        sensing.cov_label,
    )
    cov = given_covariance(sensing, 1)
    # A map may be one channel's noise, and one map may be zero anywhere.
    seen = maps if maps.shape[1] > 2 else np.zeros((len(maps), 0))
    inputs = sensors.names, sensors.types, seen[None], cov.matrix, thinned(sensors.node_fields)
    kept = good_channels(*inputs, remarks, keep_noisy=True)
    while True:
        sensors, cov = sensors.of(kept, label), cov.of(kept)
        sizes = usual_sizes(cov.variances(sensors.projector), sensors.types)
        subspace = Search(sensors, sizes, cov, cov._replace(n_samples=0), (), rank).subspace()
        if (kept := _not_interpolated(sensors, subspace, remarks)).all():
            return sensors, whitening.given(subspace, sizes, cov, np.zeros((len(sizes), 0))).whitener


def _not_interpolated(
    sensors: SensorArray, subspace: Subspace, remarks: Remarks
) -> Bool[np.ndarray, " channels"]:
    if dropped := listed([*compress(sensors.names, subspace.interpolated)], 12):
        remarks.note(f"Left out {dropped}: each is a sum of other channels, as after interpolation.")
    return ~subspace.interpolated


def _good_channels(
    excerpts: Excerpts,
    sensors: SensorArray,
    recording: Recording,
    window: range,
    skip: Collection[Step],
    remarks: Remarks,
) -> Bool[np.ndarray, " channels"]:
    is_whole = len(window) <= len(excerpts.stretch) and len(recording.runs_in(window)) == 1
    seen = enough_trials(excerpts.around) if recording.is_raw and not is_whole else excerpts.with_baseline
    screen = partial(good_channels, sensors.names, sensors.types, keep_noisy="bad_channels" in skip)
    fields, cov = thinned(sensors.node_fields), excerpts.cov and excerpts.cov.matrix
    check_units(excerpts.with_baseline, sensors.types, recording.label, remarks)
    good = screen(seen, cov, fields, remarks, trial_noise=excerpts.trial_noise)
    if excerpts.room is not None:
        check_units(excerpts.room, sensors.types, NOISE_LABEL, remarks)
        good &= screen(excerpts.room, None, fields, remarks, where=" in the noise recording")
    return good


def _check_runs(recording: Recording, sensors: SensorArray, remarks: Remarks) -> None:
    if (n_runs := len(recording.runs)) > 1:
        remarks.note(f"The recording is joined from {n_runs} runs. No filter or fit crosses a join.")
        if (sensors.types != "eeg").any():
            check_head_positions(recording.inst, remarks)


def _say_what_is_noise(excerpts: Excerpts, recording: Recording, window: range, remarks: Remarks) -> None:
    if (quiet := excerpts.quiet) is not None:
        start, stop = recording.times_of(np.array([quiet[0], quiet[-1]]))
        shared = ", which is tracked too" * (quiet.start < window.stop and window.start < quiet.stop)
        remarks.note(f"The baseline is from {start:.3f} to {stop:.3f} s{shared}.")
    if excerpts.ongoing is not None:
        remarks.note(
            "There is no covariance, baseline or noise recording, so the noise is the recording's own "
            f"background, in {len(excerpts.ongoing)} stretches from all over it. Rhythms, and a source that "
            "never rests, count as noise."
        )
