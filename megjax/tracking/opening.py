"""From a recording and the options to a job: the one way in, for memory and for disk."""

from dataclasses import dataclass, replace

import mne

from megjax.files import Instance, PathLike
from megjax.problems import InputError, Remarks
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs.baseline import baseline_samples
from megjax.recordings.inputs.inspection import inspected
from megjax.recordings.inputs.recording import Recording, open_recording
from megjax.tracking.finishing import Finish, make_finish
from megjax.tracking.job import Job, make_job
from megjax.tracking.options import Options
from megjax.tracking.settings import Settings


@dataclass(frozen=True)
class Opened:
    """A request that has passed every quick check."""

    options: Options
    settings: Settings
    method: str
    """As resolved: smc or map."""
    recording: Recording
    window: range
    sensing: Sensing
    finish: Finish
    remarks: Remarks

    def job(self) -> Job:
        """Do the slow part: tabulate the lead field, and estimate the noise."""
        return make_job(
            self.recording,
            self.sensing,
            self.settings,
            self.window,
            self.remarks,
            method=self.method,
            smooth=self.options.smooth,
            baseline=self.options.baseline,
            rank=self.options.rank,
        )


def open_request(
    source: Instance | PathLike, options: Options, *, as_epochs: bool = False, in_memory: bool = True
) -> Opened:
    """Open the recording, and check the options against it."""
    settings, remarks = options.settings(), Remarks()
    recording = open_recording(
        source,
        condition=options.condition,
        bads=options.bads,
        band=options.band,
        average=not as_epochs,
        ch_type=options.ch_type,
        remarks=remarks,
    )
    if as_epochs and not isinstance(recording.inst, mne.BaseEpochs):
        raise InputError(f"{recording.label} is not epochs. Use track_dipoles.")
    if options.average and recording.is_raw:
        raise InputError(f"{recording.label} is continuous, so it has no epochs to average. Leave that out.")
    window = recording.window(options.tmin, options.tmax)
    method = options.method_for(recording, window)
    if in_memory:
        settings.check_size(len(window) * recording.n_trials)
    sensing = options.sensing(recording.info, recording.label, remarks)
    quiet = baseline_samples(recording, options.baseline, window)
    recording, names = inspected(recording, sensing.names, window, quiet, remarks, recording.label)
    sensing = replace(sensing, names=names)
    if options.band is not None:
        remarks.note(f"Filtered from {options.band[0]:g} to {options.band[1]:g} Hz.")
    return Opened(
        options=options,
        settings=settings,
        method=method,
        recording=recording,
        window=window,
        sensing=sensing,
        finish=make_finish(options, sensing, remarks),
        remarks=remarks,
    )
