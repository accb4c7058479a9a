"""The prior of a source configuration: how many components there are of each kind, where, and of what shape.

A component is a nuisance pattern, a dipole, or a mirrored pair of dipoles. The components of each kind are a
Poisson process, weighted by the anatomy at each dipole. A dipole may also rotate: it then has a second
orientation, with its own amplitudes, in a further slot. All is given that it fits in the slots, and that the
numbers are allowed. Densities are those of the unordered set, so the order of the slots means nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import binom, gammaln

from megjax.arrays import cond, logsumexp, put, scan, xp
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import deviates, one_of
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import MIRROR, Head, depth_at, log_anatomy, mirrored

# The kinds that are always there. The user's named sources follow them.
OFF, NUISANCE, SINGLE, PAIR, OUTSIDE, FIRST_NAMED = range(6)
N_SHAPE = 12  # a moment's three components, and the nine first moments of the current about its centre

ASYMMETRY = 5.0  # mm along each axis, between a dipole and the mirror image of its twin
ALIGNED = 0.9  # the correlation of their orientations, once mirrored
OF_COUNTS = "rate", "rotating", "paired", "nuisance_rate", "fewest", "most"  # the beliefs that a prior reads
N_TRIES = 48  # at a place inside a region. A head fills over a third of its box.
N_PROBES = 8192  # places from which a region's volume is taken, to 1%
FAR = 1e4  # mm: a radius that holds any head


class Places(NamedTuple):
    """Where some sources may be, and how they may point. Each region is a union of balls of one radius."""

    centres: Float[Array, "n balls 3"]
    radius: Float[Array, " n"]
    """`FAR` for anywhere in the head."""
    turn: Float[Array, "n 3 3"]
    """Takes a standard normal vector to a moment's direction. The identity leaves that free."""
    paired: Bool[Array, " n"]
    """Each has a twin near its mirror image."""
    required: Int[Array, " n"]
    """How many such sources there must be. A row of 0 is padding."""


class Prior(NamedTuple):
    """A row for each kind of component."""

    places: Places
    """A negative radius is all that lies outside the balls."""
    box: Float[Array, "kinds 2 3"]
    """The corners between which the region lies."""
    log_volume: Float[Array, " kinds"]
    """Each place counts by its anatomy. For a nuisance, it is the log of the number of patterns."""
    somewhere: Float[Array, "kinds 3"]
    """A place in the region."""
    log_rate: Float[Array, " kinds"]
    allowed: Bool[Array, "kinds slots+1"]
    """Which numbers of such components there may be."""
    log_ahead: Float[Array, "kinds+1 slots+1 slots+1"]
    """The prior mass of this kind and all later ones, given the sources and the slots taken so far."""
    log_rotating: Scalar
    """The log odds that a dipole has a second orientation."""
    exists: Bool[Array, " kinds"]
    """Those that have any place, or pattern."""
    counts: Float[Array, " 6"]
    """The values of the beliefs in `OF_COUNTS` that it was made with."""

    @property
    def n_slots(self) -> int:
        return self.allowed.shape[1] - 1


class Components(NamedTuple):
    """One dipole or nuisance pattern in each slot. A pair takes two, and its first holds what they share."""

    kind: Int[Array, " slots"]
    twin: Int[Array, " slots"]
    """The slot of a pair's other dipole. Any other slot names itself."""
    second: Bool[Array, " slots"]
    host: Int[Array, " slots"]
    """The dipole of which this is a second orientation, with its kind and place. Any other names itself."""
    position: Float[Array, "slots 3"]
    """mm."""
    shape: Float[Array, "slots 12"]
    """Standard normal under the prior. Its first three numbers give the orientation."""
    size: Float[Array, " slots"]
    """The log of its amplitudes' variance, standardised likewise."""
    pattern: Int[Array, " slots"]
    """Which of the head's nuisance patterns it is, if it is one."""

    @property
    def is_dipole(self) -> Bool[Array, " slots"]:
        return self.kind >= SINGLE

    @property
    def is_rotation(self) -> Bool[Array, " slots"]:
        """The second orientations."""
        return self.host != np.arange(self.host.shape[-1])

    @property
    def rotation(self) -> Int[Array, " slots"]:
        """The slot of a dipole's second orientation. Any other slot names itself."""
        slots = xp.arange(len(self.host), dtype=xp.int32)
        return slots + xp.sum((self.host == slots[:, None]) * (slots - slots[:, None]), 1, dtype=xp.int32)

    @property
    def has_place(self) -> Bool[Array, " slots"]:
        """The dipoles, each once."""
        return self.is_dipole & ~self.is_rotation

    @property
    def is_source(self) -> Bool[Array, " slots"]:
        """The dipoles, but for those outside the user's region."""
        return self.has_place & (self.kind != OUTSIDE)

    @property
    def leads(self) -> Bool[Array, " slots"]:
        """One slot for each component."""
        return (self.kind != OFF) & ~self.second & ~self.is_rotation


def anywhere(n: int = 1, n_balls: int = 1) -> Places:
    """Rows that confine nothing, and ask for no source."""
    arrays = np.zeros((n, n_balls, 3)), np.full(n, FAR), np.tile(np.eye(3), (n, 1, 1))
    return Places._make([*arrays, np.zeros(n, bool), np.zeros(n, np.int32)])


def _in_region(places: Places, kind: Int[Array, "#n"], positions: Float[Array, "n 3"]) -> Bool[Array, " n"]:
    centres, radius = places.centres[kind], places.radius[kind]

    def by_balls() -> Bool[Array, " n"]:
        squares = sum((positions[:, None, axis] - centres[..., axis]) ** 2 for axis in range(3))
        return xp.min(squares, axis=1) < radius**2

    return cond(xp.any(xp.abs(places.radius) < FAR), by_balls, lambda: xp.ones(len(positions), bool)) == (
        radius > 0
    )


def is_allowed(
    head: Head, places: Places, kind: Int[Array, "#n"], positions: Float[Array, "n 3"]
) -> Bool[Array, " n"]:
    """Whether these are in the head, and in the region of their kind."""
    return (depth_at(head, positions) > 0) & _in_region(places, kind, positions)


def _weight_with_twin(
    head: Head, places: Places, kind: Index, positions: Float[Array, "n 3"], twins: Float[Array, "n 3"]
) -> Float[Array, " n"]:
    """Of the anatomy, for a dipole and any twin. It is 0 if either is not allowed."""
    both = xp.concatenate([positions, twins])
    own, its = xp.split(xp.where(depth_at(head, both) > 0, xp.exp(log_anatomy(head, both)), 0), 2)
    return own * _in_region(places, kind, positions) * xp.where(places.paired[kind], its, 1)


def _steps(paired: Bool[Array, " kinds"]) -> tuple[Int[Array, " kinds"], Int[Array, " kinds"]]:
    """What a component of each kind adds to the number of sources, and to the slots taken."""
    kinds = np.arange(len(paired))
    width = (1 + paired.astype(xp.int32)) * (kinds != OFF)
    return width * ((kinds != NUISANCE) & (kinds != OUTSIDE)), width


def _log_terms(
    prior: Prior, kind: Index, ahead: Float[Array, "n n"], counted: Array, taken: Array
) -> Float[Array, "*batch n"]:
    """The prior mass of each number of components of this kind, with all that may follow."""
    numbers, last = np.arange(len(ahead), dtype=np.int32), len(ahead) - 1
    adds, width = (each[kind] for each in _steps(prior.places.paired))
    counted, taken = counted[..., None] + adds * numbers, taken[..., None] + width * numbers
    terms = numbers * prior.log_rate[kind] - gammaln(numbers + 1).astype(ahead.dtype)
    terms = terms + ahead[xp.minimum(counted, last), xp.minimum(taken, last)]
    return xp.where(prior.allowed[kind] & (taken <= last), terms, -xp.inf)


def _log_rotations(n_slots: int, log_odds: Scalar) -> Float[Array, "sources taken rotating"]:
    """The prior mass of each number of dipoles that rotate, given the sources and the slots taken."""
    counted, taken, number = np.indices((n_slots + 1,) * 3)
    fits = (number <= counted) & (taken + number <= n_slots)
    ways = np.where(fits, np.log(binom(counted, number * fits)), -np.inf).astype(log_odds.dtype)
    return ways + xp.where(number > 0, number.astype(log_odds.dtype) * log_odds, 0)


def make_prior(
    head: Head,
    beliefs: Beliefs = Beliefs(),  # noqa: B008
    n_slots: int = 10,
    *,
    region: Places | None = None,
    named: Places | None = None,
) -> Prior:
    """The prior of up to `n_slots` dipoles and nuisance components.

    Parameters
    ----------
    head
        From `make_head`.
    beliefs
        Its `rate`, `rotating`, `paired`, `nuisance_rate`, `fewest` and `most` count here. A rate of 0 leaves
        only the named sources.
    n_slots
        The most dipoles and nuisance components together. It is a constant under ``jit``.
    region
        One row: where sources that are not named may be. Dipoles outside it are fitted, but are no sources.
    named
        Sources that must be there.

    Returns
    -------
    Prior
        For `make_model`.
    """
    real = head.nodes.dtype
    named = anywhere(0) if named is None else named
    n_balls = max(named.centres.shape[1], 1 if region is None else region.centres.shape[1])
    region = anywhere() if region is None else region
    rows = [
        anywhere(2),
        region,
        region._replace(paired=xp.ones(1, bool)),
        region._replace(radius=-region.radius),
    ]
    rows = [
        row._replace(centres=xp.broadcast_to(row.centres, (len(row.radius), n_balls, 3)))
        for row in (*rows, named)
    ]
    places = jax.tree.map(lambda *parts: xp.concatenate(parts), *rows)
    places = jax.tree.map(lambda leaf: leaf.astype(real) if leaf.dtype.kind == "f" else leaf, places)
    kinds = np.arange(len(places.radius))

    reach = xp.where(places.radius > 0, places.radius, FAR)[:, None]
    low = xp.maximum(xp.min(places.centres, axis=1) - reach, head.box[0])
    high = xp.maximum(xp.minimum(xp.max(places.centres, axis=1) + reach, head.box[1]), low + 1e-3)
    # A low-discrepancy sequence (Roberts 2018), so that the volumes need no key.
    shares = (0.5 + np.arange(N_PROBES)[:, None] / 1.22074408460576 ** np.arange(1, 4)) % 1
    offsets = ASYMMETRY * np.random.default_rng(0).standard_normal((N_PROBES, 3))

    def measure(kind: Index) -> tuple[Scalar, Float[Array, "3"]]:
        probes = low[kind] + shares.astype(real) * (high - low)[kind]
        weights = _weight_with_twin(head, places, kind, probes, mirrored(head, probes) + offsets.astype(real))
        return xp.mean(weights, dtype=real) * xp.prod((high - low)[kind]), probes[xp.argmax(weights)]

    def if_needed(_: None, kind: Index) -> tuple[None, tuple[Scalar, Float[Array, "3"]]]:
        is_needed = xp.where(
            kind < FIRST_NAMED, (kind >= SINGLE) & (places.radius[kind] > -FAR), places.required[kind] > 0
        )
        return None, cond(is_needed, lambda: measure(kind), lambda: (xp.zeros((), real), low[kind]))

    volume, somewhere = scan(if_needed, None, kinds)[1]
    volume = put(volume, NUISANCE, xp.sum(xp.any(head.nuisances[:, 0] != 0, axis=1)))
    regions: dict[str, Any] = dict.fromkeys(Prior._fields) | {
        "places": places,
        "box": xp.stack([low, high], axis=1),
        "log_volume": xp.log(xp.where(volume > 0, volume, 1)),
        "somewhere": somewhere,
        "exists": (kinds != OFF) & (volume > 0),
        "allowed": xp.zeros((len(kinds), n_slots + 1), bool),
    }
    return with_counts(Prior(**regions), beliefs)


def with_counts(prior: Prior, beliefs: Beliefs) -> Prior:
    """The same regions, with other beliefs on how many components there are."""
    places, real, n_slots = prior.places, prior.log_volume.dtype, prior.n_slots
    kinds, numbers = np.arange(len(places.radius)), np.arange(n_slots + 1)
    fixed = 1 / (1 + beliefs.rotating)  # The rates are those of dipoles with one orientation.
    of_pairs = beliefs.rate * beliefs.paired / 2 * fixed**2 * (places.radius[PAIR] >= FAR)
    rates = 1, beliefs.nuisance_rate, beliefs.rate * (1 - beliefs.paired) * fixed, of_pairs, beliefs.rate
    rates = xp.pad(xp.asarray(rates, real), (0, len(kinds) - FIRST_NAMED), constant_values=1)
    is_open = prior.exists & (rates > 0)
    allowed = xp.where(
        (kinds >= FIRST_NAMED)[:, None],
        numbers == places.required[:, None],
        is_open[:, None] | (numbers == 0),
    )
    by_count = xp.where((numbers >= beliefs.fewest) & (numbers <= beliefs.most), 0, -xp.inf).astype(real)
    log_rotating = xp.log(xp.asarray(beliefs.rotating, real))
    last = by_count[:, None] + logsumexp(_log_rotations(n_slots, log_rotating), axis=2)
    prior = prior._replace(
        log_rate=xp.log(xp.where(is_open, rates, 1)),
        allowed=allowed,
        log_rotating=log_rotating,
        counts=xp.asarray([getattr(beliefs, name) for name in OF_COUNTS], real),
    )

    def back(ahead: Array, kind: Index) -> tuple[Array, Array]:
        terms = _log_terms(prior, kind, ahead, *xp.indices(ahead.shape))
        return (ahead := logsumexp(terms, axis=-1)), ahead

    ahead = scan(back, last, kinds[::-1])[1][::-1]
    return prior._replace(log_ahead=xp.concatenate([ahead, last[None]]))


def count_sources(components: Components) -> Index:
    return xp.sum(components.is_source, dtype=xp.int32)


def numbers_are_allowed(prior: Prior, components: Components) -> Bool[Array, ""]:
    kinds = np.arange(len(prior.allowed))
    numbers = xp.sum((components.kind == kinds[:, None]) & components.leads, axis=1)
    each = xp.any(prior.allowed & (numbers[:, None] == np.arange(prior.n_slots + 1)), axis=1)
    return xp.all(each) & (prior.log_ahead[-1, count_sources(components), 0] > -xp.inf)


def twin_of(
    head: Head,
    position: Float[Array, "*batch 3"],
    shape: Float[Array, "*batch 12"],
    noise: Float[Array, "*batch 15"],
) -> tuple[Float[Array, "*batch 3"], Float[Array, "*batch 12"]]:
    """The position and shape of a pair's second dipole, from its first and standard normal noise."""
    direction = ALIGNED * MIRROR * shape[..., :3] + (1 - ALIGNED**2) ** 0.5 * noise[..., 3:6]
    return mirrored(head, position) + ASYMMETRY * noise[..., :3], xp.concatenate(
        [direction, noise[..., 6:]], -1
    )


def shape_prior(components: Components) -> tuple[Float[Array, "slots 12"], Float[Array, "slots 12"]]:
    """The mean and variance of each slot's shape, given its twin's."""
    tied = (components.twin != np.arange(len(components.kind)))[:, None] & (np.arange(N_SHAPE) < 3)
    mean = ALIGNED * np.resize(MIRROR, N_SHAPE) * components.shape[components.twin]
    return xp.where(tied, mean, 0), xp.where(tied, 1 - ALIGNED**2, 1).astype(mean.dtype)


def log_shapes(components: Components) -> Float[Array, " slots"]:
    """Of each slot's shape: a second dipole's given its first's."""
    mean, variance = shape_prior(components)
    second = components.second[:, None]
    return xp.sum(norm.logpdf(components.shape, mean * second, xp.where(second, variance, 1) ** 0.5), axis=1)


def log_places(
    head: Head, prior: Prior, components: Components, slots: Int[Array, " n"]
) -> Float[Array, " n"]:
    """Of the position, or the nuisance pattern, of these slots: a second dipole's given its first's."""
    kind, second, position = components.kind[slots], components.second[slots], components.position[slots]
    offset = position - mirrored(head, components.position[components.twin[slots]])
    inside = is_allowed(head, prior.places, xp.where(second, OFF, kind), position)
    exists = xp.any(head.nuisances[components.pattern[slots], 0] != 0, axis=1)
    density = xp.where(second, xp.sum(norm.logpdf(offset, 0, ASYMMETRY), axis=1), -prior.log_volume[kind])
    density += xp.where(kind == NUISANCE, 0, log_anatomy(head, position))
    density = xp.where(xp.where(kind == NUISANCE, exists, inside), density, -xp.inf)
    return xp.where((kind == OFF) | components.is_rotation[slots], 0, density)


def log_prior_of_components(head: Head, prior: Prior, components: Components) -> Scalar:
    rates = xp.where(components.is_rotation, prior.log_rotating, prior.log_rate[components.kind])
    each = xp.where(components.leads | components.is_rotation, rates + norm.logpdf(components.size), 0)
    each += log_places(head, prior, components, xp.arange(prior.n_slots))
    each += xp.where(components.kind != OFF, log_shapes(components), 0)
    return xp.where(numbers_are_allowed(prior, components), xp.sum(each) - prior.log_ahead[0, 0, 0], -xp.inf)


def sample_components(key: PRNGKeyArray, head: Head, prior: Prior) -> Components:
    n, n_kinds, real = prior.n_slots, len(prior.allowed), head.nodes.dtype
    slots, (adds, widths) = np.arange(n, dtype=np.int32), _steps(prior.places.paired)
    normal = (n, N_TRIES, 3), (n, N_SHAPE), (n, N_SHAPE + 3), (n,)
    uniform = (n, N_TRIES, 4), (n_kinds + 1,), (n,), (n,)
    offsets, shape, noise, size, shares, counts, pattern, lots = deviates(key, real, normal, uniform)

    def pick_from(log_weights: Array, share: Scalar) -> Index:
        cumulative = xp.sum(np.tri(n + 1, dtype=bool) * xp.exp(log_weights - xp.max(log_weights)), axis=1)
        return xp.sum(cumulative < xp.minimum(share, 1 - 1e-6) * cumulative[-1], dtype=xp.int32)

    def add_kind(carry: tuple[Array, Array], kind: Index) -> tuple[tuple[Array, Array], Array]:
        terms = _log_terms(prior, kind, prior.log_ahead[kind + 1], *carry)
        number = pick_from(terms, counts[kind])
        taken = carry[1] + number * widths[kind]
        return (carry[0] + number * adds[kind], taken), taken

    (counted, taken), ends = scan(add_kind, (xp.int32(0), xp.int32(0)), xp.arange(n_kinds))
    kind = xp.sum(ends <= slots[:, None], axis=1, dtype=xp.int32) % n_kinds
    paired = prior.places.paired[kind]
    second = paired & ((ends[kind] - slots) % 2 == 1)
    twin = slots + xp.where(second, -1, 1).astype(xp.int32) * paired

    def place(
        kind: Index, shares: Float[Array, "tries 4"], offsets: Float[Array, "tries 3"]
    ) -> tuple[Array, ...]:
        low, high = prior.box[kind]
        firsts = low + shares[:, :3] * (high - low)
        seconds = mirrored(head, firsts) + ASYMMETRY * offsets
        # By rejection: the first try that is accepted, or else the nearest to it.
        scores = xp.minimum(
            _weight_with_twin(head, prior.places, kind, firsts, seconds) / (1 - shares[:, 3]), 1
        )
        spare = xp.stack([prior.somewhere[kind], mirrored(head, prior.somewhere[kind])])
        return tuple(xp.where(xp.any(scores > 0), xp.stack([firsts, seconds])[:, xp.argmax(scores)], spare))

    firsts, seconds = jax.vmap(place)(kind, shares, offsets)
    exists = xp.any(head.nuisances[:, 0] != 0, axis=1)
    terms = _log_rotations(n, prior.log_rotating)[counted, taken]
    is_rotation = (slots >= taken) & (slots < taken + pick_from(terms, counts[-1]))
    by_lot = xp.argsort(xp.where(adds[kind] > 0, lots, xp.inf)).astype(xp.int32)
    host = xp.where(is_rotation, by_lot[slots - taken], slots)
    return Components(
        kind=kind[host],
        twin=xp.asarray(twin),
        second=second,
        host=host,
        position=xp.where(second[:, None], seconds[twin], firsts)[host],
        shape=xp.where(second[:, None], twin_of(head, firsts, shape[twin], noise)[1], shape),
        size=xp.where(second, size[twin], size),
        pattern=jax.vmap(one_of, (None, 0))(exists, pattern),
    )
