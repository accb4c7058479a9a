"""Sharing the host's cores between NumPy and JAX, whose threads do not survive a fork."""

import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_first_process = cache(os.getpid)  # a forked child inherits the answer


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
