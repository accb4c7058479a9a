"""Each of a window's sources over time: where it is, when it is on, and its moment at every sample."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import cond, einsum, fori_loop, put, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import invert_positive, nth, ratio, select, times, trace
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import Head, look_up, mirrored
from megjax.models.tracker.model.parameters import TABLE_ERROR, Model, own_misfit
from megjax.models.tracker.model.prior import FIRST_NAMED, SINGLE, Places, is_allowed
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import Timing
from megjax.models.tracker.summary.activity import find_activity
from megjax.models.tracker.summary.moments import audible, solve_moments
from megjax.models.tracker.summary.motion import Path, fit_path
from megjax.models.tracker.summary.sources import Sources
from megjax.models.verdict import PROBABLY_MOVING

TURNING = 0.03  # the share of a source's power that its moment may have across its orientation
BREADTH = 25.0  # a moment's prior variance over the greatest seen: it restrains only near-silent mixtures


class Timeline(NamedTuple):
    """Statistics are given that the source is there. Moments are in the head's `unit`."""

    paths: Path
    """With a leading axis of sources. A still one's stays at its position."""
    p_on: Float[Array, "blocks sources"]
    alone: Float[Array, "blocks sources"]
    """The power that each would explain, were it the only dipole."""
    lead: Float[Array, "blocks slots 3 directions"]
    """Of the sources, in the orientations that the sensors see, and then of the nuisance components."""
    silent: Float[Array, "blocks sources 3 3"]
    """Projects on the other orientations."""
    moment: Float[Array, "sources 3"]
    """Along each one's main time course."""
    relative_cov: Float[Array, "sources 3 3"]
    """Of that between the draws, over its square."""


def _with_nuisances(sources: Sources, flags: Bool[Array, "*batch sources"]) -> Bool[Array, "*batch slots"]:
    return xp.concatenate(
        [flags, xp.broadcast_to(sources.nuisances >= 0, (*flags.shape[:-1], len(sources.nuisances)))], -1
    )


def makes_the_fit(beliefs: Beliefs, sources: Sources) -> Bool[Array, " sources"]:
    """The likely ones do, or all where their number is given."""
    return (sources.probability >= 0.5) | (beliefs.fewest > 0)


def _company(
    sources: Sources, usual: Bool[Array, " sources"]
) -> tuple[Bool[Array, " slots"], Bool[Array, "slots slots"]]:
    """The `usual` sources with the nuisances, and for each source those that most of its draws have."""
    beside = _with_nuisances(sources, usual & (sources.together > 0.5) & ~np.eye(len(usual), dtype=bool))
    return _with_nuisances(sources, usual), xp.pad(beside, ((0, len(sources.nuisances)), (0, 0)))


def in_region(head: Head, places: Places, label: Index, points: Float[Array, "n 3"]) -> Bool[Array, " n"]:
    """Whether these lie where the source with this label may."""
    kind = xp.where(label > 0, FIRST_NAMED + (label - 1) // 2, SINGLE)
    own, twins = is_allowed(head, places, kind, xp.vstack([points, mirrored(head, points)])).reshape(2, -1)
    return own | (places.paired[kind] & twins)


def follow_sources(
    model: Model,
    timing: Timing,
    basis: TemporalBasis,
    sources: Sources,
    listed: Bool[Array, " sources"],
    n_iterations: int | Index,
) -> Timeline:
    """Of the sources that are `listed`. The others cost nothing."""
    n, (n_blocks, _, n_directions), real = len(listed), basis.columns.shape, basis.columns.dtype
    (head, prior, beliefs), usual = model[:3], listed & (sources.fitted > 0.5)
    beside = _company(sources, usual)[1]
    nuisances = head.nuisances[sources.nuisances] * (sources.nuisances >= 0)[:, None, None]
    blanks = xp.zeros((n, n_blocks, 3, 3), real), xp.zeros(n, real)
    still = Path(xp.tile(sources.position[:, None], (1, n_blocks, 1)), *blanks)

    def follow(k: Index, carry: tuple[Path, Array]) -> tuple[Path, Array]:
        index = nth(listed, k)
        at_rest = jax.tree.map(lambda leaf: leaf[index], still)
        given = model, timing, basis, sources, beside[index, :n], nuisances.reshape(-1, n_directions), index
        may_move = xp.asarray(beliefs.may_move) | beliefs.must_move
        path = cond(may_move, lambda: fit_path(*given, n_iterations), lambda: at_rest)
        # Where no block can place the source, rounding may leave the fit no solution. It then stands still.
        path = select(xp.isfinite(path.log_odds_moving + xp.sum(path.cov)), path, at_rest)
        moves = (path.log_odds_moving >= PROBABLY_MOVING) | beliefs.must_move
        kept = moves & in_region(head, prior.places, sources.label[index], path.places)[:, None]
        path = path._replace(places=xp.where(kept, path.places, at_rest.places), cov=path.cov * moves)
        paths = jax.tree.map(lambda every, new: put(every, index, new), carry[0], path)
        return paths, put(carry[1], index, look_up(head, path.places, sources.skull)[:, 0], axis=1)

    paths, lead = fori_loop(
        0, xp.sum(listed), follow, (still, xp.zeros((n_blocks, n, 3, n_directions), real))
    )
    seen = audible(lead)
    lead = xp.concatenate(
        [times(seen, lead), xp.broadcast_to(nuisances, (n_blocks, *nuisances.shape))], axis=1
    )

    usually_seen = xp.mean(seen, axis=0)
    moment = times(sources.moment[:, None], usually_seen)[:, 0]
    squares = xp.sum(moment**2, axis=1)[:, None, None]
    scatter = times(usually_seen.mT, times(sources.moment_cov, usually_seen))
    spreads = (
        moment[..., None] * moment[:, None] + scatter + (TURNING * squares + 0.1) * np.eye(3, dtype=real)
    )
    of_nuisances = xp.broadcast_to(np.eye(3, dtype=real) / xp.max(basis.powers), (len(nuisances), 3, 3))
    priors = xp.concatenate([invert_positive(spreads)[0], of_nuisances])
    # A block's misfit goes with its own power, however loud the rest of the window is.
    powers = xp.max(xp.sum(basis.columns**2, axis=2), axis=1, keepdims=True)
    misfit = (own_misfit(head, beliefs, powers) + TABLE_ERROR**2 * powers) * head.misfit_shape
    # The company is that of `fit_signals`, or a source would go off while its moment there is large.
    company = _company(sources, usual & makes_the_fit(beliefs, sources))
    solved = solve_moments(lead, head.present / (1 + misfit.astype(real)), priors, basis.columns, *company)
    noise = xp.diagonal(timing.cov)[-basis.present.shape[1] :]

    matches = einsum("bsid,bcd->bsci", lead[:, :n], basis.columns)
    own = einsum("bsid,bsjd->bsij", lead[:, :n], lead[:, :n])
    own = invert_positive(own + (1e-4 * trace(own)[..., None, None] + 1e-9) * np.eye(3, dtype=real))[0]
    return Timeline(
        paths=paths,
        p_on=listed
        * find_activity(beliefs, solved.mean[:, :, :n], solved.cov[:, :n], priors[:n], noise, basis.present),
        alone=xp.sum(times(matches, own) * matches, axis=(2, 3)),
        lead=lead,
        silent=np.eye(3, dtype=real) - seen,
        moment=moment,
        relative_cov=ratio(scatter, squares + trace(scatter)[:, None, None]),
    )


class Signals(NamedTuple):
    """In the head's `unit`."""

    moment: Float[Array, "blocks samples sources 3"]
    moment_cov: Float[Array, "blocks sources 3 3"]
    explained: Float[Array, "blocks samples directions"]
    power: Float[Array, "blocks sources"]
    """Of each one's field, above the noise."""
    unexplained: Float[Array, " blocks"]


def fit_signals(
    head: Head,
    timing: Timing,
    beliefs: Beliefs,
    basis: TemporalBasis,
    sources: Sources,
    timeline: Timeline,
    blocks: Float[Array, "blocks samples directions"],
    on: Bool[Array, "blocks sources"],
    explaining: Bool[Array, "blocks sources"],
) -> Signals:
    """Least squares, as in MNE. Those `explaining` make the fit. Any other that is `on` gets the rest."""
    n, n_samples, real = on.shape[1], blocks.shape[1], blocks.dtype
    jointly, beside = _company(sources, xp.any(explaining, axis=0) & (sources.fitted > 0.5))
    lead, eye = timeline.lead * _with_nuisances(sources, on)[..., None, None], np.eye(3, dtype=real)
    variance = BREADTH * xp.maximum(xp.sum(timeline.moment**2, axis=1), 1)
    variance = xp.where(
        beliefs.moment > 0, (beliefs.moment / head.unit) ** 2 / timing.sample_variance, variance
    )
    variance = xp.append(variance, xp.full(len(sources.nuisances), BREADTH * xp.max(basis.powers)))
    data = xp.concatenate([xp.nan_to_num(blocks), basis.columns], axis=1)
    # A silent orientation is held at zero. Left free, it would spread its rounding error over the others.
    priors = eye / variance[:, None, None] + xp.pad(
        timeline.silent * on[..., None, None], ((0, 0), (0, len(variance) - n), (0, 0), (0, 0))
    )
    solved = solve_moments(
        lead,
        head.present[None].astype(real),
        priors,
        data,
        jointly,
        beside,
        own_misfit(head, beliefs, xp.ones((), real)),
    )
    moment, of_columns = solved.mean[:, :n_samples, :n], solved.mean[:, n_samples:]
    seen = eye - timeline.silent
    cov = times(times(seen, solved.cov[:, :n]), seen)

    own = einsum("bsid,bsjd->bsij", lead[:, :n], lead[:, :n])
    columns = of_columns[:, :, :n].swapaxes(1, 2)
    profiles = xp.sum(times(columns, own) * columns, axis=3) - xp.sum(own * cov, axis=(2, 3))[..., None]
    profiles = (xp.sum(xp.maximum(profiles, 0), axis=2) + 1e-6) * on
    # Powers are measured in the temporal basis, whose noise is white.
    power = xp.sum(sources.field**2, axis=(1, 2)) * ratio(profiles, xp.sum(profiles, axis=0))
    fitted = einsum(
        "bcsi,bsid->bcd", of_columns * _with_nuisances(sources, explaining)[:, None, :, None], lead
    )
    left = basis.fields - einsum("jbc,bcd->jd", basis.analysis, fitted)
    signal = basis.powers * (sources.p_response >= 0.5)
    left = xp.clip(xp.sum(left**2 - basis.fields**2, axis=1) + signal, 0, signal)
    when = xp.sum(basis.analysis * basis.synthesis, axis=2).clip(0)

    squares = xp.sum(moment**2, axis=3)
    squares = ratio(xp.sum(squares, axis=1), xp.sum(squares > 0, axis=1, dtype=real))[..., None, None]
    cov = timing.sample_variance * cov
    # Of a silent orientation nothing is known, but that it is hardly larger than the rest.
    unseen = (squares + trace(cov)[..., None, None]) * (timeline.silent + 1e-4 * eye)
    cov += squares * timeline.relative_cov + unseen
    return Signals(
        moment=moment,
        moment_cov=0.5 * (cov + cov.mT),
        explained=einsum("btsi,bsid->btd", moment * explaining[:, None, :, None], lead[:, :n]),
        power=power * explaining,
        unexplained=einsum("j,jb->b", left, ratio(when, xp.sum(when, axis=1, keepdims=True))),
    )
