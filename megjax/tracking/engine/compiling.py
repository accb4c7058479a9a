"""How the tracker's steps are compiled. On a short recording, that is most of a first call."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax

from megjax.runtime import code_version
from megjax.runtime.atomic import replacing

QUICK: dict[str, Any] = {
    # With XLA's older code generator for CPUs, the steps compile in two thirds of the time and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # YNNPACK is fast at matrix products. Its fused sums of small arrays would double the sampler's time.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # XLA would use only half the width of a processor that has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}
MOST_PROGRAMS = 24  # on disk, of about 1 MB each

Function = Callable[..., Any]
Constants = tuple[tuple[str, Any], ...]

_loading: dict[Path, Future[Function | None]] = {}


@cache
def compiler_options() -> dict[str, Any]:
    """Those of `QUICK` that this JAX has."""
    known = {}
    for name, value in QUICK.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def _build() -> str:
    """A name for all that a traced program depends on, besides its arguments."""
    return _name((code_version.digest(), jax.__version__, jax.default_backend(), jax.enable_x64.value))


def _name(facts: tuple) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _folder() -> Path | None:
    """Where programs are kept, if anywhere."""
    folder = os.environ.get("MEGJAX_CACHE_DIR")
    return Path(folder, "traced") if folder and jax.device_count() == 1 else None


def _compile(exported: jax.export.Exported) -> Function:
    shapes = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in exported.in_avals)
    return jax.jit(exported.call).lower(*shapes).compile(compiler_options())


def _store(path: Path, exported: jax.export.Exported) -> None:
    if not code_version.is_unchanged():
        return
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=True) as scratch:
            program = exported.serialize()
            scratch.write_bytes(hashlib.sha256(program).digest() + program)
        for old in sorted(path.parent.glob("[!.]*"), key=lambda file: file.stat().st_mtime)[:-MOST_PROGRAMS]:
            old.unlink()


def _load(path: Path) -> Function | None:
    with suppress(OSError):
        content, n = path.read_bytes(), hashlib.sha256().digest_size
        if hashlib.sha256(content[n:]).digest() == content[:n]:
            return _compile(jax.export.deserialize(bytearray(content[n:])))
        path.unlink()
    return None


def load_last_program() -> None:
    """Start on the program that was last used, while the recording is read. Loading it takes seconds."""
    with suppress(OSError):
        if (folder := _folder()) and (paths := list(folder.glob(f"{_build()}-*"))):
            last = max(paths, key=lambda path: path.stat().st_mtime)
            _loading[last] = ThreadPoolExecutor(1).submit(_load, last)


@cache
def _kept(
    folder: Path, function: Function, constants: Constants, tree: Any, types: tuple, x64: bool
) -> Function:
    """The program for arguments of these types. It takes their leaves."""
    path = folder / f"{_build()}-{_name((function.__name__, constants, tree, types))}"
    if program := _loading.pop(path).result() if path in _loading else _load(path):
        with suppress(OSError):  # the cache may be read-only
            os.utime(path)
        return program

    def flat(*leaves: Any) -> Any:
        args, kwargs = jax.tree.unflatten(tree, leaves)
        return function(*args, **kwargs, **dict(constants))

    program = _compile(exported := jax.export.export(jax.jit(flat))(*types))
    _store(path, exported)
    return program


def compiled(*static: str, kept: tuple[type, ...] = ()) -> Callable[[Function], Function]:
    """`jax.jit` with these static keywords. It does not start JAX until the first call.

    With `kept`, the named tuples in its result, a traced program for a lone device stays in the folder
    MEGJAX_CACHE_DIR. JAX's own cache finds a compilation only after tracing, which takes seconds.
    """
    for kind in kept:
        jax.export.register_namedtuple_serialization(kind, serialized_name=f"megjax.{kind.__name__}")

    def decorate(function: Function) -> Function:
        jitted = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=compiler_options()))

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not kept or not (folder := _folder()):
                return jitted()(*args, **kwargs)
            constants = tuple((name, kwargs.pop(name)) for name in static)
            leaves, tree = jax.tree.flatten((args, kwargs))
            types = tuple(map(jax.typeof, leaves))
            return _kept(folder, function, constants, tree, types, jax.enable_x64.value)(*leaves)

        return call

    return decorate
