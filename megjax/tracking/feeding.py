"""Feeding a recording that is all there to the engine, a stretch at a time."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Int
from mne.utils import logger
from tqdm import tqdm

from megjax.feedback.problems import Remarks
from megjax.results.joining import Joiner, ever_on, only_columns
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly.finishing import Finish
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.chunks import Checkpoint, Engine, Stretch
from megjax.tracking.engine.plan import Plan

SAMPLES_PER_READ = 4000
QUIET_SECONDS = 3  # before a progress bar appears


def progress_bar(total: int, unit: str) -> partial[tqdm]:
    """It follows MNE's log level."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return partial(tqdm, total=total, unit=f" {unit}", delay=QUIET_SECONDS, disable=quiet)


def stretches(
    plan: Plan, trials: Int[np.ndarray, " trials"], resume: Checkpoint | None = None
) -> Iterator[Stretch]:
    """Track these trials in step, from the start or from a checkpoint."""
    engine, blocks, prepared = Engine(plan, trials, resume), plan.blocks, plan.prepared
    window, first = blocks.window, blocks.origin + engine.next_block * blocks.size
    yield from engine.push(
        np.full((len(trials), prepared.info["nchan"], max(window.start - first, 0)), np.nan)
    )
    done = max(first - window.start, 0)
    with progress_bar(len(window), "samples")(initial=done, desc="Tracking") as progress:
        # Reads start at fixed samples, so that a filter's rounding is the same after a checkpoint.
        for start in range(done - done % SAMPLES_PER_READ, len(window), SAMPLES_PER_READ):
            samples = prepared.read(window[start : start + SAMPLES_PER_READ], trials)
            samples = samples[..., max(done - start, 0) :]
            yield from engine.push(samples)
            progress.update(samples.shape[-1])
        yield from engine.finish()


def track_trials(plan: Plan, trials: Sequence[int], finish: Finish, remarks: Remarks) -> list[DipoleTrack]:
    """Each one's whole track, in memory."""
    joiners = [Joiner() for _ in trials]
    parts: list[DipoleTrack | None] = [None] * len(trials)
    for stretch in stretches(plan, np.array(trials)):
        for index, joiner in enumerate(joiners):
            parts[index] = part = finish(to_track(plan, stretch, index, remarks), parts[index])
            joiner.add(part)
    tracks = [joiner.whole() for joiner in joiners]
    return [only_columns(track, ever_on(track)) for track in tracks]
