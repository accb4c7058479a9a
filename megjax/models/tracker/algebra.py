"""Algebra on small positive definite matrices, in plain array operations.

`jax.numpy.linalg` is avoided on purpose. On a CPU its batched routines wait for the thread pool that they run
on, so two of them at once can hang a machine with few cores for ever.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.inference.model import Index, Scalar

# A log-weight is a difference of large sums, which a GPU's default TF32 products would spoil.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

Square = Float[Array, "n n"]


def _row(matrix: Square, k: Index) -> tuple[Float[Array, " n"], Scalar]:
    """Row k and its diagonal entry."""
    row = jax.lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
    return row, jax.lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)


@jax.jit
def invert_positive(matrix: Square) -> tuple[Square, Scalar]:
    """The inverse and log-determinant, by the sweep operator. The latter is NaN if a pivot is negative."""

    def sweep(k: Index, carry: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        swept, log_det = carry
        row, pivot = _row(swept, k)
        here = jnp.arange(len(matrix)) == k
        row = jnp.where(here, -1, row) * jax.lax.rsqrt(pivot)
        return jnp.where(here[:, None] | here, 0, swept) - row[:, None] * row, log_det + jnp.log(pivot)

    swept, log_det = jax.lax.fori_loop(0, len(matrix), sweep, (matrix, jnp.zeros_like(matrix[0, 0])))
    return -swept, log_det


def colour(cov: Square, noise: Float[Array, " n"]) -> Float[Array, " n"]:
    """The Cholesky factor times `noise`. A direction that rounding has left no variance gets none."""

    def eliminate(k: Index, carry: tuple[Square, Array]) -> tuple[Square, Array]:
        rest, total = carry
        row, pivot = _row(rest, k)
        column = jnp.where((jnp.arange(len(cov)) >= k) & (pivot > 0), row * jax.lax.rsqrt(pivot), 0)
        return rest - column[:, None] * column, total + column * noise[k]

    return jax.lax.fori_loop(0, len(cov), eliminate, (cov, jnp.zeros_like(noise * cov[0])))[1]
