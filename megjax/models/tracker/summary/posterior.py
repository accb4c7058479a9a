"""From a window's sources to each dipole of the result in each block, and the verdict on each source."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.arrays import einsum, scan, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import inverse_root, invert_positive, times
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.parameters import head_error
from megjax.models.tracker.summary.sources import N_DRAWS, Sources, region
from megjax.models.tracker.summary.timeline import Signals, Timeline
from megjax.models.verdict import CHI2_95, FIRM_PROBABILITY, FIRM_RADIUS, LISTED, SURE


class Posterior(NamedTuple):
    """Of the dipoles in each block. Lengths are in mm, and moments in the unit of the lead field.

    A dipole that serves no source is at the head's centre, with a region as wide as the head.
    """

    position: Float[Array, "blocks dipoles 3"]
    position_cov: Float[Array, "blocks dipoles 3 3"]
    moment: Float[Array, "blocks samples dipoles 3"]
    moment_cov: Float[Array, "blocks dipoles 3 3"]
    p_active: Float[Array, "blocks dipoles"]
    p_count: Float[Array, "blocks dipoles+1"]
    source: Int[Array, "blocks dipoles"]
    """The name of the source, from 1, where it would be on. Else 0."""
    firm: Bool[Array, "blocks dipoles"]
    log_odds: Float[Array, "blocks dipoles"]
    """For the source. Past what the draws can resolve, it is that of its time course."""
    log_odds_moving: Float[Array, "blocks dipoles"]
    p_main_mode: Float[Array, "blocks dipoles"]
    """The source's probability, over that of it or the likeliest one that stands in for it."""
    power: Float[Array, "blocks dipoles"]
    """Of its field, above the noise."""
    unexplained: Float[Array, " blocks"]
    explained: Float[Array, "blocks samples directions"]
    crowded: Bool[Array, " blocks"]
    """More sources were on than there are dipoles, in a fifth of the draws or more."""
    ess: Float[Array, " blocks"]
    """The least effective sample size of any stage of the window's sampler."""
    probability: Float[Array, "blocks dipoles"]
    """That there is such a source."""
    alternative: Int[Array, "blocks dipoles"]
    """What may be there instead: 0 nothing, 1 a source elsewhere, 2 two for one, 3 one for two."""
    disagreement: Float[Array, "blocks dipoles"]
    """The range of `probability` between the independent groups of particles."""
    label: Int[Array, "blocks dipoles"]
    """0, or which named source it is."""
    head_error: Float[Array, "blocks dipoles"]
    """The part of the position's variance along each axis that all sources share."""
    skull: Float[Array, " blocks"]
    """The log of its conductivity in the block's window, over the head model's."""


def choose(
    beliefs: Beliefs,
    sources: Sources,
    timeline: Timeline,
    listed: Bool[Array, " sources"],
) -> tuple[Bool[Array, "blocks sources"], Bool[Array, "blocks sources"]]:
    """Which sources would be on, and which the dipoles serve: the likely ones, the strongest first."""
    on, blocks, slots = timeline.p_on >= 0.5, np.arange(len(timeline.p_on)), np.arange(len(listed))
    # A given dipole with nothing to serve waits at the source that is on nearest in time.
    waits = xp.min(xp.where(on, np.abs(blocks[:, None] - blocks)[..., None], len(on)), axis=1)
    rank = (sources.probability >= 0.5) | (sources.label > 0)
    keys = xp.where(on, xp.log1p(timeline.alone), -waits - 1.0)
    keys += (
        1e3 * xp.where(beliefs.fewest > 0, rank, on.astype(keys.dtype) + (rank & on))
        + 1e3 * (sources.fitted > 0.5) * on
    )
    keys = xp.where(listed, keys, -xp.inf)
    ahead = (keys[:, None] > keys[..., None]) | (
        (keys[:, None] == keys[..., None]) & (slots < slots[:, None])
    )
    ranks = xp.sum(ahead, axis=2)
    return on, listed & (ranks < beliefs.at_once) & (on | (ranks < beliefs.fewest))


def _counts(p_on: Float[Array, "blocks draws sources"]) -> Float[Array, "blocks sources+1"]:
    """The distribution of the number of sources that are on."""

    def add(counts: Array, p: Array) -> tuple[Array, None]:
        return counts + p * (xp.roll(counts, 1, axis=0) - counts), None

    none = np.eye(p_on.shape[2] + 1, 1, dtype=p_on.dtype)[..., None] * xp.ones_like(p_on[..., 0])
    return xp.mean(scan(add, none, xp.moveaxis(p_on, 2, 0))[0], axis=2).T


def deviations(
    beliefs: Beliefs, sources: Sources, n_independent: int | Index
) -> Float[Array, "kept sources 3"]:
    """Some draws of each source's true place, whitened by its region."""
    kept, sizes = sources.kept, xp.sqrt(head_error(beliefs, sources.position))
    offsets = kept.places - sources.position + kept.shifts[:, None] * sizes[:, None]
    whitened = times(offsets[:, :, None], inverse_root(region(beliefs, sources)).mT)[:, :, 0]
    # Fewer particles cannot fill a region, and give only its mean and covariance.
    return xp.where((kept.is_there[..., None] > 0) & (n_independent >= N_DRAWS), whitened, kept.normals)


def to_posterior(
    head: Head,
    beliefs: Beliefs,
    sources: Sources,
    timeline: Timeline,
    signals: Signals,
    *,
    on: Bool[Array, "blocks sources"],
    shown: Bool[Array, "blocks sources"],
    names: Int[Array, " sources"],
    served: Int[Array, "blocks dipoles"],
) -> Posterior:
    """Read each dipole from the source that it serves."""
    paths, real = timeline.paths, sources.cov.dtype
    serves, eye = served[..., None] == np.arange(len(names)), np.eye(3, dtype=real)

    def read(values: Float[Array, "blocks sources *rest"]) -> Float[Array, "blocks dipoles *rest"]:
        return einsum("bdk,bk...->bd...", serves.astype(real), values)

    centre = xp.mean(head.nodes, axis=0)
    wide = einsum("ni,nj->ij", head.nodes - centre, head.nodes - centre) / len(head.nodes)
    wide += head_error(beliefs, centre) * eye
    covs = paths.cov + region(beliefs, sources)[:, None]
    at_peak = np.arange(len(on))[:, None] == xp.argmax(
        xp.max(xp.sum(signals.moment**2, axis=3), axis=1), axis=0
    )
    radii = CHI2_95**0.5 * xp.exp(invert_positive(xp.sum(covs * at_peak.T[..., None, None], axis=1))[1] / 6)
    peaks = head.unit * xp.sqrt(xp.max(xp.sum(signals.moment**2, axis=3), axis=(0, 1)))
    is_plausible = (peaks >= beliefs.weak_moment) & (peaks <= beliefs.huge_moment)
    p, resolution = sources.probability * is_plausible, 0.5 / sources.n_draws
    by_draws = -xp.log(1 / xp.clip(p, resolution, 1 - resolution) - 1)
    of_sources = {
        "p_active": p * timeline.p_on,
        "is_on": on & shown,
        "is_shown": shown,
        "power": signals.power,
        "firm": (p >= FIRM_PROBABILITY) & (radii <= FIRM_RADIUS),
        "log_odds": xp.where(p > 1 - resolution, xp.maximum(sources.log_odds, by_draws), by_draws),
        "moving": xp.where(beliefs.must_move, SURE, xp.where(beliefs.may_move, paths.log_odds_moving, -SURE)),
        "probability": p,
        "disagreement": sources.disagreement * is_plausible,
        "head_error": head_error(beliefs, sources.position),
    } | {name: getattr(sources, name) for name in ("p_main_mode", "alternative", "label")}
    columns = read(xp.stack(xp.broadcast_arrays(*of_sources.values()), axis=2, dtype=real))
    of = {name: columns[..., index] for index, name in enumerate(of_sources)}
    is_on, is_shown, given = of["is_on"] > 0, of["is_shown"] > 0, np.arange(served.shape[1]) < beliefs.fewest
    p_active = of["p_active"]
    p_active = xp.where(
        given, 1, xp.where(is_shown, p_active, xp.minimum(p_active, 0.49) * (p_active > 1e-3))
    )

    away = read(paths.places.swapaxes(0, 1) - centre) * (p_active > 0)[..., None]
    # A dipole that is given could be anywhere while its source is off.
    known = (served >= 0) & (p_active > 0) & (is_on | ~given | (beliefs.most <= beliefs.fewest))
    moment_cov = xp.where(is_shown[..., None, None], read(signals.moment_cov), eye)
    counts = _counts(timeline.p_on[:, None] * sources.kept.is_there * is_plausible)
    each = np.arange(counts.shape[1])
    as_dipoles = xp.clip(each, beliefs.fewest, beliefs.at_once)[:, None] == np.arange(served.shape[1] + 1)
    return Posterior(
        position=centre + away,
        position_cov=xp.where(
            known[..., None, None], read(covs.swapaxes(0, 1)), wide + away[..., None] * away[..., None, :]
        ),
        moment=head.unit * read(signals.moment.swapaxes(1, 2) * shown[..., None, None]).swapaxes(1, 2),
        moment_cov=head.unit**2 * (moment_cov + 1e-6 * eye),
        p_active=p_active,
        p_count=einsum("bk,kn->bn", counts, as_dipoles.astype(real)),
        source=xp.max(serves * names, axis=2) * is_on,
        firm=(of["firm"] > 0) & is_on,
        log_odds=of["log_odds"] * is_on,
        log_odds_moving=of["moving"],
        p_main_mode=xp.where(is_on, of["p_main_mode"], 1),
        power=of["power"] * is_on,
        unexplained=signals.unexplained,
        explained=signals.explained,
        crowded=xp.sum(counts * (each > beliefs.at_once), axis=1) >= LISTED,
        ess=xp.full(len(on), sources.ess),
        probability=of["probability"],
        alternative=(of["alternative"] * is_on).astype(xp.int32),
        disagreement=of["disagreement"] * is_on,
        label=(of["label"] * is_shown).astype(xp.int32),
        head_error=of["head_error"],
        skull=xp.full(len(on), sources.skull),
    )
