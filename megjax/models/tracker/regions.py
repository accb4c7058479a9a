"""Each source's region: Laplace's, checked by particles, and widened for misfit that mimics a shift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.weights import normalise
from megjax.models.tracker.algebra import (
    cholesky_small,
    diagonal_blocks,
    einsum,
    invert_positive,
    nth,
    pick,
    put,
    steps_along,
    times,
)
from megjax.models.tracker.fitting import Fit
from megjax.models.tracker.head import Head, depth_at, look_up
from megjax.models.tracker.story import MOVING

WIDTHS = np.array([1.1, 1.1, 1.1, 1.1, 1.1, 2.0, 2.0, 6.0])  # of the proposal's parts, over Laplace's
AT_THE_EDGE = 0.5  # mm past it that a fit may lie
NEAR = 16.3  # χ²₃ of 99.9%: a particle within it belongs to the main mode
MIMICKED_SHIFT = 5.0  # mm along each axis, for a misfit of 1. It leaves no residual, so no fit can show it.


class Regions(NamedTuple):
    covs: Float[Array, "slots blocks 3 3"]
    ess: Float[Array, " slots"]
    p_main_mode: Float[Array, " slots"]


def _log_likelihoods(
    head: Head, fit: Fit, slot: Index, positions: Float[Array, "particles 3"], map_particles: Mapper
) -> Float[Array, " particles"]:
    """Of one source's position, with its own moments integrated out and all else as fitted."""
    parameters = fit.story.parameters
    weights = head.present / (parameters.noise[:, None] + parameters.misfit[:, None] * head.misfit_shape)
    fields = fit.residual + times(pick(fit.moments, slot, axis=1), pick(fit.lead, slot))
    priors = (
        invert_positive(pick(parameters.spreads, slot))[0]
        / pick(parameters.sizes, slot, axis=1)[:, None, None]
    )

    def one(position: Float[Array, "3"]) -> Scalar:
        lead = look_up(head, position[None], parameters.skull)[0, 0]
        grams = einsum("pd,jd->pj", (lead[:, None] * lead).reshape(9, -1), weights)
        inverses, log_dets = invert_positive(priors + grams.T.reshape(-1, 3, 3))
        moments = times(inverses, einsum("id,jd->ij", lead, weights * fields).T[..., None])[..., 0]
        # From the residual: in single precision, the power explained would round away what a shift changes.
        misses = jnp.sum(weights * (fields - times(moments, lead)) ** 2)
        value = -0.5 * (misses + jnp.sum(priors * moments[:, None] * moments[:, :, None]) + jnp.sum(log_dets))
        return jnp.where(depth_at(head, position[None])[0] > -AT_THE_EDGE, value, -jnp.inf)

    return map_particles(one)(positions)


def find_regions(
    key: PRNGKeyArray,
    head: Head,
    fit: Fit,
    misfit: float | Scalar,
    n_particles: int,
    map_particles: Mapper = jax.vmap,
) -> Regions:
    """Where a lead field curves or a second mode lies near, the particles spread the region further."""
    story, real = fit.story, fit.cov.dtype
    laplace = diagonal_blocks(fit.cov[:-1, :-1]) + 1e-4 * np.eye(3, dtype=real)
    widths = np.resize(WIDTHS, n_particles).astype(real)
    # The fit itself is a particle, so that one at least lies inside the head.
    deviates = (widths * (np.arange(n_particles) > 0))[:, None] * jax.random.normal(
        key, (n_particles, 3), real
    )
    squares, parts = jnp.sum(deviates**2, axis=1), widths[: len(WIDTHS)]
    log_proposal = jnp.log(jnp.sum(jnp.exp(-0.5 * squares[:, None] / parts**2) / parts**3, axis=1))

    def weigh(k: Index, summaries: Float[Array, "slots 3"]) -> Float[Array, "slots 3"]:
        slot = nth(story.dipoles, k)
        places = pick(story.parameters.positions, slot) + times(
            deviates, cholesky_small(pick(laplace, slot)).T
        )
        log_weights, _ = normalise(_log_likelihoods(head, fit, slot, places, map_particles) - log_proposal)
        weights = jnp.exp(log_weights)
        return put(
            summaries, slot, jnp.sum(weights * jnp.stack([squares / 3, weights, squares < NEAR]), axis=1)
        )

    widening, squared_weights, p_main_mode = jax.lax.fori_loop(
        0, jnp.sum(story.dipoles), weigh, jnp.ones((len(laplace), 3), real)
    ).T
    still = jnp.maximum(widening, 1)[:, None, None] * laplace + (MIMICKED_SHIFT * misfit) ** 2 * np.eye(
        3, dtype=real
    )
    # A source that moves goes on within its block.
    steps = steps_along(story.paths.offsets)
    motion = story.paths.covs + steps[..., None] * steps[..., None, :] / 12
    return Regions(
        covs=still[:, None] + motion * (story.kinds == MOVING)[:, None, None, None],
        ess=1 / squared_weights,
        p_main_mode=jnp.minimum(p_main_mode, 1),
    )
