"""Each source on its own, given the others: its best place, its path if it moves, and the odds that it does.

Its moment is free in every column. Each block then says, to second order, where the source is. A Gaussian
process joins the blocks, at whichever pace has the most evidence. That path is judged in the temporal basis,
where misfit does not average away.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import cond, einsum, pick, vmap, while_loop, xp
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import (
    audible_inverse,
    invert_positive,
    ratio,
    smoothed,
    steps_along,
    times,
    trace,
)
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import TABLE_ERROR, own_misfit
from megjax.models.tracker.model.head import Head, inside, look_up
from megjax.models.tracker.model.prior import ASYMMETRY
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import EXCURSION, Timing
from megjax.models.tracker.summary.sources import Sources

SETTLED = 0.5  # mm that the path still shifts, where the source is strong
SILENT = 3e-3  # of a place's power: a weaker orientation is not fitted
SHARPEST = 0.1  # mm: no block places a source better, which keeps the algebra within single precision
BY_CHANCE = 3.0  # the power that noise gives a free moment in a column, with a margin
NARROWEST = 0.25  # a Gaussian step is no guide to a posterior under half as wide as the draws
VAGUEST = 15.0  # mm: a lead field is not linear any further


class Placed(NamedTuple):
    """One source."""

    position: Float[Array, "3"]
    laplace: Float[Array, "3 3"]
    """The covariance of that position, by the curvature there."""
    narrowing: Scalar
    """The share of the draws' variance that is left once the misfit is taken to be what is seen."""
    gain: Scalar
    """The log-likelihood that it adds to the others."""
    path: Float[Array, "blocks 3"]
    path_cov: Float[Array, "blocks 3 3"]
    log_odds_moving: Scalar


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
    explained = xp.sum(moments * gram[:, :3, 12:], axis=1)
    # The part of a shift that the moment can mimic says nothing.
    rest = gram[:, 3:, 3:] - times(gram[:, 3:, :3], times(inverse, gram[:, :3, 3:]))
    # Noise alone gives a dipole some moment. Counting that would let silent blocks seem to place it.
    nearby = 0.5 * (explained + smoothed(explained, 1)) if n > 1 else explained
    gains = xp.maximum(nearby / BY_CHANCE - 1, 0)
    trusted = moments * (gains / (1 + gains))[:, None]
    score = xp.sum(rest[:, :, 9:].reshape(n, 3, 3, -1) * trusted[:, None], axis=(2, 3))
    scatter = xp.sum(trusted[:, :, None] * moments[:, None], axis=-1)
    information = xp.sum(rest[:, :, :9].reshape(n, 3, 3, 3, 3) * scatter[:, None, :, None], axis=(2, 4))
    damping = 1 / (1 + SHARPEST**2 * trace(information))
    return _Sightings(
        score=damping[:, None] * score,
        information=damping[:, None, None] * information,
        moments=trusted.mT,
        powers=xp.sum(gains, axis=1),
    )


def _join(
    timing: Timing, offsets: Float[Array, "blocks 3"], seen: _Sightings
) -> tuple[Float[Array, "blocks 3"], Float[Array, "blocks 3 3"], Scalar]:
    """The offsets' posterior mean and covariance, and the log of their prior mass over a still source's."""
    n_paces, _, n_modes = timing.modes.shape
    pairs = timing.modes[..., None] * timing.modes[..., None, :]
    precision = einsum("pbmn,bij->pminj", pairs, seen.information).reshape(n_paces, 3 * n_modes, -1)
    covs, log_dets = invert_positive(precision + xp.eye(3 * n_modes, dtype=offsets.dtype))
    pull = seen.score + xp.sum(seen.information * offsets[:, None], axis=-1)
    pull = einsum("pbm,bi->pmi", timing.modes, pull).reshape(n_paces, -1)
    weights = xp.sum(covs * pull[:, None], axis=-1)
    evidence = xp.sum(weights * pull, axis=1) - log_dets
    pace = xp.argmax(xp.where(xp.isnan(evidence), -xp.inf, evidence))
    weights, log_det = pick(weights, pace), pick(log_dets, pace)
    mean = einsum("bm,mi->bi", pick(timing.modes, pace), weights.reshape(-1, 3))
    cov = einsum("bmn,minj->bij", pick(pairs, pace), pick(covs, pace).reshape(n_modes, 3, n_modes, 3))
    _, still_log_det = invert_positive(
        xp.eye(3, dtype=mean.dtype) + EXCURSION**2 * xp.sum(seen.information, 0)
    )
    return mean, cov, -0.5 * (xp.sum(weights**2) + log_det - still_log_det)


def _beyond(
    patterns: Float[Array, "n directions"], weights: Float[Array, " directions"]
) -> tuple[Float[Array, " directions"], Float[Array, "n directions"], Float[Array, "n directions"]]:
    """For `_project`: the weights' root, and the patterns with their duals. A pattern of zeros is ignored."""
    root = xp.sqrt(weights)
    unit = ratio(root * patterns, xp.linalg.norm(root * patterns, axis=1, keepdims=True))
    gram = einsum("id,kd->ik", unit, unit) + SILENT * np.eye(len(unit), dtype=unit.dtype)
    inverse, _ = invert_positive(gram, xp.any(patterns != 0, axis=1))
    return root, unit, einsum("ik,kd->id", inverse, unit)


def _project(beyond: tuple[Array, Array, Array], fields: Float[Array, "*batch directions"]) -> Array:
    """The fields, whitened, less all that the patterns can mimic."""
    root, unit, duals = beyond
    return root * fields - einsum("...i,id->...d", einsum("...d,id->...i", root * fields, duals), unit)


def _look(
    head: Head, beyond: tuple[Array, Array, Array], skull: Scalar, path: Float[Array, "n 3"], columns: Array
) -> tuple[Float[Array, "n 4 3 directions"], _Sightings]:
    fields = look_up(head, path, skull, slopes=True)
    rows = _project(beyond, fields.reshape(len(path), 12, -1))
    return fields, _sight(einsum("bid,bjd->bij", rows, xp.concatenate([rows, columns], axis=1)))


def place_source(
    head: Head,
    timing: Timing,
    basis: TemporalBasis,
    sources: Sources,
    beside: Bool[Array, " sources"],
    nuisances: Float[Array, "n directions"],
    index: Index,
    beliefs: Beliefs,
    n_iterations: int | Index,
    has_mean: Bool[Array, ""],
) -> Placed:
    """Of the source with this `index`. Most of its draws have the sources `beside` it.

    Without `has_mean`, the draws are too few to give a mean, and only start a fit.
    """
    anchor, cov, course = sources.position[index], sources.cov[index], sources.course[index]
    real, eye, skull = anchor.dtype, np.eye(3, dtype=anchor.dtype), sources.skull
    others = xp.concatenate(
        [einsum("sj,sjd->sd", beside[:, None] * sources.course, sources.field), nuisances]
    )
    rest = (basis.fields - sources.others[index]) * basis.used[:, None]
    main = einsum("j,jd->d", course, rest)
    left = main - einsum("j,jd->d", course, sources.field[index])
    # The misfit that is allowed for decides what is there. That which is seen places it best.
    seen = xp.maximum(xp.sum(left**2) - xp.sum(head.present), 0) + TABLE_ERROR**2 * xp.sum(main**2)
    allowed = einsum("j,jd->d", course**2, sources.variances)
    allowed = xp.maximum(allowed, 1)
    both = vmap(partial(_beyond, others))(
        head.present / xp.stack([xp.minimum(1 + seen * head.misfit_shape, allowed), allowed])
    )
    sights = vmap(
        lambda beyond: _look(head, beyond, skull, anchor[None], _project(beyond, main)[None, None])[1]
    )(both)
    laplace = invert_positive(sights.information[1, 0] + eye / VAGUEST**2)[0]
    # The draws are reweighted by the ratio of those two likelihoods, which keeps the pull of the priors.
    (sharp, broad), tie = sights.information[:, 0], sources.paired[index] / ASYMMETRY**2 * eye
    of_priors = xp.where(has_mean, invert_positive(0.5 * (cov + laplace))[0] - broad, eye / VAGUEST**2)
    score = sights.score[0, 0] - has_mean * sights.score[1, 0]
    step = xp.sum(invert_positive(sharp + tie + of_priors)[0] * score, axis=1)
    position = inside(head, (anchor + step)[None], anchor[None])[0]

    narrow, wide = trace(invert_positive(sharp + eye / VAGUEST**2)[0]), trace(laplace)
    removed = (1 - sources.paired[index]) * (wide - narrow) / xp.maximum(trace(cov), wide)

    n_blocks, n_cosines, n_directions = basis.columns.shape
    still = Placed(
        position=position,
        laplace=laplace,
        narrowing=xp.clip(1 - removed, NARROWEST, 1),
        gain=0.5 * BY_CHANCE * sights.powers[1, 0],
        path=xp.tile(position, (n_blocks, 1)),
        path_cov=xp.zeros((n_blocks, 3, 3), real),
        log_odds_moving=xp.zeros((), real),
    )

    def moving() -> Placed:
        usual = xp.sum(sources.variances * basis.used[:, None], axis=0) / xp.maximum(xp.sum(basis.used), 1)
        beyond = _beyond(others, head.present / xp.maximum(usual, 1))
        # A dipole that few draws have may be there to mimic this one's motion, so its field is left in.
        of_others = einsum("s,sjd->jd", beside.astype(real), sources.field)
        columns = _project(beyond, basis.columns - einsum("jbc,jd->bcd", basis.synthesis, of_others))

        def iterate(carry: tuple) -> tuple:
            count, _, (path, *_) = carry
            fields, seen = _look(head, beyond, skull, path, columns)
            offsets, cov, log_prior = _join(timing, path - position, seen)
            shares = (seen.powers + 1e-6) / xp.sum(seen.powers + 1e-6)
            further = inside(head, position + offsets, path)
            shift = xp.sum(shares * xp.linalg.norm(further - path, axis=1))
            going = (shift > SETTLED) & (count + 2 < n_iterations)
            return count + 1, going, (further, further - path, cov, log_prior, fields, seen.moments)

        blanks = xp.zeros((n_blocks, 4, 3, n_directions), real), xp.zeros((n_blocks, n_cosines, 3), real)
        carry = 0, True, (still.path, still.path, still.path_cov, xp.zeros((), real), *blanks)
        carry = while_loop(lambda c: c[1], iterate, carry)
        path, last, path_cov, log_prior, fields, moments = carry[2]

        lead = look_up(head, position[None], skull)[0, 0]
        # It goes on within each block too.
        steps = steps_along(path)
        by_step, by_last = (
            xp.asarray(sum(way[:, k, None, None] * fields[:, 1 + k] for k in range(3)))
            for way in (steps, last)
        )
        added = times(moments, fields[:, 0] + by_last - lead)
        added += times(einsum("ce,bei->bci", timing.ramp, moments), by_step)
        # Along the main time course an extent looks the same, and a moment that turns is no motion.
        either = xp.stack([rest, rest - einsum("jbc,bcd->jd", basis.analysis, added)])
        either -= course[:, None] * einsum("j,hjd->hd", course, either)[:, None]
        own = _beyond(xp.concatenate([others, lead]), beyond[0] ** 2)
        # The parts of a still patch need not keep time, so its own misfit may follow any time course.
        untimely = own_misfit(head, beliefs, xp.sum(sources.field[index] ** 2)) * head.misfit_shape
        weights = xp.maximum(usual, 1) / (sources.variances + untimely)
        misses = xp.sum(_project(own, either) ** 2 * weights, axis=(1, 2))
        # A dipole that is tied to its twin stays with it, so only the other draws allow a path.
        log_odds = (
            0.5 * (misses[0] - misses[1]) + log_prior + xp.log(1.001 - sources.paired[index].clip(max=1))
        )
        path_cov += steps[..., None] * steps[..., None, :] / 12
        found = still._replace(path=path, path_cov=path_cov, log_odds_moving=log_odds)
        # Where no block can place the source, rounding may leave the fit no solution. It then stands still.
        is_sound = xp.isfinite(log_odds + xp.sum(path_cov))
        return jax.tree.map(lambda one, other: xp.where(is_sound, one, other), found, still)

    return cond(xp.asarray(beliefs.may_move) | beliefs.must_move, moving, lambda: still)
