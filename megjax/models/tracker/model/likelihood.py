"""The likelihood of still point dipoles with free moments, for use in a model of your own."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.arrays import einsum
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import eliminate
from megjax.models.tracker.model.head import Head, look_up


def log_likelihood(
    head: Head,
    positions: Float[Array, "dipoles 3"],
    fields: Float[Array, "columns directions"],
    *,
    moment: float | Scalar,
    misfit: float | Scalar = 0.0,
) -> Scalar:
    """The log density of independent samples, given still dipoles, less the constant ½ log 2π of each number.

    Parameters
    ----------
    head
        From `make_head`.
    positions
        In mm.
    fields
        Samples with white noise, times ``head.directions.T``.
    moment
        The standard deviation of each component of each moment, in the lead field's unit.
    misfit
        A share of each sample's size.

    Returns
    -------
    Array
        A scalar, with the moments integrated out. It has a gradient.
    """
    fields = jnp.asarray(fields)
    lead = (
        moment
        / head.unit
        * look_up(head, positions, jnp.zeros((), fields.dtype)).reshape(-1, fields.shape[1])
    )
    variances = 1 + misfit**2 * jnp.sum(fields**2, axis=1, keepdims=True) * head.misfit_shape
    weights = head.present / variances
    matches = einsum("kd,jd->kj", lead, weights * fields)
    precision = jnp.eye(len(lead), dtype=lead.dtype)[..., None] + einsum("kd,ld,jd->klj", lead, lead, weights)
    moments, _, log_dets = eliminate(precision, matches, jnp.zeros_like(matches))
    residual = fields - einsum("kj,kd->jd", moments, lead)
    return -0.5 * (
        jnp.sum(weights * residual**2 + jnp.log(variances)) + jnp.sum(moments**2) + jnp.sum(log_dets)
    )
