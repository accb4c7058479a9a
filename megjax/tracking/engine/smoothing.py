"""Taking a smoother's steps: each is a window, and several are sampled side by side."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.inference.tempering import Tempered
from megjax.models.tracker.filter.handing_on import Earlier, hand_on, nothing_earlier
from megjax.models.tracker.identity import Register, no_register
from megjax.models.tracker.model.scene import Fields, model_of
from megjax.models.tracker.stepping import N_DIPOLES, Report, Step, record
from megjax.models.tracker.summary.sources import Sources
from megjax.models.tracker.window import close_window, follow_window, read_draws, reduce_window
from megjax.runtime import programs
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.runner import Runner, as_arrays, at_once, in_numpy, is_tiled, key_of

STEPS = 4  # in a chunk: a few seconds, after which there is a checkpoint. So many share their `Earlier`.
MANY_WINDOWS = 20  # in all trials, from which it repays to load the compiled reduction and summary

Steps = list[tuple[int, Step]]
"""Each with the number of blocks that are taken after it."""


class Memory(NamedTuple):
    blocks: Float[np.ndarray, "window samples directions"]
    earlier: Earlier
    register: Register


def _handed_on(plan: Plan, fields: Fields, done: Tempered, sources: Sources) -> Earlier:
    model = in_numpy(model_of, plan.setup.scene, fields)
    return in_numpy(hand_on, model, fields.values, done, sources, n_kept=plan.layout.schedule.n_kept)


class Smoothing:
    """For some trials in step."""

    def __init__(self, plan: Plan, trials: Sequence[int]) -> None:
        layout, devices, basis, n = plan.layout, plan.settings.devices, plan.timing.basis, len(trials)
        self._plan, self._trials = plan, trials
        self.n_windows = max(1 - (layout.window - plan.blocks.n_blocks) // layout.advance, 1)
        self.steps_in_chunk = max(STEPS, at_once(devices) // n)
        self._compiled = plan.prepared.trends.recording.n_trials * self.n_windows >= MANY_WINDOWS
        # A lone group is the fast way. An accelerator takes all windows at once, and so waits for none.
        self._goes_on = layout.schedule.n_groups == 1 and is_tiled(devices)
        sizes = n * min(self.steps_in_chunk, self.n_windows), n
        self.runner, self._in_step = (Runner(devices, size) for size in sizes)
        blocks = np.full((layout.window, basis.shape[1], len(plan.setup.directions)), np.nan, basis.dtype)
        self.first_memory = memory = Memory(
            blocks, nothing_earlier(layout, basis.dtype), no_register(N_DIPOLES, basis.dtype)
        )
        if self._compiled:
            runners, steps = (
                [Runner(devices, size, rehearsal=True) for size in sizes],
                [(0, Step._make(np.zeros(3, np.int32)))],
            )
            programs.rehearse(lambda: self._fit(runners, [memory], steps, [[blocks]]))

    def take(
        self,
        memories: list[Memory],
        n_taken: int,
        steps: Steps,
        new: Float[np.ndarray, "trials blocks samples directions"],
    ) -> tuple[list[Memory], list[list[Report]]]:
        """The first window is sampled alone. Each next few may go on from the last one before them."""
        layout, reports = self._plan.layout, [list[Report]() for _ in memories]
        blocks = [np.concatenate([memory.blocks, own]) for memory, own in zip(memories, new, strict=True)]

        def turn(step: tuple[int, Step]) -> int:
            return -((layout.window - step[0]) // (STEPS * layout.advance)) * self._goes_on

        for number, group in groupby(steps, turn):
            some = list(group)
            windows = [[own[end - n_taken :][: layout.window] for end, _ in some] for own in blocks]
            is_last = self._goes_on and some[-1][0] == layout.window + number * STEPS * layout.advance
            memories, more = self._fit(
                [self.runner, self._in_step], memories, some, windows, hands_on=is_last
            )
            reports = [before + after for before, after in zip(reports, more, strict=True)]
        return memories, reports

    def _fit(
        self,
        runners: list[Runner],
        memories: list[Memory],
        steps: Steps,
        windows: list[list[np.ndarray]],
        *,
        hands_on: bool = False,
    ) -> tuple[list[Memory], list[list[Report]]]:
        """Each trial's window at each step, side by side."""
        (runner, in_step), plan, n = runners, self._plan, len(memories)
        tracker, compiled, layout = plan.tracker, self._compiled, plan.layout
        timeless = tracker._replace(timing=tracker.timing._replace(basis=None))  # type: ignore[arg-type]
        keys = [key_of(plan.settings.seed, trial, end) for end, _ in steps for trial in self._trials[:n]]
        blocks = [own[index] for index in range(len(steps)) for own in windows]
        earlier = [memory.earlier for memory in memories]
        reduced = runner.map(reduce_window, (tracker,), blocks, compiled=compiled, n_basis=layout.n_basis)
        fields, bases = zip(*reduced, strict=True)
        done = runner.sample(tracker.scene, layout, keys, fields, earlier * len(steps))
        sources = runner.map(read_draws, (tracker.scene,), keys, fields, done, compiled=compiled)
        followed = runner.map(follow_window, (timeless,), fields, bases, sources, compiled=compiled)
        closed = runner.map(
            close_window, (tracker,), blocks, fields, bases, sources, followed, compiled=compiled
        )
        if hands_on:
            earlier = [
                _handed_on(plan, *each) for each in zip(fields[-n:], done[-n:], sources[-n:], strict=True)
            ]
        registers, reports = [memory.register for memory in memories], list[Any]()
        for index, (_, step) in enumerate(steps):
            named = in_step.map(
                record, (tracker.scene,), registers, [step] * n, closed[index * n :][:n], compiled=compiled
            )
            registers, now = zip(*as_arrays(named), strict=True)  # type: ignore[assignment]
            reports.append(now)
        return [Memory(windows[k][-1], earlier[k], registers[k]) for k in range(n)], [
            list(own) for own in zip(*reports, strict=True)
        ]
