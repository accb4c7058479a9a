"""Samples in, finished stretches of track out. Every way of tracking runs on this.

It cuts the samples into chunks of steps, and hands each to one compiled scan. What happens to a block depends
on its number alone, never on how the samples were cut.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from megjax.inference.filtering import FilterState
from megjax.inference.mapping import everywhere, mapper, replicate, side_by_side
from megjax.models.tracker.layout import Layout, schedule
from megjax.models.tracker.model.density import Configuration
from megjax.models.tracker.model.prior import Components
from megjax.models.tracker.stepping import Intake, Memory, Report, first_state, take_steps
from megjax.models.tracker.summary.identity import Register
from megjax.models.tracker.summary.posterior import Posterior
from megjax.models.tracker.window import Tracker
from megjax.tracking.engine.compiling import compiled
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.rows import Rows, to_rows
from megjax.tracking.engine.totals import Totals, add_to, no_totals

SMOOTHER_STEPS, FILTER_STEPS = 4, 100  # in a chunk: a few seconds, after which there is a checkpoint
CACHED_PARTICLES = 64  # that a CPU moves at once: more would not stay in its cache


class Checkpoint(NamedTuple):
    """All that is needed to go on after the blocks that are finished."""

    n_taken: int
    n_finished: int
    states: FilterState
    totals: list[Totals]


class Stretch(NamedTuple):
    """Some finished blocks."""

    first_block: int
    rows: list[Rows]
    """For each trial."""
    checkpoint: Checkpoint


class _Running(NamedTuple):
    """A chunk that the devices are at work on."""

    n_taken: int
    due: tuple[Int[np.ndarray, " blocks"], ...]
    samples: Float[np.ndarray, "trials samples channels"]
    states: FilterState
    reports: Report


def _kept(layout: Layout) -> int:
    """How many of a window's last blocks can be due."""
    return layout.lag + 1 if layout.running else layout.window


@compiled(
    "layout",
    "devices",
    "n_windows",
    kept=(FilterState, Memory, Configuration, Components, Register, Report, Posterior),
)
def scan_chunk(
    tracker: Tracker,
    seeds: UInt32[Array, "trials 2"],
    states: FilterState,
    intakes: Intake,
    *,
    layout: Layout,
    devices: tuple[Any, ...],
    n_windows: int,
) -> tuple[FilterState, Report]:
    """Run each trial through a chunk, so many windows at once.

    The devices share the trials, or the particles of a single one.
    """

    def collect(report: Report) -> Report:
        posterior, served = jax.tree.map(lambda field: field[-_kept(layout) :], report[:2])
        return report._replace(posterior=posterior, served=served)

    def run(
        tracker: Tracker, seed: UInt32[Array, " 2"], state: FilterState, intake: Intake
    ) -> tuple[FilterState, Report]:
        return take_steps(
            jax.random.wrap_key_data(seed, impl="threefry2x32"),
            tracker,
            layout,
            state,
            intake,
            collect=collect,
            map_windows=mapper(batch_size=n_windows),
            map_particles=mapper(devices if shared else None, batch_size),
        )

    def run_all(tracker: Tracker, *trials: Any) -> tuple[FilterState, Report]:
        def run_one(seed: UInt32[Array, " 2"], state: FilterState, own: Intake) -> tuple[FilterState, Report]:
            if at_once > 1:  # All have the same steps. Were those mapped, an idle one could not be skipped.
                own = Intake(own.blocks, *(field[0] for field in trials[2][1:]))
            return run(tracker, seed, state, own)

        spread = len(devices) > 1 and not shared
        return mapper(devices if spread else None, at_once)(run_one)(*trials)

    at_once = -(-len(seeds) // len(devices))
    batch_size = CACHED_PARTICLES if devices[0].platform == "cpu" else None
    shared = len(seeds) == 1 and len(devices) > 1
    return (everywhere(run_all, devices) if len(devices) > 1 else run_all)(tracker, seeds, states, intakes)


@compiled("layout")
def _first_state(tracker: Tracker, *, layout: Layout) -> FilterState:
    return first_state(jax.random.key(0), tracker, layout)


def _first_states(plan: Plan, n_trials: int) -> FilterState:
    state = _first_state(plan.tracker, layout=plan.layout)
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], n_trials, axis=0), state)


def _windows_at_once(plan: Plan, n_trials: int) -> int:
    """As many as a device has room for beside its trials, and no more than the recording has."""
    layout, devices = plan.layout, plan.settings.devices
    n_windows = 1 if layout.running else 1 - (layout.window - plan.blocks.n_blocks) // layout.advance
    return max(min(side_by_side(devices) // -(-n_trials // len(devices)), n_windows), 1)


class Engine:
    """Tracks some trials in step. After a checkpoint, feed it from the start of block `next_block`.

    If `eager`, every step is taken as soon as its samples are there. Otherwise a chunk's results come with
    the next, so that the devices work while Python reads and writes.
    """

    def __init__(
        self,
        plan: Plan,
        trials: Int[np.ndarray, " trials"],
        resume: Checkpoint | None = None,
        *,
        eager: bool = False,
    ) -> None:
        settings = plan.settings
        self._plan, self._eager = plan, eager
        self._n_windows = 1 if eager else _windows_at_once(plan, len(trials))
        usual = FILTER_STEPS if plan.layout.running else SMOOTHER_STEPS
        self._n_steps = self._n_windows if eager or self._n_windows > 1 else usual
        seeds = np.stack([trials, np.full(len(trials), settings.seed)], axis=1).astype(np.uint32)
        self._seeds = replicate(seeds, settings.devices)
        self.checkpoint = resume or Checkpoint(
            0, 0, _first_states(plan, len(trials)), [no_totals(plan) for _ in trials]
        )
        self._states = replicate(self.checkpoint.states, settings.devices)
        self._n_taken, self.next_block = self.checkpoint[:2]
        self._running: list[_Running] = []
        self._samples = np.empty((len(trials), 0, plan.prepared.info["nchan"]))

    def push(self, samples: Float[np.ndarray, "trials channels samples"]) -> Iterator[Stretch]:
        """Take more samples, and give whatever they finish."""
        self._samples = np.concatenate([self._samples, samples.mT], axis=1)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[Stretch]:
        """Give all the rest. The last block is filled up with missing samples."""
        filler = (0, 0), (0, -self._samples.shape[1] % self._plan.blocks.size), (0, 0)
        self._samples = np.pad(self._samples, filler, constant_values=np.nan)
        yield from self._advance(ended=True)
        yield from self._results(n_left=0)

    def _advance(self, ended: bool) -> Iterator[Stretch]:
        while True:
            n_taken, n_given = self._n_taken, self.next_block
            n_there = n_given + self._samples.shape[1] // self._plan.blocks.size
            steps: list[tuple[int, int, int]] = []
            while len(steps) < self._n_steps and (
                step := schedule(self._plan.layout, n_taken, n_given, n_there - n_taken, ended)
            ):
                steps.append(step)
                n_taken, n_given = n_taken + step[0], n_given + step[2] - step[1]
            if len(steps) < (1 if ended else self._n_steps):
                return
            self._start(np.array(steps + [(0, 0, 0)] * (self._n_steps - len(steps)), np.int32))
            self._n_taken, self.next_block = n_taken, n_given
            yield from self._results(n_left=0 if self._eager else 1)

    def _intakes(self, steps: Int[np.ndarray, "steps 3"]) -> Intake:
        plan, n_taken, n_given = self._plan, self._n_taken, self.next_block
        size, n_trials, n_new = plan.blocks.size, len(self._samples), steps[:, 0]
        samples = self._samples[:, (n_taken - n_given) * size :][:, : n_new.sum() * size]
        turned = (samples @ plan.directions.T).reshape(n_trials, n_new.sum(), size, len(plan.directions))
        basis = plan.tracker.timing.basis
        shape = n_trials, len(steps), plan.layout.intake, basis.shape[1], len(plan.directions)
        blocks = np.zeros(shape, basis.dtype)
        blocks[:, np.arange(plan.layout.intake) < n_new[:, None], :size] = turned
        return Intake(blocks, *np.broadcast_to(steps.T[:, None], (3, n_trials, len(steps))))  # type: ignore[arg-type]

    def _start(self, steps: Int[np.ndarray, "steps 3"]) -> None:
        plan, layout = self._plan, self._plan.layout
        intakes, devices = self._intakes(steps), plan.settings.devices
        self._states, reports = scan_chunk(
            plan.tracker,
            self._seeds,
            self._states,
            intakes if len(devices) == 1 else replicate(intakes, devices),
            layout=layout,
            devices=devices,
            n_windows=self._n_windows,
        )
        blocks = np.arange(layout.window - _kept(layout), layout.window)
        due = np.nonzero((blocks >= steps[:, 1:2]) & (blocks < steps[:, 2:]))
        samples, self._samples = np.split(self._samples, [len(due[0]) * plan.blocks.size], axis=1)
        self._running.append(
            _Running(
                n_taken=self._n_taken + int(steps[:, 0].sum()),
                due=due,
                samples=samples,
                states=self._states,
                reports=reports,
            )
        )

    def _results(self, n_left: int) -> Iterator[Stretch]:
        """Wait for all but the last few chunks."""
        while len(self._running) > n_left:
            plan, before, chunk = self._plan, self.checkpoint, self._running.pop(0)
            reports, log_evidence = jax.tree.map(np.asarray, (chunk.reports, chunk.states.log_evidence))
            if not np.isfinite(log_evidence).all():
                seconds = before.n_finished * plan.description["block_s"]
                raise FloatingPointError(
                    f"The tracker's arithmetic failed {seconds:.3f} s into "
                    "the window. That is a fault of megjax, not of the recording. Please report it, with "
                    f"the version of JAX ({jax.__version__}). JAX_ENABLE_X64=1 may get round it."
                )
            rows = [
                to_rows(plan, reports, k, chunk.due, own) for k, own in enumerate(chunk.samples) if len(own)
            ]
            totals = [add_to(plan, *parts) for parts in zip(before.totals, rows, log_evidence, strict=False)]
            self.checkpoint = Checkpoint(
                n_taken=chunk.n_taken,
                n_finished=before.n_finished + len(chunk.due[0]),
                states=chunk.states,
                totals=totals or before.totals,
            )
            if rows:
                yield Stretch(before.n_finished, rows, self.checkpoint)
