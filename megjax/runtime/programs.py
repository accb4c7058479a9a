"""Compiled programs, which are made side by side and kept: a few in memory, and more on disk.

JAX's own cache finds a compilation only after tracing, which takes seconds, and is a global setting. And its
programs stay in memory for good, each with thousands of the 65,530 memory mappings that Linux allows.
"""

import hashlib
import os
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxlib.xla_client import get_topology_for_devices
from jaxtyping import PyTree

from megjax.arrays import on_host
from megjax.feedback import progress
from megjax.inference.mapping import everywhere, mapper, replicated
from megjax.runtime import cache as disk
from megjax.runtime import code_version, threads

ON_CPU: dict[str, Any] = {
    # With XLA's older code generator, programs compile in two thirds of the time and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # YNNPACK is fast at matrix products. Its fused sums of small arrays would double the sampler's time.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # XLA would use only half the width of a processor that has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # The cores are shared out by tiles and windows. Splitting small loops too only adds waits.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
IN_MEMORY = 4  # programs of each function


class _Key(NamedTuple):
    program: "Program"
    tree: Any
    types: tuple
    x64: bool
    optimised: bool


@dataclass
class _Entry:
    shapes: Future = field(default_factory=Future)
    """Of the result. They are known once it is traced."""
    executable: Future = field(default_factory=Future)


_entries: dict[Callable, dict[_Key, _Entry]] = {}
_pending: set[Future] = set()
_done: list[None] = []  # an item for each that has ended since the last wait
_lock, _announced = threading.Lock(), threading.Event()
_canonical = cache(lambda dtype, _x64: jax.dtypes.canonicalize_dtype(dtype))


@cache
def compiler_options(optimised: bool = True) -> dict[str, Any]:
    """For a CPU: those of `ON_CPU` that this JAX has. Level 1 gives all the speed that higher ones do."""
    known, nothing = {"xla_backend_optimization_level": int(optimised)}, jax.jit(lambda: None).lower()
    for name, value in ON_CPU.items():
        with suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known


def _announce() -> None:
    if not _announced.is_set():
        _announced.set()
        kept = f"The programs are kept in {disk.folder()}." if disk.folder() else "The cache on disk is off."
        progress.say(f"Compiling. This happens once{' in each process' * (not disk.folder())}. {kept}")


def _watch(future: Future) -> None:
    _pending.add(future)
    future.add_done_callback(lambda _: _done.append(None))
    future.add_done_callback(_pending.discard)


def rehearse(work: Callable[[], Any]) -> None:
    """Start on work that calls `Program.expect`. Any fault in it comes again when a program is called."""
    _watch(threads.start(work))


def wait_for_all() -> None:
    """Until every program that is expected is ready."""
    if _pending:
        with progress.ticking("Compiling" if _announced.is_set() else "Getting ready", 1) as bar:
            while left := _pending.copy():
                bar.n = max(bar.n, 1 - len(left) / (len(left) + len(_done)))
                wait(left, progress.TICK)
    _done.clear()
    _announced.clear()


@dataclass(frozen=True)
class Program:
    """A pure function of arrays, compiled once for each set of shapes. Every device gets all the results."""

    function: Callable[..., PyTree]
    devices: tuple[Any, ...]
    optimised: bool = False
    """It then takes about twice as long to compile, and runs about ten times as fast."""
    n_shared: int | None = None
    """The arguments after so many have a leading axis, which is mapped and shared among the devices."""
    constants: tuple[tuple[str, Any], ...] = ()

    def __call__(self, *arguments: PyTree) -> PyTree:
        entry, leaves = self._entry(arguments)
        return entry.executable.result()(*leaves)

    def expect(self, *arguments: PyTree) -> PyTree[np.ndarray]:
        """Start to load or compile it for arguments of these shapes. Returns ones in the result's shapes."""
        shapes = self._entry(arguments)[0].shapes.result()
        return jax.tree.map(lambda leaf: np.broadcast_to(np.ones((), leaf.dtype), leaf.shape), shapes)

    @property
    def _is_kept(self) -> bool:
        """On disk. Programs that span processes cannot be, and must be the same in each, even in name."""
        return disk.folder() is not None and len({device.process_index for device in self.devices}) == 1

    def _entry(self, arguments: tuple) -> tuple[_Entry, list]:
        (leaves, tree), x64 = jax.tree.flatten(arguments), jax.enable_x64.value
        optimised = self.optimised and not jax.config.read("jax_disable_most_optimizations")
        types = tuple([(leaf.shape, _canonical(leaf.dtype, x64)) for leaf in leaves])
        key = _Key(self, tree, types, x64, optimised)
        with _lock:
            entries = _entries.setdefault(self.function, {})
            entries[key] = entry = (known := entries.pop(key, None)) or _Entry()
            if len(entries) > IN_MEMORY:
                del entries[next(iter(entries))]
        if not known:
            _watch(entry.executable)
            threads.start(partial(self._make, key, entry))
        return entry, leaves

    def _make(self, key: _Key, entry: _Entry) -> None:
        try:
            name = self._name(key) if self._is_kept else None
            if name and (kept := disk.load("programs", name)):
                entry.shapes.set_result(kept[0])
                with suppress(Exception):  # XLA refuses a program in many ways, and it is then made again
                    load = serialize_executable.deserialize_and_load
                    devices = {"backend": self.devices[0].client, "execution_devices": self.devices}
                    return entry.executable.set_result(load(*kept[1], **devices))
            if threads.exiting.is_set():
                raise CancelledError
            _announce()
            traced = self.trace(key.tree, key.types)
            shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), traced.out_info)
            lowered, on_cpu = traced.lower(), self.devices[0].platform == "cpu"
            if not entry.shapes.done():
                entry.shapes.set_result(shapes)
            executable = lowered.compile(compiler_options(key.optimised) if on_cpu else None)
            if name:
                with suppress(ValueError, jax.errors.JaxRuntimeError):  # not every backend can
                    disk.store("programs", name, (shapes, serialize_executable.serialize(executable)))
            entry.executable.set_result(executable)
        except BaseException as error:
            with _lock:
                _entries[self.function].pop(key, None)
            for future in (entry.shapes, entry.executable):
                if not future.done():
                    future.set_exception(error)

    def _name(self, key: _Key) -> str:
        """For all that the machine code depends on. Machines of several kinds may share a home folder."""
        function, device = self.function, self.devices[0]
        code = [code_version.digest(module) for module in (function.__module__, __name__)]
        machine = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
        facts = (
            (code, jax.__version__, jaxlib.__version__, jax.threefry_partitionable.value),
            (machine, get_topology_for_devices(list(self.devices)).fingerprint(), self.devices),
            (self.n_shared, self.constants, key[1:]),
        )
        return f"{function.__name__.strip('_')}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}"

    def trace(self, tree: Any, types: tuple) -> jax.stages.Traced:
        """As a function of the arguments' leaves. It is made anew, so that JAX's caches let go of it."""
        several = self.devices if len(self.devices) > 1 else None

        def flat(*leaves: Any) -> PyTree:
            arguments = jax.tree.unflatten(tree, leaves)
            function = partial(self.function, **dict(self.constants))
            if self.n_shared is None:
                return function(*arguments)
            shared, own = arguments[: self.n_shared], arguments[self.n_shared :]
            alone = len(jax.tree.leaves(own)[0]) == len(self.devices)
            return mapper(several, 1 if alone else None)(partial(function, *shared))(*own)

        whole, sharding = everywhere(flat, several) if several else flat, replicated(self.devices)
        # A program from JAX's own cache loses its code when it is serialised. A new name is not in there.
        whole.__name__ = f"{self.function.__name__}_{uuid.uuid4().hex * self._is_kept}"
        with on_host(False), jax.default_prng_impl("threefry2x32"):  # A key is passed as two numbers.
            jitted = jax.jit(whole, in_shardings=sharding, out_shardings=sharding)
            return jitted.trace(*(jax.ShapeDtypeStruct(*each) for each in types))
