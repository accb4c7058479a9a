"""Feeding a recording that is all there to the engine, a stretch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import Remarks
from megjax.results.joining import Joiner, ever_on, only_columns
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly.finishing import finish
from megjax.tracking.assembly.local_model import local_model
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.chunks import Engine, Stretch
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.runner import showing

SAMPLES_PER_READ = 4000


def stretches(plan: Plan, engine: Engine) -> Iterator[Stretch]:
    """Track the engine's trials in step, from the start or from its checkpoint."""
    blocks, prepared, trials = plan.blocks, plan.prepared, np.array(engine.trials)
    window, first = blocks.window, blocks.origin + engine.next_block * blocks.size
    done = max(first - window.start, 0)
    with showing(engine.runner, len(trials) * engine.n_windows * (1 - done / len(window))):
        yield from engine.push(
            np.full((len(trials), prepared.info["nchan"], max(window.start - first, 0)), np.nan)
        )
        # Reads start at fixed samples, so that a filter's rounding is the same after a checkpoint.
        for start in range(done - done % SAMPLES_PER_READ, len(window), SAMPLES_PER_READ):
            samples = prepared.read(window[start : start + SAMPLES_PER_READ], trials)
            yield from engine.push(samples[..., max(done - start, 0) :])
        yield from engine.finish()


def track_samples(plan: Plan, samples: Float[np.ndarray, "channels samples"]) -> list[Stretch]:
    """Of samples that are clean already, and begin with a block."""
    engine = Engine(plan, [0])
    with showing(engine.runner, engine.n_windows):
        return [*engine.push(samples[None]), *engine.finish()]


def track_trials(plan: Plan, trials: Sequence[int], remarks: Remarks) -> list[DipoleTrack]:
    """Each one's whole track, in memory."""
    joiners = [Joiner() for _ in trials]
    parts: list[DipoleTrack | None] = [None] * len(trials)
    for stretch in stretches(plan, Engine(plan, trials)):
        for index, joiner in enumerate(joiners):
            parts[index] = part = finish(
                plan.prepared.sensors.sensing, to_track(plan, stretch, index, remarks), parts[index]
            )
            joiner.add(part)
    tracks = [joiner.whole() for joiner in joiners]
    return [
        replace(only_columns(track, ever_on(track)), local_model=local_model(plan, [track]))
        for track in tracks
    ]
