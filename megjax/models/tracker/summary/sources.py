"""Reading sources from the draws.

`relabelling` says which dipoles of different draws are the same. Those that mostly lie within a source's
width of each other are its parts, and their fields add. A source's probability is the share of the draws that
have any of them, each counted by the model's chance that their field is a source's.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.arrays import einsum, fold_in, logsumexp, matmul, normal, sigmoid, uniform, xp
from megjax.inference.model import Scalar
from megjax.inference.tempering import Tempered
from megjax.models.tracker.algebra import inverse_root, leading, ratio, squared_distances, times
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.marks import log_odds_of_responses, log_odds_of_source, standing_out
from megjax.models.tracker.model.parameters import Model, head_error, log_skull, variances
from megjax.models.tracker.model.patterns import turns
from megjax.models.tracker.model.prior import FAR, FIRST_NAMED, NUISANCE, SINGLE, Components, Places
from megjax.models.tracker.summary.relabelling import Dipoles, Matches, moments_of, relabel
from megjax.models.verdict import CHI2_95, ELSEWHERE, FIRM_PROBABILITY, OR_ONE, OR_TWO, SURE

N_NUISANCES = 3  # that are read from the draws
N_DRAWS = 128  # that a result keeps


class Kept(NamedTuple):
    """Some of the draws, evenly spaced."""

    is_there: Float[Array, "kept sources"]
    """The chance that each has the source."""
    places: Float[Array, "kept sources 3"]
    shifts: Float[Array, "kept 3"]
    normals: Float[Array, "kept sources 3"]
    """They stand in for a place that is lacking."""
    thresholds: Float[Array, "kept sources"]
    """A source is on in a draw while its chance of being on, given that it is there, is above this."""


class Sources(NamedTuple):
    """All that is read from the draws. No shape depends on how many there were.

    Statistics are given that the source is there. Named ones come first, and then the likeliest.
    """

    label: Int[Array, " sources"]
    """0, or for a named one 1 + twice its row in the named places, + 1 for the right of a pair."""
    probability: Float[Array, " sources"]
    disagreement: Float[Array, " sources"]
    """Its range between the groups of particles."""
    alternative: Int[Array, " sources"]
    """What the draws have in its stead."""
    p_main_mode: Float[Array, " sources"]
    """Its share of the probability of it or that."""
    fitted: Float[Array, " sources"]
    """The share of draws with such a dipole, be it a source or ongoing activity."""
    log_odds: Float[Array, " sources"]
    """That it is a source, given that it is fitted."""
    position: Float[Array, "sources 3"]
    cov: Float[Array, "sources 3 3"]
    paired: Float[Array, " sources"]
    """The share of its draws in which it has a twin."""
    field: Float[Array, "sources basis directions"]
    others: Float[Array, "sources basis directions"]
    """The field of all other components."""
    course: Float[Array, "sources basis"]
    """Its main time course, of length 1."""
    moment: Float[Array, "sources 3"]
    """Along that."""
    moment_cov: Float[Array, "sources 3 3"]
    together: Float[Array, "sources sources"]
    """The share of one's draws that have the other."""
    nuisances: Int[Array, " nuisances"]
    """The likely ones among the head's patterns, or -1."""
    variances: Float[Array, "basis directions"]
    """Of the noise and the misfit."""
    p_response: Float[Array, " basis"]
    skull: Scalar
    """Its log relative conductivity."""
    numbers: Float[Array, " slots+1"]
    """The share of the draws with each number of dipoles."""
    kept: Kept
    n_draws: Scalar
    ess: Scalar
    log_evidence: Scalar


def region(beliefs: Beliefs, sources: Sources) -> Float[Array, "sources 3 3"]:
    """The covariance of each source's true position: the draws', and the head model's shift's."""
    shifts = head_error(beliefs, sources.position) + 1e-4
    return sources.cov + shifts[:, None, None] * np.eye(3, dtype=sources.cov.dtype)


def leaves_region(
    paths: Float[Array, "sources blocks 3"],
    on: Bool[Array, "sources blocks"],
    covs: Float[Array, "sources 3 3"],
) -> Bool[Array, " sources"]:
    """Whether, while it is on, a path gets outside the 95% region about another of its own places."""
    whitened = times(paths, inverse_root(covs).mT)
    return xp.any(
        (squared_distances(whitened, whitened) > CHI2_95) & on[:, None] & on[..., None], axis=(1, 2)
    )


def _labels(
    places: Places, components: Components, powers: Float[Array, "draws slots"], n_sources: int
) -> tuple[Int[Array, "draws slots"], Int[Array, " sources"], Int[Array, " sources"]]:
    """The label of each dipole and of each source, and the label among which each source is sought.

    A named source that could be any is the plainest one: the likeliest dipole, or each draw's pair whose
    weaker dipole is the strongest and the most lateral.
    """
    kinds, kind = np.arange(len(places.radius)), components.kind
    is_free = (places.radius >= FAR) & xp.all(places.turn == np.eye(3), axis=(1, 2))
    is_any = is_free & (kinds >= FIRST_NAMED) & (places.required > 0)
    pool = places.paired[kind] & is_free[kind] & ~components.is_rotation
    across = components.position[..., 0]
    offsets = across - xp.take_along_axis(across, components.twin, axis=1)
    strengths = xp.minimum(powers, xp.take_along_axis(powers, components.twin, axis=1)) * xp.abs(offsets)
    ranks = xp.sum((pool & ~components.second)[:, None] & (strengths[:, None] > strengths[..., None]), axis=2)
    takes = (is_any & places.paired) & (xp.cumsum(is_any & places.paired) == ranks[..., None] + 1)
    kind = xp.where(pool, xp.max(takes * kinds, axis=2), xp.where(is_any[kind], SINGLE, kind))
    labels = xp.where(kind >= FIRST_NAMED, 1 + 2 * (kind - FIRST_NAMED) + (offsets > 0), 0)

    count, paired = places.required[FIRST_NAMED:], places.paired[FIRST_NAMED:]
    ends = xp.cumsum(xp.stack([count, count * paired], axis=1).ravel())
    wanted = xp.sum(ends <= np.arange(n_sources)[:, None], axis=1, dtype=xp.int32)
    is_lone = (is_any & ~places.paired)[xp.minimum(FIRST_NAMED + wanted // 2, kinds[-1])]
    wanted = xp.where(wanted < len(ends), wanted + 1, 0)
    return labels, wanted, xp.where(is_lone, 0, wanted)


def _join_parts(
    beliefs: Beliefs,
    matches: Matches,
    places: Float[Array, "draws slots 3"],
    amplitudes: Float[Array, "draws slots basis"],
    is_free: Bool[Array, " sources"],
) -> Matches:
    """Each member joins the commoner one that it is most often near, if that is so in most of its draws.

    So a rare one between two does not join those. In a draw that lacks it, a member counts as lying at its
    centre, with no time course. The first `fewest` stay apart.
    """
    has, order = xp.any(matches, axis=2), np.arange(matches.shape[1])
    places, courses = (matmul(matches.astype(places.dtype), each) for each in (places, amplitudes))
    places = xp.where(has[..., None], places, moments_of(has.astype(places.dtype), places)[0])
    courses = ratio(courses, xp.linalg.norm(courses, axis=2, keepdims=True))
    widths = beliefs.width + beliefs.wider_in_step * beliefs.misfit * xp.abs(matmul(courses, courses.mT))
    near = xp.sum(has[..., None] & (squared_distances(places, places) < widths**2), axis=0)
    counts = xp.sum(has, axis=0)
    ranks = (counts + len(has) * (order < beliefs.fewest)) * len(order) - order
    may_join = (ranks > ranks[:, None]) & is_free & (is_free & (order >= beliefs.fewest))[:, None]
    first = xp.where(
        xp.any(may_join & (2 * near > counts[:, None]), axis=1), xp.argmax(near * may_join, axis=1), order
    )
    for _ in range(3):  # which follows chains of up to eight
        first = first[first]
    return xp.any((first == order[:, None])[..., None] & matches[:, None], axis=2)


def find_sources(
    key: PRNGKeyArray, model: Model, fields: Float[Array, "basis directions"], done: Tempered
) -> Sources:
    """The likeliest, as many as there are slots."""
    draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), done.draws)
    components, (head, prior, beliefs), n_groups = draws.state.components, model[:3], len(done.log_evidences)
    (n, n_slots), real = components.kind.shape, draws.patterns.dtype
    amplitudes, slots = draws.amplitudes * model.used, np.arange(n_slots)
    gram, log_odds = matmul(draws.patterns, draws.patterns.mT), log_odds_of_responses(model, fields)

    def overlaps(sets: Matches) -> Float[Array, "draws sets slots basis"]:
        """Of each slot's field with the summed field of its set. They add up to that sum's power."""
        own = sets[..., None] * amplitudes[:, None]
        return own * matmul(gram[:, None], own)

    hosted = components.host[:, None] == slots[:, None]
    by_course = xp.sum(overlaps(hosted), axis=2)
    powers, ratios = xp.sum(by_course, axis=2) + 1e-6, standing_out(model, by_course)
    labels, wanted, sought = _labels(prior.places, components, powers, n_slots)
    weights = components.is_source * (sigmoid(log_odds_of_source(log_odds, ratios)) + 1e-3)
    shares = ratio(ratios, xp.sum(ratios, axis=2, keepdims=True))
    dipoles = Dipoles(components.position, shares, weights * (1 + 0.02 * xp.log1p(powers)), labels)
    members = relabel(model, dipoles, sought, (wanted > 0) | (slots < beliefs.fewest))
    members = _join_parts(beliefs, members, components.position, amplitudes, wanted == 0)
    members = xp.take_along_axis(members, components.host[:, None], axis=2)
    member, has = members.astype(real), xp.any(members, axis=2).astype(real)
    parts = overlaps(members)
    weights = member * (xp.maximum(xp.sum(parts, axis=3), 0) + 1e-6)
    places = ratio(matmul(weights, components.position), xp.sum(weights, axis=2, keepdims=True))
    own_odds = xp.clip(log_odds_of_source(log_odds, standing_out(model, xp.sum(parts, axis=2))), -14, SURE)
    is_there = has * sigmoid(own_odds)
    shares, (position, cov) = ratio(is_there, xp.sum(is_there, axis=0)), moments_of(is_there, places)

    def mean_field(weights: Float[Array, "draws sources slots"]) -> Float[Array, "sources basis directions"]:
        scaled = (shares[..., None] * weights)[..., None] * amplitudes[:, None]
        return einsum("nskj,nkd->sjd", scaled, draws.patterns)

    course = leading(field := mean_field(member))
    directions = xp.sum(turns(model, components) * components.shape[..., None, :3], axis=-1)
    moments = matmul(member * einsum("sj,nkj->nsk", course, amplitudes), directions)
    (moment, moment_cov), together = moments_of(is_there, moments), matmul(shares.T, has)
    alternative, p_main_mode = _alternatives(is_there, has, together)
    votes = xp.where(components.kind == NUISANCE, components.pattern, -1).reshape(-1, 1)
    counts, rows = xp.sum(components.is_source, axis=1), (np.arange(N_DRAWS) * n + n // 2) // N_DRAWS
    coins = uniform(fold_in(key, 1), (2, N_DRAWS, n_slots), real)
    stand_ins = normal(key, (N_DRAWS, n_slots, 3), real), xp.where(coins[0] < is_there[rows], coins[1], 2)
    return Sources(
        label=wanted,
        probability=xp.mean(is_there, axis=0),
        disagreement=xp.ptp(xp.mean(is_there.reshape(n_groups, -1, n_slots), axis=1), axis=0),
        alternative=alternative,
        p_main_mode=p_main_mode,
        fitted=xp.mean(has, axis=0),
        log_odds=xp.sum(shares * own_odds, axis=0),
        position=position + (xp.sum(has, axis=0) == 0)[:, None] * head.nodes[0],
        cov=cov,
        paired=xp.sum(shares * xp.max(member * (components.twin != slots)[:, None], axis=2), axis=0),
        field=field,
        others=mean_field(1 - member),
        course=course,
        moment=moment,
        moment_cov=moment_cov,
        together=together,
        nuisances=_first_few(2 * xp.sum(votes == np.arange(len(head.nuisances)), axis=0) > n),
        variances=variances(model, xp.mean(draws.state.levels, axis=0)),
        p_response=sigmoid(log_odds),
        skull=xp.mean(log_skull(model, draws.state)),
        numbers=xp.mean(counts[:, None] == np.arange(n_slots + 1), axis=0, dtype=real),
        kept=Kept(is_there[rows], places[rows], draws.state.shift[rows], *stand_ins),
        n_draws=xp.asarray(n, real),
        ess=done.ess,
        log_evidence=logsumexp(done.log_evidences) - float(np.log(n_groups)),
    )


def _first_few(flags: Bool[Array, " n"]) -> Int[Array, " nuisances"]:
    found = (xp.cumsum(flags) == 1 + np.arange(N_NUISANCES)[:, None]) & flags
    return xp.where(xp.any(found, axis=1), xp.argmax(found, axis=1), -1).astype(xp.int32)


def _alternatives(
    is_there: Float[Array, "draws sources"],
    has: Float[Array, "draws sources"],
    together: Float[Array, "sources sources"],
) -> tuple[Int[Array, " sources"], Float[Array, " sources"]]:
    """What the draws have in each source's stead, and its share of the probability of it or that."""
    p, fitted = xp.mean(is_there, axis=0), xp.mean(has, axis=0)
    instead = matmul(1 - has.T, is_there) / len(has)
    # One stands in for another if it is over twice as likely where that is absent.
    stands_in = (instead > 1 - FIRM_PROBABILITY) & (
        instead > 2 * together * (1 - fitted[:, None]) * ratio(p, fitted)
    )
    go_together = (together > 0.5) & ~np.eye(len(p), dtype=bool)
    by_two = xp.any(stands_in[:, :, None] & stands_in[:, None] & go_together, axis=2)
    code = xp.where(xp.any(by_two.T & stands_in, axis=1), OR_ONE, xp.any(stands_in, axis=1) * ELSEWHERE)
    code = xp.where(xp.any(by_two, axis=1) & (code != OR_ONE), OR_TWO, code).astype(xp.int32)
    return code, xp.where(p > 0, ratio(p, p + xp.max(instead * stands_in, axis=1)), 1)
