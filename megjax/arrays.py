"""Array code that runs either way: traced by JAX, or at once by NumPy.

Reducing or summarising one window takes NumPy a moment, and would take XLA half a minute to compile. So such
code is written against `xp` and the functions here, which are JAX's except inside `on_host`. It must not
change an argument in place, nor count on an index being clamped.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import PyTree

SMALL = 512  # numbers

_on_host = ContextVar("on_host", default=False)


@contextmanager
def on_host(is_so: bool = True) -> Iterator[None]:
    """Inside, arrays are NumPy's. As in JAX, a division by zero gives no warning."""
    token = _on_host.set(is_so)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_host.reset(token)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _on_host.get() else jnp, name)


xp: Any = _Namespace()


def either(traced: Callable[..., Any], at_once: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: (at_once if _on_host.get() else traced)(*arguments, **options)


def padded(array: Any, *multiples: int, **how: Any) -> Any:
    """With its leading axes filled up to these multiples, so that few shapes are compiled."""
    widths = [(0, -length % multiple) for length, multiple in zip(array.shape, multiples, strict=False)]
    return np.pad(array, widths + [(0, 0)] * (array.ndim - len(widths)), **how)


def _fori_loop(start: Any, stop: Any, step: Callable, carry: PyTree) -> PyTree:
    for index in range(start, stop):
        carry = step(index, carry)
    return carry


def _while_loop(goes_on: Callable, step: Callable, carry: PyTree) -> PyTree:
    while goes_on(carry):
        carry = step(carry)
    return carry


def _scan(step: Callable, carry: PyTree, items: Any) -> tuple[PyTree, PyTree]:
    results, (leaves, tree) = [], jax.tree.flatten(items)
    for row in zip(*leaves, strict=True):
        carry, result = step(carry, jax.tree.unflatten(tree, row))
        results.append(result)
    return carry, jax.tree.map(lambda *each: np.stack(each), *results)


def _vmap(function: Callable) -> Callable:
    return lambda *items: _scan(lambda _, row: (None, function(*row)), None, items)[1]


def _einsum(subscripts: str, *operands: Any) -> Any:
    """Planning a product takes longer than one with a small operand does."""
    return np.einsum(subscripts, *operands, optimize=min(map(np.size, operands)) > SMALL)


def _put(array: Any, index: Any, value: Any, axis: int = 0) -> Any:
    array = array.copy()
    np.moveaxis(array, axis, 0)[index] = value
    return array


fori_loop, while_loop = either(jax.lax.fori_loop, _fori_loop), either(jax.lax.while_loop, _while_loop)
scan, vmap = either(jax.lax.scan, _scan), either(jax.vmap, _vmap)
cond = either(jax.lax.cond, lambda is_so, then, otherwise: then() if is_so else otherwise())
by_platform = either(
    lambda *arrays, **ways: jax.lax.platform_dependent(*arrays, **ways),
    lambda *arrays, cpu, default: cpu(*arrays),
)

# A log evidence is a difference of large sums, which a GPU's default TF32 products would spoil.
einsum = either(partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST), _einsum)
matmul = either(partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST), np.matmul)
# These two index with none of NumPy's checks, each of which XLA would compile.
pick = either(
    lambda array, index, axis=0: jax.lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    ),
    lambda array, index, axis=0: np.take(array, index, axis),
)
put = either(
    lambda array, index, value, axis=0: jax.lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value, array.dtype), index, axis, allow_negative_indices=False
    ),
    _put,
)
rsqrt = either(jax.lax.rsqrt, lambda values: 1 / np.sqrt(values))
sigmoid = either(jax.nn.sigmoid, scipy.special.expit)
logsumexp = either(jax.nn.logsumexp, scipy.special.logsumexp)
cummax = either(jax.lax.cummax, np.maximum.accumulate)
searchsorted = either(jnp.searchsorted, lambda *arguments, method: np.searchsorted(*arguments))
# On the host a key is any list of numbers, and gives other draws than in JAX.
fold_in = either(jax.random.fold_in, lambda key, number: [*key, int(number)])
uniform = either(jax.random.uniform, lambda key, shape, real: np.random.default_rng(key).random(shape, real))
normal = either(
    jax.random.normal, lambda key, shape, real: np.random.default_rng(key).standard_normal(shape, real)
)
