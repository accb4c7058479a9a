"""Opening what is to be tracked: one recording, or several runs or conditions, each screened on its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from megjax.feedback.problems import Remarks
from megjax.feedback.verbosity import log_level
from megjax.files.recordings import split_runs
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs.conditions import shared_info
from megjax.recordings.inputs.recording import Recording, open_recording
from megjax.recordings.joining import check_alike, join_runs
from megjax.recordings.preparation import screen_part
from megjax.tracking.options.arguments import Options


def screen_parts(
    sensing: Sensing, parts: Mapping[str, Recording], window: range | None, options: Options
) -> tuple[dict[str, Recording], list[str], list[str]]:
    """Each part with its gaps, the channels that are sound in all, and the warnings. None is all of each."""
    screened, warnings = {}, []
    for label, part in parts.items():
        with log_level("error"):
            inputs = (window, options.baseline) if window else (range(part.n_times), "auto")
            screened[label], names = screen_part(sensing, part, *inputs, options.skipped, said := Remarks())
        sensing = replace(sensing, names=names)
        warnings += [f"In {label}: {text}" for text in said.warnings]
    return screened, sensing.names, warnings


def open_source(
    source: Any, options: Options, remarks: Remarks, *, average: bool
) -> tuple[Recording, Options]:
    """The recording, and the options with what its files and runs add to them."""

    def opened(one: Any, options: Options, **how: Any) -> Recording:
        keep_loud = "bad_segments" in options.skipped
        return open_recording(
            one, bads=options.bads, keep_loud=keep_loud, ch_type=options.ch_type, remarks=remarks, **how
        )

    if len(sources := split_runs(source, options.condition)) == 1:
        recording = opened(
            sources[0], options, condition=options.condition, band=options.band, average=average
        )
        return recording, options.aligned(recording.info, recording.path)
    runs = {f"run {k}": opened(one, options, condition=options.condition) for k, one in enumerate(sources, 1)}
    insts, first = [run.inst for run in runs.values()], runs["run 1"]
    check_alike(insts)
    options, unheard = options.aligned(first.info, first.path), Remarks(quiet=True)
    sensing = options.sensing(
        shared_info({label: run.info for label, run in runs.items()}, unheard), first.label, unheard
    )
    _, names, warnings = screen_parts(sensing, runs, None, options)
    faulty = [name for name in sensing.names if name not in names]
    # Faults of trials and stretches are found again in the whole.
    remarks.warn(*(text for text in warnings if any(name in text for name in faulty)))
    # A channel that the covariance marks bad may hold anything, and must not be mixed into the others.
    unused = [name for name in sensing.info.ch_names if name not in names]
    inst, cov, error = join_runs(insts, sensing.cov, unused, options.ch_type, remarks)
    options = replace(
        options,
        cov=cov,
        bads=(*options.bads, *faulty),
        head_error_mm=float(np.hypot(options.head_error_mm, error)),
    )
    return replace(opened(inst, options, band=options.band, average=average), path=first.path), options
