"""The tracker's backward kernel, for `megjax.inference.smoothing`.

Positions are drawn afresh from each particle's Gaussian, given the later draw. So smoothed paths are not
confined to points that the filter happened to visit, which would make their regions too small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.forward.table import confine
from megjax.inference.model import Index, Scalar
from megjax.inference.smoothing import BackwardKernel
from megjax.models.tracker.algebra import colour, einsum, invert_positive
from megjax.models.tracker.dynamics import Dynamics, Particle, carry, next_paces, predict, transition
from megjax.models.tracker.likelihood import Head


class Draw(NamedTuple):
    """One path's state at one step. The fields mean what they do in a `Particle`."""

    on: Bool[Array, " dipoles"]
    born: Bool[Array, " dipoles"]
    pace: Int[Array, " dipoles"]
    position: Float[Array, "dipoles 3"]
    velocity: Float[Array, "dipoles 3"]
    memory: Float[Array, " dipoles"]


def tracker_kernel(head: Head, dynamics: Dynamics) -> BackwardKernel:
    """How the tracker's paths are extended back in time."""

    def log_link(particle: Particle, later: Draw, t: Index) -> Scalar:
        # Births depend on the particle only through the kept dipoles, which the later draw fixes.
        kept = later.on & ~later.born
        paces = next_paces(dynamics, particle.pace, jnp.broadcast_to(dynamics.p_redraw, kept.shape))
        p_kept = particle.on * (1 - dynamics.p_end) * paces[jnp.arange(len(kept)), later.pace]
        p_events = jnp.where(kept, p_kept, jnp.where(particle.on, dynamics.p_end, 1))
        predicted = predict(transition(dynamics, kept, particle.pace, later.pace), particle.belief)
        precision, log_det = invert_positive(predicted.cov)
        miss = _miss(later, kept, predicted.mean)
        return jnp.sum(jnp.log(p_events)) - 0.5 * (einsum("i,ij,j->", miss, precision, miss) + log_det)

    def draw(key: PRNGKeyArray, particle: Particle, later: Draw, is_last: Array) -> Draw:
        # Draw from the belief, let that move, and correct it by how far it misses the later draw.
        mean, cov = particle.belief
        kept = later.on & ~later.born & ~is_last
        step = transition(dynamics, kept, particle.pace, later.pace)
        noise = jax.random.normal(key, (2, len(mean)), mean.dtype)
        free = mean + colour(cov, noise[0])
        miss = _miss(later, kept, carry(step, free) + jnp.sqrt(step.variances) * noise[1])
        precision, _ = invert_positive(predict(step, particle.belief).cov)
        state = free + einsum("ij,j->i", carry(step, cov), einsum("ij,j->i", precision, miss))
        position, velocity = state.reshape(2, -1, 3)
        position = jax.vmap(confine, (None, 0, 0))(head.depth, position, mean.reshape(2, -1, 3)[0])
        return Draw(particle.on, particle.born, particle.pace, position, velocity, particle.memory)

    return BackwardKernel(log_link, draw)


def _miss(
    later: Draw, kept: Bool[Array, " dipoles"], state: Float[Array, " 6*dipoles"]
) -> Float[Array, " 6*dipoles"]:
    return jnp.where(
        kept[:, None], jnp.stack([later.position, later.velocity]) - state.reshape(2, -1, 3), 0
    ).ravel()
