"""Reading sources from the draws: which dipoles, in different draws, are one and the same source.

Dipoles of one draw that lie within a patch's width of each other are one source, which is wide or moves. The
densest place of all the draws is then a source, and takes from each draw the nearest dipole within reach. Its
probability is the share of draws that have one, each counted by the chance that it is no ongoing activity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index
from megjax.models.tracker.algebra import einsum, ratio
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import Model, log_odds_of_source, loudness, turns, variances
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
from megjax.models.tracker.sampler.sampling import N_PROBED, REACH, Draws
from megjax.models.verdict import ELSEWHERE, OR_ONE, OR_TWO

ONE_SOURCE = 16.0  # mm: dipoles nearer than this are parts of one patch, or of one path
WIDER_IN_STEP = 37.0  # mm, for a misfit of 1: an active area is so much wider if its parts keep time
MOSTLY = 0.75  # of the draws: two sources that are apart in so many are two in all, and otherwise one
BANDWIDTH = 8.0  # mm, of the density whose peaks are the sources
N_COUNTED = 256  # draws that it is taken from
RIVAL = 0.05  # the probability from which an explanation is an alternative to another
SHUNNING = 4.0  # the odds ratio from which two sources count as avoiding each other
N_NUISANCES = 3  # that are read from the draws


class Sources(NamedTuple):
    """Statistics are given that the source is there. Named ones come first, and then the likeliest."""

    label: Int[Array, " sources"]
    """0, or for a named one 1 + twice its row in the named places, + 1 for the right of a pair."""
    is_there: Float[Array, "draws sources"]
    """The chance that each draw has it."""
    fitted: Float[Array, " sources"]
    """The share of draws with such a dipole, be it a source or ongoing activity."""
    log_odds_by_size: Float[Array, " sources"]
    places: Float[Array, "draws sources 3"]
    position: Float[Array, "sources 3"]
    cov: Float[Array, "sources 3 3"]
    paired: Float[Array, " sources"]
    """The share of its draws in which it has a twin."""
    field: Float[Array, "sources basis directions"]
    others: Float[Array, "sources basis directions"]
    """The field of all other components."""
    course: Float[Array, "sources basis"]
    """Its main time course, of length 1."""
    moments: Float[Array, "draws sources 3"]
    """Along that."""
    together: Float[Array, "sources sources"]
    """The share of one's draws that have the other."""
    nuisances: Int[Array, " nuisances"]
    """The likely ones among the head's patterns, or -1."""
    variances: Float[Array, "basis directions"]
    """Of the noise and the misfit."""

    @property
    def probability(self) -> Float[Array, " sources"]:
        return jnp.mean(self.is_there, axis=0)

    @property
    def shares(self) -> Float[Array, "draws sources"]:
        """Each draw's part in a source's statistics."""
        return ratio(self.is_there, jnp.sum(self.is_there, axis=0))


def _squares(
    first: Float[Array, "*batch n 3"], second: Float[Array, "*batch m 3"]
) -> Float[Array, "*batch n m"]:
    return jnp.asarray(sum((first[..., :, None, k] - second[..., None, :, k]) ** 2 for k in range(3)))


def _join_neighbours(
    kind: Int[Array, " slots"],
    position: Float[Array, "slots 3"],
    amplitudes: Float[Array, "slots basis"],
    beliefs: Beliefs,
) -> Bool[Array, "slots slots"]:
    """The dipoles of one draw that make each source, in the row of the first. At least `fewest` remain."""
    free, alone = (kind == SINGLE) | (kind == PAIR), np.eye(len(kind), dtype=bool)
    courses = ratio(amplitudes, jnp.linalg.norm(amplitudes, axis=1, keepdims=True))
    in_step = jnp.abs(jnp.sum(courses[:, None] * courses, axis=2))
    widths = ONE_SOURCE + WIDER_IN_STEP * beliefs.misfit * in_step
    near = (free & free[:, None] & (_squares(position, position) < widths**2)) | alone
    for _ in range(2):  # which joins chains of up to five
        near = jnp.any(near[:, :, None] & near, axis=1)
    counts = free | (kind >= FIRST_NAMED)
    first = ~jnp.any(jnp.tril(near, -1), axis=1) & counts
    return jnp.where(jnp.sum(first) >= beliefs.fewest, near & first[:, None], alone & counts)


def _halves(
    components: Components, parts: Bool[Array, "draws slots slots"], powers: Float[Array, "draws slots"]
) -> Bool[Array, "draws slots"]:
    """The dipoles that are far from the centre of their pair's power. A much stronger twin never is."""
    slots, twin = np.arange(parts.shape[-1]), components.twin
    across, its_powers = components.position[..., 0], jnp.take_along_axis(powers, twin, axis=1)
    offsets = (across - jnp.take_along_axis(across, twin, axis=1)) * its_powers / (powers + its_powers)
    return (jnp.abs(offsets) > ONE_SOURCE) & ~jnp.any(parts & (twin[..., None] == slots), axis=2)


def _merge_parts(
    members: Bool[Array, "draws sources slots"],
    squares: Float[Array, "draws sources slots"],
    may_merge: Bool[Array, "sources sources"],
    fewest: int | Index,
) -> Bool[Array, "draws sources slots"]:
    """Two sources that are often joined are the parts of one, also in the draws that have them apart.

    `squares` are of the distances from the sources' centres. The first `fewest` sources remain.
    """
    has, order = jnp.any(members, axis=2), np.arange(members.shape[1])
    is_nearer = squares[:, None] < squares[:, :, None]
    spans = jnp.any(members[:, :, None] & is_nearer, axis=3) & jnp.any(
        members[:, :, None] & ~is_nearer, axis=3
    )
    joined, apart = (jnp.sum(each, axis=0) for each in (spans & ~has[:, None], has[:, None] & has[..., None]))
    are_one = (apart < MOSTLY * (apart + joined)) & may_merge & (order >= fewest)
    first = jnp.argmax(jnp.triu(are_one) | (order[:, None] == order), axis=0)
    return jnp.any((first[first] == order[:, None])[..., None] & members[:, None], axis=2)


def _part_neighbours(
    members: Bool[Array, "draws sources slots"],
    squares: Float[Array, "draws sources slots"],
    is_free: Bool[Array, " sources"],
) -> Bool[Array, "draws sources slots"]:
    """Sources that most draws have apart come near by chance in a few. There each takes its own dipoles."""
    usual = (is_free & (jnp.mean(jnp.any(members, axis=2), axis=0) > MOSTLY))[:, None]
    nearest = jnp.argmin(jnp.where(usual, squares, jnp.inf), axis=1, keepdims=True)
    theirs = jnp.any(members & usual, axis=1, keepdims=True)
    parted = jnp.where(usual, theirs & (nearest == np.arange(len(usual))[:, None]), members)
    before, after = (jnp.sum(jnp.any(each, axis=2), axis=1) for each in (members, parted))
    return jnp.where((after > before)[:, None, None], parted, members)


def _labels(
    places: Places, components: Components, powers: Float[Array, "draws slots"], n_sources: int
) -> tuple[Int[Array, "draws slots"], Int[Array, " sources"], Int[Array, " sources"]]:
    """The label of each dipole and of each source, and the label among which each source is sought.

    A named source that could be any is the plainest one: the likeliest dipole, or each draw's strongest pair.
    """
    kinds, kind = np.arange(len(places.radius)), components.kind
    is_free = (places.radius >= FAR) & jnp.all(places.turn == np.eye(3), axis=(1, 2))
    is_any = is_free & (kinds >= FIRST_NAMED) & (places.required > 0)
    pool = places.paired[kind] & is_free[kind]
    strengths = powers + jnp.take_along_axis(powers, components.twin, axis=1)
    ranks = jnp.sum(
        (pool & ~components.second)[:, None] & (strengths[:, None] > strengths[..., None]), axis=2
    )
    takes = (is_any & places.paired) & (jnp.cumsum(is_any & places.paired) == ranks[..., None] + 1)
    kind = jnp.where(pool, jnp.max(takes * kinds, axis=2), jnp.where(is_any[kind], SINGLE, kind))
    across = components.position[..., 0]
    is_right = across > jnp.take_along_axis(across, components.twin, axis=1)
    labels = jnp.where(kind >= FIRST_NAMED, 1 + 2 * (kind - FIRST_NAMED) + is_right, 0)

    count, paired = places.required[FIRST_NAMED:], places.paired[FIRST_NAMED:]
    ends = jnp.cumsum(jnp.stack([count, count * paired], axis=1).ravel())
    wanted = jnp.sum(ends <= np.arange(n_sources)[:, None], axis=1, dtype=jnp.int32)
    is_lone = (is_any & ~places.paired)[jnp.minimum(FIRST_NAMED + wanted // 2, kinds[-1])]
    wanted = jnp.where(wanted < len(ends), wanted + 1, 0)
    return labels, wanted, jnp.where(is_lone, 0, wanted)


def _leading(rows: Float[Array, "*batch n m"]) -> Float[Array, "*batch n"]:
    """The leading left singular vector."""
    gram = einsum("...id,...jd->...ij", rows, rows)
    powers = jnp.sum(gram * np.eye(gram.shape[-1], dtype=gram.dtype), axis=-1)
    gram = ratio(gram, jnp.max(powers, axis=-1)[..., None, None])

    def iterate(_: Index, vector: Array) -> Array:
        vector = jnp.sum(gram * vector[..., None, :], axis=-1)
        return ratio(vector, jnp.linalg.norm(vector, axis=-1, keepdims=True))

    return jax.lax.fori_loop(
        0, 6, iterate, jax.nn.one_hot(jnp.argmax(powers, axis=-1), gram.shape[-1], dtype=gram.dtype)
    )


def find_sources(model: Model, draws: Draws, n_sources: int) -> Sources:
    """The `n_sources` likeliest."""
    components, (head, prior, beliefs) = draws.configurations.components, model[:3]
    (n, n_slots), real = components.kind.shape, draws.patterns.dtype
    amplitudes, slots = draws.amplitudes * model.used, np.arange(n_slots)
    each = loudness(model, amplitudes, draws.patterns)
    powers = jnp.sum(amplitudes**2, axis=2) * jnp.sum(draws.patterns**2, axis=2) + 1e-6
    hosts = components._replace(kind=jnp.where(components.is_guest, OFF, components.kind))
    parts = jax.vmap(_join_neighbours, (0, 0, 0, None))(hosts.kind, hosts.position, amplitudes, beliefs)
    parts = jnp.take_along_axis(parts, components.host[:, None], axis=2)

    def read(members: Bool[Array, "draws n slots"]) -> tuple[Array, Array, Array]:
        """The power, the centre, and the log odds of being a source, of each set of dipoles."""
        own = members * powers[:, None]
        totals = jnp.sum(own, axis=2)
        centres = ratio(jnp.sum(own[..., None] * components.position[:, None], axis=2), totals[..., None])
        return totals, centres, log_odds_of_source(einsum("nkl,nlj->nkj", members.astype(real), each))

    totals, points, log_odds = read(parts)
    chances = jax.nn.sigmoid(log_odds)

    with_guests = jnp.sum((components.host[:, None] == slots[:, None]) * powers[:, None], axis=2)
    labels, wanted, sought = _labels(prior.places, hosts, with_guests, n_sources)

    probed, seen = (slice(None, None, -(-n // most)) for most in (N_PROBED, N_COUNTED))
    probes = points[probed].reshape(-1, 3)
    kernel = jnp.exp(-0.5 * _squares(probes, points[seen].reshape(-1, 3)) / (BANDWIDTH * head.blur) ** 2)

    medial, is_half = (
        jnp.abs(points[..., 0] - head.midline) < ONE_SOURCE,
        _halves(components, parts, with_guests),
    )
    lone = chances * jnp.any(parts, axis=2) * (components.twin == slots)

    def next_source(free: Bool[Array, "draws slots"], label: Index) -> tuple[Array, tuple[Array, ...]]:
        eligible = free & (labels == label)
        weights = eligible * (chances + 1e-3) * (1 + 0.02 * jnp.log1p(totals))
        peak = jnp.argmax(einsum("pq,q->p", kernel, weights[seen].ravel()) * eligible[probed].ravel())
        reach = jnp.where(label > 0, jnp.inf, REACH * head.blur)
        # Where a lateral pair and one dipole between them each explain a field, they are not the same source.
        near = jnp.sum((points - probes[peak].at[0].set(head.midline)) ** 2, axis=2) < reach**2
        contested = (jnp.mean(jnp.max(lone * medial * near, axis=1)) > RIVAL) & (label == 0)
        is_close = jnp.sum((points - probes[peak]) ** 2, axis=2) < ONE_SOURCE**2
        on_midline, own = medial[probed].ravel()[peak], weights * is_close
        is_medial = contested & on_midline
        is_lateral = contested & ~on_midline & (2 * jnp.sum(own * is_half) > jnp.sum(own))
        eligible &= is_close | ~((is_lateral & medial) | (is_medial & is_half))

        def gather(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            squares = jnp.where(eligible, jnp.sum((points - carry[0]) ** 2, axis=2), jnp.inf)
            taken = (slots == jnp.argmin(squares, axis=1, keepdims=True)) & (squares < reach**2)
            shares = ratio(taken * weights, jnp.sum(taken * weights))
            return einsum("nk,nki->i", shares, points), taken

        centre, taken = jax.lax.fori_loop(0, 3, gather, (probes[peak], jnp.zeros_like(free)))
        return free & ~taken, (centre, is_lateral, jnp.any(taken[..., None] & parts, axis=1))

    centres, is_lateral, members = jax.lax.scan(next_source, jnp.any(parts, axis=2), sought)[1]
    squares, is_free = _squares(centres, components.position), wanted == 0
    rivals = is_lateral[:, None] & (jnp.abs(centres[:, 0] - head.midline) < ONE_SOURCE)
    rivals &= _squares(centres, centres) > ONE_SOURCE**2
    may_merge = is_free & is_free[:, None] & ~rivals & ~rivals.T
    members = _merge_parts(members.swapaxes(0, 1), squares, may_merge, beliefs.fewest)
    members = _part_neighbours(members, squares, is_free)
    member, has, (_, places, log_odds) = (
        members.astype(real),
        jnp.any(members, axis=2).astype(real),
        read(members),
    )
    is_there = has * jnp.minimum(jax.nn.sigmoid(log_odds) + 1e-6, 1)
    shares = ratio(is_there, jnp.sum(is_there, axis=0))
    position = einsum("ns,nsi->si", shares, places) + (jnp.sum(has, axis=0) == 0)[:, None] * head.nodes[0]

    def mean_field(weights: Float[Array, "draws sources slots"]) -> Float[Array, "sources basis directions"]:
        scaled = (shares[..., None] * weights)[..., None] * amplitudes[:, None]
        return einsum("nskj,nkd->sjd", scaled, draws.patterns)

    field = mean_field(member)
    course = _leading(field)
    directions = jnp.sum(
        jax.vmap(turns, (None, 0))(model, components) * components.shape[..., None, :3], axis=-1
    )
    is_nuisance = (components.kind == NUISANCE).astype(real)
    votes = jnp.zeros(len(head.nuisances), real).at[components.pattern.ravel()].add(is_nuisance.ravel() / n)
    return Sources(
        label=wanted,
        is_there=is_there,
        fitted=jnp.mean(has, axis=0),
        log_odds_by_size=jnp.sum(shares * log_odds, axis=0),
        places=places,
        position=position,
        cov=einsum("ns,nsi,nsj->sij", shares, places - position, places - position),
        paired=jnp.sum(shares * jnp.max(member * (components.twin != slots)[:, None], axis=2), axis=0),
        field=field,
        others=mean_field(1 - member),
        course=course,
        moments=einsum("nsk,nki->nsi", member * einsum("sj,nkj->nsk", course, amplitudes), directions),
        together=einsum("ns,nt->st", shares, has),
        nuisances=_first_few(votes > 0.5),
        variances=variances(model, jnp.mean(draws.configurations.levels, axis=0)),
    )


def _first_few(flags: Bool[Array, " n"]) -> Int[Array, " nuisances"]:
    found = (jnp.cumsum(flags) == 1 + np.arange(N_NUISANCES)[:, None]) & flags
    return jnp.where(jnp.any(found, axis=1), jnp.argmax(found, axis=1), -1).astype(jnp.int32)


def alternatives(sources: Sources) -> tuple[Int[Array, " sources"], Float[Array, " sources"]]:
    """What the draws have in each source's stead, and its share of the probability of it or that."""
    p, n = sources.probability, len(sources.position)
    # One stands in for another if it is far likelier where that is absent.
    stands_in = (
        (sources.together < 0.5 * sources.fitted)
        & ~np.eye(n, dtype=bool)
        & (p > RIVAL)
        & (p[:, None] > RIVAL)
    )
    absent = (sources.is_there == 0).astype(p.dtype)
    instead = einsum("ns,nt->st", absent, sources.is_there) / len(absent)
    # Two lateral sources and one between them need only shun each other: a draw may have room for all three.
    both, neither = (einsum("ns,nt->st", each, each) / len(absent) for each in (1 - absent, absent))
    shun = (jnp.minimum(instead, instead.T) > RIVAL) & (instead * instead.T > SHUNNING * both * neither)
    offsets = sources.position[:, 0] - sources.position[:, :1]
    sides = jnp.sign(offsets) * (jnp.abs(offsets) > ONE_SOURCE)
    astride = (sources.together > 0.5) & (sides[:, :, None] * sides[:, None] < 0)
    between = shun[:, :, None] & shun[:, None] & astride
    is_either = jnp.any(between, axis=2) | jnp.any(between, axis=2).T
    code = jnp.where(jnp.any(between, axis=(0, 2)), OR_ONE, jnp.any(stands_in, axis=1) * ELSEWHERE)
    code = jnp.where(jnp.any(between, axis=(1, 2)), OR_TWO, code).astype(jnp.int32)
    return code, jnp.where(p > 0, ratio(p, p + jnp.max(instead * (stands_in | is_either), axis=1)), 1)
