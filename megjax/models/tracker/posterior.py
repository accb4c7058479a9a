"""From a window's best story to each dipole's posterior in each block, and the verdict on each source."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Scalar
from megjax.models.tracker.activity import Activity
from megjax.models.tracker.algebra import einsum, invert_positive, smoothed, trace
from megjax.models.tracker.head import Head
from megjax.models.tracker.moments import Moments
from megjax.models.tracker.regions import Regions
from megjax.models.tracker.search import Verdict
from megjax.models.tracker.story import Beliefs

CHI2_95 = 7.815
# What a source needs, to be firm.
FIRM_ODDS = float(np.log(100))  # over the best story without it
FIRM_RADIUS = 15.0  # mm, of its 95% region, times the head's `blur`
FIRM_GAIN = 0.2  # of a typical lead field: nearer a sphere's centre, any smooth misfit looks like a dipole
CLUTTER_POWER = 0.75  # of the strongest source's peak, for a misfit of 1: weak activity reaches that
LEAST_CLUTTER = 0.2  # of that, however closely the dipoles fit
LEADING = 1.5  # times a weak moment, for a window's strongest: weak activity always has a strongest part
STANDS_ALONE = 120.0  # log odds, toward which that margin fades: such a part has the rest against it
FALL_OFF = 35.0  # mm of depth over which a field falls by a factor of e
SURE = 1e3  # log odds that stand for certainty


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
    """The name of the source, from 1, where it is on. Else 0."""
    firm: Bool[Array, "blocks dipoles"]
    log_odds: Float[Array, "blocks dipoles"]
    """For the source, with the others refitted."""
    log_odds_moving: Float[Array, "blocks dipoles"]
    p_main_mode: Float[Array, "blocks dipoles"]
    power: Float[Array, "blocks dipoles"]
    """Of its field, above the noise."""
    unexplained: Float[Array, " blocks"]
    explained: Float[Array, "blocks samples directions"]
    crowded: Bool[Array, " blocks"]
    """More sources were on than there are dipoles."""
    ess: Float[Array, " blocks"]
    """The least of the sources that are on."""


def choose(
    beliefs: Beliefs, verdict: Verdict, activity: Activity
) -> tuple[Float[Array, "blocks slots"], Bool[Array, "blocks slots"]]:
    """The probability that each source is on, and which the dipoles serve: the strongest, if too many are."""
    story = verdict.fit.story
    is_given = jnp.sum(story.dipoles) <= beliefs.fewest
    p_active = activity.p_on * jnp.where(is_given, 1, jax.nn.sigmoid(jnp.nan_to_num(verdict.log_odds)))
    on = p_active >= 0.5
    # A given dipole with nothing to serve waits at the source that is on nearest in time.
    blocks = jnp.arange(len(on))
    waits = jnp.min(jnp.where(on, jnp.abs(blocks[:, None] - blocks)[..., None], len(on)), axis=1)
    keys = jnp.where(on, jnp.log1p(activity.strength + smoothed(activity.strength, 1)), -waits - 1.0)
    keys, slots = jnp.where(story.dipoles, keys, -jnp.inf), jnp.arange(on.shape[1])
    ahead = (keys[:, None] > keys[..., None]) | (
        (keys[:, None] == keys[..., None]) & (slots < slots[:, None])
    )
    ranks = jnp.sum(ahead, axis=2)
    return p_active, story.dipoles & (ranks < beliefs.at_once) & (on | (ranks < beliefs.fewest))


def _firm(
    head: Head,
    beliefs: Beliefs,
    verdict: Verdict,
    allowed: Scalar,
    left: Scalar,
    regions: Regions,
    moments: Moments,
) -> Bool[Array, " slots"]:
    fit, at_peak = verdict.fit, np.arange(len(moments.powers))[:, None] == jnp.argmax(moments.powers, axis=0)
    covs = jnp.sum(regions.covs * at_peak.T[..., None, None], axis=1)
    radii = CHI2_95**0.5 * jnp.exp(invert_positive(covs)[1] / 6)
    gains = jnp.sqrt(jnp.sum(fit.lead**2, axis=(1, 2)) / 2)
    powers = jnp.max(moments.powers + smoothed(moments.powers, 1), axis=0)
    clutter = CLUTTER_POWER * jnp.maximum(allowed**2, LEAST_CLUTTER * beliefs.misfit**2)
    sizes = head.unit * jnp.sqrt(jnp.max(moments.squares - trace(moments.cov), axis=0, initial=0))
    sound = (verdict.log_odds >= FIRM_ODDS) & (radii <= FIRM_RADIUS * head.blur) & (gains >= FIRM_GAIN)
    sound &= fit.story.dipoles
    # The largest size is a person's, so it counts for less the more exactly dipoles fit.
    sound &= ~(sizes * allowed > beliefs.huge_moment * beliefs.misfit)
    margins = 1 + (LEADING - 1) * jnp.maximum(1 - (verdict.log_odds / STANDS_ALONE) ** 2, 0)
    sizes = jnp.minimum(sizes, jnp.max(jnp.where(sound, sizes / margins, 0)))
    # Activity all around a weak source would show in the residual.
    weak = sizes * beliefs.misfit**2 < beliefs.weak_moment * jnp.minimum(left, beliefs.misfit**2)
    return sound & ~weak & (powers >= clutter * jnp.max(jnp.where(sound, powers, 0)))


def _moment_cov(regions: Regions, moments: Moments) -> Float[Array, "blocks slots 3 3"]:
    """The noise's part, the position's, and for a silent orientation as much as all the rest."""
    relative = trace(regions.covs).T / (3 * FALL_OFF**2)
    squares = moments.squares
    eye = jnp.eye(3, dtype=squares.dtype)
    size = (squares + jnp.sum(moments.cov * eye, axis=(2, 3)))[..., None, None]
    cov = moments.cov + (relative * squares)[..., None, None] * eye + size * (moments.silent + 1e-4 * eye)
    return 0.5 * (cov + cov.mT)


def _counts(p_active: Float[Array, "blocks dipoles"]) -> Float[Array, "blocks dipoles+1"]:
    def add(counts: Array, p: Array) -> tuple[Array, None]:
        return counts + p[:, None] * (jnp.roll(counts, 1, axis=1) - counts), None

    none = jnp.zeros((len(p_active), p_active.shape[1] + 1), p_active.dtype).at[:, 0].set(1)
    return jax.lax.scan(add, none, p_active.T)[0]


def to_posterior(
    head: Head,
    beliefs: Beliefs,
    verdict: Verdict,
    *,
    allowed: Scalar,
    left: Scalar,
    paths: Float[Array, "slots blocks 3"],
    regions: Regions,
    moments: Moments,
    p_active: Float[Array, "blocks slots"],
    shown: Bool[Array, "blocks slots"],
    names: Int[Array, " slots"],
    served: Int[Array, "blocks dipoles"],
    n_particles: int,
) -> Posterior:
    """Read each dipole from the slot that it serves.

    `allowed` is the misfit that the story was judged under, and `left` the share of power that it leaves.
    """
    real, serves = paths.dtype, served[..., None] == np.arange(len(paths))

    def read(values: Float[Array, "blocks slots *rest"]) -> Float[Array, "blocks dipoles *rest"]:
        return einsum("bdk,bk...->bd...", serves.astype(real), values)

    odds = jnp.where(beliefs.may_move, jnp.nan_to_num(verdict.log_odds_moving), -SURE)
    numbers = jnp.broadcast_arrays(
        p_active,
        shown,
        moments.powers,
        _firm(head, beliefs, verdict, allowed, left, regions, moments),
        jnp.nan_to_num(verdict.log_odds),
        jnp.where(beliefs.must_move, SURE, odds),
        regions.p_main_mode,
        regions.ess,
    )
    p, is_shown, power, firm, log_odds, moving, p_main, ess = jnp.unstack(
        read(jnp.stack(numbers, axis=2, dtype=real)), axis=2
    )
    is_shown, given = is_shown > 0, np.arange(served.shape[1]) < beliefs.fewest
    on = is_shown & (p >= 0.5)
    p = jnp.where(given, 1, jnp.where(is_shown, p, jnp.minimum(p, 0.49) * (p > 1e-3)))

    centre = jnp.mean(head.nodes, axis=0)
    wide = einsum("ni,nj->ij", head.nodes - centre, head.nodes - centre) / len(head.nodes)
    away = read(paths.swapaxes(0, 1) - centre) * (p > 0)[..., None]
    # A dipole that is given, and may jump, could be anywhere while it has nothing to serve.
    placed = (served >= 0) & (p > 0) & (on | ~given | (beliefs.most <= beliefs.fewest))
    moment_cov = jnp.where(
        is_shown[..., None, None], read(_moment_cov(regions, moments)), np.eye(3, dtype=real)
    )
    return Posterior(
        position=centre + away,
        position_cov=jnp.where(
            placed[..., None, None],
            read(regions.covs.swapaxes(0, 1)),
            wide + away[..., None] * away[..., None, :],
        ),
        moment=head.unit * read(moments.mean.swapaxes(1, 2) * shown[..., None, None]).swapaxes(1, 2),
        moment_cov=head.unit**2 * (moment_cov + 1e-6 * np.eye(3, dtype=real)),
        p_active=p,
        p_count=_counts(p),
        source=jnp.max(serves * names, axis=2) * on,
        firm=(firm > 0) & on,
        log_odds=log_odds * on,
        log_odds_moving=moving,
        p_main_mode=jnp.where(on, p_main, 1),
        power=power * on,
        unexplained=moments.unexplained,
        explained=moments.explained,
        crowded=jnp.sum(p_active >= 0.5, axis=1) > beliefs.at_once,
        ess=jnp.min(jnp.where(on, ess, n_particles), axis=1),
    )
