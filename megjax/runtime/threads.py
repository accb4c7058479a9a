"""Sharing the host's cores. Long work runs on other threads, so that the caller's can be interrupted."""

import atexit
import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

MOST_THREADS = 8  # Python's own share of the work leaves no gain from more

Result = TypeVar("Result")

exiting = threading.Event()
_running: set[Future] = set()
_controller = cache(ThreadpoolController)
_first_process = cache(os.getpid)  # a forked child inherits the answer


def n_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MOST_THREADS)


def start(work: Callable[[], Result]) -> Future[Result]:
    """Do this on a thread of its own, with this one's log level and precision."""
    future, context, x64 = Future[Result](), contextvars.copy_context(), jax.enable_x64.value

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(context.run(work))
        except BaseException as error:
            future.set_exception(error)
        _running.discard(future)

    _running.add(future)
    threading.Thread(target=run, daemon=True).start()
    return future


def on_all_cores(work: Callable[..., Result], *items: Iterable) -> list[Result]:
    """As `map` gives them. The calling thread takes its share."""
    rows = list(enumerate(zip(*items, strict=True)))
    waiting = iter(rows)

    def take() -> dict[int, Result]:
        return {index: work(*row) for index, row in waiting}

    others = [start(take) for _ in range(min(n_threads(), len(rows)) - 1)]
    results = take() | {index: result for other in others for index, result in other.result().items()}
    return [results[index] for index, _ in rows]


@atexit.register
def _finish_work() -> None:
    """XLA crashes if the process ends under it. After Ctrl-C, Python ends by the signal, which is safe."""
    exiting.set()
    while _running and not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        _running.difference_update(wait(_running.copy()).done)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)


def refuse_fork() -> None:
    """Call before using JAX. In a child forked after an earlier call, it would wait for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had used megjax, and JAX hangs after a fork. Start "
            'workers with spawn: multiprocessing.get_context("spawn"). Make any OnlineTracker in the worker.'
        )


def one_blas_thread() -> AbstractContextManager[object]:
    """The host's matrices are small, and BLAS threads would spin on the cores that the filter needs."""
    return _controller().limit(limits=1, user_api="blas")
