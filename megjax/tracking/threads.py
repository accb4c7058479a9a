"""Sharing the host's cores between NumPy, JAX and its compiler."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """The host's matrices are small, and BLAS threads would spin on the cores that the filter needs."""
    return _controller().limit(limits=1, user_api="blas")


def in_background(function: Callable[..., None], *args: Any) -> Future[None]:
    """Call a function in a thread of its own, at the caller's precision."""
    double = jax.enable_x64.value

    def call() -> None:
        with jax.enable_x64(double):
            function(*args)

    executor = ThreadPoolExecutor(1)
    future = executor.submit(call)
    executor.shutdown(wait=False)
    return future
