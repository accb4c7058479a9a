"""Reading sources from the draws: which dipoles, in different draws, are one and the same source.

Dipoles of one draw that lie within a patch's width of each other are one source, which is wide or moves. The
densest place of all the draws is then a source, and takes from each draw the nearest dipole within reach. Its
probability is the share of draws that have one, each counted by the chance that it is no ongoing activity.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.arrays import einsum, fold_in, fori_loop, logsumexp, normal, put, scan, sigmoid, uniform, xp
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Tempered
from megjax.models.tracker.algebra import ratio
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import (
    SKULL_DOUBT,
    Model,
    log_odds_of_source,
    signal_to_noise,
    turns,
    variances,
)
from megjax.models.tracker.model.prior import (
    FAR,
    FIRST_NAMED,
    NUISANCE,
    OFF,
    PAIR,
    SINGLE,
    Components,
    Places,
)
from megjax.models.tracker.sampler.sampling import N_PROBED, REACH
from megjax.models.verdict import ELSEWHERE, OR_ONE, OR_TWO

ONE_SOURCE = 16.0  # mm: dipoles nearer than this are parts of one patch, or of one path
WIDER_IN_STEP = 37.0  # mm, for a misfit of 1: an active area is so much wider if its parts keep time
MOSTLY = 0.75  # of the draws: two sources that are apart in so many are two in all, and otherwise one
BANDWIDTH = 8.0  # mm, of the density whose peaks are the sources
N_COUNTED = 256  # draws that it is taken from
RIVAL = 0.05  # the probability from which an explanation is an alternative to another
EXCLUSION = 4.0  # the odds ratio from which two sources count as avoiding each other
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
    log_odds_by_size: Float[Array, " sources"]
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
    skull: Scalar
    """Its log relative conductivity."""
    numbers: Float[Array, " slots+1"]
    """The share of the draws with each number of dipoles."""
    kept: Kept
    n_draws: Scalar
    ess: Scalar
    log_evidence: Scalar


def _squares(
    first: Float[Array, "*batch n 3"], second: Float[Array, "*batch m 3"]
) -> Float[Array, "*batch n m"]:
    return xp.asarray(sum((first[..., :, None, k] - second[..., None, :, k]) ** 2 for k in range(3)))


def _join_neighbours(
    hosts: Components, amplitudes: Float[Array, "draws slots basis"], beliefs: Beliefs
) -> Bool[Array, "draws slots slots"]:
    """The dipoles of a draw that make each source, in the row of the first. At least `fewest` remain."""
    kind, alone = hosts.kind[..., None], np.eye(hosts.kind.shape[1], dtype=bool)
    free, courses = (
        (kind == SINGLE) | (kind == PAIR),
        ratio(amplitudes, xp.linalg.norm(amplitudes, axis=2, keepdims=True)),
    )
    widths = ONE_SOURCE + WIDER_IN_STEP * beliefs.misfit * xp.abs(einsum("nkj,nlj->nkl", courses, courses))
    near = (free & free.mT & (_squares(hosts.position, hosts.position) < widths**2)) | alone
    for _ in range(2):  # which joins chains of up to five
        near = einsum("nkl,nlm->nkm", *[near.astype(courses.dtype)] * 2) > 0
    counts = free | (kind >= FIRST_NAMED)
    first = ~xp.any(xp.tril(near, -1), axis=2, keepdims=True) & counts
    return xp.where(xp.sum(first, axis=1, keepdims=True) >= beliefs.fewest, near & first, alone & counts.mT)


def _halves(
    components: Components, parts: Bool[Array, "draws slots slots"], powers: Float[Array, "draws slots"]
) -> Bool[Array, "draws slots"]:
    """The dipoles that are far from the centre of their pair's power. A much stronger twin never is."""
    slots, twin = np.arange(parts.shape[-1]), components.twin
    across, its_powers = components.position[..., 0], xp.take_along_axis(powers, twin, axis=1)
    offsets = (across - xp.take_along_axis(across, twin, axis=1)) * its_powers / (powers + its_powers)
    return (xp.abs(offsets) > ONE_SOURCE) & ~xp.any(parts & (twin[..., None] == slots), axis=2)


def _merge_parts(
    members: Bool[Array, "draws sources slots"],
    squares: Float[Array, "draws sources slots"],
    may_merge: Bool[Array, "sources sources"],
    fewest: int | Index,
) -> Bool[Array, "draws sources slots"]:
    """Two sources that are often joined are the parts of one, also in the draws that have them apart.

    `squares` are of the distances from the sources' centres. The first `fewest` sources remain.
    """
    has, order = xp.any(members, axis=2), np.arange(members.shape[1])
    is_nearer = squares[:, None] < squares[:, :, None]
    spans = xp.any(members[:, :, None] & is_nearer, axis=3) & xp.any(members[:, :, None] & ~is_nearer, axis=3)
    joined, apart = (xp.sum(each, axis=0) for each in (spans & ~has[:, None], has[:, None] & has[..., None]))
    are_one = (apart < MOSTLY * (apart + joined)) & may_merge & (order >= fewest)
    first = xp.argmax(xp.triu(are_one) | (order[:, None] == order), axis=0)
    return xp.any((first[first] == order[:, None])[..., None] & members[:, None], axis=2)


def _part_neighbours(
    members: Bool[Array, "draws sources slots"],
    squares: Float[Array, "draws sources slots"],
    is_free: Bool[Array, " sources"],
) -> Bool[Array, "draws sources slots"]:
    """Sources that most draws have apart come near by chance in a few. There each takes its own dipoles."""
    usual = (is_free & (xp.mean(xp.any(members, axis=2), axis=0) > MOSTLY))[:, None]
    nearest = xp.argmin(xp.where(usual, squares, xp.inf), axis=1, keepdims=True)
    theirs = xp.any(members & usual, axis=1, keepdims=True)
    parted = xp.where(usual, theirs & (nearest == np.arange(len(usual))[:, None]), members)
    before, after = (xp.sum(xp.any(each, axis=2), axis=1) for each in (members, parted))
    return xp.where((after > before)[:, None, None], parted, members)


def _labels(
    places: Places, components: Components, powers: Float[Array, "draws slots"], n_sources: int
) -> tuple[Int[Array, "draws slots"], Int[Array, " sources"], Int[Array, " sources"]]:
    """The label of each dipole and of each source, and the label among which each source is sought.

    A named source that could be any is the plainest one: the likeliest dipole, or each draw's strongest pair.
    """
    kinds, kind = np.arange(len(places.radius)), components.kind
    is_free = (places.radius >= FAR) & xp.all(places.turn == np.eye(3), axis=(1, 2))
    is_any = is_free & (kinds >= FIRST_NAMED) & (places.required > 0)
    pool = places.paired[kind] & is_free[kind]
    strengths = powers + xp.take_along_axis(powers, components.twin, axis=1)
    ranks = xp.sum((pool & ~components.second)[:, None] & (strengths[:, None] > strengths[..., None]), axis=2)
    takes = (is_any & places.paired) & (xp.cumsum(is_any & places.paired) == ranks[..., None] + 1)
    kind = xp.where(pool, xp.max(takes * kinds, axis=2), xp.where(is_any[kind], SINGLE, kind))
    across = components.position[..., 0]
    is_right = across > xp.take_along_axis(across, components.twin, axis=1)
    labels = xp.where(kind >= FIRST_NAMED, 1 + 2 * (kind - FIRST_NAMED) + is_right, 0)

    count, paired = places.required[FIRST_NAMED:], places.paired[FIRST_NAMED:]
    ends = xp.cumsum(xp.stack([count, count * paired], axis=1).ravel())
    wanted = xp.sum(ends <= np.arange(n_sources)[:, None], axis=1, dtype=xp.int32)
    is_lone = (is_any & ~places.paired)[xp.minimum(FIRST_NAMED + wanted // 2, kinds[-1])]
    wanted = xp.where(wanted < len(ends), wanted + 1, 0)
    return labels, wanted, xp.where(is_lone, 0, wanted)


def _leading(rows: Float[Array, "*batch n m"]) -> Float[Array, "*batch n"]:
    """The leading left singular vector."""
    gram = einsum("...id,...jd->...ij", rows, rows)
    powers = xp.sum(gram * np.eye(gram.shape[-1], dtype=gram.dtype), axis=-1)
    gram = ratio(gram, xp.max(powers, axis=-1)[..., None, None])

    def iterate(_: Index, vector: Array) -> Array:
        vector = xp.sum(gram * vector[..., None, :], axis=-1)
        return ratio(vector, xp.linalg.norm(vector, axis=-1, keepdims=True))

    return fori_loop(
        0,
        6,
        iterate,
        (xp.argmax(powers, axis=-1, keepdims=True) == np.arange(gram.shape[-1])).astype(gram.dtype),
    )


def find_sources(key: PRNGKeyArray, model: Model, done: Tempered) -> Sources:
    """The likeliest, as many as there are slots."""
    draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), done.draws)
    components, (head, prior, beliefs), n_groups = draws.state.components, model[:3], len(done.log_evidences)
    (n, n_slots), real = components.kind.shape, draws.patterns.dtype
    amplitudes, slots = draws.amplitudes * model.used, np.arange(n_slots)
    each = signal_to_noise(model, amplitudes, draws.patterns)
    powers = xp.sum(amplitudes**2, axis=2) * xp.sum(draws.patterns**2, axis=2) + 1e-6
    hosts = components._replace(kind=xp.where(components.is_rotation, OFF, components.kind))
    parts = _join_neighbours(hosts, amplitudes, beliefs)
    parts = xp.take_along_axis(parts, components.host[:, None], axis=2)

    def read(members: Bool[Array, "draws n slots"]) -> tuple[Array, Array, Array]:
        """The power, the centre, and the log odds of being a source, of each set of dipoles."""
        own = members * powers[:, None]
        totals = xp.sum(own, axis=2)
        centres = ratio(xp.sum(own[..., None] * components.position[:, None], axis=2), totals[..., None])
        return totals, centres, log_odds_of_source(einsum("nkl,nlj->nkj", members.astype(real), each))

    totals, points, log_odds = read(parts)
    chances = sigmoid(log_odds)

    with_rotations = xp.sum((components.host[:, None] == slots[:, None]) * powers[:, None], axis=2)
    labels, wanted, sought = _labels(prior.places, hosts, with_rotations, n_slots)

    probed, seen = (slice(None, None, -(-n // most)) for most in (N_PROBED, N_COUNTED))
    probes = points[probed].reshape(-1, 3)
    kernel = xp.exp(-0.5 * _squares(probes, points[seen].reshape(-1, 3)) / (BANDWIDTH * head.blur) ** 2)

    medial, is_half = (
        xp.abs(points[..., 0] - head.midline) < ONE_SOURCE,
        _halves(components, parts, with_rotations),
    )
    lone = chances * xp.any(parts, axis=2) * (components.twin == slots)

    def next_source(free: Bool[Array, "draws slots"], label: Index) -> tuple[Array, tuple[Array, ...]]:
        eligible = free & (labels == label)
        weights = eligible * (chances + 1e-3) * (1 + 0.02 * xp.log1p(totals))
        peak = xp.argmax(einsum("pq,q->p", kernel, weights[seen].ravel()) * eligible[probed].ravel())
        reach = xp.where(label > 0, xp.inf, REACH * head.blur)
        # Where a lateral pair and one dipole between them each explain a field, they are not the same source.
        near = xp.sum((points - put(probes[peak], 0, head.midline)) ** 2, axis=2) < reach**2
        contested = (xp.mean(xp.max(lone * medial * near, axis=1)) > RIVAL) & (label == 0)
        is_close = xp.sum((points - probes[peak]) ** 2, axis=2) < ONE_SOURCE**2
        on_midline, own = medial[probed].ravel()[peak], weights * is_close
        is_medial = contested & on_midline
        is_lateral = contested & ~on_midline & (2 * xp.sum(own * is_half) > xp.sum(own))
        eligible &= is_close | ~((is_lateral & medial) | (is_medial & is_half))

        def gather(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            squares = xp.where(eligible, xp.sum((points - carry[0]) ** 2, axis=2), xp.inf)
            taken = (slots == xp.argmin(squares, axis=1, keepdims=True)) & (squares < reach**2)
            shares = ratio(taken * weights, xp.sum(taken * weights))
            return einsum("nk,nki->i", shares, points), taken

        centre, taken = fori_loop(0, 3, gather, (probes[peak], xp.zeros_like(free)))
        return free & ~taken, (centre, is_lateral, xp.any(taken[..., None] & parts, axis=1))

    centres, is_lateral, members = scan(next_source, xp.any(parts, axis=2), sought)[1]
    squares, is_free = _squares(centres, components.position), wanted == 0
    rivals = is_lateral[:, None] & (xp.abs(centres[:, 0] - head.midline) < ONE_SOURCE)
    rivals &= _squares(centres, centres) > ONE_SOURCE**2
    may_merge = is_free & is_free[:, None] & ~rivals & ~rivals.T
    members = _merge_parts(members.swapaxes(0, 1), squares, may_merge, beliefs.fewest)
    members = _part_neighbours(members, squares, is_free)
    member, has, (_, places, log_odds) = (
        members.astype(real),
        xp.any(members, axis=2).astype(real),
        read(members),
    )
    is_there = has * xp.minimum(sigmoid(log_odds) + 1e-6, 1)
    shares = ratio(is_there, xp.sum(is_there, axis=0))
    position = einsum("ns,nsi->si", shares, places) + (xp.sum(has, axis=0) == 0)[:, None] * head.nodes[0]

    def mean_field(weights: Float[Array, "draws sources slots"]) -> Float[Array, "sources basis directions"]:
        scaled = (shares[..., None] * weights)[..., None] * amplitudes[:, None]
        return einsum("nskj,nkd->sjd", scaled, draws.patterns)

    field = mean_field(member)
    course = _leading(field)
    directions = xp.sum(turns(model, components) * components.shape[..., None, :3], axis=-1)
    votes = (
        xp.sum(
            xp.where(components.kind == NUISANCE, components.pattern, -1).reshape(-1, 1)
            == np.arange(len(head.nuisances)),
            axis=0,
        )
        / n
    )
    moments = einsum("nsk,nki->nsi", member * einsum("sj,nkj->nsk", course, amplitudes), directions)
    moment, together = einsum("ns,nsi->si", shares, moments), einsum("ns,nt->st", shares, has)
    alternative, p_main_mode = _alternatives(is_there, xp.mean(has, axis=0), together, position)
    counts, rows = xp.sum(components.is_source, axis=1), (np.arange(N_DRAWS) * n + n // 2) // N_DRAWS
    normals, coins = (
        normal(key, (N_DRAWS, n_slots, 3), real),
        uniform(fold_in(key, 1), (2, N_DRAWS, n_slots), real),
    )
    thresholds = xp.where(coins[0] < is_there[rows], coins[1], 2)
    return Sources(
        label=wanted,
        probability=xp.mean(is_there, axis=0),
        disagreement=xp.ptp(xp.mean(is_there.reshape(n_groups, -1, n_slots), axis=1), axis=0),
        alternative=alternative,
        p_main_mode=p_main_mode,
        fitted=xp.mean(has, axis=0),
        log_odds_by_size=xp.sum(shares * log_odds, axis=0),
        position=position,
        cov=einsum("ns,nsi,nsj->sij", shares, places - position, places - position),
        paired=xp.sum(shares * xp.max(member * (components.twin != slots)[:, None], axis=2), axis=0),
        field=field,
        others=mean_field(1 - member),
        course=course,
        moment=moment,
        moment_cov=einsum("ns,nsi,nsj->sij", shares, moments - moment, moments - moment),
        together=together,
        nuisances=_first_few(votes > 0.5),
        variances=variances(model, xp.mean(draws.state.levels, axis=0)),
        skull=SKULL_DOUBT * xp.mean(draws.state.skull),
        numbers=xp.mean(counts[:, None] == np.arange(n_slots + 1), axis=0, dtype=real),
        kept=Kept(is_there[rows], places[rows], draws.state.shift[rows], normals, thresholds),
        n_draws=xp.asarray(n, real),
        ess=done.ess,
        log_evidence=logsumexp(done.log_evidences) - float(np.log(n_groups)),
    )


def _first_few(flags: Bool[Array, " n"]) -> Int[Array, " nuisances"]:
    found = (xp.cumsum(flags) == 1 + np.arange(N_NUISANCES)[:, None]) & flags
    return xp.where(xp.any(found, axis=1), xp.argmax(found, axis=1), -1).astype(xp.int32)


def _alternatives(
    is_there: Float[Array, "draws sources"],
    fitted: Float[Array, " sources"],
    together: Float[Array, "sources sources"],
    position: Float[Array, "sources 3"],
) -> tuple[Int[Array, " sources"], Float[Array, " sources"]]:
    """What the draws have in each source's stead, and its share of the probability of it or that."""
    p, n = xp.mean(is_there, axis=0), len(position)
    # One stands in for another if it is far likelier where that is absent.
    stands_in = (together < 0.5 * fitted) & ~np.eye(n, dtype=bool) & (p > RIVAL) & (p[:, None] > RIVAL)
    absent = (is_there == 0).astype(p.dtype)
    instead = einsum("ns,nt->st", absent, is_there) / len(absent)
    # Two lateral sources and one between them need only be rivals: a draw may have room for all three.
    both, neither = (einsum("ns,nt->st", each, each) / len(absent) for each in (1 - absent, absent))
    rivals = (xp.minimum(instead, instead.T) > RIVAL) & (instead * instead.T > EXCLUSION * both * neither)
    offsets = position[:, 0] - position[:, :1]
    sides = xp.sign(offsets) * (xp.abs(offsets) > ONE_SOURCE)
    astride = (together > 0.5) & (sides[:, :, None] * sides[:, None] < 0)
    between = rivals[:, :, None] & rivals[:, None] & astride
    is_either = xp.any(between, axis=2) | xp.any(between, axis=2).T
    code = xp.where(xp.any(between, axis=(0, 2)), OR_ONE, xp.any(stands_in, axis=1) * ELSEWHERE)
    code = xp.where(xp.any(between, axis=(1, 2)), OR_TWO, code).astype(xp.int32)
    return code, xp.where(p > 0, ratio(p, p + xp.max(instead * (stands_in | is_either), axis=1)), 1)
