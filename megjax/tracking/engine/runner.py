"""Running the tracker's steps on many problems: windows, trials or maps.

A lone CPU takes a problem on each core, and moves particles in tiles of one size. So one compiled sampler
serves every schedule and number of particles. An accelerator, or several devices, take a batch of problems
at once, and each is sampled whole, with no return to the host. The other steps are compiled only where they
run often. Otherwise NumPy takes them.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from megjax.arrays import on_host
from megjax.feedback.progress import ticking
from megjax.inference.mapping import particles_at_once, replicate, side_by_side
from megjax.inference.tempering import Executor, Tempered
from megjax.models.tracker.filter.handing_on import Earlier, carry
from megjax.models.tracker.layout import GOING_ON, Layout
from megjax.models.tracker.model.parameters import Model
from megjax.models.tracker.model.scene import Fields, Scene, model_of
from megjax.models.tracker.sampler.sampling import BRIEF, temper
from megjax.models.tracker.window import sample_fields
from megjax.runtime import threads
from megjax.runtime.programs import Program

TILE = 16  # particles that a core moves at once: they fill its vectors, and stay in its cache

Key = UInt32[np.ndarray, " 2"]


def key_of(*numbers: int) -> Key:
    return np.random.SeedSequence([int(number) for number in numbers]).generate_state(2)


def as_arrays(tree: PyTree) -> PyTree[np.ndarray]:
    """NumPy's, in JAX's precision."""
    return jax.tree.map(
        lambda leaf: (array := np.asarray(leaf)).astype(
            jax.dtypes.canonicalize_dtype(array.dtype), copy=False
        ),
        tree,
    )


def in_numpy(function: Callable, *arguments: PyTree, **constants: Any) -> PyTree[np.ndarray]:
    """The result that a compiled program would give, up to rounding and random draws."""
    with on_host():
        return as_arrays(function(*as_arrays(arguments), **constants))


def is_tiled(devices: Sequence[Any]) -> bool:
    return len(devices) == side_by_side(devices) == 1


def at_once(devices: Sequence[Any]) -> int:
    """How many problems keep these devices busy."""
    return threads.n_threads() if is_tiled(devices) else len(devices) * side_by_side(devices)


class Runner:
    """For up to `n_problems` at a time. A rehearsal only starts to compile, and gives ones for results."""

    def __init__(self, devices: tuple[Any, ...], n_problems: int, *, rehearsal: bool = False) -> None:
        self.devices, self.rehearsal, self.stopped = devices, rehearsal, threading.Event()
        self.progress: Callable[[float], Any] = lambda _: None
        """It is told how many more problems are sampled, in fractions."""
        self._is_tiled = is_tiled(devices)
        # An accelerator's batch is always full, so that no number of problems needs a program of its own.
        self._batch = 1 if self._is_tiled or n_problems == 1 else at_once(devices)
        self._cores = threading.Semaphore(threads.n_threads())

    def call(
        self,
        function: Callable,
        arguments: tuple,
        *,
        optimised: bool = True,
        n_shared: int | None = None,
        **constants: Any,
    ) -> PyTree:
        if self.stopped.is_set() or threads.exiting.is_set():
            raise CancelledError
        program = Program(function, self.devices, optimised, n_shared, tuple(constants.items()))
        return program.expect(*arguments) if self.rehearsal else program(*arguments)

    def in_batches(
        self, function: Callable, shared: tuple, own: tuple, size: int, optimised: bool, **constants: Any
    ) -> PyTree[np.ndarray]:
        """The `own` arguments have a leading axis. The last batch is filled up with repeats."""
        leaves, tree = jax.tree.flatten(own)
        n = len(leaves[0])

        def take(start: int) -> PyTree[np.ndarray]:
            rows = slice(start, start + size) if start + size <= n else np.arange(start, start + size) % n
            arguments = *shared, *jax.tree.unflatten(tree, [leaf[rows] for leaf in leaves])
            with self._cores:
                return as_arrays(
                    self.call(function, arguments, optimised=optimised, n_shared=len(shared), **constants)
                )

        parts = self._side_by_side(take, range(0, n, size))
        return parts[0] if n == size else jax.tree.map(lambda *each: np.concatenate(each)[:n], *parts)

    def map(
        self, function: Callable, shared: tuple, *own: Sequence[PyTree], compiled: bool, **constants: Any
    ) -> list[PyTree]:
        """The function's result for each problem."""
        if not compiled:
            return self._side_by_side(partial(in_numpy, function, *as_arrays(shared), **constants), *own)
        if self._batch == 1:
            # After a lone problem, Python goes on to the next step while this one runs.
            wait = jax.block_until_ready if len(own[0]) > 1 else lambda result: result
            return self._side_by_side(
                lambda *each: wait(self.call(function, (*shared, *each), **constants)), *own
            )
        stacked = jax.tree.map(lambda *each: np.stack(each), *zip(*own, strict=True))
        results = self.in_batches(function, shared, stacked, self._batch, True, **constants)
        return [jax.tree.map(lambda leaf, index=index: leaf[index], results) for index in range(len(own[0]))]

    def _side_by_side(self, work: Callable, *items: Sequence) -> list:
        """Programs with collectives must start in one order on every device."""
        return threads.on_all_cores(work, *items) if self._is_tiled else list(map(work, *items))

    def sharing(self) -> tuple:
        """The arguments of a `mapper` for one problem's particles."""
        among = self.devices if self._batch == 1 and len(self.devices) > 1 else None
        return among, particles_at_once(self.devices)

    def sample(
        self,
        scene: Scene,
        layout: Layout,
        keys: Sequence[Key],
        fields: Sequence[Fields],
        earlier: Sequence[Earlier | None] = (),
    ) -> list[Tempered]:
        """A CPU goes on from any `earlier` particles that leave nothing of these fields to explain."""
        if self._is_tiled:
            return self._side_by_side(
                partial(self._in_tiles, scene, layout), keys, fields, earlier or [None] * len(keys)
            )
        shared, sizes = (scene, as_arrays(layout.schedule)), layout.sizes
        done = self.map(
            sample_fields, shared, keys, fields, compiled=True, sizes=sizes, sharing=self.sharing()
        )
        self.progress(len(keys))
        return done

    def _in_tiles(
        self, scene: Scene, layout: Layout, key: Any, fields: Fields, earlier: Earlier | None
    ) -> Tempered:
        model, values = in_numpy(model_of, scene, fields), as_arrays(fields.values)
        rest = replicate(model._replace(head=None, prior=None), self.devices)
        tiles = _Tiles(self, rest._replace(head=scene.head, prior=scene.prior))
        with on_host():
            if (start := earlier and carry(model, values, earlier)) is None:
                done = temper(key, model, values, layout.n_particles, layout.schedule, None, tiles)
            else:
                done = temper(key, model, values, layout.n_particles, GOING_ON, as_arrays(start), tiles, 1.0)
                done = done._replace(log_evidences=np.nan * done.log_evidences)
        tiles.report(1)
        return as_arrays(done)


@contextmanager
def showing(runner: Runner, n_problems: float) -> Iterator[None]:
    """Show the runner's progress through so many problems. It stops when this ends, as by Ctrl-C."""
    with ticking("Tracking", n_problems) as bar:
        runner.progress = lambda more: setattr(bar, "n", min(bar.n + more, n_problems))
        try:
            yield
        finally:
            runner.stopped.set()


class _Tiles(Executor):
    """Does one problem's sampling by compiled programs, on NumPy's arrays."""

    def __init__(self, runner: Runner, model: Model) -> None:
        """The `model` is the first shared argument of each function, and lies on the device already."""
        self._runner, self._model, self._share = runner, model, 0.0

    def each(self, function: Callable, shared: tuple, own: tuple) -> PyTree:
        return self._runner.in_batches(function, (self._model, *shared[1:]), own, 1, True)

    def each_particle(self, function: Callable, shared: tuple, own: tuple) -> PyTree:
        return self._runner.in_batches(function, (self._model, *shared[1:]), own, TILE, function not in BRIEF)

    def report(self, share: Any) -> None:
        before, self._share = self._share, min(float(share), 1)
        self._runner.progress(self._share - before)
