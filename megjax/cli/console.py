"""How a command behaves as a process: its messages and its exit code."""

import atexit
import gc
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from threading import Thread
from typing import Any

import typer
from tqdm import tqdm

from megjax.runtime.atomic import NO_ROOM, DiskFullError

INTERRUPTED = 130
# Importing and tracing make millions of objects that last, and by default Python looks through them often.
OBJECTS_BETWEEN_COLLECTIONS = 300_000


def tune_process() -> None:
    """Settings for a process that is megjax's alone."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    # JAX would claim three quarters of a card's memory at once, and a card is often shared.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs its alarms of slowness as errors
    atexit.register(gc.freeze)  # Python would look through them all once more, only to end.


def load_drawing() -> None:
    """Import matplotlib for the report while the tracker runs, which is mostly outside Python."""
    Thread(target=import_module, args=["matplotlib.figure"]).start()


def _fail(message: str, code: int = 1) -> typer.Exit:
    typer.echo(f"megjax: {message}", err=True)
    return typer.Exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"Warning: {message}", sys.stderr)


def end(code: int) -> None:
    """End a command that has failed. Python would first wait for any program that is being compiled."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)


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
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a console that lacks a character must not end the run
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    again = "repeat the command" + " with --resume" * resumable
    try:
        with warnings.catch_warnings(), log_level("warning" if quiet else "info"), one_blas_thread():
            warnings.showwarning = _show_warning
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
