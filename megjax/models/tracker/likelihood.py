"""The likelihood of sources' positions, with their moments integrated out.

The field of course j is y = Lᵀq + e, where L stacks the sources' lead fields. A source's moment is
q ~ N(0, γ Σ), with γ its size in that course, and Σ its orientation, which all courses share. Noise and
misfit together are e ~ N(0, V), with V = σ² I + κ C and C the head's `misfit_shape`. With Γ the moments'
prior and A = Γ⁻¹ + L V⁻¹ Lᵀ, the moments' mean is q̂ = A⁻¹ L V⁻¹ y, and

    -2 log p(y) = êᵀV⁻¹ê + q̂ᵀΓ⁻¹q̂ + log det V + log det (Γ A) + constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import einsum, invert_positive, spread_out
from megjax.models.tracker.head import Head, look_up


class Parameters(NamedTuple):
    """All that is fitted to a window, but for the moments and any paths."""

    positions: Float[Array, "slots 3"]
    spreads: Float[Array, "slots 3 3"]
    """Σ of each source, with trace 1."""
    sizes: Float[Array, "courses slots"]
    """γ."""
    noise: Float[Array, " courses"]
    """σ²."""
    misfit: Float[Array, " courses"]
    """κ."""
    skull: Scalar
    """The log of its conductivity, over that of the head model."""


class Solution(NamedTuple):
    """The moments' posterior, and what they leave."""

    log_likelihood: Scalar
    moments: Float[Array, "courses slots 3"]
    moment_cov: Float[Array, "courses 3*slots 3*slots"]
    residual: Float[Array, "courses directions"]
    weights: Float[Array, "courses directions"]
    """V⁻¹."""


def solve(
    head: Head,
    lead: Float[Array, "slots 3 directions"],
    parameters: Parameters,
    fields: Float[Array, "courses directions"],
    used: Bool[Array, " courses"],
    on: Bool[Array, " slots"] | None = None,
) -> Solution:
    """Integrate out the moments of the slots that are `on`."""
    counted = used[:, None] & head.present
    variances = parameters.noise[:, None] + parameters.misfit[:, None] * head.misfit_shape
    weights = jnp.where(counted, 1 / variances, 0)
    precisions, spread_log_dets = invert_positive(parameters.spreads)
    priors = spread_out(precisions / parameters.sizes[..., None, None])
    flat = lead.reshape(-1, lead.shape[-1])
    weighted = weights[:, None] * flat
    rows = None if on is None else jnp.repeat(on, 3)
    cov, log_dets = invert_positive(priors + einsum("jid,kd->jik", weighted, flat), rows)
    moments = jnp.sum(cov * einsum("jd,id->ji", weights * fields, flat)[:, None], axis=-1)
    residual = fields - einsum("ji,id->jd", moments, flat)
    prior_log_dets = spread_log_dets + 3 * jnp.log(parameters.sizes)
    deviance = (
        jnp.sum(weights * residual**2 + jnp.where(counted, jnp.log(variances), 0))
        + jnp.sum(priors * moments[:, None] * moments[:, :, None])
        + jnp.sum(log_dets + jnp.sum(prior_log_dets, axis=1, where=on))
    )
    return Solution(-0.5 * deviance, moments.reshape(len(fields), -1, 3), cov, residual, weights)


def log_likelihood(
    head: Head,
    positions: Float[Array, "dipoles 3"],
    fields: Float[Array, "columns directions"],
    *,
    moment: float | Scalar,
    misfit: float | Scalar = 0.0,
) -> Scalar:
    """The log density of independent samples, given still dipoles, less the constant ½ log 2π of each number.

    `fields` are samples with white noise, times ``head.directions.T``. Each component of each moment is
    normal, with the standard deviation `moment` in the lead field's unit. `misfit` is a share of each
    sample's size.
    """
    fields = jnp.asarray(fields)
    ones = jnp.ones(len(fields), fields.dtype)
    parameters = Parameters(
        positions=positions,
        spreads=jnp.tile(jnp.eye(3, dtype=fields.dtype), (len(positions), 1, 1)) / 3,
        sizes=jnp.outer(ones, jnp.ones(len(positions), fields.dtype)) * 3 * (moment / head.unit) ** 2,
        noise=ones,
        misfit=misfit**2 * jnp.sum(fields**2, axis=1),
        skull=jnp.zeros((), fields.dtype),
    )
    lead = look_up(head, positions, parameters.skull)[:, 0]
    return solve(head, lead, parameters, fields, ones > 0).log_likelihood


class Expansion(NamedTuple):
    """The log-likelihood's gradient and Gauss–Newton curvature: in the positions, and last in the skull."""

    score: Float[Array, " 3*slots+1"]
    information: Float[Array, "3*slots+1 3*slots+1"]
    leverage: Float[Array, "courses directions"]
    """The variance of the fitted field."""


def expand(head: Head, fields: Float[Array, "slots 4 3 directions"], solution: Solution) -> Expansion:
    """`fields` are the lead fields and their slopes. A slot with no slopes is not under the skull."""
    _, moments, cov, residual, weights = solution
    lead, slopes = fields[:, 0].reshape(-1, fields.shape[-1]), fields[:, 1:]
    shifts = sum(moments[:, :, None, c, None] * slopes[:, :, c] for c in range(3))
    skull_slope, by_skull = jnp.zeros_like(lead), jnp.zeros_like(residual)
    if head.skull is not None:
        under_skull = jnp.repeat(jnp.any(slopes != 0, axis=(1, 2, 3)), 3)
        skull_slope = einsum("id,de->ie", lead * under_skull[:, None], head.skull)
        by_skull = einsum("ji,id->jd", moments.reshape(len(cov), -1), skull_slope)
    changes = jnp.concatenate([jnp.reshape(shifts, (len(cov), *lead.shape)), by_skull[:, None]], axis=1)
    weighted = weights[:, None] * changes
    # The part of a change that the moments can mimic says nothing.
    mimicked = einsum("jid,kd->jik", weighted, lead)
    information = jnp.sum(
        einsum("jid,jkd->jik", weighted, changes)
        - einsum("jik,jlk->jil", einsum("jim,jmk->jik", mimicked, cov), mimicked),
        axis=0,
    )
    response = einsum("jik,kd->jid", cov, lead)
    pull = jnp.sum(response * weights[:, None], axis=0)
    of_log_det = jnp.append(
        jnp.sum(pull.reshape(len(fields), 1, 3, -1) * slopes, axis=(2, 3)), jnp.sum(pull * skull_slope)
    )
    score = jnp.sum(einsum("jid,jd->ji", weighted, residual), axis=0) - of_log_det
    return Expansion(score, information, jnp.sum(response * lead, axis=1))
