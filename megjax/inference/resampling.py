"""Resampling schemes: ``(key, weights, n) -> n ancestors``, each drawn n·wᵢ times on average.

They differ only in how the points that invert the weights' distribution function are spread. Weights need
not sum to one. BlackJAX has the same four, but there a point beyond the rounded sum falls on the last
particle even when that has no weight.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

Resampler = Callable[[PRNGKeyArray, Float[Array, " particles"], int], Int[Array, " n"]]


def invert(weights: Float[Array, " particles"], points: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The particle under each point of [0, 1]. Never one with no weight."""
    # A parallel prefix sum is not monotone after rounding, so a zero weight could own a sliver.
    cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    total = cumulative[-1]
    return jnp.searchsorted(cumulative, jnp.minimum(points * total, jnp.nextafter(total, 0)), side="right")


def multinomial(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """Independent draws."""
    return invert(weights, jax.random.uniform(key, (n,), weights.dtype))


def stratified(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """One independent draw in each of n equal strata (Kitagawa 1996)."""
    return invert(weights, (jnp.arange(n) + jax.random.uniform(key, (n,), weights.dtype)) / n)


def systematic(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """n evenly spaced points with one random offset."""
    return invert(weights, (jnp.arange(n) + jax.random.uniform(key, (), weights.dtype)) / n)


def residual(key: PRNGKeyArray, weights: Float[Array, " particles"], n: int) -> Int[Array, " n"]:
    """⌊n·wᵢ⌋ copies of each particle, and independent draws for the rest (Liu and Chen 1998)."""
    expected = n * weights / jnp.sum(weights)
    copies = jnp.floor(expected)
    filled = jnp.cumsum(copies.astype(jnp.int32))
    slots = jnp.arange(n)
    remainder = expected - copies
    drawn = multinomial(key, jnp.where(jnp.any(remainder > 0), remainder, weights), n)
    return jnp.where(slots < filled[-1], jnp.searchsorted(filled, slots, side="right"), drawn)
