"""Taking a filter's steps: a block at a time, while the sampler works on another core.

An answer is taken a fixed number of blocks after its question, so no result depends on how long it took.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.inference.mapping import replicate
from megjax.models.tracker.filter.counting import OF_QUESTIONS, adopt, answer
from megjax.models.tracker.filter.slots import NEVER, Question
from megjax.models.tracker.filter.step import Carried, advance, begin
from megjax.models.tracker.layout import FILTER_SLOTS
from megjax.models.tracker.stepping import Report
from megjax.models.tracker.summary.sources import Sources
from megjax.runtime import programs, threads
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.runner import Runner, as_arrays, in_numpy, key_of
from megjax.tracking.engine.smoothing import Steps

DELAY = 16  # blocks that a live filter takes while its sampler is at work. A step is due every 20 ms.


class Filtering:
    """For some trials in step."""

    steps_in_chunk = 100  # a second or two, after which there is a checkpoint

    def __init__(self, plan: Plan, trials: Sequence[int], *, is_live: bool) -> None:
        self._delay = DELAY * is_live
        settings, self._plan = plan.settings, plan
        self._tracker = plan.tracker._replace(effort=replicate(plan.tracker.effort, settings.devices))
        self.n_windows, self.runner = max(plan.blocks.n_blocks, 1), Runner(settings.devices, 1)
        # A dipole that is given needs a second slot to jump to.
        n_slots = max(FILTER_SLOTS, settings.n_slots + (settings.n_dipoles != "auto"))
        sizes = {"n_slots": n_slots, "n_particles": plan.description["n_particles"], "lag": plan.layout.lag}
        self.first_memory = memory = as_arrays(begin(self._tracker, **sizes))
        self._keys = [key_of(settings.seed, trial) for trial in trials]
        self._asked: dict[tuple[int, int], Future[Sources]] = {}
        block = np.zeros((plan.timing.basis.shape[1], len(plan.setup.directions)), plan.timing.basis.dtype)
        rehearsal = Runner(settings.devices, 1, rehearsal=True)
        programs.rehearse(partial(self._answer, rehearsal, 0, memory.books.question))
        programs.rehearse(partial(self._advance, rehearsal, 0, memory, block))

    def _advance(
        self, runner: Runner, index: int, carried: Carried, block: np.ndarray
    ) -> tuple[Carried, Report]:
        arguments = self._tracker, carried, self._keys[index], block
        return runner.call(advance, arguments, sharing=runner.sharing()[:1])

    def _answer(self, runner: Runner, index: int, question: Question) -> Sources:
        layout, key = self._plan.layout, key_of(*self._keys[index], OF_QUESTIONS + int(question.posed))
        arguments = self._tracker, as_arrays(layout.schedule), key, question
        sizes: dict[str, Any] = {
            "n_basis": layout.n_basis,
            "sizes": layout.sizes,
            "sharing": runner.sharing(),
        }
        return as_arrays(runner.call(answer, arguments, **sizes))

    def _ask(self, index: int, question: Question) -> Callable[[], Sources]:
        """Returns how to get the answer. Programs on several devices must start in one order, so wait."""
        work, name = partial(self._answer, self.runner, index, question), (index, int(question.posed))
        if len(self.runner.devices) > 1:
            return work
        if name not in self._asked:
            self._asked[name] = threads.start(work)
        return lambda: self._asked.pop(name).result()

    def take(
        self,
        memories: list[Carried],
        n_taken: int,
        steps: Steps,
        new: Float[np.ndarray, "trials blocks samples directions"],
    ) -> tuple[list[Carried], list[list[Report]]]:
        after, reports = [], [list[Report]() for _ in memories]
        for index, (carried, blocks) in enumerate(zip(memories, new, strict=True)):
            for now, block in enumerate(blocks, n_taken):
                carried, report = self._advance(self.runner, index, carried, block)
                reports[index].append(report)
                if (posed := int(carried.books.question.posed)) != NEVER:
                    get = self._ask(index, carried.books.question)
                    if now == posed + self._delay:
                        books = in_numpy(adopt, self._tracker.scene, carried.books, get())
                        carried = carried._replace(books=books)
            self.runner.progress(len(blocks))
            after.append(carried)
        return after, reports
