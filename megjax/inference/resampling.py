"""Resampling schemes: ``(key, weights, n) -> n ancestors``, each drawn n·wᵢ times on average.

They differ only in how the points that invert the weights' distribution function are spread. Weights need
not sum to one. BlackJAX has the same four, but there a point beyond the rounded sum falls on the last
particle even when that has no weight.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.arrays import cummax, searchsorted, xp

FEW = 32  # points, that are compared with every particle. A search is a serial loop.

Resampler = Callable[[PRNGKeyArray, Float[Array, " particles"], int], Int[Array, " n"]]


def _cumulate(weights: Float[Array, " particles"]) -> Float[Array, " particles"]:
    # A parallel prefix sum is not monotone after rounding, so a zero weight could own a sliver.
    return cummax(xp.where(weights > 0, xp.cumsum(weights), 0))


def _repeat_until(ends: Int[Array, " particles"], n: int) -> Int[Array, " n"]:
    """Particle i in the slots from ends[i − 1] up to ends[i], in linear time."""
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def invert(weights: Float[Array, " particles"], points: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The particle under each point of [0, 1]. Never one with no weight."""
    cumulative = _cumulate(weights)
    total = cumulative[-1]
    points = xp.minimum(points * total, xp.nextafter(total, 0))
    return searchsorted(cumulative, points, "right", method="scan" if points.size > FEW else "compare_all")


def multinomial(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """Independent draws.

    Parameters
    ----------
    key
        A JAX key.
    weights
        Of shape (particles,). They are not negative, and need not sum to 1.
    n
        How many ancestors to draw.

    Returns
    -------
    Array
        Indices of particles, of shape (n,).
    """
    return invert(weights, jax.random.uniform(key, (n,), weights.dtype))


def stratified(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """One independent draw in each of n equal strata (Kitagawa 1996).

    Parameters
    ----------
    key
        A JAX key.
    weights
        Of shape (particles,). They are not negative, and need not sum to 1.
    n
        How many ancestors to draw.

    Returns
    -------
    Array
        Indices of particles, of shape (n,).
    """
    return invert(weights, (jnp.arange(n) + jax.random.uniform(key, (n,), weights.dtype)) / n)


def systematic(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """n evenly spaced points with one random offset. It counts them, and needs no search.

    Parameters
    ----------
    key
        A JAX key.
    weights
        Of shape (particles,). They are not negative, and need not sum to 1.
    n
        How many ancestors to draw.

    Returns
    -------
    Array
        Indices of particles, of shape (n,).
    """
    cumulative = _cumulate(weights)
    below = jnp.ceil(cumulative / cumulative[-1] * n - jax.random.uniform(key, (), weights.dtype))
    return _repeat_until(jnp.where(cumulative < cumulative[-1], below.astype(jnp.int32), n), n)


def residual(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """⌊n·wᵢ⌋ copies of each particle, and independent draws for the rest (Liu and Chen 1998).

    Parameters
    ----------
    key
        A JAX key.
    weights
        Of shape (particles,). They are not negative, and need not sum to 1.
    n
        How many ancestors to draw.

    Returns
    -------
    Array
        Indices of particles, of shape (n,).
    """
    expected = n * weights / jnp.sum(weights)
    copies = jnp.floor(expected)
    filled = jnp.cumsum(copies.astype(jnp.int32))
    remainder = expected - copies
    drawn = multinomial(key, jnp.where(jnp.any(remainder > 0), remainder, weights), n)
    return jnp.where(jnp.arange(n) < filled[-1], _repeat_until(filled, n), drawn)
