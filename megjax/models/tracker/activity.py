"""When each source is on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.models.tracker.algebra import (
    diagonal_blocks,
    einsum,
    invert_positive,
    nth,
    pick,
    put,
    smoothed,
    spread_out,
    times,
)
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.head import Head, look_up
from megjax.models.tracker.story import OFF, RIVAL, Beliefs, Story, column_weights

LEVELS = (1.0, 0.1, 0.01)  # of its peak power, that a source which is on may have in a block
WEAKEST_GAIN = 6.0  # over the noise: a source any weaker in a block could not be told from none
LEAKAGE = 0.05**2  # of its peak power, that misfit lends it while it is off
BY_CHANCE = 4.0  # how far noise lifts the greatest of a window's powers
SURE = 30.0  # log odds that stand for certainty


class Activity(NamedTuple):
    p_on: Float[Array, "blocks slots"]
    """Given that the source exists."""
    strength: Float[Array, "blocks slots"]
    """The squared standard score of its moment."""


def lead_over_time(
    head: Head, story: Story, paths: Float[Array, "slots blocks 3"]
) -> Float[Array, "blocks slots 3 directions"]:
    """Each slot's lead field in each block. One that is off has none, and costs nothing."""
    patterns = head.rivals[story.rivals] * (story.kinds == RIVAL)[:, None, None]

    def add(k: Array, lead: Array) -> Array:
        slot = nth(story.dipoles, k)
        return put(lead, slot, look_up(head, pick(paths, slot), story.parameters.skull)[:, 0], axis=1)

    return jax.lax.fori_loop(0, jnp.sum(story.dipoles), add, jnp.tile(patterns, (paths.shape[1], 1, 1, 1)))


def invert_by_block(story: Story, precisions: Float[Array, "blocks n n"]) -> Float[Array, "blocks n n"]:
    return invert_positive(precisions, jnp.repeat(story.kinds != OFF, 3))[0]


def _switching(beliefs: Beliefs, log_odds: Float[Array, "blocks slots"]) -> Float[Array, "blocks slots"]:
    """The posterior log odds of a chain of off and on, given each block's log likelihood ratio."""
    born, ends = (
        jnp.log(jnp.clip(p, 1e-9, 0.5)).astype(log_odds.dtype) for p in (beliefs.p_birth, beliefs.p_end)
    )
    stays_off, stays_on = jnp.log1p(-jnp.exp(born)), jnp.log1p(-jnp.exp(ends))
    into_on, into_off = jnp.stack([born, ends])[:, None], jnp.stack([ends, born])[:, None]

    def step(carried: Array, seen: Array) -> tuple[Array, Array]:
        odds = carried + seen
        return jnp.logaddexp(odds + stays_on, into_on) - jnp.logaddexp(odds + into_off, stays_off), carried

    both_ways = jnp.stack([log_odds, log_odds[::-1]], axis=1)
    _, messages = jax.lax.scan(step, jnp.zeros_like(both_ways[0]).at[0].set(born - ends), both_ways)
    return messages[:, 0] + log_odds + messages[::-1, 1]


def find_activity(
    head: Head,
    beliefs: Beliefs,
    courses: Courses,
    story: Story,
    lead: Float[Array, "blocks slots 3 directions"],
) -> Activity:
    """Fit all the moments in each column, and let each source's run through a chain of off and on."""
    parameters, flat = story.parameters, lead.reshape(len(lead), -1, lead.shape[-1])
    priors = invert_positive(parameters.spreads)[0] / jnp.max(parameters.sizes, axis=0)[:, None, None]
    weighted = column_weights(head, courses, parameters) * flat
    cov = invert_by_block(story, spread_out(priors) + einsum("bid,bkd->bik", weighted, flat))
    moments = einsum("bik,bck->bci", cov, einsum("bkd,bcd->bck", weighted, courses.columns))
    moments, own = moments.reshape(*moments.shape[:2], -1, 1, 3), diagonal_blocks(cov)
    own += (story.kinds == OFF)[:, None, None] * jnp.eye(3, dtype=own.dtype)
    scores = jnp.sum(times(moments, invert_positive(own)[0][:, None]) * moments, axis=(3, 4))
    freedom = jnp.clip(3 - jnp.sum(priors * own, axis=(2, 3)), 1, 3)[:, None]

    gains = jnp.maximum(jnp.max(0.5 * (scores + smoothed(scores, 1)) - freedom, axis=0) - BY_CHANCE, 0) + 1e-3
    peak = jnp.sum(gains, axis=0)
    floor = 1 + LEAKAGE * peak
    levels = jnp.maximum(np.array(LEVELS, own.dtype)[:, None] * peak / floor, jnp.clip(peak, 1, WEAKEST_GAIN))
    gains = (levels[:, None] * gains / peak)[:, None]
    terms = scores / floor * gains / (1 + gains) - freedom * jnp.log1p(gains) * courses.present[..., None]
    log_odds = jax.nn.logsumexp(0.5 * jnp.sum(terms, axis=2), axis=0) - float(np.log(len(LEVELS)))
    # Given that it exists, it is on at some time.
    strength = jnp.sum(scores, axis=1)
    likeliest = jnp.argmax(jnp.where(courses.present[:, :1], strength + smoothed(strength, 1), -1), axis=0)
    log_odds += SURE * (jnp.arange(len(lead))[:, None] == likeliest)
    return Activity(
        jax.nn.sigmoid(_switching(beliefs, jnp.minimum(log_odds, SURE))) * story.dipoles, strength
    )
