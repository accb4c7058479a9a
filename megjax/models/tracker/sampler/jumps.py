"""Proposals that change which components there are (Green 1995). `moves.jump` accepts or rejects them.

Each takes normal and uniform deviates, and gives new patterns to at most two slots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import bell, one_of
from megjax.models.tracker.model.head import MIRROR, mirrored
from megjax.models.tracker.model.parameters import Model
from megjax.models.tracker.model.prior import (
    ALIGNED,
    ASYMMETRY,
    N_SHAPE,
    OFF,
    PAIR,
    SINGLE,
    Components,
    twin_of,
)
from megjax.models.tracker.sampler.scan import (
    SIZE_SD,
    Candidates,
    Newcomer,
    log_proposal,
    propose,
)

PARTING = 10.0  # mm along each axis, times the head's `blur`: how far a split takes an orientation
N_NORMALS, N_UNIFORMS = 31, 9  # that `exchange` takes, which is the most

Normals = Float[Array, " normals"]
Uniforms = Float[Array, " uniforms"]


class Jump(NamedTuple):
    components: Components
    changed: Int[Array, "2"]
    """The slots with a new pattern. Any others that changed are off."""
    log_ratio: Scalar
    """Of the proposals and the priors, but for the anatomy at each dipole."""


def _without(components: Components, gone: Bool[Array, " slots"]) -> Components:
    slots = np.arange(len(gone), dtype=np.int32)
    alone = gone | gone[components.twin]
    return components._replace(
        kind=jnp.where(gone, OFF, components.kind),
        twin=jnp.where(alone, slots, components.twin),
        second=components.second & ~alone,
    )


def _no_host(components: Components, gone: Bool[Array, " slots"]) -> Bool[Array, ""]:
    """A dipole must stop rotating before it can go."""
    return ~jnp.any(gone[components.host] & components.is_rotation)


def _with_twin(
    model: Model, components: Components, slot: Index, noise: Float[Array, " 15"], wanted: Bool[Array, ""]
) -> tuple[Components, Index, Bool[Array, ""]]:
    """With a second dipole from the prior, if it is `wanted`. Also its slot, and whether there was room."""
    slots, free = np.arange(len(components.kind)), components.kind == OFF
    other = jnp.argmax(free).astype(jnp.int32)
    here = (slots == other) & wanted
    position, shape = twin_of(model.head, components.position[slot], components.shape[slot], noise)
    paired = components._replace(
        kind=jnp.where(here, components.kind[slot], components.kind),
        twin=jnp.where(here, slot, jnp.where((slots == slot) & wanted, other, components.twin)),
        second=components.second | here,
        position=jnp.where(here[:, None], position, components.position),
        shape=jnp.where(here[:, None], shape, components.shape),
        size=jnp.where(here, components.size[slot], components.size),
    )
    return paired, jnp.where(wanted, other, slot), jnp.any(free) | ~wanted


def exchange(
    model: Model, candidates: Candidates, old: Components, normal: Normals, uniform: Uniforms
) -> Jump:
    """A birth, a death, or both at once. Both can turn one deep dipole into a lateral pair, and back."""
    choice, slots, n = uniform[0], np.arange(len(old.kind)), jnp.sum(old.leads)
    adds, removes = choice < 2 / 3, choice > 1 / 3
    leaving = one_of(old.leads, uniform[1])
    gone = ((slots == leaving) | (old.twin == leaving)) & removes
    rest = _without(old, gone)
    new, extent, of_twin = jnp.split(normal, [7, 7 + N_SHAPE - 3])
    comer, slot = propose(model, candidates, new, uniform[2:]), jnp.argmax(rest.kind == OFF).astype(jnp.int32)
    here = (slots == slot) & adds
    grown = rest._replace(
        kind=jnp.where(here, comer.kind, rest.kind),
        position=jnp.where(here[:, None], comer.position, rest.position),
        shape=jnp.where(here[:, None], jnp.concatenate([comer.direction, extent]), rest.shape),
        size=jnp.where(here, comer.size, rest.size),
        pattern=jnp.where(here, comer.pattern, rest.pattern),
    )
    grown, other, room = _with_twin(model, grown, slot, of_twin, adds & model.prior.places.paired[comer.kind])
    goer = Newcomer(
        old.kind[leaving],
        old.position[leaving],
        old.shape[leaving, :3],
        old.size[leaving],
        old.pattern[leaving],
    )
    both = jax.tree.map(lambda *each: jnp.stack(each), comer, goer)
    gains = model.prior.log_rate[both.kind] - model.prior.log_volume[both.kind]
    gains -= jax.vmap(lambda one: log_proposal(model, candidates, one))(both)
    log_ratio = jnp.where(adds, gains[0] - jnp.log(n + 1 - removes), 0)
    log_ratio -= jnp.where(removes, gains[1] - jnp.log(n), 0)
    possible = (~removes | (n > 0)) & (~adds | (jnp.any(rest.kind == OFF) & room))
    return Jump(
        grown, jnp.stack([slot, other]), jnp.where(possible & _no_host(old, gone), log_ratio, -jnp.inf)
    )


def pair_up(
    model: Model, candidates: Candidates, old: Components, normal: Normals, uniform: Uniforms
) -> Jump:
    """A single dipole gains a twin, or a pair loses either of its dipoles."""
    slots = np.arange(len(old.kind))
    chosen = one_of(old.leads & ((old.kind == SINGLE) | (old.kind == PAIR)), uniform[0])
    kind = old.kind[chosen]
    # A pair is as likely with its dipoles the other way round, so either may go or come.
    kept = jnp.where(uniform[1] > 0.5, chosen, old.twin[chosen])
    gone = (slots == old.twin[kept]) & (kind == PAIR)
    new = _without(old, gone)
    new = new._replace(kind=jnp.where(old.host == kept, jnp.where(kind == PAIR, SINGLE, PAIR), new.kind))
    new, other, room = _with_twin(model, new, kept, normal[: N_SHAPE + 3], kind == SINGLE)
    swaps = ((slots == kept) | (slots == other)) & (kind == SINGLE) & (uniform[1] <= 0.5)
    new = new._replace(second=new.second ^ swaps)
    gains = model.prior.log_rate - model.prior.log_volume
    log_ratio = jnp.where(kind == SINGLE, 1, -1) * (gains[PAIR] - gains[SINGLE])
    possible = ((kind == SINGLE) | (kind == PAIR)) & old.leads[chosen] & room & _no_host(old, gone)
    return Jump(new, jnp.stack([kept, other]), jnp.where(possible, log_ratio, -jnp.inf))


def couple(model: Model, candidates: Candidates, old: Components, normal: Normals, uniform: Uniforms) -> Jump:
    """A single dipole and the one nearest its mirror image become a pair, or a pair becomes two singles."""
    slots = np.arange(len(old.kind), dtype=np.int32)
    is_free = ((old.kind == SINGLE) | (old.kind == PAIR)) & ~old.is_rotation
    first = one_of(is_free, uniform[0])
    joins, offsets = old.kind[first] == SINGLE, old.position - mirrored(model.head, old.position[first])
    may_join = is_free & ((old.kind == SINGLE) | (slots == old.twin[first])) & (slots != first)
    second = jnp.argmin(jnp.where(may_join, jnp.sum(offsets**2, axis=1), jnp.inf)).astype(jnp.int32)
    both, size = (slots == first) | (slots == second), old.size[first]
    own = jnp.where(joins, old.size[second], size + SIZE_SD * normal[0])
    new = old._replace(
        kind=jnp.where(both[old.host], jnp.where(joins, PAIR, SINGLE), old.kind),
        twin=jnp.where(both, jnp.where(joins, first + second - slots, slots), old.twin),
        second=jnp.where(both, joins & (slots == second), old.second),
        size=jnp.where(slots == second, jnp.where(joins, size, own), old.size),
    )
    gains, direction = model.prior.log_rate - model.prior.log_volume, old.shape[second, :3]
    aligned = norm.logpdf(direction, ALIGNED * MIRROR * old.shape[first, :3], (1 - ALIGNED**2) ** 0.5)
    log_ratio = jnp.sum(norm.logpdf(offsets[second], 0, ASYMMETRY) + aligned - norm.logpdf(direction))
    log_ratio += gains[PAIR] - 2 * gains[SINGLE] + norm.logpdf(own, size, SIZE_SD) - norm.logpdf(own)
    possible = (is_free & old.leads)[first] & may_join[second] & (joins | (second == old.twin[first]))
    log_ratio = jnp.where(possible, jnp.where(joins, log_ratio, -log_ratio), -jnp.inf)
    return Jump(new, jnp.stack([first, second]), log_ratio)


def rotate(model: Model, candidates: Candidates, old: Components, normal: Normals, uniform: Uniforms) -> Jump:
    """A dipole gains a second orientation, or loses it. Or that splits off, or a neighbour merges into it."""
    slots, n = np.arange(len(old.kind), dtype=np.int32), jnp.sum(old.is_source)
    host, parts, rotations = one_of(old.is_source, uniform[0]), uniform[1] > 0.5, old.rotation
    gains, sd = rotations[host] == host, PARTING * model.head.blur

    is_lone = (old.kind == SINGLE) & old.leads & (rotations == slots) & (slots != host)
    near = jnp.cumsum(is_lone * bell(old.position - old.position[host], sd))
    neighbour = jnp.argmax(near > uniform[2] * near[-1])
    slot = jnp.where(gains, jnp.where(parts, neighbour, jnp.argmax(old.kind == OFF)), rotations[host])
    here, offset = slots == slot, ~gains * sd * normal[:3]
    is_new = here & gains & ~parts
    new = old._replace(
        kind=jnp.where(here, jnp.where(gains, old.kind[host], jnp.where(parts, SINGLE, OFF)), old.kind),
        host=jnp.where(here, jnp.where(gains, host, slots), old.host),
        position=jnp.where(here[:, None], old.position[host] + offset, old.position),
        shape=jnp.where(is_new[:, None], normal[4 : 4 + N_SHAPE], old.shape),
        size=jnp.where(is_new, normal[3], old.size),
    )
    # Of the merge, from the configuration in which the two are apart.
    n_apart, density = n + ~gains, near[-1] + ~gains * bell(offset, sd)
    of_merge = (
        jnp.log(density * n_apart / (n_apart - 1)) + (model.prior.log_volume - model.prior.log_rate)[SINGLE]
    )
    log_ratio = jnp.where(gains, 1, -1) * (model.prior.log_rotating + jnp.where(parts, of_merge, 0))
    possible = (n > 0) & (~gains | jnp.where(parts, is_lone[slot], old.kind[slot] == OFF))
    return Jump(new, jnp.full(2, slot, jnp.int32), jnp.where(possible, log_ratio, -jnp.inf))


JUMPS: tuple[Callable[..., Jump], ...] = (exchange, pair_up, couple, rotate)
ORDER = np.array(
    [JUMPS.index(move) for move in (exchange, rotate, exchange, pair_up, couple, exchange)], np.int32
)
