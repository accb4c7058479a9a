"""How the tracker's steps are compiled. On a short recording, that is most of a first call."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# With XLA's older code generator for CPUs, the steps compile in two thirds of the time and run as fast.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any] | None:
    """`QUICK`, where this JAX still has it."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None).lower().compile(QUICK)
    except jax.errors.JaxRuntimeError:
        return None
    return QUICK


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments. It does not start JAX until the first call."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options()))
        return wraps(function)(lambda *args, **kwargs: jitted()(*args, **kwargs))

    return decorate
