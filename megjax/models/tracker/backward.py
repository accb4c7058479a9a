"""The tracker's backward kernel, for `megjax.inference.smoothing`.

Positions are drawn afresh from each particle's Gaussian, given the later draw. So smoothed paths are not
confined to points that the filter happened to visit, which would make their regions too small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.forward.table import confine
from megjax.inference.model import Index, Scalar
from megjax.inference.smoothing import BackwardKernel
from megjax.models.tracker.dynamics import Dynamics, Particle, next_paces, predict
from megjax.models.tracker.likelihood import Head, einsum


class Draw(NamedTuple):
    """One path's state at one step. The fields mean what they do in a `Particle`."""

    on: Bool[Array, " dipoles"]
    born: Bool[Array, " dipoles"]
    pace: Int[Array, " dipoles"]
    position: Float[Array, "dipoles 3"]
    memory: Float[Array, " dipoles"]


def tracker_kernel(head: Head, dynamics: Dynamics) -> BackwardKernel:
    """How the tracker's paths are extended back in time."""

    def log_link(particle: Particle, later: Draw, t: Index) -> Scalar:
        # Births depend on the particle only through the kept dipoles, which the later draw fixes.
        kept = later.on & ~later.born
        paces = next_paces(dynamics, particle.pace, jnp.broadcast_to(dynamics.p_redraw, kept.shape))
        p_kept = particle.on * (1 - dynamics.p_end) * paces[jnp.arange(len(kept)), later.pace]
        p_events = jnp.where(kept, p_kept, jnp.where(particle.on, dynamics.p_end, 1))
        factor = jnp.linalg.cholesky(predict(dynamics, particle.belief.cov, kept, later.pace))
        offset = jnp.where(kept[:, None], later.position - particle.belief.mean, 0).ravel()
        distance = jnp.sum(solve_triangular(factor, offset, lower=True) ** 2)
        return jnp.sum(jnp.log(p_events)) - 0.5 * distance - jnp.sum(jnp.log(jnp.diagonal(factor)))

    def draw(key: PRNGKeyArray, particle: Particle, later: Draw, is_last: Array) -> Draw:
        # Draw from the belief, let it walk, and correct it by how far it misses the later draw.
        mean, cov = particle.belief
        kept = later.on & ~later.born & ~is_last
        noise = jax.random.normal(key, (2, *mean.shape), mean.dtype)
        free = mean + einsum("ij,j->i", jnp.linalg.cholesky(cov), noise[0].ravel()).reshape(mean.shape)
        walked = free + jnp.sqrt(dynamics.pace_variances[later.pace])[:, None] * noise[1]
        miss = jnp.where(kept[:, None], later.position - walked, 0).ravel()
        factor = jnp.linalg.cholesky(predict(dynamics, cov, kept, later.pace))
        position = free + einsum("ij,j->i", cov, cho_solve((factor, True), miss)).reshape(mean.shape)
        position = jax.vmap(confine, (None, 0, 0))(head.depth, position, mean)
        return Draw(particle.on, particle.born, particle.pace, position, particle.memory)

    return BackwardKernel(log_link, draw)
