"""Sharing the host's cores between NumPy and JAX."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """The host's matrices are small, and BLAS threads would spin on the cores that the filter needs."""
    return _controller().limit(limits=1, user_api="blas")
