"""A recording that is checked, prepared and ready to be tracked, a stretch at a time."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int
from mne.utils import logger
from tqdm import tqdm

from megjax.problems import Remarks
from megjax.results.track import DipoleTrack
from megjax.steps import Step
from megjax.tracking.assembly import Timeline, to_track
from megjax.tracking.engine import Checkpoint, Engine, Stretch
from megjax.tracking.plan import Plan

SAMPLES_PER_READ = 4000
QUIET_SECONDS = 3  # before the progress bar appears


@dataclass(frozen=True)
class Job:
    """One recording's window, with its model."""

    plan: Plan
    timeline: Timeline
    description: dict[str, Any]
    """The result's `settings`."""
    remarks: Remarks

    def stretches(
        self, trials: Int[np.ndarray, " trials"], resume: Checkpoint | None = None
    ) -> Iterator[Stretch]:
        """Track these trials in step, from the start or from a checkpoint."""
        engine = Engine(self.plan, trials, resume)
        window, prepared = self.timeline.window, self.plan.prepared
        first = self.timeline.origin + engine.next_block * self.plan.block_size
        yield from engine.push(
            np.full((len(trials), prepared.info["nchan"], max(window.start - first, 0)), np.nan)
        )
        done = max(first - window.start, 0)
        quiet = not logger.isEnabledFor(logging.INFO)
        with tqdm(
            total=len(window),
            initial=done,
            desc="Tracking",
            unit=" samples",
            delay=QUIET_SECONDS,
            disable=quiet,
        ) as progress:
            # Reads start at fixed samples, so that a filter's rounding is the same after a checkpoint.
            for start in range(done - done % SAMPLES_PER_READ, len(window), SAMPLES_PER_READ):
                samples = prepared.read(window[start : start + SAMPLES_PER_READ], trials)
                samples = samples[..., max(done - start, 0) :]
                yield from engine.push(samples)
                progress.update(samples.shape[-1])
            yield from engine.finish()

    def track_of(self, stretch: Stretch, trial: int = 0) -> DipoleTrack:
        return to_track(self.plan, self.timeline, stretch, trial, self.description, self.remarks)


def describe(plan: Plan, method: str, skip: Sequence[Step] = ()) -> dict[str, Any]:
    """The settings as a result records them."""
    return plan.settings.describe() | {
        "method": method,
        "n_particles": plan.layout.n_particles,
        "skip": list(skip),
        "smooth": plan.layout.lag > 0,
        "lag_s": plan.layout.lag * plan.block_seconds,
        "block_s": plan.block_seconds,
        "window_s": plan.layout.window * plan.block_seconds,
        "head_model": plan.prepared.head.description["kind"],
        "head": plan.prepared.head.description,
    }
