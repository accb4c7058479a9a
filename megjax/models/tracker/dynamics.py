"""The prior: how dipoles end, are born and move from one step to the next.

In a step each dipole may end. Then new ones fill the first free slots, each near a birthplace drawn
uniformly. Where the number of dipoles is given, every end is followed by a birth, and that is a jump.
A dipole has a pace, which sets the variances of its random walk and of its velocity. The first pace is
stillness. The state is all the positions and then all the velocities.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import einsum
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
    walk_variances: Float[Array, " paces"]
    """mm²."""
    speed_variances: Float[Array, " paces"]
    """(mm a step)²."""
    persistence: Scalar
    """The correlation of a velocity with the one before."""
    p_paces: Float[Array, " paces"]
    p_redraw: Scalar
    """That a dipole draws its pace from `p_paces` again."""


class Transition(NamedTuple):
    """A linear Gaussian step, with an entry for each axis of each dipole."""

    kept: Bool[Array, " 3*dipoles"]
    persistence: Float[Array, " 3*dipoles"]
    variances: Float[Array, " 6*dipoles"]


class Particle(NamedTuple):
    """One hypothesis of which dipoles are on, with where they are given that."""

    on: Bool[Array, " dipoles"]
    born: Bool[Array, " dipoles"]
    """In this step."""
    pace: Int[Array, " dipoles"]
    belief: Belief
    memory: Float[Array, " dipoles"]
    """The share of what was known of a position that outlived this step's motion."""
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


def transition(
    dynamics: Dynamics,
    kept: Bool[Array, " dipoles"],
    before: Int[Array, " dipoles"],
    after: Int[Array, " dipoles"],
) -> Transition:
    """A step from the paces `before` to those `after`. A slot that is not kept is as if newly born."""
    persistence = jnp.where(kept & (before == after), dynamics.persistence, 0)
    walk = jnp.where(kept, dynamics.walk_variances[after], dynamics.birth_variance)
    jolt = (1 - persistence**2) * dynamics.speed_variances[after]
    return Transition(
        jnp.repeat(kept, 3), jnp.repeat(persistence, 3), jnp.repeat(jnp.concatenate([walk, jolt]), 3)
    )


def carry(step: Transition, states: Float[Array, "*batch 6*dipoles"]) -> Float[Array, "*batch 6*dipoles"]:
    """Where states go in a step without noise. A slot that is not kept goes to zero."""
    positions, velocities = jnp.split(states, 2, axis=-1)
    return jnp.concatenate([step.kept * (positions + velocities), step.persistence * velocities], axis=-1)


def predict(step: Transition, belief: Belief) -> Belief:
    """The belief after a step."""
    return Belief(carry(step, belief.mean), carry(step, carry(step, belief.cov).T) + jnp.diag(step.variances))


def positions_of(belief: Belief) -> Belief:
    """The marginal of the positions."""
    n = len(belief.mean) // 2
    return Belief(belief.mean[:n], belief.cov[:n, :n])


def with_positions(
    prior: Belief, positions: Belief, prior_precision: Float[Array, "3*dipoles 3*dipoles"]
) -> Belief:
    """The belief once data that depend on the positions alone have made `positions` their marginal."""
    n = len(positions.mean)
    gain = einsum("ij,jk->ik", prior.cov[n:, :n], prior_precision)
    velocities = prior.mean[n:] + einsum("ij,j->i", gain, positions.mean - prior.mean[:n])
    across = einsum("ij,jk->ik", gain, positions.cov)
    spread = prior.cov[n:, n:] + einsum("ij,kj->ik", across - prior.cov[n:, :n], gain)
    cov = jnp.block([[positions.cov, across.T], [across, 0.5 * (spread + spread.T)]])
    return Belief(jnp.concatenate([positions.mean, velocities]), cov)


def variances(positions: Belief) -> Float[Array, " dipoles"]:
    """Each dipole's variance along an average axis."""
    return jnp.mean(jnp.diagonal(positions.cov).reshape(-1, 3), axis=1)
