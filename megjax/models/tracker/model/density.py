"""The generative model of a window's fields, given its temporal basis. docs/method.md explains each part.

The field that goes with basis function j is

    yⱼ = Σₖ aⱼₖ fₖ + eⱼ,    aⱼₖ ~ N(0, γⱼₖ),    eⱼ ~ N(0, σⱼ² Nⱼ + κⱼ C).

A source's pattern fₖ is a dipole's field, plus the first moments of its current about its centre, which are
its extent. A nuisance component's pattern is a channel's, or the room's. Nⱼ is the noise that was measured at
the frequencies of basis function j, and σⱼ² its doubt. C is the covariance of weak dipoles all over the
brain, and κⱼ that misfit's power. Given its field, each basis function is a response or ongoing activity, as
`chance` says. A dipole is a source if it is stronger than the misfit in any response. The
amplitudes are integrated out.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.arrays import einsum, sigmoid, xp
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import deviates, eliminate, times, total
from megjax.models.tracker.model.marks import log_odds_of_responses
from megjax.models.tracker.model.parameters import Configuration, Model, amplitude_sd, counted, variances
from megjax.models.tracker.model.patterns import patterns_of
from megjax.models.tracker.model.prior import (
    Components,
    log_prior_of_components,
    sample_components,
)


def amplitude_precision(
    model: Model, components: Components
) -> tuple[Float[Array, "slots slots"], Float[Array, " slots"]]:
    """The inverse of the amplitudes' correlation matrix, and each slot's part in its log-determinant."""
    slots, real = np.arange(len(components.kind)), model.powers.dtype
    link = (model.beliefs.in_step * (components.twin != slots)).astype(real)
    matrix = np.eye(len(slots), dtype=real) - link[:, None] * (components.twin[:, None] == slots)
    return matrix / (1 - link**2)[:, None], -0.5 * xp.log1p(-(link**2))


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
    prior, log_dets = amplitude_precision(model, components)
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
    of_rest = sum(xp.sum(norm.logpdf(each)) for each in (state.levels, state.skull, state.shift))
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
    log_joint = log_prior(model, configuration) + tempered_likelihood(model, configuration, patterns, fields)
    if configuration.responses is None:
        return log_joint
    log_odds = log_odds_of_responses(model, xp.asarray(fields))
    return log_joint - xp.sum(xp.logaddexp(0, xp.where(configuration.responses, -log_odds, log_odds)))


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
    own, noise, coins = deviates(
        second, spread.dtype, [(n_slots, len(spread)), spread.shape], [(len(spread),)]
    )
    in_step = xp.asarray(model.beliefs.in_step, own.dtype)
    linked = in_step * own[components.twin] + xp.sqrt(1 - in_step**2) * own
    amplitudes = amplitude_sd(model, components.size) * xp.where(components.second[:, None], linked, own)
    signal = field_of(amplitudes, patterns_of(model, state, xp.arange(n_slots)))
    fields = (signal + xp.sqrt(spread) * noise) * counted(model)
    return state._replace(responses=coins < sigmoid(log_odds_of_responses(model, fields))), fields
