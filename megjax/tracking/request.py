"""From a recording and the options to a plan: the one way in, for memory and for disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.progress import ticking
from megjax.models.verdict import Kind
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs.baseline import baseline_samples
from megjax.recordings.inputs.inspection import inspect
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.preparation import Prepared, prepare
from megjax.tracking.engine.blocks import Blocks, fitting_block, lay_blocks
from megjax.tracking.engine.plan import Plan, filter_layout, make_plan, smoother_layout
from megjax.tracking.engine.setup import expect_sampler
from megjax.tracking.generators import find_generators
from megjax.tracking.opening import open_source
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.named import named_places
from megjax.tracking.options.settings import Settings


@dataclass(frozen=True)
class Request:
    """A request that has passed every quick check."""

    options: Options
    settings: Settings
    method: str
    """As resolved: smc or map."""
    recording: Recording
    window: range
    sensing: Sensing
    remarks: Remarks

    def prepare(self, *, will_sample: bool = True) -> Prepared:
        """Do the slow part: tabulate the lead field, clean the recording and estimate its noise."""
        options, arguments = self.options, (self.sensing, self.recording, self.window)
        if will_sample and options.smooth:
            expect_sampler(self.sensing, self.settings)
        return prepare(*arguments, options.baseline, options.rank, self.remarks, skip=options.skipped)

    def block_size(self, prepared: Prepared) -> int:
        """In samples, for an average that is fitted in one window."""
        size = self.settings.block_size(prepared.info["sfreq"])
        return fitting_block(prepared, self.window, size) if self.settings.priors.block is None else size

    def blocks(self, size: int) -> Blocks:
        zero = round(-self.recording.first_time * self.recording.info["sfreq"])
        return lay_blocks(size, self.window, zero, self.recording.times_of)

    def facts(self, recording: Recording) -> dict[str, Any]:
        """What a result records of this recording and how it was fitted."""
        return {
            "method": self.method,
            "skip": list(self.options.skipped),
            "file": None if recording.path is None else recording.path.name,
            "condition": getattr(recording.inst, "comment", None),
            "nave": recording.nave,
        }

    def plan(self, *, will_sample: bool = True) -> Plan:
        return self._plan(self.prepare(will_sample=will_sample), ())

    def search_and_plan(self) -> tuple[dict[str, np.ndarray], Plan]:
        """The result's `recurrence`, and a plan in which its sharp events do not count as background."""
        prepared, recording = self.prepare(), self.recording
        if "generators" in self.options.skipped:
            return {}, self._plan(prepared, ())
        found = find_generators(recording, self.window, prepared, self.settings, self.remarks)
        times = (
            found["event_time"][found["kind"][found["event_generator"]] == Kind.SHARP.rank]
            if "kind" in found
            else ()
        )
        return found, self._plan(
            prepared, [round((time - recording.first_time) * recording.info["sfreq"]) for time in times]
        )

    def _plan(self, prepared: Prepared, events: Sequence[int]) -> Plan:
        settings = self.settings
        size = (
            self.block_size(prepared) if self.method == "smc" else settings.block_size(prepared.info["sfreq"])
        )
        blocks = self.blocks(size)
        if self.options.smooth:
            layout = smoother_layout(settings, self.method, blocks.n_blocks)
        else:
            layout = filter_layout(settings)
        return make_plan(prepared, settings, layout, blocks, events=events, **self.facts(self.recording))


@ticking("Reading")
def open_request(
    source: Any, options: Options, *, as_epochs: bool | None = False, in_memory: bool = True
) -> Request:
    """Open the recording or its runs, and check the options against it.

    Trials are averaged if `as_epochs` is False, and needed if it is True.
    """
    settings, remarks = options.settings(), Remarks()
    recording, options = open_source(source, options, remarks, average=as_epochs is False)
    settings = replace(settings, head_error_mm=options.head_error_mm)
    if as_epochs and not isinstance(recording.inst, mne.BaseEpochs):
        raise InputError(f"{recording.label} is not epochs. Use track_dipoles.")
    if options.average and recording.is_raw:
        raise InputError(f"{recording.label} is continuous, so it has no epochs to average. Leave that out.")
    window = recording.window(options.tmin, options.tmax)
    method = options.method_for(recording, window)
    if in_memory:
        settings.check_size(len(window) * recording.n_trials)
    sensing = options.sensing(recording.info, recording.label, remarks)
    settings = replace(settings, places=named_places(settings.sources, sensing, options.trans))
    quiet = baseline_samples(recording, options.baseline, window)
    recording, names = inspect(recording, sensing.names, window, quiet, options.skipped, remarks)
    sensing = replace(sensing, names=names)
    if options.skipped:
        remarks.note(f"Switched off: {', '.join(options.skipped)}.")
    if options.band is not None:
        remarks.note(f"Filtered from {options.band[0]:g} to {options.band[1]:g} Hz.")
    return Request(
        options=options,
        settings=settings,
        method=method,
        recording=recording,
        window=window,
        sensing=sensing,
        remarks=remarks,
    )
