"""Each source's region: Laplace's, checked by particles, and widened for misfit that mimics a shift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import systematic
from megjax.inference.weights import normalise, weights_ess
from megjax.models.tracker.algebra import cholesky_small, diagonal_blocks, einsum, invert_small, times
from megjax.models.tracker.fitting import Fit
from megjax.models.tracker.head import Head, depth_at, look_up
from megjax.models.tracker.story import MOVING

N_DRAWS = 128
WIDTHS = np.array([1.1, 1.1, 1.1, 1.1, 1.1, 2.0, 2.0, 6.0])  # of the proposal's parts, over Laplace's
NEAR = 16.3  # χ²₃ of 99.9%: a particle within it belongs to the main mode
MIMICKED_SHIFT = 5.0  # mm along each axis, for a misfit of 1. It leaves no residual, so no fit can show it.


class Regions(NamedTuple):
    covs: Float[Array, "slots blocks 3 3"]
    deviates: Float[Array, "slots draws 3"]
    """Draws of each position, from its centre, in units of its region."""
    ess: Float[Array, " slots"]
    p_main_mode: Float[Array, " slots"]


def _log_likelihood(head: Head, fit: Fit, slot: Index, position: Float[Array, "3"]) -> Scalar:
    """Of one source's position, with its own moments integrated out and all else as fitted."""
    parameters = fit.story.parameters
    weights = head.present / (parameters.noise[:, None] + parameters.misfit[:, None] * head.misfit_shape)
    fields = weights * (fit.residual + einsum("ji,id->jd", fit.moments[:, slot], fit.lead[slot]))
    lead = look_up(head, position[None], parameters.skull)[0, 0]
    grams = einsum("ikd,jd->jik", lead[:, None] * lead, weights)
    priors = invert_small(parameters.spreads[slot])[0] / parameters.sizes[:, slot, None, None]
    inverses, log_dets = invert_small(priors + grams)
    matches = einsum("jd,id->ji", fields, lead)
    value = 0.5 * (jnp.sum(inverses * matches[:, None] * matches[:, :, None]) - jnp.sum(log_dets))
    return jnp.where(depth_at(head, position[None])[0] >= 0, value, -jnp.inf)


def find_regions(
    key: PRNGKeyArray,
    head: Head,
    fit: Fit,
    misfit: Scalar,
    n_particles: int,
    map_particles: Mapper = jax.vmap,
) -> Regions:
    """Where a lead field curves or a second mode lies near, the particles spread the region further."""
    story, real = fit.story, fit.cov.dtype
    n_slots, eye = len(story.kinds), jnp.eye(3, dtype=real)
    laplace = diagonal_blocks(fit.cov[:-1, :-1]) + 1e-4 * eye
    keys = jax.random.split(key, 3)
    widths = np.resize(WIDTHS, n_particles).astype(real)
    deviates = widths[:, None] * jax.random.normal(keys[0], (n_particles, 3), real)
    # The fit itself is a particle, so that one at least lies inside the head.
    deviates = deviates.at[0].set(0)
    squares = jnp.sum(deviates**2, axis=1)
    parts = widths[: len(WIDTHS)]
    log_proposal = jax.nn.logsumexp(-0.5 * squares[:, None] / parts**2 - 3 * np.log(parts), axis=1)
    slots = jnp.argsort(~story.dipoles)

    def weigh(k: Index, log_weights: Float[Array, "slots particles"]) -> Float[Array, "slots particles"]:
        slot = slots[k]
        places = story.parameters.positions[slot] + times(deviates, cholesky_small(laplace[slot]).T)
        values = map_particles(lambda place: _log_likelihood(head, fit, slot, place))(places)
        return log_weights.at[slot].set(values - log_proposal)

    start = jnp.tile(-0.5 * squares - log_proposal, (n_slots, 1))
    log_weights, _ = jax.vmap(normalise)(jax.lax.fori_loop(0, jnp.sum(story.dipoles), weigh, start))
    weights = jnp.exp(log_weights)
    widening = jnp.maximum(jnp.sum(weights * squares, axis=1) / 3, 1)[:, None, None]
    still = widening * laplace + (MIMICKED_SHIFT * misfit) ** 2 * eye

    # A source that moves goes on within its block.
    steps = jnp.gradient(story.paths.offsets, axis=1)
    motion = story.paths.covs + steps[..., None] * steps[..., None, :] / 12
    chosen = jax.vmap(lambda row: systematic(keys[1], row, N_DRAWS))(weights)
    sampled = deviates[chosen] / jnp.sqrt(widening)
    # Only a posterior that is plainly not Gaussian is better shown by so few particles than by fresh draws.
    share = (
        jnp.sqrt(1 - 1 / widening)
        * jnp.sqrt(jnp.sum(widening * laplace * eye, (1, 2)) / jnp.sum(still * eye, (1, 2)))[:, None, None]
    )
    return Regions(
        covs=still[:, None] + motion * (story.kinds == MOVING)[:, None, None, None],
        deviates=share * sampled + jnp.sqrt(1 - share**2) * jax.random.normal(keys[2], sampled.shape, real),
        ess=jax.vmap(weights_ess)(log_weights),
        p_main_mode=jnp.sum(weights * (squares < NEAR), axis=1),
    )
