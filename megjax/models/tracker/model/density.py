"""The generative model of a window's fields, given its temporal basis. docs/method.md explains each part.

The field that goes with basis function j is

    yⱼ = Σₖ aⱼₖ fₖ + eⱼ,    aⱼₖ ~ N(0, γⱼₖ),    eⱼ ~ N(0, σⱼ² Nⱼ + κⱼ C).

A source's pattern fₖ is a dipole's field, plus the first moments of its current about its centre, which are
its extent. A nuisance component's pattern is a channel's, or the room's. Nⱼ is the noise that was measured at
the frequencies of basis function j, and σⱼ² its doubt. C is the covariance of weak dipoles all over the
brain, and κⱼ that misfit's power. Given its amplitudes, a dipole is a source or ongoing activity. The
amplitudes and those marks are integrated out.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from megjax.arrays import by_platform, einsum, pick, rsqrt, scan, sigmoid, xp
from megjax.forward.table import stencil
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import deviates, eliminate, ratio, times, total
from megjax.models.tracker.model.background import Background, no_background
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import MIRROR, Head, through_skull
from megjax.models.tracker.model.prior import (
    N_SHAPE,
    NUISANCE,
    Components,
    Prior,
    log_prior_of_components,
    sample_components,
)

# Shares and lengths for a misfit of 1. Each shrinks with the misfit.
EXTENT = 3.0  # mm: each first moment of a patch's current, over its net moment
OWN_MISFIT = 0.15  # of a basis function's power, that is neither dipoles nor their extent
CLUTTER = 0.03  # of the strongest one's power: weak activity elsewhere may follow any

TABLE_ERROR = 0.005  # the least misfit: even exact data meet an interpolated lead field
SHIFT = 2.5  # mm along each axis, for a misfit of 1: how far a head model shifts all sources, unseen
SKULL_DOUBT = float(np.log(1.5))  # the standard deviation of its log conductivity
EXCESS = -1.5, 0.9  # mean and standard deviation of the log of the share by which a level passes its least
# A phantom is fitted more closely than any brain. So many standard deviations down its prior, the misfit's
# level falls through its usual least, to this share of that.
RARITY, CLOSEST = 3.5, 0.1
SIZES = -1.0, 2.0  # the same for a source's variance, over the strongest basis function's power
IN_STEP = 0.8  # the correlation of a pair's amplitudes
CHANCE = 40.0  # the power that well-known noise gives its best dipole, in a basis that was chosen to be loud
TAIL = 0.3  # of that power: each such step past it makes a dipole e times less likely to be noise


class Model(NamedTuple):
    """All that is given of a window, but for its fields. Powers are in units of the noise."""

    head: Head
    prior: Prior
    beliefs: Beliefs
    used: Bool[Array, " basis"]
    """The others are padding."""
    powers: Float[Array, " basis"]
    """Of the signal in each basis function."""
    least_misfit: Float[Array, " basis"]
    extent: Scalar
    """mm."""
    ongoing: Scalar
    """The power of a dipole that is as likely to be ongoing activity, or clutter, as a source."""
    background: Background
    noise: Float[Array, "basis directions"]
    """Its variance, which is 1 but for the `background`."""


class Configuration(NamedTuple):
    """A particle: everything that is unknown, but for the amplitudes."""

    components: Components
    levels: Float[Array, "2 basis"]
    """Of the noise and the misfit. They are standard normal under the prior, as the next two are."""
    skull: Scalar
    shift: Float[Array, "3"]
    """Of all the sources, from where the head model sees them. See `true_positions`."""


def own_misfit(head: Head, beliefs: Beliefs, power: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The usual least that a signal of this power has.

    Potentials depend on the skull, so any head model fits them worse than it fits magnetic fields.
    """
    return OWN_MISFIT * (beliefs.misfit * head.blur) ** 2 * power


def head_error(beliefs: Beliefs, positions: Float[Array, "*batch 3"]) -> Float[Array, "*batch"]:
    """The variance along each axis that the head's position and model add at these places."""
    heights, errors = (
        xp.asarray(pair, positions.dtype) for pair in (beliefs.error_heights, beliefs.head_error)
    )
    share = xp.clip((positions[..., 2] - heights[0]) / (heights[1] - heights[0]), 0, 1)
    return (1 - share) * errors[0] ** 2 + share * errors[1] ** 2 + (SHIFT * beliefs.misfit) ** 2


def true_positions(model: Model, configuration: Configuration) -> Float[Array, "*batch slots 3"]:
    """Where the dipoles are, in mm. Their own `position` is where the head model sees them.

    Parameters
    ----------
    model
        From `make_model`.
    configuration
        One particle, or many along leading axes.

    Returns
    -------
    Array
        A position for each slot. It means something only where ``components.is_dipole``.
    """
    seen = configuration.components.position
    return seen + xp.sqrt(head_error(model.beliefs, seen))[..., None] * configuration.shift[..., None, :]


def make_model(
    head: Head,
    prior: Prior,
    powers: Float[Array, " basis"],
    beliefs: Beliefs = Beliefs(),  # noqa: B008
) -> Model:
    """The model of a window.

    Parameters
    ----------
    head, prior
        From `make_head` and `make_prior`.
    powers
        The signal's power in each temporal basis function, in units of the noise. 0 marks one that is unused.
    beliefs
        Its `misfit`, `noise_doubt` and `head_error` count here.

    Returns
    -------
    Model
        For `simulate`, `log_density` and `sample`.
    """
    real = head.nodes.dtype
    used, powers = xp.asarray(powers) > 0, xp.maximum(xp.asarray(powers, real), 1)
    misfit, doubt = xp.asarray(beliefs.misfit, real), xp.asarray(beliefs.noise_doubt, real)
    beliefs = beliefs._replace(misfit=misfit)
    clutter = CLUTTER * misfit**2 * xp.max(powers)
    return Model(
        head=head,
        prior=prior,
        beliefs=beliefs,
        used=used,
        powers=powers,
        least_misfit=own_misfit(head, beliefs, powers) + clutter + TABLE_ERROR**2 * xp.max(powers) + 1,
        extent=EXTENT * misfit,
        ongoing=CHANCE * (1 + doubt) + clutter,
        background=no_background(len(powers), len(head.present), real),
        noise=xp.ones((len(powers), len(head.present)), real),
    )


def variances(
    model: Model, levels: Float[Array, "2 *batch basis"]
) -> Float[Array, "*batch basis directions"]:
    """Of the noise and the misfit together."""
    noise, misfit = 1 + xp.exp(EXCESS[0] + EXCESS[1] * levels)
    misfit *= CLOSEST + (1 - CLOSEST) * sigmoid(2 * (levels[1] + RARITY))
    return noise[..., None] * model.noise + (misfit * model.least_misfit)[..., None] * model.head.misfit_shape


def counted(model: Model) -> Bool[Array, "basis directions"]:
    return model.used[:, None] & model.head.present


def log_variance_of(model: Model, size: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return xp.log(xp.max(model.powers)) + SIZES[0] + SIZES[1] * size


def amplitude_sd(model: Model, size: Float[Array, " slots"]) -> Float[Array, "slots basis"]:
    """√γ: a source is no stronger in a basis function than it is at all, nor than the signal there."""
    return rsqrt(xp.exp(-log_variance_of(model, size))[:, None] + 1 / model.powers)


def amplitude_precision(
    components: Components, real: np.dtype
) -> tuple[Float[Array, "slots slots"], Float[Array, " slots"]]:
    """The inverse of the amplitudes' correlation matrix, and each slot's part in its log-determinant."""
    slots = np.arange(len(components.kind))
    link = (IN_STEP * (components.twin != slots)).astype(real)
    matrix = np.eye(len(slots), dtype=real) - link[:, None] * (components.twin[:, None] == slots)
    return matrix / (1 - link**2)[:, None], -0.5 * xp.log1p(-(link**2))


def turns(model: Model, components: Components) -> Float[Array, "*batch slots 3 3"]:
    """Takes the first three numbers of each slot's shape to its moment, of length about 1."""
    flip = xp.where(xp.take_along_axis(components.second, components.host, -1)[..., None], MIRROR, np.int8(1))
    return model.prior.places.turn[components.kind] * flip[..., None, :] * flip[..., None] / 3**0.5


def _scales(model: Model, components: Components, slot: Index) -> tuple[Float[Array, "3 3"], Scalar]:
    """These take this slot's shape to the weights of its lead field, and of that field's slopes."""
    is_dipole, eye = components.is_dipole[slot], np.eye(3, dtype=model.powers.dtype)
    turn = xp.where(is_dipole, turns(model, components)[slot], eye * (components.kind[slot] == NUISANCE))
    return turn, model.extent * is_dipole


def _nodes(
    model: Model, components: Components, slot: Index, position: Float[Array, "3"]
) -> tuple[Int[Array, " nodes"], Float[Array, "4 nodes"]]:
    """The rows of the table that this slot would read here, and their weights in its field and slopes."""
    is_nuisance, (rows, weights) = components.kind[slot] == NUISANCE, stencil(model.head.fields, position)
    return (
        xp.where(is_nuisance, components.pattern[slot], rows),  # The table begins with those patterns.
        xp.where(is_nuisance, np.eye(4, 1, dtype=weights.dtype) / len(rows), weights),
    )


def _under_skull(
    model: Model, state: Configuration, slot: Index, fields: Float[Array, "*batch directions"]
) -> Array:
    return through_skull(model.head, fields, SKULL_DOUBT * state.skull * state.components.is_dipole[slot])


def unit_fields(
    model: Model, state: Configuration, slot: Index, position: Float[Array, "3"]
) -> Float[Array, "12 directions"]:
    """The field of each number of this slot's shape, were it here."""
    rows, weights = _nodes(model, state.components, slot, position)
    turn, extent = _scales(model, state.components, slot)
    weights *= xp.where(np.arange(4)[:, None] > 0, extent, 1)
    fields = einsum("an,nid->aid", weights, xp.take(model.head.fields.values, rows, axis=0, mode="clip"))
    fields = xp.concatenate([times(turn.T, fields[0]), fields[1:].reshape(N_SHAPE - 3, -1)])
    return _under_skull(model, state, slot, fields)


def patterns_of(model: Model, state: Configuration, slots: Int[Array, " n"]) -> Float[Array, "n directions"]:
    """fₖ of these slots."""
    components, values = state.components, model.head.fields.values

    def by_rows(rows: Int[Array, " nodes"], weights: Float[Array, "nodes 3"]) -> Array:
        """Rows that are read one by one fuse with their sum, which is three times as fast on a CPU."""

        def add(pattern: Array, node: tuple[Index, Float[Array, "3"]]) -> tuple[Array, None]:
            row = pick(values, node[0])
            return pattern + sum(node[1][k] * row[k] for k in range(3)), None

        return scan(add, xp.zeros(values.shape[-1], values.dtype), (rows, weights))[0]

    def at_once(rows: Int[Array, " nodes"], weights: Float[Array, "nodes 3"]) -> Array:
        return xp.sum(weights[..., None] * xp.take(values, rows, axis=0, mode="clip"), axis=(0, 1))

    def one(slot: Index) -> Float[Array, " directions"]:
        rows, weights = _nodes(model, components, slot, components.position[slot])
        (turn, extent), shape = _scales(model, components, slot), components.shape[slot].reshape(4, 3)
        mix = xp.sum(turn * shape[0], axis=1), *(extent * shape[1:])
        nodes = rows, xp.asarray(sum(weights[k, :, None] * mix[k] for k in range(4)))
        return _under_skull(model, state, slot, by_platform(*nodes, cpu=by_rows, default=at_once))

    return jax.vmap(one)(slots)


def weights_of(
    model: Model, levels: Float[Array, "2 basis"], beta: float | Scalar
) -> Float[Array, "basis directions"]:
    """The precision of noise and misfit, under the likelihood to the power `beta`."""
    return xp.where(counted(model), beta / variances(model, levels), 0)


def inner_products(
    some: Float[Array, "n directions"],
    patterns: Float[Array, "slots directions"],
    weights: Float[Array, "basis directions"],
    fields: Float[Array, "basis directions"],
) -> Float[Array, "n slots+1 basis"]:
    """Of some patterns with each of the others, and last with the fields."""
    gram = einsum("kjd,ld->klj", some[:, None] * weights, patterns)
    return xp.concatenate([gram, einsum("kd,jd->kj", some, weights * fields)[:, None]], axis=1)


def all_products(
    patterns: Float[Array, "slots directions"],
    weights: Float[Array, "basis directions"],
    fields: Float[Array, "basis directions"],
) -> Float[Array, "slots slots+1 basis"]:
    """The `inner_products` of all the patterns. Their symmetry halves the work."""
    first, second = np.triu_indices(len(patterns))
    index = np.zeros((len(patterns),) * 2, np.int32)
    index[first, second] = index[second, first] = np.arange(len(first))
    gram = einsum("pd,jd->pj", patterns[first] * patterns[second], weights)[index]
    return xp.concatenate([gram, einsum("kd,jd->kj", patterns, weights * fields)[:, None]], axis=1)


class Amplitudes(NamedTuple):
    """Their posterior, given a configuration."""

    log_likelihood: Scalar
    """With them integrated out, and without the noise's normalising constant."""
    draw: Float[Array, "slots basis"]


def integrate(
    model: Model,
    components: Components,
    patterns: Float[Array, "slots directions"],
    weights: Float[Array, "basis directions"],
    fields: Float[Array, "basis directions"],
    products: Float[Array, "slots slots+1 basis"],
    noise: Float[Array, "slots basis"],
) -> Amplitudes:
    """Integrate out the amplitudes, given the patterns' `inner_products`. `noise` makes the draw."""
    sd = amplitude_sd(model, components.size)
    prior, log_dets = amplitude_precision(components, sd.dtype)
    mean, deviation, log_det = eliminate(
        prior[..., None] + sd[:, None] * products[:, :-1] * sd, sd * products[:, -1], noise
    )
    # From the residual: in single precision, the power explained would round away what a move changes.
    deviance = total(weights * (fields - field_of(sd * mean, patterns)) ** 2)
    deviance += xp.sum(prior[..., None] * mean[:, None] * mean) + xp.sum(log_det - xp.sum(log_dets))
    return Amplitudes(-0.5 * deviance, sd * (mean + deviation))


def field_of(amplitudes: Float[Array, "slots basis"], patterns: Float[Array, "slots directions"]) -> Array:
    return times(amplitudes.T, patterns)


def tempered_likelihood(
    model: Model,
    state: Configuration,
    patterns: Float[Array, "slots directions"],
    fields: Float[Array, "basis directions"],
    beta: float | Scalar = 1.0,
) -> Scalar:
    """The log of the likelihood to the power `beta`, with the amplitudes then integrated out."""
    weights = weights_of(model, state.levels, beta)
    products = all_products(patterns, weights, fields)
    found = integrate(model, state.components, patterns, weights, fields, products, 0 * products[:, -1])
    logs = xp.where(counted(model), xp.log(2 * np.pi * variances(model, state.levels)), 0)
    return found.log_likelihood - 0.5 * beta * total(logs)


def log_prior(model: Model, state: Configuration) -> Scalar:
    of_rest = sum(xp.sum(norm.logpdf(each)) for each in state[1:])
    return log_prior_of_components(model.head, model.prior, state.components) + of_rest


def log_density(
    model: Model, configuration: Configuration, fields: Float[Array, "basis directions"]
) -> Scalar:
    """The log of the joint density of a configuration and the fields. It is normalised, and has a gradient.

    Parameters
    ----------
    model
        From `make_model`.
    configuration
        One particle. The density is that of the unordered set of its components, with positions in mm.
    fields
        The whitened field of each temporal basis function, in the head's directions.

    Returns
    -------
    Array
        A scalar. It is -inf for a configuration that the prior rules out.
    """
    configuration = jax.tree.map(xp.asarray, configuration)
    patterns = patterns_of(model, configuration, xp.arange(model.prior.n_slots))
    return log_prior(model, configuration) + tempered_likelihood(model, configuration, patterns, fields)


def sample_prior(key: PRNGKeyArray, model: Model) -> Configuration:
    first, second = jax.random.split(key)
    rest = deviates(first, model.powers.dtype, [(2, len(model.powers)), (), (3,)])
    return Configuration(sample_components(second, model.head, model.prior), *rest)


def simulate(key: PRNGKeyArray, model: Model) -> tuple[Configuration, Float[Array, "basis directions"]]:
    """Draw a configuration from the prior, and its fields.

    Parameters
    ----------
    key
        A JAX key.
    model
        From `make_model`.

    Returns
    -------
    configuration : Configuration
    fields : Array
        Of shape (basis, directions), whitened.
    """
    first, second = jax.random.split(key)
    state, n_slots = sample_prior(first, model), model.prior.n_slots
    components, spread = state.components, variances(model, state.levels)
    own, noise = deviates(second, spread.dtype, [(n_slots, len(spread)), spread.shape])
    linked = IN_STEP * own[components.twin] + (1 - IN_STEP**2) ** 0.5 * own
    amplitudes = amplitude_sd(model, components.size) * xp.where(components.second[:, None], linked, own)
    signal = field_of(amplitudes, patterns_of(model, state, xp.arange(n_slots)))
    return state, (signal + xp.sqrt(spread) * noise) * counted(model)


def signal_to_noise(
    model: Model, amplitudes: Float[Array, "*batch basis"], patterns: Float[Array, "*batch directions"]
) -> Float[Array, "*batch basis"]:
    """The power of each field, over that which ongoing activity gives its pattern in that basis function.

    Where that activity is louder than the noise model, a basis function gathers the excess of every column.
    """
    squares, background = einsum("...d,...d->...", patterns, patterns)[..., None], model.background
    excess = ratio(background.along(patterns), squares)
    return model.used * amplitudes**2 * squares / (model.ongoing + excess * (CHANCE + background.widths))


def log_odds_of_source(ratios: Float[Array, "*batch basis"]) -> Float[Array, "*batch"]:
    """That a dipole of this `signal_to_noise` is a source, and not the brain's ongoing activity.

    That activity is dipolar too, and a noise model knows it only roughly. It is weaker than a source, and it
    goes on at all times, so it is spread over the basis functions. Power that is spread counts for less.
    """
    return (xp.linalg.norm(ratios, axis=-1) - 1) / TAIL
