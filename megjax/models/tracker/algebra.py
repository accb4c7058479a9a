"""Algebra on small positive definite matrices, in plain array operations.

`jax.numpy.linalg` is avoided on purpose. On a CPU its batched routines wait for the thread pool that they run
on, so two of them at once can hang a machine with few cores for ever.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from megjax.inference.model import Index

# A log evidence is a difference of large sums, which a GPU's default TF32 products would spoil.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

Small = Float[Array, "*batch 3 3"]
Solved = tuple[Float[Array, "n *batch"], Float[Array, "n *batch"], Float[Array, "*batch"]]


def _invert_small(matrix: Small) -> tuple[Small, Float[Array, "*batch"]]:
    """By L D Lᵀ, written out. A loop's three turns would be most of a filter's operations."""
    a = matrix[..., 0, 0]
    b, c = matrix[..., 1, 0] / a, matrix[..., 2, 0] / a
    d = matrix[..., 1, 1] - b * matrix[..., 1, 0]
    across = matrix[..., 2, 1] - c * matrix[..., 1, 0]
    e = across / d
    pivots = a, d, matrix[..., 2, 2] - c * matrix[..., 2, 0] - e * across
    x, y, z = np.eye(3, dtype=matrix.dtype)
    second = y - b[..., None] * x
    rows = x, second, z - c[..., None] * x - e[..., None] * second
    rows = jax.lax.optimization_barrier(
        jnp.stack(
            [row * jax.lax.rsqrt(pivot)[..., None] for row, pivot in zip(rows, pivots, strict=True)], -2
        )
    )
    return times(rows.mT, rows), -2 * jnp.sum(jnp.log(jnp.sum(rows * np.eye(3, dtype=rows.dtype), -1)), -1)


@jax.jit
def invert_positive(
    matrices: Float[Array, "*batch n n"], used: Bool[Array, " n"] | None = None
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch"]]:
    """Inverses and log-determinants, by the sweep operator. The latter is NaN if a pivot is negative.

    Rows that are not `used` cost nothing, and come out zero. Only without `used` is there a gradient.
    """
    rows = np.arange(matrices.shape[-1], dtype=np.int32)
    if len(rows) == 3 and used is None:
        return _invert_small(matrices)

    def sweep(step: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, log_dets = carry
        k = step if used is None else nth(used, step)
        row = pick(swept, k, axis=-2)
        pivot, here = pick(row, k, axis=-1), rows == k
        row = jnp.where(here, -1, row) * jax.lax.rsqrt(pivot)[..., None]
        swept = jnp.where(here[:, None] | here, 0, swept) - row[..., None] * row[..., None, :]
        return swept, log_dets + jnp.log(pivot)

    count = len(rows) if used is None else jnp.sum(used, dtype=jnp.int32)
    start = matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype)
    swept, log_dets = jax.lax.fori_loop(np.int32(0), count, sweep, start)
    return -swept if used is None else jnp.where(used[:, None] & used, -swept, 0), log_dets


def _eliminate(
    precision: Float[Array, "n n *batch"], pull: Float[Array, "n *batch"], noise: Float[Array, "n *batch"]
) -> Solved:
    n = len(pull)
    # These are not NumPy's, since a rule for `vmap` may close over no array.
    rows = jnp.arange(n, dtype=jnp.int32).reshape(n, *[1] * pull.ndim)
    is_noise = (jnp.arange(n + 2) == n + 1).reshape(n + 2, *[1] * (pull.ndim - 1))

    def step(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        row = pick(table, k)
        pivot = jnp.maximum(pick(row, k), 0.5)  # it is at least 1, but for rounding
        row = row * jnp.where(is_noise, jax.lax.rsqrt(pivot), 1 / pivot)
        # Noise enters only the rows above, which is back-substitution through the Cholesky factor.
        factors = jnp.where(is_noise & (rows > k), 0, pick(table, k, axis=1)[:, None])
        return jnp.where(rows == k, row, table - factors * row), put(pivots, k, pivot)

    start = jnp.concatenate([precision, pull[:, None], noise[:, None]], axis=1), jnp.ones_like(pull)
    table, pivots = jax.lax.fori_loop(0, n, step, start)
    return table[:, n], table[:, n + 1], jnp.sum(jnp.log(pivots), axis=0)


_batch_last = jax.custom_batching.custom_vmap(_eliminate)


@_batch_last.def_vmap
def _fold_batch(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Solved, tuple[bool, ...]]:
    """`vmap` would put its axis first, where a CPU takes four times as long."""
    arrays = tuple(
        jnp.moveaxis(array if mapped else jnp.broadcast_to(array, (size, *array.shape)), 0, rank)
        for array, mapped, rank in zip(arrays, is_mapped, (2, 1, 1), strict=True)
    )
    n, *batch = arrays[1].shape
    mean, deviation, log_det = _batch_last(
        arrays[0].reshape(n, n, -1), *(a.reshape(n, -1) for a in arrays[1:])
    )
    mean, deviation = (jnp.moveaxis(each.reshape(n, *batch), 1, 0) for each in (mean, deviation))
    return (mean, deviation, log_det.reshape(batch)), (True, True, True)


@jax.custom_jvp
def eliminate(
    precision: Float[Array, "n n *batch"], pull: Float[Array, "n *batch"], noise: Float[Array, "n *batch"]
) -> Solved:
    """A Gaussian's mean, a draw's deviation from that, and its precision's log-determinant, by elimination.

    The precision is at least the identity, and the mean is its inverse times `pull`. `noise` is standard
    normal. The batch comes last, so that each step is one vectorised loop.
    """
    return _batch_last(precision, pull, noise)


eliminate.defjvp(partial(jax.jvp, _eliminate))  # A rule of one's own for `vmap` has no reverse mode.


def normal_draws(key: PRNGKeyArray, shapes: Sequence[tuple[int, ...]], real: jnp.dtype) -> list[Array]:
    """Standard normal arrays of these shapes. One call for all compiles and runs faster than one for each."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = jnp.split(jax.random.normal(key, (ends[-1],), real), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def bell(offsets: Float[Array, "*batch n"], sd: float | Float[Array, ""]) -> Float[Array, "*batch"]:
    """The density of a round Gaussian."""
    squares = sum(offsets[..., k] ** 2 for k in range(offsets.shape[-1]))
    return jnp.exp(-0.5 * squares / sd**2) / (sd * (2 * np.pi) ** 0.5) ** offsets.shape[-1]


def pick(array: Array, index: Index, axis: int = 0) -> Array:
    """Indexing with none of NumPy's checks, each of which XLA would compile."""
    return jax.lax.dynamic_index_in_dim(array, index, axis % array.ndim, False, allow_negative_indices=False)


def put(array: Array, index: Index, value: Array, axis: int = 0) -> Array:
    value = jnp.asarray(value, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def nth(flags: Bool[Array, " n"], n: int | Index) -> Index:
    """Where the flag number `n` is set, counting from 0."""
    return jnp.sum(jnp.sum(np.tri(len(flags), dtype=bool) & flags, axis=1) <= n, dtype=jnp.int32)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is not positive.

    A tiny number added to the denominator would not do: XLA merges divisions, and two such numbers underflow.
    """
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def total(values: Float[Array, "rows n"]) -> Float[Array, ""]:
    """The sum. As a product it is several times faster on a CPU."""
    return jnp.sum(einsum("jd,d->j", values, np.ones(values.shape[1], values.dtype)))


def trace(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return jnp.sum(matrix * np.eye(matrix.shape[-1], dtype=matrix.dtype), axis=(-2, -1))


def times(left: Float[Array, "*batch i 3"], right: Float[Array, "*batch 3 j"]) -> Float[Array, "*batch i j"]:
    """A product over three terms. Written as a sum it fuses with its neighbours, which a dot does not."""
    return jnp.asarray(sum(left[..., :, k, None] * right[..., None, k, :] for k in range(3)))


def cholesky_small(matrix: Small) -> Small:
    """The lower factor. A direction that rounding has left no variance gets a little."""
    least = 1e-7 * trace(matrix) + jnp.finfo(matrix.dtype).tiny
    a = jnp.sqrt(jnp.maximum(matrix[..., 0, 0], least))
    b, c = matrix[..., 1, 0] / a, matrix[..., 2, 0] / a
    d = jnp.sqrt(jnp.maximum(matrix[..., 1, 1] - b * b, least))
    e = (matrix[..., 2, 1] - b * c) / d
    f = jnp.sqrt(jnp.maximum(matrix[..., 2, 2] - c * c - e * e, least))
    zero = jnp.zeros_like(a)
    return jnp.stack([a, zero, zero, b, d, zero, c, e, f], axis=-1).reshape(matrix.shape)


def audible_inverse(gram: Small, ridge: float) -> Small:
    """A pseudo-inverse. It barely shrinks a direction with well over `ridge` of the power."""
    level = ridge * trace(gram)[..., None, None] + 1e-12
    inverse, _ = invert_positive(gram + level * np.eye(3, dtype=gram.dtype))
    return inverse + level * times(inverse, inverse)


def spread_out(blocks: Float[Array, "*batch k 3 3"]) -> Float[Array, "*batch 3*k 3*k"]:
    """The block-diagonal matrix."""
    k = blocks.shape[-3]
    full = blocks[..., :, :, None, :] * np.eye(k, dtype=blocks.dtype)[:, None, :, None]
    return full.reshape(*blocks.shape[:-3], 3 * k, 3 * k)


def diagonal_blocks(matrix: Float[Array, "*batch 3*k 3*k"]) -> Float[Array, "*batch k 3 3"]:
    k = matrix.shape[-1] // 3
    full = matrix.reshape(*matrix.shape[:-2], k, 3, k, 3)
    return jnp.sum(full * np.eye(k, dtype=matrix.dtype)[:, None, :, None], axis=-2)


def select(condition: Bool[Array, ""], chosen: PyTree[Array], other: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def steps_along(path: Float[Array, "*batch blocks 3"]) -> Float[Array, "*batch blocks 3"]:
    """How far a path goes in each block."""
    return einsum("ab,...bi->...ai", np.gradient(np.eye(path.shape[-2], dtype=path.dtype), axis=0), path)


def smoothed(values: Float[Array, "blocks *rest"], reach: int) -> Float[Array, "blocks *rest"]:
    """The mean over the blocks within `reach`, with zeros past the ends."""
    rows = np.arange(len(values))
    near = (np.abs(rows[:, None] - rows) <= reach) / (2 * reach + 1)
    return einsum("ab,b...->a...", near.astype(values.dtype), values)
