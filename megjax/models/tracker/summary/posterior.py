"""From a window's sources to each dipole of the result in each block, and the verdict on each source."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import cholesky_small, einsum, invert_positive, times
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import head_error
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.summary.sources import Sources, alternatives
from megjax.models.tracker.summary.timeline import Signals, Timeline
from megjax.models.verdict import FIRM_PROBABILITY, FIRM_RADIUS, LISTED

CHI2_95 = 7.815
SURE = 1e3  # log odds that stand for certainty
N_DRAWS = 128  # that a result keeps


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
    """For the source. Past what the draws can resolve, it is by Laplace's method."""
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
    """What may be there instead: 0 nothing, 1 a source elsewhere, 2 a lateral pair, 3 one for two."""
    disagreement: Float[Array, "blocks dipoles"]
    """The range of `probability` between the independent groups of particles."""
    label: Int[Array, "blocks dipoles"]
    """0, or which named source it is."""
    head_error: Float[Array, "blocks dipoles"]
    """The part of the position's variance along each axis that all sources share."""


def choose(
    beliefs: Beliefs,
    sources: Sources,
    timeline: Timeline,
    listed: Bool[Array, " sources"],
    p: Float[Array, " sources"],
) -> tuple[Bool[Array, "blocks sources"], Bool[Array, "blocks sources"]]:
    """Which sources would be on, and which the dipoles serve: the likely ones, the strongest first."""
    on, blocks, slots = timeline.p_on >= 0.5, np.arange(len(timeline.p_on)), np.arange(len(listed))
    # A given dipole with nothing to serve waits at the source that is on nearest in time.
    waits = jnp.min(jnp.where(on, np.abs(blocks[:, None] - blocks)[..., None], len(on)), axis=1)
    rank = (p >= 0.5) | (sources.label > 0)
    keys = jnp.where(on, jnp.log1p(timeline.alone), -waits - 1.0)
    keys += (
        1e3 * jnp.where(beliefs.fewest > 0, rank, on.astype(keys.dtype) + (rank & on))
        + 1e3 * (sources.fitted > 0.5) * on
    )
    keys = jnp.where(listed, keys, -jnp.inf)
    ahead = (keys[:, None] > keys[..., None]) | (
        (keys[:, None] == keys[..., None]) & (slots < slots[:, None])
    )
    ranks = jnp.sum(ahead, axis=2)
    return on, listed & (ranks < beliefs.at_once) & (on | (ranks < beliefs.fewest))


def _counts(p_on: Float[Array, "blocks draws sources"]) -> Float[Array, "blocks sources+1"]:
    """The distribution of the number of sources that are on."""

    def add(counts: Array, p: Array) -> tuple[Array, None]:
        return counts + p * (jnp.roll(counts, 1, axis=0) - counts), None

    none = jnp.zeros((p_on.shape[2] + 1, *p_on.shape[:2]), p_on.dtype).at[0].set(1)
    return jnp.mean(jax.lax.scan(add, none, jnp.moveaxis(p_on, 2, 0))[0], axis=2).T


def _thinned(n: int) -> np.ndarray:
    return (np.arange(N_DRAWS) * n + n // 2) // N_DRAWS % n


def deviations(
    key: PRNGKeyArray,
    beliefs: Beliefs,
    sources: Sources,
    timeline: Timeline,
    shifts: Float[Array, "sampled 3"],
    n_independent: int,
) -> tuple[Float[Array, "draws sources 3"], Float[Array, "draws sources"]]:
    """Some draws of each source's place, whitened by its region. Also the chance past which each is on."""
    rows, real, position = _thinned(len(sources.places)), sources.places.dtype, timeline.placed.position
    noise = jax.random.normal(key, (N_DRAWS, 2 * len(position), 3), real)
    own, coins = noise[:, ::2], jax.scipy.stats.norm.cdf(noise[:, 1::2])
    # Fewer particles cannot fill a region, and give only its mean and covariance.
    if n_independent >= N_DRAWS:
        variance = head_error(beliefs, position)
        cov = timeline.cov + (variance + 1e-4)[:, None, None] * np.eye(3, dtype=real)
        offsets = (sources.places[rows] - position) * jnp.sqrt(timeline.placed.narrowing)[:, None]
        offsets += shifts[rows, None] * jnp.sqrt(variance)[:, None]
        whitened = times(offsets[:, :, None], times(invert_positive(cov)[0], cholesky_small(cov)))[:, :, 0]
        own = jnp.where(sources.is_there[rows, :, None] > 0, whitened, own)
    return own, jnp.where(coins[..., 0] < sources.is_there[rows], coins[..., 1], 2)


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
    log_cost: Scalar,
    ess: Scalar,
    n_groups: int,
) -> Posterior:
    """Read each dipole from the source that it serves. `log_cost` is the prior's, of one source in 1 mm³."""
    placed, real = timeline.placed, timeline.cov.dtype
    serves, eye = served[..., None] == np.arange(len(names)), np.eye(3, dtype=real)

    def read(values: Float[Array, "blocks sources *rest"]) -> Float[Array, "blocks dipoles *rest"]:
        return einsum("bdk,bk...->bd...", serves.astype(real), values)

    centre = jnp.mean(head.nodes, axis=0)
    wide = einsum("ni,nj->ij", head.nodes - centre, head.nodes - centre) / len(head.nodes)
    wide += head_error(beliefs, centre) * eye
    shared = head_error(beliefs, placed.position)
    covs = placed.path_cov + (timeline.cov + (shared + 1e-4)[:, None, None] * eye)[:, None]
    at_peak = np.arange(len(on))[:, None] == jnp.argmax(
        jnp.max(jnp.sum(signals.moment**2, axis=3), axis=1), axis=0
    )
    radii = CHI2_95**0.5 * jnp.exp(invert_positive(jnp.sum(covs * at_peak.T[..., None, None], axis=1))[1] / 6)
    peaks = head.unit * jnp.sqrt(jnp.max(jnp.sum(signals.moment**2, axis=3), axis=(0, 1)))
    is_there = sources.is_there * ((peaks >= beliefs.weak_moment) & (peaks <= beliefs.huge_moment))
    p, resolution = jnp.mean(is_there, axis=0), 0.5 / len(is_there)
    by_draws = jax.scipy.special.logit(jnp.clip(p, resolution, 1 - resolution))
    by_laplace = placed.gain - log_cost + 0.5 * invert_positive(2 * np.pi * placed.laplace)[1]
    by_group = jnp.mean(is_there.reshape(n_groups, -1, len(p)), axis=1)
    alternative, p_main_mode = alternatives(sources)
    numbers = jnp.broadcast_arrays(
        p * timeline.p_on,
        on & shown,
        shown,
        signals.power,
        (p >= FIRM_PROBABILITY) & (radii <= FIRM_RADIUS),
        jnp.where(
            p > 1 - resolution,
            jnp.maximum(jnp.minimum(by_laplace, sources.log_odds_by_size), by_draws),
            by_draws,
        ),
        jnp.where(beliefs.must_move, SURE, jnp.where(beliefs.may_move, placed.log_odds_moving, -SURE)),
        p_main_mode,
        p,
        sources.fitted,
        alternative,
        jnp.ptp(by_group, axis=0),
        sources.label,
        shared,
    )
    (
        p_active,
        is_on,
        is_shown,
        power,
        firm,
        log_odds,
        moving,
        p_main,
        probability,
        fitted,
        alternative,
        spread,
        label,
        shared,
    ) = jnp.unstack(read(jnp.stack(numbers, axis=2, dtype=real)), axis=2)
    is_on, is_shown, given = is_on > 0, is_shown > 0, np.arange(served.shape[1]) < beliefs.fewest
    p_active = jnp.where(
        given, 1, jnp.where(is_shown, p_active, jnp.minimum(p_active, 0.49) * (p_active > 1e-3))
    )

    away = read(placed.path.swapaxes(0, 1) - centre) * (p_active > 0)[..., None]
    # A dipole that is given could be anywhere in the draws that lack its source, and while that is off.
    known = (served >= 0) & (p_active > 0) & (is_on | ~given | (beliefs.most <= beliefs.fewest))
    known = (known * jnp.where(given & (fitted < FIRM_PROBABILITY), fitted, 1))[..., None, None]
    moment_cov = jnp.where(is_shown[..., None, None], read(signals.moment_cov), eye)
    counts = _counts(timeline.p_on[:, None] * is_there[np.unique(_thinned(len(is_there)))])
    each = np.arange(counts.shape[1])
    as_dipoles = jnp.clip(each, beliefs.fewest, beliefs.at_once)[:, None] == np.arange(served.shape[1] + 1)
    return Posterior(
        position=centre + away,
        position_cov=known * read(covs.swapaxes(0, 1))
        + (1 - known) * (wide + away[..., None] * away[..., None, :]),
        moment=head.unit * read(signals.moment.swapaxes(1, 2) * shown[..., None, None]).swapaxes(1, 2),
        moment_cov=head.unit**2 * (moment_cov + 1e-6 * eye),
        p_active=p_active,
        p_count=einsum("bk,kn->bn", counts, as_dipoles.astype(real)),
        source=jnp.max(serves * names, axis=2) * is_on,
        firm=(firm > 0) & is_on,
        log_odds=log_odds * is_on,
        log_odds_moving=moving,
        p_main_mode=jnp.where(is_on, p_main, 1),
        power=power * is_on,
        unexplained=signals.unexplained,
        explained=signals.explained,
        crowded=jnp.sum(counts * (each > beliefs.at_once), axis=1) >= LISTED,
        ess=jnp.full(len(on), ess),
        probability=probability,
        alternative=(alternative * is_on).astype(jnp.int32),
        disagreement=spread * is_on,
        label=(label * is_shown).astype(jnp.int32),
        head_error=shared,
    )
