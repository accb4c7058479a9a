"""Each source on its own, given the others: its path if it moves, and the odds that it does.

Its moment is free in every column. Each block then says, to second order, where the source is. A Gaussian
process joins the blocks, at whichever pace has the most evidence. That path is judged in the temporal basis,
where misfit does not average away. One that stays in the source's own region is no motion.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import einsum, pick, while_loop, xp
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
from megjax.models.tracker.model.head import inside, look_up
from megjax.models.tracker.model.parameters import Model, own_misfit
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import EXCURSION, Timing
from megjax.models.tracker.summary.sources import Sources, leaves_region, region

SETTLED = 0.5  # mm that the path still shifts, where the source is strong
SILENT = 3e-3  # of a place's power: a weaker orientation is not fitted
SHARPEST = 0.1  # mm: no block places a source better, which keeps the algebra within single precision
LOUD = 0.1  # of a source's greatest power: in such blocks its path must leave its region
BY_CHANCE = 3.0  # the power that noise gives a free moment in a column, with a margin


class Path(NamedTuple):
    places: Float[Array, "blocks 3"]
    cov: Float[Array, "blocks 3 3"]
    """Beyond that of the source's own position."""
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


def fit_path(
    model: Model,
    timing: Timing,
    basis: TemporalBasis,
    sources: Sources,
    beside: Bool[Array, " sources"],
    nuisances: Float[Array, "n directions"],
    index: Index,
    n_iterations: int | Index,
) -> Path:
    """Of the source with this `index`. Most of its draws have the sources `beside` it. It may hold NaN."""
    head, position, course = model.head, sources.position[index], sources.course[index]
    (n_blocks, n_cosines, n_directions), real = basis.columns.shape, position.dtype
    others = xp.vstack([einsum("sj,sjd->sd", beside[:, None] * sources.course, sources.field), nuisances])
    usual = xp.sum(sources.variances * basis.used[:, None], axis=0) / xp.maximum(xp.sum(basis.used), 1)
    beyond = _beyond(others, head.present / xp.maximum(usual, 1))
    # A dipole that few draws have may be there to mimic this one's motion, so its field is left in.
    of_others = einsum("s,sjd->jd", beside.astype(real), sources.field)
    columns = _project(beyond, basis.columns - einsum("jbc,jd->bcd", basis.synthesis, of_others))

    def iterate(carry: tuple) -> tuple:
        count, _, (path, *_) = carry
        fields = look_up(head, path, sources.skull, slopes=True)
        rows = _project(beyond, fields.reshape(n_blocks, 12, -1))
        seen = _sight(einsum("bid,bjd->bij", rows, xp.concatenate([rows, columns], axis=1)))
        offsets, cov, log_prior = _join(timing, path - position, seen)
        shares = (seen.powers + 1e-6) / xp.sum(seen.powers + 1e-6)
        further = inside(head, position + offsets, path)
        shift = xp.sum(shares * xp.linalg.norm(further - path, axis=1))
        going = (shift > SETTLED) & (count + 2 < n_iterations)
        return count + 1, going, (further, further - path, cov, log_prior, fields, seen.moments, seen.powers)

    shapes = (
        (n_blocks, 3),
        (n_blocks, 3, 3),
        (),
        (n_blocks, 4, 3, n_directions),
        (n_blocks, n_cosines, 3),
        n_blocks,
    )
    start = xp.tile(position, (n_blocks, 1)), *(xp.zeros(shape, real) for shape in shapes)
    path, last, cov, log_prior, fields, moments, powers = while_loop(
        lambda c: c[1], iterate, (0, True, start)
    )[2]

    # It goes on within each block too.
    lead, steps = look_up(head, position[None], sources.skull)[0, 0], steps_along(path)
    by_step, by_last = (xp.sum(way[..., None, None] * fields[:, 1:], axis=1) for way in (steps, last))
    added = times(moments, fields[:, 0] + by_last - lead)
    added += times(einsum("ce,bei->bci", timing.ramp, moments), by_step)
    # Along the main time course an extent looks the same, and a moment that turns is no motion.
    rest = (basis.fields - sources.others[index]) * basis.used[:, None]
    either = xp.stack([rest, rest - einsum("jbc,bcd->jd", basis.analysis, added)])
    either -= course[:, None] * einsum("j,hjd->hd", course, either)[:, None]
    own = _beyond(xp.concatenate([others, lead]), beyond[0] ** 2)
    # The parts of a still patch need not keep time, so its own misfit may follow any time course.
    untimely = own_misfit(head, model.beliefs, xp.sum(sources.field[index] ** 2)) * head.misfit_shape
    misses = xp.sum(
        _project(own, either) ** 2 * xp.maximum(usual, 1) / (sources.variances + untimely), (1, 2)
    )
    # A dipole that is tied to its twin stays with it, so only the other draws allow a path.
    log_odds = 0.5 * (misses[0] - misses[1]) + log_prior + xp.log(1.001 - sources.paired[index].clip(max=1))
    is_loud, own_region = powers > LOUD * xp.max(powers), region(model.beliefs, sources)[index]
    log_odds = xp.where(
        leaves_region(path[None], is_loud[None], own_region[None])[0], log_odds, xp.minimum(log_odds, 0)
    )
    return Path(path, cov + steps[..., None] * steps[..., None, :] / 12, log_odds.astype(real))
