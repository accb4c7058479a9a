"""Samples in, finished stretches of track out. Every way of tracking runs on this.

It cuts the samples into chunks of steps. What happens to a block depends on its number alone, never on how
the samples were cut.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from megjax.models.tracker.layout import schedule
from megjax.models.tracker.stepping import Step
from megjax.runtime import programs, threads
from megjax.tracking.engine.filtering import Filtering
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.rows import Rows, to_rows
from megjax.tracking.engine.smoothing import Smoothing
from megjax.tracking.engine.totals import Totals, add_to, no_totals

Samples = Float[np.ndarray, "trials samples channels"]


class Checkpoint(NamedTuple):
    """All that is needed to go on after the blocks that are finished."""

    n_taken: int
    n_finished: int
    memories: list[Any]
    """What each trial's step hands on."""
    totals: list[Totals]


class Stretch(NamedTuple):
    """Some finished blocks."""

    first_block: int
    rows: list[Rows]
    """For each trial."""
    checkpoint: Checkpoint


def _stacked(*arrays: Any) -> np.ndarray:
    return np.asarray(arrays[0])[None] if len(arrays) == 1 else np.array(arrays)


class Engine:
    """Tracks some trials in step. After a checkpoint, feed it from the start of block `next_block`.

    If `eager`, every step is taken as soon as its samples are there. Otherwise a chunk's results come with
    the next, so that the devices work while the caller reads and writes.
    """

    def __init__(self, plan: Plan, trials: Sequence[int], *, eager: bool = False) -> None:
        self._plan, self.trials, self._eager, n_trials = plan, trials, eager, len(trials)
        self._method = (
            Filtering(plan, trials, is_live=eager) if plan.layout.running else Smoothing(plan, trials)
        )
        self.runner, self.n_windows = self._method.runner, self._method.n_windows
        self._n_steps = 1 if eager else self._method.steps_in_chunk
        programs.wait_for_all()
        self._running: Future[Stretch] | None = None
        self._samples = np.empty((n_trials, 0, plan.prepared.info["nchan"]))
        memories = [self._method.first_memory] * n_trials
        self.resume(Checkpoint(0, 0, memories, [no_totals(plan) for _ in trials]))

    def resume(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, (self._n_taken, self.next_block) = checkpoint, checkpoint[:2]

    def push(self, samples: Float[np.ndarray, "trials channels samples"]) -> Iterator[Stretch]:
        """Take more samples, and give whatever they finish."""
        self._samples = np.concatenate([self._samples, samples.mT], axis=1)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[Stretch]:
        """Give all the rest. The last block is filled up with missing samples."""
        size, layout = self._plan.blocks.size, self._plan.layout
        filler = (0, 0), (0, -self._samples.shape[1] % size + layout.running * layout.lag * size), (0, 0)
        self._samples = np.pad(self._samples, filler, constant_values=np.nan)
        yield from self._advance(ended=True)
        yield from self._finished()

    def _advance(self, ended: bool) -> Iterator[Stretch]:
        size = self._plan.blocks.size
        while True:
            n_taken, n_given = self._n_taken, self.next_block
            n_there = n_given + self._samples.shape[1] // size
            steps: list[tuple[int, Step]] = []
            while len(steps) < self._n_steps and (
                step := schedule(self._plan.layout, n_taken, n_given, n_there - n_taken, ended)
            ):
                n_taken, n_given = n_taken + step[0], n_given + step[2] - step[1]
                steps.append((n_taken, Step._make(np.array(step, np.int32))))
            if len(steps) < (1 if ended else self._n_steps):
                return
            new = self._samples[
                :, (self._n_taken - self.next_block) * size : (n_taken - self.next_block) * size
            ]
            due, self._samples = np.split(self._samples, [(n_given - self.next_block) * size], axis=1)
            self._n_taken, self.next_block, finished = n_taken, n_given, self._finished()
            work = partial(self._take, self.checkpoint, steps, new, due)
            if self._eager:
                finished = self._accept(work())
            else:
                self._running = threads.start(work)
            yield from finished

    def _finished(self) -> list[Stretch]:
        """Wait for the chunk that is at work, if any."""
        running, self._running = self._running, None
        return [] if running is None else self._accept(running.result())

    def _accept(self, stretch: Stretch) -> list[Stretch]:
        self.checkpoint = stretch.checkpoint
        return [stretch] if stretch.rows else []

    def _take(self, before: Checkpoint, steps: list[tuple[int, Step]], new: Samples, due: Samples) -> Stretch:
        """One chunk. Each step has the number of blocks that are taken after it."""
        plan, size, turned = self._plan, self._plan.blocks.size, new @ self._plan.setup.directions.T
        basis = plan.timing.basis
        padded = np.zeros((len(new), new.shape[1] // size, basis.shape[1], turned.shape[2]), basis.dtype)
        padded[:, :, :size] = turned.reshape(*padded.shape[:2], size, turned.shape[2])
        memories, reports = self._method.take(before.memories, before.n_taken, steps, padded)
        (_, first, stop), rows, totals = np.array([step for _, step in steps]).T[..., None], [], []
        blocks = np.arange(plan.layout.window)
        for own, samples, so_far in zip(reports, due, before.totals, strict=True):
            whole = jax.tree.map(_stacked, *own)
            # Added one by one, the sum does not depend on where chunks end.
            log_evidence = float(np.cumsum([so_far.log_evidence, *whole.log_evidence], dtype=float)[-1])
            if not np.isfinite(log_evidence):
                seconds = before.n_finished * plan.description["block_s"]
                raise FloatingPointError(
                    f"The tracker's arithmetic failed {seconds:.3f} s into "
                    "the window. That is a fault of megjax, not of the recording. Please report it, with "
                    f"the version of JAX ({jax.__version__}). JAX_ENABLE_X64=1 may get round it."
                )
            totals.append(so_far._replace(log_evidence=log_evidence))
            if len(samples):
                rows.append(to_rows(plan, whole, np.nonzero((blocks >= first) & (blocks < stop)), samples))
                totals[-1] = add_to(plan, so_far, rows[-1], log_evidence)
        n_finished = before.n_finished + due.shape[1] // size
        return Stretch(before.n_finished, rows, Checkpoint(steps[-1][0], n_finished, memories, totals))
