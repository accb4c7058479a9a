"""Algebra on small positive definite matrices.

A CPU solves them by loops of plain array operations. Its batched LAPACK routines wait for the thread pool
that they run on, so two of them at once can hang a machine with few cores for ever. An accelerator would
wait on every turn of such a loop, so it takes one batched Cholesky factor.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from megjax.arrays import by_platform, einsum, either, fori_loop, pick, put, rsqrt, xp
from megjax.inference.model import Index

ROUNDINGS = 8  # units in the last place, that an inner product of fields may be off by

Small = Float[Array, "*batch 3 3"]
Shapes = Sequence[tuple[int, ...]]
Inverted = tuple[Float[Array, "*batch n n"], Float[Array, "*batch"]]
Square = Float[Array, "n n *batch"]
Pulls = Float[Array, "n m *batch"]
Solved = tuple[Float[Array, "n *shape"], Float[Array, "n *batch"], Float[Array, "*batch"]]


_kept_apart = either(jax.lax.optimization_barrier, lambda array: array)  # XLA would compute it in each user


def inverse_root(matrix: Small) -> Small:
    """The inverse of the lower Cholesky factor, by L D Lᵀ written out."""
    a = matrix[..., 0, 0]
    b, c = matrix[..., 1, 0] / a, matrix[..., 2, 0] / a
    d = matrix[..., 1, 1] - b * matrix[..., 1, 0]
    across = matrix[..., 2, 1] - c * matrix[..., 1, 0]
    e = across / d
    pivots = a, d, matrix[..., 2, 2] - c * matrix[..., 2, 0] - e * across
    x, y, z = np.eye(3, dtype=matrix.dtype)
    second = y - b[..., None] * x
    rows = x, second, z - c[..., None] * x - e[..., None] * second
    return xp.stack([row / xp.sqrt(pivot)[..., None] for row, pivot in zip(rows, pivots, strict=True)], -2)


def _invert_by_sweeps(matrices: Float[Array, "*batch n n"], used: Bool[Array, " n"]) -> Inverted:
    """Rows that are not `used` cost nothing."""
    rows = np.arange(len(used), dtype=np.int32)

    def sweep(step: Index, carry: Inverted) -> Inverted:
        (swept, log_dets), k = carry, nth(used, step)
        row = pick(swept, k, axis=-2)
        pivot, here = pick(row, k, axis=-1), rows == k
        row = xp.where(here, -1, row) * rsqrt(pivot)[..., None]
        swept = xp.where(here[:, None] | here, 0, swept) - row[..., None] * row[..., None, :]
        return swept, log_dets + xp.log(pivot)

    start = matrices, xp.zeros(matrices.shape[:-2], matrices.dtype)
    swept, log_dets = fori_loop(np.int32(0), xp.sum(used, dtype=xp.int32), sweep, start)
    return -swept, log_dets


def _factor(
    matrices: Float[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch"]]:
    """The lower Cholesky factors, and the log-determinants.

    Each diagonal is raised by its rounding error, which could otherwise make a pivot negative.
    """
    eye = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    lower = jax.lax.linalg.cholesky(matrices * (1 + ROUNDINGS * np.finfo(eye.dtype).eps * eye))
    return lower, 2 * xp.sum(xp.log(xp.sum(lower * eye, axis=-1)), axis=-1)


_solve_lower = partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)


def _invert_by_factor(matrices: Float[Array, "*batch n n"], used: Bool[Array, " n"]) -> Inverted:
    eye = np.eye(len(used), dtype=matrices.dtype)
    lower, log_dets = _factor(xp.where(used[:, None] & used, matrices, eye))
    root = _solve_lower(lower, xp.broadcast_to(eye, lower.shape))
    return einsum("...ki,...kj->...ij", root, root), log_dets


def _invert_positive(matrices: Float[Array, "*batch n n"], used: Bool[Array, " n"] | None = None) -> Inverted:
    """Inverses and log-determinants. The latter is NaN if a pivot is negative.

    Rows that are not `used` come out zero. Only matrices of three rows, with no `used`, have a gradient.
    """
    if matrices.shape[-1] == 3 and used is None:
        root = _kept_apart(inverse_root(matrices))
        return times(root.mT, root), -2 * xp.sum(xp.log(xp.sum(root * np.eye(3, dtype=root.dtype), -1)), -1)
    used = xp.ones(matrices.shape[-1], bool) if used is None else used
    inverses, log_dets = by_platform(matrices, used, cpu=_invert_by_sweeps, default=_invert_by_factor)
    return xp.where(used[:, None] & used, inverses, 0), log_dets


traced_inverse = jax.jit(_invert_positive)  # so that it is traced once for each shape
invert_positive = either(traced_inverse, _invert_positive)


def _eliminate(precision: Square, pulls: Pulls, noise: Float[Array, "n *batch"]) -> Solved:
    n, m = pulls.shape[:2]
    # These are not NumPy's, since a rule for `vmap` may close over no array.
    rows = xp.arange(n, dtype=xp.int32).reshape(n, *[1] * noise.ndim)
    is_noise = (xp.arange(n + m + 1) == n + m).reshape(-1, *[1] * (noise.ndim - 1))

    def step(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        row = pick(table, k)
        pivot = xp.maximum(pick(row, k), 0.5)  # it is at least 1, but for rounding
        row = row * xp.where(is_noise, rsqrt(pivot), 1 / pivot)
        # Noise enters only the rows above, which is back-substitution through the Cholesky factor.
        factors = xp.where(is_noise & (rows > k), 0, pick(table, k, axis=1)[:, None])
        return xp.where(rows == k, row, table - factors * row), put(pivots, k, pivot)

    start = xp.concatenate([precision, pulls, noise[:, None]], axis=1), xp.ones_like(noise)
    table, pivots = fori_loop(0, n, step, start)
    return table[:, n:-1], table[:, -1], xp.sum(xp.log(pivots), axis=0)


_batch_last = jax.custom_batching.custom_vmap(_eliminate)


@_batch_last.def_vmap
def _fold_batch(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Solved, tuple[bool, ...]]:
    """`vmap` would put its axis first, where a CPU takes four times as long."""
    arrays = tuple(
        xp.moveaxis(array if mapped else xp.broadcast_to(array, (size, *array.shape)), 0, rank)
        for array, mapped, rank in zip(arrays, is_mapped, (2, 2, 1), strict=True)
    )
    n, m, *batch = arrays[1].shape
    means, deviation, log_det = _batch_last(
        arrays[0].reshape(n, n, -1), arrays[1].reshape(n, m, -1), arrays[2].reshape(n, -1)
    )
    means, deviation = (
        xp.moveaxis(means.reshape(n, m, *batch), 2, 0),
        xp.moveaxis(deviation.reshape(n, *batch), 1, 0),
    )
    return (means, deviation, log_det.reshape(batch)), (True, True, True)


_solve_by_pivots = jax.custom_jvp(lambda *arrays: _batch_last(*arrays))
_solve_by_pivots.defjvp(partial(jax.jvp, _eliminate))  # A rule of one's own for `vmap` has no reverse mode.


def _solve_by_factor(precision: Square, pulls: Pulls, noise: Float[Array, "n *batch"]) -> Solved:
    precision, pulls, noise = (
        xp.moveaxis(each, (0, 1), (-2, -1)) for each in (precision, pulls, noise[:, None])
    )
    lower, log_dets = _factor(precision)
    both = _solve_lower(lower, xp.concatenate([_solve_lower(lower, pulls), noise], -1), transpose_a=True)
    both = xp.moveaxis(both, (-2, -1), (0, 1))
    return both[:, :-1], both[:, -1], log_dets


def eliminate(
    precision: Square, pull: Pulls | Float[Array, "n *batch"], noise: Float[Array, "n *batch"]
) -> Solved:
    """A Gaussian's mean, a draw's deviation from that, and its precision's log-determinant.

    The precision is at least the identity, and the mean is its inverse times `pull`, of which there may be
    several. `noise` is standard normal. The batch comes last, so that each pivot is one vectorised loop on a
    CPU.
    """
    pulls = pull.reshape(len(pull), -1, *noise.shape[1:])
    means, *rest = by_platform(precision, pulls, noise, cpu=_solve_by_pivots, default=_solve_by_factor)
    return means.reshape(pull.shape), *rest


def deviates(key: PRNGKeyArray, real: np.dtype, normal: Shapes, uniform: Shapes = ()) -> list[Array]:
    """Standard normal arrays of some shapes, and then uniform ones. One call for all compiles the least."""
    shapes = [*normal, *uniform]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    shares = jax.random.uniform(key, (ends[-1],), real, minval=np.finfo(real).eps)
    normals, uniforms = xp.split(shares, [ends[len(normal) - 1]])
    every = _kept_apart(xp.concatenate([2**0.5 * jax.lax.erf_inv(2 * normals - 1), uniforms]))
    return [part.reshape(shape) for part, shape in zip(xp.split(every, ends[:-1]), shapes, strict=True)]


def bell(offsets: Float[Array, "*batch n"], sd: float | Float[Array, ""]) -> Float[Array, "*batch"]:
    """The density of a round Gaussian."""
    squares = sum(offsets[..., k] ** 2 for k in range(offsets.shape[-1]))
    return xp.exp(-0.5 * squares / sd**2) / (sd * (2 * np.pi) ** 0.5) ** offsets.shape[-1]


def squared_distances(
    first: Float[Array, "*batch n 3"], second: Float[Array, "*batch m 3"]
) -> Float[Array, "*batch n m"]:
    return xp.asarray(sum((first[..., :, None, k] - second[..., None, :, k]) ** 2 for k in range(3)))


def nth(flags: Bool[Array, " n"], n: int | Index) -> Index:
    """Where the flag number `n` is set, counting from 0."""
    return xp.sum(xp.sum(np.tri(len(flags), dtype=bool) & flags, axis=1) <= n, dtype=xp.int32)


def one_of(flags: Bool[Array, " n"], uniform: Float[Array, ""]) -> Index:
    """One of the flags that are set, at random. Of none, it is the first."""
    n = xp.sum(flags, dtype=xp.int32)
    return nth(flags, xp.minimum((uniform * n).astype(xp.int32), n - 1))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is not positive.

    A tiny number added to the denominator would not do: XLA merges divisions, and two such numbers underflow.
    """
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def total(values: Float[Array, "rows n"]) -> Float[Array, ""]:
    """The sum. As a product it is several times faster on a CPU."""
    return xp.sum(einsum("jd,d->j", values, np.ones(values.shape[1], values.dtype)))


def trace(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return (matrix * np.eye(matrix.shape[-1], dtype=matrix.dtype)).sum(axis=(-2, -1))


def times(left: Float[Array, "*batch i k"], right: Float[Array, "*batch k j"]) -> Float[Array, "*batch i j"]:
    """A product over a few terms. Written as a sum it fuses with its neighbours, which a dot does not."""
    return cast(Array, sum(left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])))


def leading(rows: Float[Array, "*batch n m"]) -> Float[Array, "*batch n"]:
    """The leading left singular vector, by the power method."""
    gram = einsum("...id,...jd->...ij", rows, rows)
    powers = xp.sum(gram * np.eye(gram.shape[-1], dtype=gram.dtype), axis=-1)
    gram = ratio(gram, xp.max(powers, axis=-1)[..., None, None])

    def iterate(_: Index, vector: Array) -> Array:
        vector = xp.sum(gram * vector[..., None, :], axis=-1)
        return ratio(vector, xp.linalg.norm(vector, axis=-1, keepdims=True))

    start = xp.argmax(powers, axis=-1, keepdims=True) == np.arange(gram.shape[-1])
    return fori_loop(0, 6, iterate, start.astype(gram.dtype))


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
    return xp.sum(full * np.eye(k, dtype=matrix.dtype)[:, None, :, None], axis=-2)


def select(condition: Bool[Array, ""], chosen: PyTree[Array], other: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(partial(xp.where, condition), chosen, other)


def steps_along(path: Float[Array, "*batch blocks 3"]) -> Float[Array, "*batch blocks 3"]:
    """How far a path goes in each block."""
    return einsum("ab,...bi->...ai", np.gradient(np.eye(path.shape[-2], dtype=path.dtype), axis=0), path)


@cache
def _window_means(n: int, reach: int, real: np.dtype) -> Float[np.ndarray, "n n"]:
    return ((np.abs(np.arange(n)[:, None] - np.arange(n)) <= reach) / (2 * reach + 1)).astype(real)


def smoothed(values: Float[Array, "blocks *rest"], reach: int) -> Float[Array, "blocks *rest"]:
    """The mean over the blocks within `reach`, with zeros past the ends."""
    return (
        einsum("ab,b...->a...", _window_means(len(values), reach, values.dtype), values) if reach else values
    )
