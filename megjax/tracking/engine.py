"""Samples in, finished stretches of track out. Every way of tracking runs on this.

Blocks wait for their guide, pass through the filter, wait for the smoother's lag, and are summarised. What
happens to a block depends on its number alone, never on how the samples were cut.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from megjax.inference.filtering import FilterInfo, FilterState
from megjax.inference.mapping import replicate
from megjax.inference.smoothing import Paths
from megjax.models.tracker.backward import Draw
from megjax.models.tracker.likelihood import Window
from megjax.problems import InputError
from megjax.tracking import steps
from megjax.tracking.blocks import Block, Observed, make_block, observe
from megjax.tracking.plan import Plan
from megjax.tracking.summary import Memory, Step, no_memory, summarise
from megjax.tracking.threads import in_background


class Checkpoint(NamedTuple):
    """All that is needed to go on after the blocks that are finished."""

    n_finished: int
    states: FilterState
    memories: list[Memory]


class Stretch(NamedTuple):
    """Some finished blocks."""

    first_block: int
    rows: list[dict[str, Any]]
    """For each trial, what `summarise` gives."""
    checkpoint: Checkpoint


class _Filtered(NamedTuple):
    blocks: list[Block]
    observed: list[Observed]
    states: FilterState
    infos: FilterInfo


class Engine:
    """Tracks some trials in step. After a checkpoint, feed it from the start of block `next_block`."""

    def __init__(
        self, plan: Plan, trials: Int[np.ndarray, " trials"], resume: Checkpoint | None = None
    ) -> None:
        settings = plan.settings
        self._plan = plan
        self._shape = len(trials), plan.prepared.info["nchan"]
        layout = steps.Layout(settings.n_slots, settings.n_particles, len(trials), settings.devices)
        seeds = np.stack([trials, np.full(len(trials), settings.seed)], axis=1).astype(np.uint32)
        self._model = (layout, plan.head, plan.dynamics, replicate(seeds, settings.devices))
        self.checkpoint = resume or Checkpoint(
            0, steps.start(*self._model), [no_memory(plan) for _ in trials]
        )
        self._states = replicate(self.checkpoint.states, settings.devices)
        self._n_filtered = self.checkpoint.n_finished
        self.next_block = max(self._n_filtered - plan.schedule.behind, 0)
        self._samples = np.empty((*self._shape, 0))
        self._blocks: deque[list[Block]] = deque()
        self._filtered: list[_Filtered] = []
        shape, real = (len(trials), steps.N_DRAWS, settings.n_slots), plan.scan.dtype
        flags, whole, places = np.zeros(shape, bool), np.zeros(shape, np.int32), np.zeros((*shape, 3), real)
        nothing: list[Any] = [flags, flags, whole, places, places, places[..., 0], whole[..., 0]]
        self._no_paths = replicate(Paths(Draw(*nothing[:-1]), nothing[-1]), settings.devices)
        self._rehearsal: Future[None] | None = None

    def _rehearse(self, window: Window) -> None:
        """Run the later steps on nothing, so that they compile while the filter's step does."""
        plan, (n_trials, n_particles) = self._plan, self._states.log_weights.shape
        zeros: Any = np.zeros(n_trials, plan.scan.dtype)
        ancestors: Any = np.zeros((n_trials, n_particles), np.int32)
        infos = replicate(FilterInfo(ancestors, zeros, zeros, zeros > 0), plan.settings.devices)
        steps.backward(*self._model, self._no_paths, self._states, infos, np.True_)
        places = np.zeros((plan.settings.n_slots, 3), plan.scan.dtype)
        steps.measure(plan.head, plan.lead_field, places, places[:, 0] > 0, window)

    def push(self, samples: Float[np.ndarray, "trials channels samples"]) -> Iterator[Stretch]:
        """Take more samples, and give whatever they finish."""
        size = self._plan.block_size
        self._samples = np.concatenate([self._samples, samples], axis=-1)
        while self._samples.shape[-1] >= size:
            block, self._samples = self._samples[..., :size], self._samples[..., size:]
            self._blocks.append([make_block(self._plan, trial.copy()) for trial in block])
            self.next_block += 1
            yield from self._advance(self.next_block - self._plan.schedule.ahead)

    def finish(self) -> Iterator[Stretch]:
        """Give all the rest. The last block is filled up with missing samples."""
        yield from self.push(
            np.full((*self._shape, -self._samples.shape[-1] % self._plan.block_size), np.nan)
        )
        yield from self._advance(self.next_block)
        if self._filtered:
            yield self._smooth(len(self._filtered))

    def _advance(self, until: int) -> Iterator[Stretch]:
        plan, schedule = self._plan, self._plan.schedule
        while self._n_filtered < until:
            while self.next_block - len(self._blocks) < self._n_filtered - schedule.behind:
                self._blocks.popleft()
            blocks = self._blocks[self._n_filtered - self.next_block]
            observed = [
                observe(plan, block, [others[trial] for others in self._blocks])
                for trial, block in enumerate(blocks)
            ]
            observations = [trial.observation for trial in observed]
            if self._rehearsal is None and len(plan.settings.devices) == 1:
                self._rehearsal = in_background(self._rehearse, observations[0].block)
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *observations)
            self._states, infos = steps.forward(*self._model, self._states, stacked)
            self._filtered.append(_Filtered(blocks, observed, self._states, infos))
            self._n_filtered += 1
            if len(self._filtered) == schedule.stride + schedule.lag:
                yield self._smooth(schedule.stride)

    def _smooth(self, n: int) -> Stretch:
        """Draw paths back through all that is filtered, and finish the first `n` blocks."""
        if self._rehearsal is not None:
            self._rehearsal.result()
        paths = self._no_paths
        drawn: list[Draw] = []
        for filtered in reversed(self._filtered):
            paths = steps.backward(*self._model, paths, filtered.states, filtered.infos, np.bool_(not drawn))
            drawn.append(paths.states)
        draws, infos = jax.device_get((drawn[::-1], [filtered.infos for filtered in self._filtered]))
        first_block = self.checkpoint.n_finished
        if failed := [index for index, info in enumerate(infos) if info.failed.any()]:
            seconds = (first_block + failed[0]) * self._plan.block_size / self._plan.prepared.info["sfreq"]
            raise InputError(
                f"No particle could explain the data {seconds:.3f} s into the window. Look there for an "
                "artefact, and annotate it as bad; or loosen the priors."
            )
        memories, rows = [], []
        for trial, memory in enumerate(self.checkpoint.memories):
            window = [
                Step(
                    *(filtered.blocks[trial], filtered.observed[trial]),
                    Draw(*(field[trial] for field in draw)),
                    *(float(info.ess[trial]), float(info.log_increment[trial])),
                )
                for filtered, draw, info in zip(self._filtered, draws, infos, strict=True)
            ]
            memory, trial_rows = summarise(self._plan, memory, window, n)
            memories.append(memory)
            rows.append(trial_rows)
        self.checkpoint = Checkpoint(first_block + n, self._filtered[n - 1].states, memories)
        del self._filtered[:n]
        return Stretch(first_block, rows, self.checkpoint)
