"""The prior: how dipoles end, are born and move from one step to the next.

In a step each dipole may end. Then new ones fill the first free slots, each near a birthplace drawn
uniformly. Where the number of dipoles is given, every end is followed by a birth, and that is a jump.
A dipole has a pace: the variance of its random walk. The first pace is stillness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.likelihood import Belief


class Dynamics(NamedTuple):
    """Probabilities and variances for one step."""

    most: Index
    """How many dipoles may be on, at most the number of slots."""
    p_end: Scalar
    p_birth: Scalar
    """Of one more birth in a step, however many there have been. 1 gives a fixed number of dipoles."""
    p_first_birth: Scalar
    """The same for the first step."""
    birth_variance: Scalar
    """mm², about the birthplace."""
    pace_variances: Float[Array, " paces"]
    """mm²."""
    p_paces: Float[Array, " paces"]
    p_redraw: Scalar
    """That a dipole draws its pace from `p_paces` again."""


class Particle(NamedTuple):
    """One hypothesis of which dipoles are on, with where they are given that."""

    on: Bool[Array, " dipoles"]
    born: Bool[Array, " dipoles"]
    """In this step."""
    pace: Int[Array, " dipoles"]
    belief: Belief
    memory: Float[Array, " dipoles"]
    """The share of what was known of a position that outlived this step's random walk."""
    promise: Scalar
    """The log-likelihood of the data ahead, were nothing to change."""


def birth_counts(dynamics: Dynamics, kept: Bool[Array, " dipoles"], t: Index) -> Float[Array, " dipoles+1"]:
    """The probability of 0, 1, 2, … births: geometric, and cut off where the slots run out."""
    p = jnp.where(t == 0, dynamics.p_first_birth, dynamics.p_birth)
    counts = jnp.arange(len(kept) + 1)
    room = dynamics.most - jnp.sum(kept)
    return jnp.where(counts < room, 1 - p, counts == room) * p**counts


def next_paces(
    dynamics: Dynamics, pace: Int[Array, " dipoles"], p_redraw: Float[Array, " dipoles"]
) -> Float[Array, "dipoles paces"]:
    """The distribution of each dipole's next pace."""
    same = pace[:, None] == jnp.arange(len(dynamics.p_paces))
    return (1 - p_redraw[:, None]) * same + p_redraw[:, None] * dynamics.p_paces


def predict(
    dynamics: Dynamics,
    cov: Float[Array, "3*dipoles 3*dipoles"],
    kept: Bool[Array, " dipoles"],
    pace: Int[Array, " dipoles"],
) -> Float[Array, "3*dipoles 3*dipoles"]:
    """The covariance after the kept dipoles have walked. Every other slot is as if newly born."""
    added = jnp.where(kept, dynamics.pace_variances[pace], dynamics.birth_variance)
    mask = jnp.repeat(kept, 3)
    return jnp.where(mask[:, None] & mask, cov, 0) + jnp.diag(jnp.repeat(added, 3))


def variances(cov: Float[Array, "3*dipoles 3*dipoles"]) -> Float[Array, " dipoles"]:
    """Each dipole's variance along an average axis."""
    return jnp.mean(jnp.diagonal(cov).reshape(-1, 3), axis=1)
