"""The path of a source that moves.

Its moment is free in every column, and the other sources are projected out. Each block then says, to second
order, where the source is. A Gaussian process joins the blocks, at whichever pace has the most evidence. What
the motion adds to the source's field is its wake: less that, it is a still source like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import (
    audible_inverse,
    einsum,
    invert_positive,
    pick,
    put,
    smoothed,
    spread_out,
    steps_along,
    times,
    trace,
)
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.head import Head, inside, look_up
from megjax.models.tracker.story import (
    MOVING,
    OFF,
    STILL,
    Paths,
    Story,
    column_weights,
    known_sizes,
    wakes_of,
)
from megjax.models.tracker.timing import EXCURSION, Timing

MOST_ITERATIONS = 6
SETTLED = 0.5  # mm that the path still shifts, where the source is strong
SILENT = 3e-3  # of a place's power: a weaker orientation is not fitted
SHARPEST = 0.1  # mm: no block places a source better, which keeps the algebra within single precision
BY_CHANCE = 3.0  # the power that noise gives a free moment in a column, with a margin


class _Sightings(NamedTuple):
    """What each block says of the position."""

    score: Float[Array, "blocks 3"]
    information: Float[Array, "blocks 3 3"]
    moments: Float[Array, "blocks cosines 3"]
    powers: Float[Array, " blocks"]


def _sight(gram: Float[Array, "blocks 12 12+cosines"]) -> _Sightings:
    """From the inner products of the lead field and its slopes, with themselves and with the columns."""
    n = len(gram)
    inverse = audible_inverse(gram[:, :3, :3], SILENT)
    moments = times(inverse, gram[:, :3, 12:])
    explained = jnp.sum(moments * gram[:, :3, 12:], axis=1)
    # The part of a shift that the moment can mimic says nothing.
    rest = gram[:, 3:, 3:] - times(gram[:, 3:, :3], times(inverse, gram[:, :3, 3:]))
    # Noise alone gives a dipole some moment. Counting that would let silent blocks seem to place it.
    gains = jnp.maximum(0.5 * (explained + smoothed(explained, 1)) / BY_CHANCE - 1, 0)
    trusted = moments * (gains / (1 + gains))[:, None]
    score = jnp.sum(rest[:, :, 9:].reshape(n, 3, 3, -1) * trusted[:, None], axis=(2, 3))
    scatter = jnp.sum(trusted[:, :, None] * moments[:, None], axis=-1)
    information = jnp.sum(rest[:, :, :9].reshape(n, 3, 3, 3, 3) * scatter[:, None, :, None], axis=(2, 4))
    damping = 1 / (1 + SHARPEST**2 * trace(information))
    return _Sightings(
        score=damping[:, None] * score,
        information=damping[:, None, None] * information,
        moments=trusted.mT,
        powers=jnp.sum(gains, axis=1),
    )


def _join(
    timing: Timing, offsets: Float[Array, "blocks 3"], seen: _Sightings
) -> tuple[Float[Array, "blocks 3"], Float[Array, "blocks 3 3"], Scalar]:
    """The offsets' posterior mean and covariance, and the log of their prior mass over a still source's."""
    n_paces, _, n_modes = timing.modes.shape
    pairs = timing.modes[..., None] * timing.modes[..., None, :]
    precision = einsum("pbmn,bij->pminj", pairs, seen.information).reshape(n_paces, 3 * n_modes, -1)
    covs, log_dets = invert_positive(precision + jnp.eye(3 * n_modes, dtype=offsets.dtype))
    pull = seen.score + jnp.sum(seen.information * offsets[:, None], axis=-1)
    pull = einsum("pbm,bi->pmi", timing.modes, pull).reshape(n_paces, -1)
    weights = jnp.sum(covs * pull[:, None], axis=-1)
    evidence = jnp.sum(weights * pull, axis=1) - log_dets
    pace = jnp.argmax(jnp.where(jnp.isnan(evidence), -jnp.inf, evidence))
    weights, log_det = pick(weights, pace), pick(log_dets, pace)
    mean = einsum("bm,mi->bi", pick(timing.modes, pace), weights.reshape(-1, 3))
    cov = einsum("bmn,minj->bij", pick(pairs, pace), pick(covs, pace).reshape(n_modes, 3, n_modes, 3))
    _, still_log_det = invert_positive(
        jnp.eye(3, dtype=mean.dtype) + EXCURSION**2 * jnp.sum(seen.information, 0)
    )
    return mean, cov, -0.5 * (jnp.sum(weights**2) + log_det - still_log_det)


def glide(
    head: Head,
    timing: Timing,
    courses: Courses,
    story: Story,
    lead: Float[Array, "slots 3 directions"],
    slot: Index,
    start: Float[Array, "blocks 3"],
) -> Story:
    """The story with the source in `slot` on a fitted path, from a first guess."""
    parameters, real = story.parameters, start.dtype
    others = story._replace(kinds=put(story.kinds, slot, jnp.asarray(OFF)))
    root = jnp.sqrt(column_weights(head, courses, parameters))
    columns = root * (courses.columns - einsum("jbc,jd->bcd", courses.synthesis, wakes_of(others)))
    lead = root * lead.reshape(-1, len(root))
    sizes = jnp.max(known_sizes(courses, parameters), axis=0)
    priors = spread_out(invert_positive(parameters.spreads)[0] / sizes[:, None, None])
    inverse, _ = invert_positive(priors + einsum("id,kd->ik", lead, lead), jnp.repeat(others.kinds != OFF, 3))
    anchor = pick(parameters.positions, slot)

    def iterate(carry: tuple) -> tuple:
        count, _, path, posterior, _ = carry
        fields = look_up(head, path, parameters.skull, slopes=True)
        rows = jnp.concatenate([root * fields.reshape(len(path), 12, -1), columns], axis=1)
        across = einsum("bid,kd->bik", rows, lead)
        gram = einsum("bid,bjd->bij", rows[:, :12], rows)
        gram -= einsum("bik,bjk->bij", einsum("bim,mk->bik", across[:, :12], inverse), across)
        seen = _sight(gram)
        offsets, cov, log_prior = _join(timing, path - anchor, seen)
        shares = (seen.powers + 1e-6) / jnp.sum(seen.powers + 1e-6)
        further = inside(head, anchor + offsets, path)
        shift = jnp.sum(shares * jnp.linalg.norm(further - path, axis=1))
        going = (count == 0) | ((shift > SETTLED) & (count + 1 < MOST_ITERATIONS))
        return (
            count + 1,
            going,
            further,
            (cov, log_prior),
            (path, *posterior, fields, seen.moments, shares),
        )

    n_blocks, n_cosines, n_directions = columns.shape
    posterior = jnp.zeros((n_blocks, 3, 3), real), jnp.zeros((), real)
    blanks = (
        jnp.zeros(shape, real)
        for shape in [(n_blocks, 4, 3, n_directions), (n_blocks, n_cosines, 3), n_blocks]
    )
    carry = (0, True, start, posterior, (start, *posterior, *blanks))
    path, cov, log_prior, fields, moments, shares = jax.lax.while_loop(lambda c: c[1], iterate, carry)[4]

    middle = jnp.argmin(
        jnp.sum((path - einsum("b,bi->i", shares, path)) ** 2, axis=1) / (shares / jnp.max(shares) + 0.1)
    )
    centre, added = pick(path, middle), times(moments, fields[:, 0] - pick(fields, middle)[0])
    # It goes on within each block too.
    by_step = sum(steps_along(path)[:, k, None, None] * fields[:, 1 + k] for k in range(3))
    added += times(einsum("ce,bei->bci", timing.ramp, moments), jnp.asarray(by_step))
    own = (path - centre, cov, einsum("jbc,bcd->jd", courses.analysis, added), log_prior)
    # Where no block can place the source, rounding may leave the fit no solution. It then stands still.
    is_sound = jnp.isfinite(log_prior + jnp.sum(own[2]) + jnp.sum(cov))
    return story._replace(
        kinds=put(story.kinds, slot, jnp.where(is_sound, MOVING, STILL)),
        parameters=parameters._replace(
            positions=put(parameters.positions, slot, jnp.where(is_sound, centre, anchor))
        ),
        paths=Paths._make(
            put(every, slot, jnp.where(is_sound, one, 0)) for every, one in zip(story.paths, own, strict=True)
        ),
    )
