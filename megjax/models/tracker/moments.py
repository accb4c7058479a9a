"""Each source's moment at every sample, and its part in the signal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from megjax.models.tracker.activity import invert_by_block
from megjax.models.tracker.algebra import (
    diagonal_blocks,
    einsum,
    invert_positive,
    ratio,
    spread_out,
    times,
    trace,
)
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.fitting import Fit
from megjax.models.tracker.head import Head
from megjax.models.tracker.story import RIVAL, Beliefs

PLAINLY_LEFT = 60.0  # the power of misfit in a course, and of its signal, that noise alone hardly gives
AUDIBLE = 0.02  # of a place's power, about as in MNE: a weaker orientation is silent
N_SHARPENINGS = 6
BREADTH = 25.0  # a moment's prior variance over the greatest seen: it restrains only near-silent mixtures


class Moments(NamedTuple):
    """In the head's `unit`."""

    mean: Float[Array, "blocks samples slots 3"]
    cov: Float[Array, "blocks slots 3 3"]
    """From the noise."""
    silent: Float[Array, "blocks slots 3 3"]
    """Projects on the orientations that the sensors do not see."""
    explained: Float[Array, "blocks samples directions"]
    powers: Float[Array, "blocks slots"]
    """Of each one's field, above the noise."""
    unexplained: Float[Array, " blocks"]

    @property
    def squares(self) -> Float[Array, "blocks slots"]:
        """Each moment's mean square in each block."""
        squares = jnp.sum(self.mean**2, axis=3)
        return jnp.sum(squares, axis=1) / jnp.maximum(jnp.sum(squares > 0, axis=1), 1)


def _audible(gram: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    """The projector on the orientations that the sensors see."""
    level = AUDIBLE * trace(gram)[..., None, None] + 1e-12
    share = times(gram, invert_positive(gram + level * jnp.eye(3, dtype=gram.dtype))[0])

    def sharpen(_: Array, share: Array) -> Array:
        square = times(share, share)
        return 3 * square - 2 * times(square, share)

    return jax.lax.fori_loop(0, N_SHARPENINGS, sharpen, share)


def _shares(
    courses: Courses, fit: Fit, profiles: Float[Array, "blocks slots"]
) -> tuple[Float[Array, "blocks slots"], Float[Array, " blocks"]]:
    """Each source's power and what none explains. Both are measured in the courses, whose noise is white."""
    totals = jnp.sum(einsum("jki,kid->jkd", fit.moments, fit.lead) ** 2, axis=(0, 2))
    left = jnp.minimum(fit.seen, courses.powers)
    when = jnp.sum(courses.analysis * courses.synthesis, axis=2).clip(0)
    when = ratio(when, jnp.sum(when, axis=1, keepdims=True))
    unexplained = einsum("j,jb->b", jnp.where(left > PLAINLY_LEFT, left, 0), when)
    return totals * ratio(profiles, jnp.sum(profiles, axis=0)), unexplained


def fit_moments(
    head: Head,
    beliefs: Beliefs,
    courses: Courses,
    fit: Fit,
    lead: Float[Array, "blocks slots 3 directions"],
    blocks: Float[Array, "blocks samples directions"],
    sample_variance: Float[Array, ""],
    on: Bool[Array, "blocks slots"],
    shown: Bool[Array, "blocks slots"],
) -> Moments:
    """Least squares of the rivals and all that are `on`. Only those `shown` count as explaining the data."""
    (n_blocks, n_slots), story = on.shape, fit.story
    flat = lead.reshape(n_blocks, 3 * n_slots, -1)
    gram = einsum("bid,bkd->bik", flat, flat)
    own = diagonal_blocks(gram)
    audible = _audible(own)
    kept = spread_out(audible * (on | (story.kinds == RIVAL))[..., None, None])
    variance = BREADTH * jnp.maximum(jnp.max(story.parameters.sizes, axis=0), 1) * sample_variance
    variance = jnp.where(story.dipoles & (beliefs.moment > 0), (beliefs.moment / head.unit) ** 2, variance)
    ridge = jnp.repeat(jnp.maximum(sample_variance / variance, 1e-5 * trace(own)), 3, axis=1)
    inverse = invert_by_block(
        story,
        einsum("bij,bjk,bkl->bil", kept, gram, kept)
        + ridge[..., None] * jnp.eye(3 * n_slots, dtype=gram.dtype),
    )
    inverse = einsum("bij,bjk,bkl->bil", kept, inverse, kept)

    n_samples = blocks.shape[1]
    data = jnp.concatenate([jnp.nan_to_num(blocks), courses.columns], axis=1)
    mean = einsum("bik,bsk->bsi", inverse, einsum("bkd,bsd->bsk", flat, data))
    explained = einsum("bsi,bid->bsd", mean[:, :n_samples] * jnp.repeat(shown, 3, axis=1)[:, None], flat)
    mean = mean.reshape(n_blocks, -1, n_slots, 3)
    of_columns = mean[:, n_samples:].swapaxes(1, 2)
    cov = diagonal_blocks(inverse)
    powers = jnp.sum(times(of_columns, own) * of_columns, axis=3) - jnp.sum(own * cov, axis=(2, 3))[..., None]
    powers, left = _shares(courses, fit, (jnp.sum(jnp.maximum(powers, 0), axis=2) + 1e-6) * on)
    return Moments(
        mean=mean[:, :n_samples],
        cov=sample_variance * cov,
        silent=jnp.eye(3, dtype=gram.dtype) - audible,
        explained=explained,
        powers=powers * shown,
        unexplained=left + jnp.sum(powers * ~shown, axis=1),
    )
