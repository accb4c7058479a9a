"""How a command behaves as a process: its messages, its exit code and its caches."""

import atexit
import gc
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

import typer

from megjax.runtime.atomic import NO_ROOM, DiskFullError

LARGEST_COMPILE_CACHE = 200  # files
INTERRUPTED = 130
UNREADABLE_COMPILATION = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"  # JAX's words
# Importing and tracing make millions of objects that last, and by default Python looks through them often.
OBJECTS_BETWEEN_COLLECTIONS = 300_000


def tune_process() -> None:
    """Settings for a process that is megjax's alone."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    # JAX would claim three quarters of a card's memory at once, and a card is often shared.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    atexit.register(gc.freeze)  # Python would look through them all once more, only to end.


def load_drawing() -> None:
    """Import matplotlib for the report while the tracker runs, which is mostly outside Python."""
    Thread(target=import_module, args=["matplotlib.figure"]).start()


def _fail(message: str, code: int = 1) -> typer.Exit:
    typer.echo(f"megjax: {message}", err=True)
    return typer.Exit(code)


def _discard_compilations(program: str) -> bool:
    """JAX never replaces an entry that it cannot read. Once that is gone, it keeps the one it makes next."""
    import jax

    with suppress(OSError):
        folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
        entries = list(folder.glob(f"{program}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    unreadable = re.match(UNREADABLE_COMPILATION, str(message))
    if not (unreadable and _discard_compilations(unreadable[1])):
        typer.echo(f"Warning: {message}", err=True)


def _keep_compilations() -> None:
    """Tables and compiled steps outlast a command, so that the next one starts quickly."""
    import jax

    home = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    folder = os.environ.setdefault("MEGJAX_CACHE_DIR", str(home / "megjax"))
    if folder and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with suppress(OSError):
            compiled = Path(folder, "compiled")
            compiled.mkdir(parents=True, exist_ok=True)
            for old in sorted(compiled.iterdir(), key=lambda file: file.stat().st_mtime)[
                :-LARGEST_COMPILE_CACHE
            ]:
                old.unlink()
            jax.config.update("jax_compilation_cache_dir", str(compiled))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextmanager
def running(quiet: bool, devices: int | str | None = None, *, resumable: bool = False) -> Iterator[None]:
    """Turn a user's mistake into one message and a non-zero exit."""
    import jax

    from megjax.feedback.problems import InputError
    from megjax.feedback.verbosity import log_level
    from megjax.runtime.threads import one_blas_thread

    if isinstance(devices, int) and 1 < devices <= 64:
        with suppress(RuntimeError):  # JAX has started already, and keeps the devices it has
            jax.config.update("jax_num_cpu_devices", devices)
    _keep_compilations()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a console that lacks a character must not end the run
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    again = "repeat the command" + " with --resume" * resumable
    try:
        with warnings.catch_warnings(), log_level("warning" if quiet else "info"), one_blas_thread():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", UNREADABLE_COMPILATION)
            yield
    except KeyboardInterrupt:
        raise _fail(f"interrupted. To go on, {again}.", INTERRUPTED) from None
    except DiskFullError as error:
        raise _fail(f"{error} Then {again}.") from None
    except OSError as error:
        if error.errno in NO_ROOM:
            place = error.filename or f"the results, or the temporary folder {tempfile.gettempdir()} (TMPDIR)"
            raise _fail(f"the disk is full. It holds {place}. Make room, then {again}.") from None
        raise _fail(str(error)) from None
    except (InputError, FloatingPointError) as error:
        raise _fail(str(error)) from None
