"""The Markov moves of one particle. Each keeps the tempered posterior, and has no loop on the data.

A translation moves a component and a jump changes which there are, with the amplitudes integrated out. The
other moves then hold a draw of them, which makes them cheap. A move takes its deviates, normal and
uniform, so a sweep needs one key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.arrays import einsum
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import deviates, eliminate, one_of, select
from megjax.models.tracker.model.density import (
    all_products,
    amplitude_precision,
    field_of,
    inner_products,
    integrate,
    weights_of,
)
from megjax.models.tracker.model.head import MIRROR, log_anatomy, mirrored
from megjax.models.tracker.model.parameters import (
    SIZES,
    Configuration,
    Model,
    amplitude_sd,
    closeness,
    extent_of,
    variances,
)
from megjax.models.tracker.model.patterns import patterns_of, unit_fields
from megjax.models.tracker.model.prior import (
    ASYMMETRY,
    N_SHAPE,
    OFF,
    Components,
    log_places,
    log_shapes,
    numbers_are_allowed,
    shape_prior,
)
from megjax.models.tracker.sampler.jumps import JUMPS, N_NORMALS, N_UNIFORMS, ORDER
from megjax.models.tracker.sampler.scan import Candidates

N_SHIFTS = 4  # of one dipole each, in a sweep
SHARPNESS = 30.0  # mm: a field of unit length places its dipole to about this
LONGEST_STEP = 12.0  # mm
SKULL_TURNS = 0.25  # the share of translations that change the skull instead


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
    anatomy: Float[Array, " slots"]
    """`log_anatomy` at each slot's position."""


def _accepts(log_ratio: Array, uniform: Array) -> Array:
    """NaN is never accepted."""
    return jnp.log(uniform) < log_ratio


def _step(model: Model, state: Configuration, weight: Float[Array, " directions"], deviate: Scalar) -> Scalar:
    """mm along each axis: about how far a dipole can go, if its field has this precision."""
    sharpest = (SHARPNESS * model.head.blur) ** 2 / (einsum("d,d->", weight, model.head.misfit_shape) + 1)
    return jnp.minimum(
        jnp.sqrt(extent_of(model, state.levels) ** 2 + sharpest) * jnp.exp(0.5 * deviate), LONGEST_STEP
    )


def translate(
    model: Model,
    fields: Float[Array, "basis directions"],
    weights: Float[Array, "basis directions"],
    old: Particle,
    of_amplitudes: Float[Array, "slots basis"],
    normal: Float[Array, "4"],
    uniform: Float[Array, "3"],
) -> Scored:
    """Move a whole component, a pair as its own mirror image. Or change the skull's conductivity."""
    own, slots = old.state.components, jnp.arange(model.prior.n_slots)
    slot = one_of(own.leads & own.is_dipole, uniform[0])
    is_skull = (uniform[1] < SKULL_TURNS) & model.head.has_skull
    weight = einsum("j,jd->d", amplitude_sd(model, own.size)[slot] ** 2, weights)
    step = _step(model, old.state, weight, normal[0]) * normal[1:] * ~is_skull * own.is_dipole[slot]
    steps = jnp.where(
        (own.host == slot)[:, None], step, (own.host == own.twin[slot])[:, None] * MIRROR * step
    )
    state = old.state._replace(
        components=own._replace(position=own.position + steps), skull=old.state.skull + is_skull * normal[1]
    )

    def score(state: Configuration, patterns: Float[Array, "slots directions"]) -> Scored:
        products = all_products(patterns, weights, fields)
        found = integrate(model, own, patterns, weights, fields, products, of_amplitudes)
        anatomy = log_anatomy(model.head, state.components.position)
        return Scored(Particle(state, patterns, found.draw), products, found.log_likelihood, anatomy)

    both = jax.tree.map(
        lambda *each: jnp.stack(each), (old.state, old.patterns), (state, patterns_of(model, state, slots))
    )
    scored = jax.vmap(score)(*both)
    targets = (
        scored.log_likelihood - 0.5 * both[0].skull ** 2 + jnp.sum(scored.anatomy * own.has_place, axis=1)
    )
    places = log_places(model.head, model.prior, state.components, jnp.stack([slot, own.twin[slot]]))
    accepted = jnp.all(places > -jnp.inf) & _accepts(targets[1] - targets[0], uniform[2])
    return jax.tree.map(lambda leaf: jnp.where(accepted, leaf[1], leaf[0]), scored)


def _with_rows(
    products: Float[Array, "slots slots+1 basis"],
    rows: Float[Array, "2 slots+1 basis"],
    changed: Int[Array, "2"],
    on: Bool[Array, " slots"],
) -> Float[Array, "slots slots+1 basis"]:
    """With these rows and columns for the slots that `changed`. A CPU blends twice as fast as it selects."""
    first, second = np.arange(len(on) + 1) == changed[:, None]
    first, others = first & ~second, ~first & ~second
    kept = others & jnp.append(on, True)
    masks = (
        kept[:-1, None] & kept,
        first[:-1, None],
        second[:-1, None],
        others[:-1, None] & first,
        others[:-1, None] & second,
    )
    masks = jax.lax.optimization_barrier([mask.astype(rows.dtype)[..., None] for mask in masks])
    terms = products, rows[0], rows[1], rows[0, :-1, None], rows[1, :-1, None]
    return jnp.asarray(sum(mask * term for mask, term in zip(masks, terms, strict=True)))


def jump(
    model: Model,
    fields: Float[Array, "basis directions"],
    candidates: Candidates,
    weights: Float[Array, "basis directions"],
    start: Scored,
    of_amplitudes: Float[Array, "slots basis"],
    normals: Float[Array, "jumps normals"],
    uniforms: Float[Array, "jumps uniforms+1"],
) -> Particle:
    """Try each of the jumps in `ORDER`. None reads the amplitudes, so one noise serves all their draws."""
    head, prior, slots = model.head, model.prior, np.arange(model.prior.n_slots)
    moves = [lambda *arguments, move=move: move(model, candidates, *arguments) for move in JUMPS]

    def attempt(carry: Scored, inputs: tuple) -> tuple[Scored, None]:
        (old, products, log_likelihood, before), (which, normal, uniform) = carry, inputs
        components, changed, log_ratio = jax.lax.switch(
            which, moves, old.state.components, normal, uniform[1:]
        )
        state, on = old.state._replace(components=components), components.kind != OFF
        new = patterns_of(model, state, changed)
        first, second = ((slots == slot)[:, None] for slot in changed)
        patterns = jnp.where(first, new[0], jnp.where(second, new[1], old.patterns * on[:, None]))
        # Only two rows and columns of the inner products change.
        rows = inner_products(new, patterns, weights, fields)
        products = _with_rows(products, rows, changed, on)
        found = integrate(model, components, patterns, weights, fields, products, of_amplitudes)
        allowed = numbers_are_allowed(prior, components) & jnp.all(
            log_places(head, prior, components, changed) > -jnp.inf
        )
        here = log_anatomy(head, components.position[changed])
        anatomy = jnp.where(first[:, 0], here[0], jnp.where(second[:, 0], here[1], before))
        log_ratio += jnp.sum(anatomy * components.has_place - before * old.state.components.has_place)
        accepted = allowed & _accepts(log_ratio + found.log_likelihood - log_likelihood, uniform[0])
        scored = Scored(Particle(state, patterns, found.draw), products, found.log_likelihood, anatomy)
        return select(accepted, scored, carry), None

    return jax.lax.scan(attempt, start, (ORDER, normals, uniforms))[0].particle


def shift(
    model: Model,
    weights: Float[Array, "basis directions"],
    particle: Particle,
    residual: Float[Array, "basis directions"],
    normal: Float[Array, "16"],
    uniform: Float[Array, "2"],
) -> tuple[Particle, Float[Array, "basis directions"]]:
    """Move one dipole, with its shape integrated out. Then draw the shape, in which the field is linear."""
    state, old = particle.state, particle.state.components
    slot, slots = one_of(old.kind != OFF, uniform[0]), np.arange(len(old.kind))
    # The other orientation of a dipole that rotates goes along, with the shape that it has.
    host = old.host[slot]
    other = jnp.where(host == slot, old.rotation[slot], host)
    amplitudes, pattern, shape = particle.amplitudes[slot], particle.patterns[slot], old.shape[slot]
    carried = particle.amplitudes[other] * (other != slot)
    weight, cross, its_weight = einsum(
        "kj,jd->kd", jnp.stack([amplitudes**2, amplitudes * carried, carried**2]), weights
    )
    pull, its_pull = einsum("kj,jd->kd", jnp.stack([amplitudes, carried]), weights * residual)

    step = _step(model, state, weight, normal[0])
    places = old.position[slot] + np.array([[False], [True]]) * (step * normal[1:4] * old.is_dipole[slot])
    fields = jax.vmap(lambda place: unit_fields(model, state, slot, place))(places)
    # About the present shape, every term is small enough for single precision.
    change, its_change = einsum("ki,nid->knd", jnp.stack([shape, old.shape[other]]), fields)
    change, its_change = change - pattern, its_change - its_change[0]
    pull -= cross * its_change
    mean, variance = (each[slot] for each in shape_prior(old))
    # With 16 columns, this product is twice as fast on a CPU as with 12.
    columns = jnp.concatenate(
        [fields * weight, jnp.tile((pull - weight * change)[:, None], (1, 4, 1))], axis=1
    )
    products = jnp.moveaxis(einsum("nid,nkd->nik", fields, columns), 0, -1)
    gram, slope = products[:, :N_SHAPE], products[:, N_SHAPE] - ((shape - mean) / variance)[:, None]
    steps, deviations, log_dets = eliminate(
        gram + jnp.diag(1 / variance)[..., None], slope, jnp.tile(normal[4:, None], 2)
    )
    scores = einsum("nd,nd->n", change, pull - 0.5 * weight * change) + 0.5 * (
        jnp.sum(steps * slope, 0) - log_dets
    )
    scores += einsum("nd,nd->n", its_change, its_pull - 0.5 * its_weight * its_change)
    apart = jnp.sum((places - mirrored(model.head, old.position[old.twin[host]])) ** 2, axis=1)
    scores += log_anatomy(model.head, places)
    scores -= 0.5 * (old.twin[host] != host) * apart / ASYMMETRY**2

    here = ((slots == slot) & (old.kind != OFF))[:, None]
    moved = old._replace(position=jnp.where((old.host == host)[:, None], places[1], old.position))
    allowed = log_places(model.head, model.prior, moved, host[None])[0] > -jnp.inf
    chosen = (allowed & _accepts(scores[1] - scores[0], uniform[1])) == np.array([False, True])
    shape += jnp.sum(jnp.where(chosen, steps + deviations, 0), axis=1)
    new = einsum("ni,nid->d", chosen[:, None] * shape, fields)
    components = old._replace(
        position=jnp.where(chosen[1], moved.position, old.position), shape=jnp.where(here, shape, old.shape)
    )
    along = chosen[1] * its_change[1]
    patterns = jnp.where(here, new, particle.patterns + ((slots == other) & (other != slot))[:, None] * along)
    particle = Particle(state._replace(components=components), patterns, particle.amplitudes)
    return particle, residual - amplitudes[:, None] * (new - pattern) - carried[:, None] * along


def resize(
    model: Model, particle: Particle, normals: Float[Array, "2 slots"], uniforms: Float[Array, "2 slots"]
) -> Particle:
    """Change every component's size, and trade its amplitudes against its shape, which keeps its field."""
    components = particle.state.components
    slots = np.arange(len(components.kind))
    first = jnp.where(components.second, components.twin, slots)
    together = first[:, None] == first
    precision = amplitude_precision(model, components)[0]

    def log_prior(components: Components, amplitudes: Float[Array, "slots basis"]) -> Float[Array, " slots"]:
        sd = amplitude_sd(model, components.size)
        scaled = amplitudes / sd
        each = -jnp.sum(0.5 * scaled * jnp.sum(precision[..., None] * scaled, axis=1) + jnp.log(sd), axis=1)
        return each + log_shapes(components) + ~components.second * norm.logpdf(components.size)

    def attempt(old: Particle, inputs: tuple[Array, ...]) -> tuple[Particle, None]:
        trades, steps, coins = inputs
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

    return jax.lax.scan(attempt, particle, (jnp.array([False, True]), normals, uniforms))[0]


def relevel(
    model: Model,
    beta: Scalar,
    state: Configuration,
    residual: Float[Array, "basis directions"],
    normals: Float[Array, "2 3 basis"],
    uniforms: Float[Array, "2 basis"],
) -> Configuration:
    """Change the noise and the misfit of every basis function. Given the amplitudes they are independent.

    The extent follows the strongest one's misfit, so the first moments are rescaled to keep every pattern.
    """
    own, is_strongest = state.components, np.arange(len(model.powers)) == jnp.argmax(model.powers)
    extends = own.is_dipole[:, None] & (np.arange(N_SHAPE) >= 3)

    def squeezed(levels: Float[Array, "2 basis"]) -> Float[Array, " basis"]:
        return jnp.where(is_strongest, closeness(state.levels[1]) / closeness(levels[1]), 1)

    def log_target(levels: Float[Array, "2 basis"]) -> Float[Array, " basis"]:
        spread = variances(model, levels)
        deviance = (
            einsum("jd,d->j", residual**2 / spread + jnp.log(spread), model.head.present.astype(spread.dtype))
            * model.used
        )
        of_shapes = jnp.sum(extends * own.shape**2) * (squeezed(levels) - 1) - jnp.sum(extends) * jnp.log(
            squeezed(levels)
        )
        return -0.5 * (beta * deviance + jnp.sum(levels**2, axis=0) + of_shapes)

    def attempt(carry: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        normal, uniform = noise
        new = carry[0] + 0.5 * jnp.exp(0.7 * normal[2]) * normal[:2]
        target = log_target(new)
        return select(_accepts(target - carry[1], uniform), (new, target), carry), None

    levels = jax.lax.scan(attempt, (state.levels, log_target(state.levels)), (normals, uniforms))[0][0]
    shape = own.shape * jnp.where(extends, jnp.sqrt(jnp.prod(squeezed(levels))), 1)
    return state._replace(levels=levels, components=own._replace(shape=shape))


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
    of_moves = (4,), (n, N_NORMALS), (N_SHIFTS, 16), (2, 3, n_basis), (2, n_slots)
    coins = (3,), (n, 1 + N_UNIFORMS), (N_SHIFTS, 2), (2, n_basis), (2, n_slots)
    of_amplitudes, head_shift, *noise = deviates(
        key, fields.dtype, [(n_slots, n_basis), (3,), *of_moves], coins
    )
    of_translation, of_jumps, of_shifts, of_levels, of_sizes = zip(noise[:5], noise[5:], strict=True)

    weights = weights_of(model, particle.state.levels, beta)
    scored = translate(model, fields, weights, particle, of_amplitudes, *of_translation)
    particle = jump(model, fields, candidates, weights, scored, of_amplitudes, *of_jumps)
    residual = fields - field_of(particle.amplitudes, particle.patterns)
    (particle, residual), _ = jax.lax.scan(
        lambda carry, noise: (shift(model, weights, *carry, *noise), None), (particle, residual), of_shifts
    )
    # The fields cannot show the head model's shift, so it is drawn from its prior.
    state = relevel(model, beta, particle.state, residual, *of_levels)._replace(shift=head_shift)
    return resize(model, particle._replace(state=state), *of_sizes)
