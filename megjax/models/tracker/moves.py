"""The Markov moves of one particle. Each keeps the tempered posterior, and has no loop on the data.

A translation moves a component and a jump changes which there are, with the amplitudes integrated out. The
other moves then hold a draw of them, which makes them cheap. A move takes standard normal deviates, so a
sweep needs one key.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import einsum, eliminate, normal_draws, select
from megjax.models.tracker.head import MIRROR, mirrored
from megjax.models.tracker.model import (
    SIZES,
    Configuration,
    Model,
    amplitude_precision,
    amplitude_sd,
    field_of,
    inner_products,
    integrate,
    patterns_of,
    to_weights,
    unit_fields,
    variances,
    weights_of,
)
from megjax.models.tracker.prior import (
    ALIGNED,
    ASYMMETRY,
    N_SHAPE,
    OFF,
    PAIR,
    SINGLE,
    Components,
    log_places,
    log_shapes,
    numbers_are_allowed,
    shape_prior,
    twin_of,
)
from megjax.models.tracker.scan import (
    N_DEVIATES,
    SIZE_SD,
    Candidates,
    Newcomer,
    log_proposal,
    one_of,
    propose,
)

N_SHIFTS = 4  # of one dipole each, in a sweep
SHARPNESS = 30.0  # mm: a field of unit length places its dipole to about this
LONGEST_STEP = 12.0  # mm
SKULL_TURNS = 0.25  # the share of translations that change the skull instead
PARTING = (
    10.0  # mm along each axis, times the head's `blur`: how far a split takes an orientation from its dipole
)
N_JUMP_DEVIATES = 2 + N_DEVIATES + 9 + N_SHAPE + 3


class Particle(NamedTuple):
    state: Configuration
    patterns: Float[Array, "slots directions"]
    amplitudes: Float[Array, "slots basis"]
    """A draw of them, given the configuration."""


class Scored(NamedTuple):
    """A particle with its `inner_products`."""

    particle: Particle
    products: Float[Array, "slots slots+1 basis"]
    log_likelihood: Scalar


class Jump(NamedTuple):
    components: Components
    changed: Int[Array, "2"]
    """The slots with a new pattern. Any others that changed are off."""
    log_ratio: Scalar
    """Of the priors and the proposals."""


def _accepts(log_ratio: Array, deviate: Array) -> Array:
    """NaN is never accepted."""
    return jnp.log(norm.cdf(deviate)) < log_ratio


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
    return ~jnp.any(gone[components.host] & components.is_guest)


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


def exchange(model: Model, candidates: Candidates, old: Components, noise: Float[Array, " n"]) -> Jump:
    """A birth, a death, or both at once. Both can turn one deep dipole into a lateral pair, and back."""
    choice, slots, n = norm.cdf(noise[0]), np.arange(len(old.kind)), jnp.sum(old.leads)
    adds, removes = choice < 2 / 3, choice > 1 / 3
    leaving = one_of(old.leads, noise[1])
    gone = ((slots == leaving) | (old.twin == leaving)) & removes
    rest = _without(old, gone)
    new, extent, of_twin = jnp.split(noise[2:], [N_DEVIATES, N_DEVIATES + 9])
    comer, slot = propose(model, candidates, new), jnp.argmax(rest.kind == OFF).astype(jnp.int32)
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


def pair_up(model: Model, candidates: Candidates, old: Components, noise: Float[Array, " n"]) -> Jump:
    """A single dipole gains a twin, or a pair loses either of its dipoles."""
    slots = np.arange(len(old.kind))
    chosen = one_of(old.leads & ((old.kind == SINGLE) | (old.kind == PAIR)), noise[0])
    kind = old.kind[chosen]
    # A pair is as likely with its dipoles the other way round, so either may go or come.
    kept = jnp.where(noise[1] > 0, chosen, old.twin[chosen])
    gone = (slots == old.twin[kept]) & (kind == PAIR)
    new = _without(old, gone)
    new = new._replace(kind=jnp.where(old.host == kept, jnp.where(kind == PAIR, SINGLE, PAIR), new.kind))
    new, other, room = _with_twin(model, new, kept, noise[2 : 5 + N_SHAPE], kind == SINGLE)
    swaps = ((slots == kept) | (slots == other)) & (kind == SINGLE) & (noise[1] < 0)
    new = new._replace(second=new.second ^ swaps)
    gains = model.prior.log_rate - model.prior.log_volume
    log_ratio = jnp.where(kind == SINGLE, 1, -1) * (gains[PAIR] - gains[SINGLE])
    possible = ((kind == SINGLE) | (kind == PAIR)) & old.leads[chosen] & room & _no_host(old, gone)
    return Jump(new, jnp.stack([kept, other]), jnp.where(possible, log_ratio, -jnp.inf))


def couple(model: Model, candidates: Candidates, old: Components, noise: Float[Array, " n"]) -> Jump:
    """A single dipole and the one nearest its mirror image become a pair, or a pair becomes two singles."""
    slots = np.arange(len(old.kind), dtype=np.int32)
    is_free = ((old.kind == SINGLE) | (old.kind == PAIR)) & ~old.is_guest
    first = one_of(is_free, noise[0])
    joins, offsets = old.kind[first] == SINGLE, old.position - mirrored(model.head, old.position[first])
    may_join = is_free & ((old.kind == SINGLE) | (slots == old.twin[first])) & (slots != first)
    second = jnp.argmin(jnp.where(may_join, jnp.sum(offsets**2, axis=1), jnp.inf)).astype(jnp.int32)
    both, size = (slots == first) | (slots == second), old.size[first]
    own = jnp.where(joins, old.size[second], size + SIZE_SD * noise[1])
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


def rotate(model: Model, candidates: Candidates, old: Components, noise: Float[Array, " n"]) -> Jump:
    """A dipole gains a second orientation, or loses it. Or that splits off, or a neighbour merges into it."""
    slots, n = np.arange(len(old.kind), dtype=np.int32), jnp.sum(old.is_source)
    host, parts, guests = one_of(old.is_source, noise[0]), noise[1] > 0, old.guest
    gains, sd = guests[host] == host, PARTING * model.head.blur

    def nearness(offsets: Float[Array, "*batch 3"]) -> Float[Array, "*batch"]:
        return jnp.exp(-0.5 * jnp.sum(offsets**2, axis=-1) / sd**2) / (2 * np.pi * sd**2) ** 1.5

    is_lone = (old.kind == SINGLE) & old.leads & (guests == slots) & (slots != host)
    near = jnp.cumsum(is_lone * nearness(old.position - old.position[host]))
    neighbour = jnp.argmax(near > norm.cdf(noise[2]) * near[-1])
    slot = jnp.where(gains, jnp.where(parts, neighbour, jnp.argmax(old.kind == OFF)), guests[host])
    here, offset = slots == slot, ~gains * sd * noise[3:6]
    is_new = here & gains & ~parts
    new = old._replace(
        kind=jnp.where(here, jnp.where(gains, old.kind[host], jnp.where(parts, SINGLE, OFF)), old.kind),
        host=jnp.where(here, jnp.where(gains, host, slots), old.host),
        position=jnp.where(here[:, None], old.position[host] + offset, old.position),
        shape=jnp.where(is_new[:, None], noise[6 : 6 + N_SHAPE], old.shape),
        size=jnp.where(is_new, noise[6 + N_SHAPE], old.size),
    )
    # Of the merge, from the configuration in which the two are apart.
    n_apart, density = n + ~gains, near[-1] + ~gains * nearness(offset)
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


def _step(model: Model, weight: Float[Array, " directions"], deviate: Scalar) -> Scalar:
    """mm along each axis: about how far a dipole can go, if its field has this precision."""
    sharpest = (SHARPNESS * model.head.blur) ** 2 / (einsum("d,d->", weight, model.head.misfit_shape) + 1)
    return jnp.minimum(jnp.sqrt(model.extent**2 + sharpest) * jnp.exp(0.5 * deviate), LONGEST_STEP)


def translate(
    model: Model,
    fields: Float[Array, "basis directions"],
    weights: Float[Array, "basis directions"],
    old: Particle,
    noise: tuple[Float[Array, "7"], Float[Array, "slots basis"]],
) -> Scored:
    """Move a whole component, a pair as its own mirror image. Or change the skull's conductivity."""
    own, slots, (deviates, of_amplitudes) = old.state.components, jnp.arange(model.prior.n_slots), noise
    slot = one_of(own.leads & own.is_dipole, deviates[0])
    is_skull = (norm.cdf(deviates[1]) < SKULL_TURNS) & (model.head.skull is not None)
    weight = einsum("j,jd->d", amplitude_sd(model, own.size)[slot] ** 2, weights)
    step = _step(model, weight, deviates[2]) * deviates[3:6] * ~is_skull * own.is_dipole[slot]
    steps = jnp.where(
        (own.host == slot)[:, None], step, (own.host == own.twin[slot])[:, None] * MIRROR * step
    )
    state = old.state._replace(
        components=own._replace(position=own.position + steps), skull=old.state.skull + is_skull * deviates[3]
    )

    def score(state: Configuration, patterns: Float[Array, "slots directions"]) -> Scored:
        products = inner_products(patterns, patterns, weights, fields)
        found = integrate(model, own, patterns, weights, fields, products, of_amplitudes)
        return Scored(Particle(state, patterns, found.draw), products, found.log_likelihood)

    both = jax.tree.map(
        lambda *each: jnp.stack(each), (old.state, old.patterns), (state, patterns_of(model, state, slots))
    )
    scored = jax.vmap(score)(*both)
    targets = scored.log_likelihood - 0.5 * both[0].skull ** 2
    places = log_places(model.head, model.prior, state.components, jnp.stack([slot, own.twin[slot]]))
    accepted = jnp.all(places > -jnp.inf) & _accepts(targets[1] - targets[0], deviates[6])
    return jax.tree.map(lambda leaf: jnp.where(accepted, leaf[1], leaf[0]), scored)


def jump(
    model: Model,
    fields: Float[Array, "basis directions"],
    candidates: Candidates,
    weights: Float[Array, "basis directions"],
    start: Scored,
    noise: tuple[Float[Array, "jumps n"], Float[Array, " jumps"]],
    of_amplitudes: Float[Array, "slots basis"],
) -> Particle:
    """Try each of the jumps in `ORDER`. None reads the amplitudes, so one noise serves all their draws."""
    head, prior, slots = model.head, model.prior, np.arange(model.prior.n_slots)
    moves = [lambda *arguments, move=move: move(model, candidates, *arguments) for move in JUMPS]

    def attempt(carry: Scored, inputs: tuple) -> tuple[Scored, None]:
        (old, products, log_likelihood), (which, deviates, coin) = carry, inputs
        components, changed, log_ratio = jax.lax.switch(which, moves, old.state.components, deviates)
        state, on = old.state._replace(components=components), components.kind != OFF
        new = patterns_of(model, state, changed)
        first, second = ((slots == slot)[:, None] for slot in changed)
        patterns = jnp.where(first, new[0], jnp.where(second, new[1], old.patterns * on[:, None]))
        # Only two rows and columns of the inner products change.
        rows = inner_products(new, patterns, weights, fields)
        products *= (on[:, None] & jnp.append(on, True))[..., None]
        for row, here in zip(rows, (first, second), strict=True):
            products = jnp.where(
                here[..., None], row, jnp.where(jnp.pad(here, ((0, 1), (0, 0))), row[:-1, None], products)
            )
        found = integrate(model, components, patterns, weights, fields, products, of_amplitudes)
        allowed = numbers_are_allowed(prior, components) & jnp.all(
            log_places(head, prior, components, changed) > -jnp.inf
        )
        accepted = allowed & _accepts(log_ratio + found.log_likelihood - log_likelihood, coin)
        scored = Scored(Particle(state, patterns, found.draw), products, found.log_likelihood)
        return select(accepted, scored, carry), None

    return jax.lax.scan(attempt, start, (ORDER, *noise))[0].particle


def shift(
    model: Model,
    weights: Float[Array, "basis directions"],
    particle: Particle,
    residual: Float[Array, "basis directions"],
    noise: Float[Array, " 18"],
) -> tuple[Particle, Float[Array, "basis directions"]]:
    """Move one dipole, with its shape integrated out. Then draw the shape, in which the field is linear."""
    state, old = particle.state, particle.state.components
    slot, slots = one_of(old.kind != OFF, noise[0]), np.arange(len(old.kind))
    # The other orientation of a dipole that rotates goes along, with the shape that it has.
    host = old.host[slot]
    other = jnp.where(host == slot, old.guest[slot], host)
    amplitudes, pattern, shape = particle.amplitudes[slot], particle.patterns[slot], old.shape[slot]
    carried = particle.amplitudes[other] * (other != slot)
    weight, cross, its_weight = einsum(
        "kj,jd->kd", jnp.stack([amplitudes**2, amplitudes * carried, carried**2]), weights
    )
    pull, its_pull = einsum("kj,jd->kd", jnp.stack([amplitudes, carried]), weights * residual)

    step = _step(model, weight, noise[1])
    places = old.position[slot] + jnp.stack([0 * noise[2:5], step * noise[2:5] * old.is_dipole[slot]])
    fields, mix = (
        jax.vmap(lambda place: unit_fields(model, state, slot, place))(places),
        to_weights(model, old, slot),
    )
    # About the present shape, every term is small enough for single precision.
    change, its_change = einsum(
        "ki,nid->knd", jnp.sum(mix * jnp.stack([shape, old.shape[other]])[:, None], axis=2), fields
    )
    change, its_change = change - pattern, its_change - its_change[0]
    pull -= cross * its_change
    mean, variance = (each[slot] for each in shape_prior(old))
    gram = einsum("ia,nik,kb->abn", mix, einsum("nid,nkd->nik", fields * weight, fields), mix)
    slope = (
        einsum("ia,ni->an", mix, einsum("nid,nd->ni", fields, pull - weight * change))
        - ((shape - mean) / variance)[:, None]
    )
    steps, deviations, log_dets = eliminate(
        gram + jnp.diag(1 / variance)[..., None], slope, jnp.tile(noise[5:17, None], 2)
    )
    scores = einsum("nd,nd->n", change, pull - 0.5 * weight * change) + 0.5 * (
        jnp.sum(steps * slope, 0) - log_dets
    )
    scores += einsum("nd,nd->n", its_change, its_pull - 0.5 * its_weight * its_change)
    apart = jnp.sum((places - mirrored(model.head, old.position[old.twin[host]])) ** 2, axis=1)
    scores -= 0.5 * (old.twin[host] != host) * apart / ASYMMETRY**2

    here = ((slots == slot) & (old.kind != OFF))[:, None]
    moved = old._replace(position=jnp.where((old.host == host)[:, None], places[1], old.position))
    allowed = log_places(model.head, model.prior, moved, host[None])[0] > -jnp.inf
    chosen = (allowed & _accepts(scores[1] - scores[0], noise[17])) == np.array([False, True])
    shape += jnp.sum(jnp.where(chosen, steps + deviations, 0), axis=1)
    new = einsum("ni,nid->d", chosen[:, None] * jnp.sum(mix * shape, axis=1), fields)
    components = old._replace(
        position=jnp.where(chosen[1], moved.position, old.position), shape=jnp.where(here, shape, old.shape)
    )
    along = chosen[1] * its_change[1]
    patterns = jnp.where(here, new, particle.patterns + ((slots == other) & (other != slot))[:, None] * along)
    particle = Particle(state._replace(components=components), patterns, particle.amplitudes)
    return particle, residual - amplitudes[:, None] * (new - pattern) - carried[:, None] * along


def resize(model: Model, particle: Particle, noise: Float[Array, "2 2 slots"]) -> Particle:
    """Change every component's size, and trade its amplitudes against its shape, which keeps its field."""
    components = particle.state.components
    slots = np.arange(len(components.kind))
    first = jnp.where(components.second, components.twin, slots)
    together = first[:, None] == first
    precision = amplitude_precision(components, noise.dtype)[0]

    def log_prior(components: Components, amplitudes: Float[Array, "slots basis"]) -> Float[Array, " slots"]:
        sd = amplitude_sd(model, components.size)
        scaled = amplitudes / sd
        each = -jnp.sum(0.5 * scaled * jnp.sum(precision[..., None] * scaled, axis=1) + jnp.log(sd), axis=1)
        return each + log_shapes(components) + ~components.second * norm.logpdf(components.size)

    def attempt(old: Particle, inputs: tuple[Array, Array]) -> tuple[Particle, None]:
        trades, (steps, coins) = inputs
        before, log_scale = old.state.components, 0.2 * trades * steps[first]
        scale = jnp.exp(log_scale)[:, None]
        size = before.size + jnp.where(trades, -2 * log_scale, steps[first]) / SIZES[1]
        after = before._replace(shape=before.shape * scale, size=size)
        gains = log_prior(after, old.amplitudes / scale) - log_prior(before, old.amplitudes)
        gains += (N_SHAPE - len(model.powers)) * log_scale
        accepted = _accepts(jnp.sum(together * gains, axis=1), coins[first]) & (before.kind != OFF)
        scale = jnp.where(accepted[:, None], scale, 1)
        after = before._replace(shape=before.shape * scale, size=jnp.where(accepted, size, before.size))
        return Particle(
            old.state._replace(components=after), old.patterns * scale, old.amplitudes / scale
        ), None

    return jax.lax.scan(attempt, particle, (jnp.array([False, True]), noise))[0]


def relevel(
    model: Model,
    beta: Scalar,
    levels: Float[Array, "2 basis"],
    residual: Float[Array, "basis directions"],
    noise: Float[Array, "2 4 basis"],
) -> Float[Array, "2 basis"]:
    """Change the noise and the misfit of every basis function. Given the amplitudes they are independent."""

    def log_target(levels: Float[Array, "2 basis"]) -> Float[Array, " basis"]:
        spread = variances(model, levels)
        deviance = (
            einsum("jd,d->j", residual**2 / spread + jnp.log(spread), model.head.present.astype(spread.dtype))
            * model.used
        )
        return -0.5 * (beta * deviance + jnp.sum(levels**2, axis=0))

    def attempt(carry: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], None]:
        new = carry[0] + 0.5 * jnp.exp(0.7 * noise[2]) * noise[:2]
        target = log_target(new)
        return select(_accepts(target - carry[1], noise[3]), (new, target), carry), None

    return jax.lax.scan(attempt, (levels, log_target(levels)), noise)[0][0]


def sweep(
    key: PRNGKeyArray,
    model: Model,
    fields: Float[Array, "basis directions"],
    particle: Particle,
    candidates: Candidates,
    beta: Scalar,
) -> Particle:
    """Every move once, or a few times."""
    (n_slots, n_basis), n = particle.amplitudes.shape, len(ORDER)
    shapes = [
        (7,),
        (n_slots, n_basis),
        (n, N_JUMP_DEVIATES),
        (n,),
        (N_SHIFTS, 18),
        (2, 2, n_slots),
        (2, 4, n_basis),
    ]
    *noise, of_shifts, of_sizes, of_levels = normal_draws(key, shapes, fields.dtype)
    weights = weights_of(model, particle.state.levels, beta)
    scored = translate(model, fields, weights, particle, (noise[0], noise[1]))
    particle = jump(model, fields, candidates, weights, scored, (noise[2], noise[3]), noise[1])
    residual = fields - field_of(particle.amplitudes, particle.patterns)
    (particle, residual), _ = jax.lax.scan(
        lambda carry, noise: (shift(model, weights, *carry, noise), None), (particle, residual), of_shifts
    )
    levels = relevel(model, beta, particle.state.levels, residual, of_levels)
    return resize(model, particle._replace(state=particle.state._replace(levels=levels)), of_sizes)
