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

from megjax.models.tracker.identity import Register, no_register
from megjax.models.tracker.layout import schedule
from megjax.models.tracker.model.parameters import Configuration
from megjax.models.tracker.stepping import N_DIPOLES, Report, Step, first_particles, record
from megjax.models.tracker.window import (
    close_window,
    follow_window,
    last_particles,
    read_draws,
    reduce_window,
)
from megjax.runtime import programs, threads
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.rows import Rows, to_rows
from megjax.tracking.engine.runner import Runner, as_arrays, at_once, key_of
from megjax.tracking.engine.totals import Totals, add_to, no_totals

SMOOTHER_STEPS, FILTER_STEPS = 4, 100  # in a chunk: a few seconds, after which there is a checkpoint
MANY_WINDOWS = 100  # in all trials, from which it repays to compile the reduction and the summary

Samples = Float[np.ndarray, "trials samples channels"]


class Memory(NamedTuple):
    """What a trial's step hands on."""

    blocks: Float[np.ndarray, "window samples directions"]
    particles: Configuration | None
    """A filter's."""
    register: Register


class Checkpoint(NamedTuple):
    """All that is needed to go on after the blocks that are finished."""

    n_taken: int
    n_finished: int
    memories: list[Memory]
    totals: list[Totals]


class Stretch(NamedTuple):
    """Some finished blocks."""

    first_block: int
    rows: list[Rows]
    """For each trial."""
    checkpoint: Checkpoint


def _first_memory(plan: Plan, runner: Runner) -> Memory:
    layout, basis, particles = plan.layout, plan.timing.basis, None
    if layout.running:
        sizes: dict[str, Any] = {"n_particles": layout.n_particles, "n_basis": layout.n_basis}
        particles = as_arrays(runner.call(first_particles, (plan.setup.scene,), optimised=False, **sizes))
    blocks = np.full((layout.window, basis.shape[1], len(plan.setup.directions)), np.nan, basis.dtype)
    return Memory(blocks, particles, no_register(N_DIPOLES, basis.dtype))


class Engine:
    """Tracks some trials in step. After a checkpoint, feed it from the start of block `next_block`.

    If `eager`, every step is taken as soon as its samples are there. Otherwise a chunk's results come with
    the next, so that the devices work while the caller reads and writes.
    """

    def __init__(self, plan: Plan, trials: Sequence[int], *, eager: bool = False) -> None:
        layout, devices, n_trials = plan.layout, plan.settings.devices, len(trials)
        self._plan, self.trials, self._eager, self._tracker = plan, trials, eager, plan.tracker
        n_steps = (
            plan.blocks.n_blocks
            if layout.running
            else 1 - (layout.window - plan.blocks.n_blocks) // layout.advance
        )
        self.n_windows = max(n_steps, 1)
        usual = FILTER_STEPS if layout.running else max(SMOOTHER_STEPS, at_once(devices) // n_trials)
        self._n_steps = 1 if eager else usual
        n_in_all = plan.prepared.trends.recording.n_trials * self.n_windows
        self._compiled = layout.running or n_in_all >= MANY_WINDOWS
        sizes = n_trials * (1 if layout.running else min(self._n_steps, self.n_windows)), n_trials
        self.runner, self._in_step = (Runner(devices, n) for n in sizes)

        def rehearse() -> None:
            runners, step = (
                [Runner(devices, n, rehearsal=True) for n in sizes],
                Step._make(np.zeros(3, np.int32)),
            )
            memory = _first_memory(plan, runners[0])
            self._fit(runners, [memory], [(0, step)], [[memory.blocks]])

        if self._compiled:
            programs.rehearse(rehearse)
        programs.wait_for_all()
        self._running: Future[Stretch] | None = None
        self._samples = np.empty((n_trials, 0, plan.prepared.info["nchan"]))
        self.resume(
            Checkpoint(0, 0, [_first_memory(plan, self.runner)] * n_trials, [no_totals(plan) for _ in trials])
        )

    def resume(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, (self._n_taken, self.next_block) = checkpoint, checkpoint[:2]

    def push(self, samples: Float[np.ndarray, "trials channels samples"]) -> Iterator[Stretch]:
        """Take more samples, and give whatever they finish."""
        self._samples = np.concatenate([self._samples, samples.mT], axis=1)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[Stretch]:
        """Give all the rest. The last block is filled up with missing samples."""
        filler = (0, 0), (0, -self._samples.shape[1] % self._plan.blocks.size), (0, 0)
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
        plan, layout, size = self._plan, self._plan.layout, self._plan.blocks.size
        windows = []
        for memory, turned in zip(before.memories, new @ plan.setup.directions.T, strict=True):
            blocks = np.zeros((len(turned) // size, *memory.blocks.shape[1:]), memory.blocks.dtype)
            blocks[:, :size] = turned.reshape(len(blocks), size, turned.shape[1])
            blocks = np.concatenate([memory.blocks, blocks])
            windows.append([blocks[end - before.n_taken :][: layout.window] for end, _ in steps])
        memories, reports = self._fit([self.runner, self._in_step], before.memories, steps, windows)
        rows, totals = [], []
        (_, first, stop), blocks = (
            np.array([step for _, step in steps]).T[..., None],
            np.arange(layout.window),
        )
        for own, samples, so_far in zip(reports, due, before.totals, strict=True):
            whole = jax.tree.map(lambda *each: np.array(each), *own)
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

    def _fit(
        self,
        runners: list[Runner],
        memories: list[Memory],
        steps: list[tuple[int, Step]],
        windows: list[list[np.ndarray]],
    ) -> tuple[list[Memory], list[list[Report]]]:
        """Each trial's window at each step. A smoother's are independent, so they go side by side."""
        (runner, in_step), layout, tracker, trials = (
            runners,
            self._plan.layout,
            self._tracker,
            range(len(memories)),
        )
        scene, compiled, seed = tracker.scene, self._compiled, self._plan.settings.seed
        timeless = tracker._replace(timing=tracker.timing._replace(basis=None))  # type: ignore[arg-type]
        particles, registers = (
            [memory.particles for memory in memories],
            [memory.register for memory in memories],
        )
        reports: list[list[Report]] = [[] for _ in trials]
        for turns in [[turn] for turn in range(len(steps))] if layout.running else [list(range(len(steps)))]:
            keys = [key_of(seed, self.trials[trial], steps[turn][0]) for turn in turns for trial in trials]
            blocks = [windows[trial][turn] for turn in turns for trial in trials]
            reduced = runner.map(reduce_window, (tracker,), blocks, compiled=compiled, n_basis=layout.n_basis)
            fields, bases = zip(*reduced, strict=True)
            done = runner.sample(scene, layout, keys, fields, particles if layout.running else None)
            sources = runner.map(read_draws, (scene, tracker.effort), keys, fields, done, compiled=compiled)
            followed = runner.map(follow_window, (timeless,), fields, bases, sources, compiled=compiled)
            closed = runner.map(
                close_window, (tracker,), blocks, fields, bases, sources, followed, compiled=compiled
            )
            if layout.running:
                particles = [last_particles(as_arrays(each.draws.state), layout) for each in done]
            for index, turn in enumerate(turns):
                own = [steps[turn][1]] * len(trials), closed[index * len(trials) :][: len(trials)]
                for trial, result in enumerate(
                    in_step.map(record, (scene,), registers, *own, compiled=compiled)
                ):
                    registers[trial], report = as_arrays(result)
                    reports[trial].append(report)
        return [Memory(windows[k][-1], particles[k], registers[k]) for k in trials], reports
