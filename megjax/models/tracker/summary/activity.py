"""When each source is on: a Markov chain of off and on, by the forward–backward algorithm."""

import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import logsumexp, put, scan, sigmoid, xp
from megjax.models.tracker.algebra import invert_positive, smoothed, times
from megjax.models.tracker.model.beliefs import Beliefs

LEVELS = (1.0, 0.1, 0.01)  # of its peak power, that a source which is on may have in a block
WEAKEST_GAIN = 6.0  # over the noise: a source any weaker in a block could not be told from none
BY_CHANCE = 4.0  # how far noise lifts the greatest of a window's powers
SURE = 30.0  # log odds that stand for certainty


def next_odds(
    beliefs: Beliefs, log_odds: Float[Array, "*batch"], *, backward: Bool[Array, "*batch"] | bool = False
) -> Array:
    """Of on over off in the next block. `backward`, they are the likelihood ratio of the block before."""
    born, ends = (
        xp.log(xp.clip(p, 1e-9, 0.5)).astype(log_odds.dtype) for p in (beliefs.p_birth, beliefs.p_end)
    )
    into_on, into_off = xp.where(backward, ends, born), xp.where(backward, born, ends)
    stays_off, stays_on = xp.log1p(-xp.exp(born)), xp.log1p(-xp.exp(ends))
    return xp.logaddexp(log_odds + stays_on, into_on) - xp.logaddexp(log_odds + into_off, stays_off)


def forward_backward(
    beliefs: Beliefs, log_odds: Float[Array, "blocks sources"]
) -> Float[Array, "blocks sources"]:
    """The posterior log odds of on over off, given each block's log likelihood ratio."""
    born, ends = (
        xp.log(xp.clip(p, 1e-9, 0.5)).astype(log_odds.dtype) for p in (beliefs.p_birth, beliefs.p_end)
    )

    def step(carried: Array, seen: Array) -> tuple[Array, Array]:
        return next_odds(beliefs, carried + seen, backward=np.array([[False], [True]])), carried  # type: ignore[arg-type]

    both_ways = xp.stack([log_odds, log_odds[::-1]], axis=1)
    _, messages = scan(
        step, put(xp.zeros_like(both_ways[0]), 0, xp.full(log_odds.shape[1], born - ends)), both_ways
    )
    return messages[:, 0] + log_odds + messages[::-1, 1]


def block_odds(
    scores: Float[Array, "blocks cosines sources"],
    freedom: Float[Array, "blocks sources"],
    gains: Float[Array, "cosines sources"],
    noise: Float[Array, " cosines"],
    present: Bool[Array, "blocks cosines"],
) -> Float[Array, "blocks sources"]:
    """Each block's log likelihood ratio of on over off, from its moments' χ². `gains` are their usual excess.

    `noise` is a column's variance, over that which a steady signal meets. Slow noise has less, since it is
    shared with the neighbouring blocks. So a block's evidence counts by that share.
    """
    noise, gains = xp.clip(noise, 1e-3, 1)[:, None], gains + 1e-3
    peak = xp.sum(gains, axis=0)
    levels = xp.maximum(np.array(LEVELS, gains.dtype)[:, None] * peak, xp.clip(peak, 1, WEAKEST_GAIN))
    gains = (levels[:, None] * gains / peak)[:, None]
    terms = scores / noise * gains / (1 + gains) - freedom[:, None] * xp.log1p(gains) * present[..., None]
    return logsumexp(0.5 * xp.sum(noise * terms, axis=2), axis=0) - float(np.log(len(LEVELS)))


def find_activity(
    beliefs: Beliefs,
    moments: Float[Array, "blocks cosines sources 3"],
    covs: Float[Array, "blocks sources 3 3"],
    priors: Float[Array, "sources 3 3"],
    noise: Float[Array, " cosines"],
    present: Bool[Array, "blocks cosines"],
) -> Float[Array, "blocks sources"]:
    """The probability that each source is on, given that it exists. `priors` are the moments' precisions."""
    moments = moments[..., None, :]
    scores = xp.sum(times(moments, invert_positive(covs)[0][:, None]) * moments, axis=(3, 4))
    freedom, heard = (
        xp.clip(3 - xp.sum(priors * covs, axis=(2, 3)), 1, 3),
        scores / xp.clip(noise, 1e-3, 1)[:, None],
    )
    gains = xp.maximum(xp.max(0.5 * (heard + smoothed(heard, 1)) - freedom[:, None], axis=0) - BY_CHANCE, 0)
    log_odds = block_odds(scores, freedom, gains, noise, present)
    # Given that it exists, it is on at some time.
    strength = xp.sum(scores, axis=1)
    likeliest = xp.argmax(xp.where(present[:, :1], strength + smoothed(strength, 1), -1), axis=0)
    log_odds += SURE * (xp.arange(len(covs))[:, None] == likeliest)
    return sigmoid(forward_backward(beliefs, xp.minimum(log_odds, SURE)))
