"""Algebra on small positive definite matrices, in plain array operations.

`jax.numpy.linalg` is avoided on purpose. On a CPU its batched routines wait for the thread pool that they run
on, so two of them at once can hang a machine with few cores for ever.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from megjax.inference.model import Index, Scalar

# A log evidence is a difference of large sums, which a GPU's default TF32 products would spoil.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

Square = Float[Array, "n n"]
Small = Float[Array, "*batch 3 3"]


def invert_positive(matrix: Square, used: Bool[Array, " n"] | None = None) -> tuple[Square, Scalar]:
    """The inverse and log-determinant, by the sweep operator. The latter is NaN if a pivot is negative.

    Rows that are not `used` cost nothing, and come out zero. Only without `used` is there a gradient.
    """
    rows = jnp.arange(len(matrix))
    order = rows if used is None else jnp.argsort(~used)

    def sweep(step: Index, carry: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        swept, log_det = carry
        k = jax.lax.dynamic_index_in_dim(order, step, keepdims=False, allow_negative_indices=False)
        row = jax.lax.dynamic_index_in_dim(swept, k, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        here = rows == k
        row = jnp.where(here, -1, row) * jax.lax.rsqrt(pivot)
        return jnp.where(here[:, None] | here, 0, swept) - row[:, None] * row, log_det + jnp.log(pivot)

    count = len(matrix) if used is None else jnp.sum(used)
    swept, log_det = jax.lax.fori_loop(0, count, sweep, (matrix, jnp.zeros_like(matrix[0, 0])))
    return -swept if used is None else jnp.where(used[:, None] & used, -swept, 0), log_det


def trace(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return jnp.sum(matrix * jnp.eye(matrix.shape[-1], dtype=matrix.dtype), axis=(-2, -1))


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


@jax.jit
def invert_small(matrix: Small) -> tuple[Small, Float[Array, "*batch"]]:
    """The inverses and log-determinants of 3 × 3 matrices."""
    lower = cholesky_small(matrix)
    a, d, f = (1 / lower[..., k, k] for k in range(3))
    b, e = -lower[..., 1, 0] * a * d, -lower[..., 2, 1] * d * f
    c = -(lower[..., 2, 0] * a + lower[..., 2, 1] * b) * f
    xy, xz, yz = b * d + c * e, c * f, e * f
    entries = [a * a + b * b + c * c, xy, xz, xy, d * d + e * e, yz, xz, yz, f * f]
    return jnp.stack(entries, axis=-1).reshape(matrix.shape), -2 * (jnp.log(a) + jnp.log(d) + jnp.log(f))


def audible_inverse(gram: Small, ridge: float) -> Small:
    """A pseudo-inverse. It barely shrinks a direction with well over `ridge` of the power."""
    level = ridge * trace(gram)[..., None, None] + 1e-12
    inverse, _ = invert_small(gram + level * jnp.eye(3, dtype=gram.dtype))
    return inverse + level * times(inverse, inverse)


def spread_out(blocks: Float[Array, "*batch k 3 3"]) -> Float[Array, "*batch 3*k 3*k"]:
    """The block-diagonal matrix."""
    k = blocks.shape[-3]
    full = blocks[..., :, :, None, :] * jnp.eye(k, dtype=blocks.dtype)[:, None, :, None]
    return full.reshape(*blocks.shape[:-3], 3 * k, 3 * k)


def diagonal_blocks(matrix: Float[Array, "*batch 3*k 3*k"]) -> Float[Array, "*batch k 3 3"]:
    k = matrix.shape[-1] // 3
    full = matrix.reshape(*matrix.shape[:-2], k, 3, k, 3)
    return jnp.sum(full * jnp.eye(k, dtype=matrix.dtype)[:, None, :, None], axis=-2)


def select(condition: Bool[Array, ""], chosen: PyTree[Array], other: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def smoothed(values: Float[Array, "blocks *rest"], reach: int) -> Float[Array, "blocks *rest"]:
    """The mean over the blocks within `reach`, with zeros past the ends."""
    padded = jnp.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1))
    return jnp.asarray(sum(padded[k : k + len(values)] for k in range(2 * reach + 1))) / (2 * reach + 1)
