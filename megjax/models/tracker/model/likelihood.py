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
        The standard deviation of each component of each moment, in the unit for which `make_head` was
        given the lead field. In the model of `megjax.make_problem` that is A·m.
    misfit
        A share of the size that these dipoles' field is expected to have.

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
    variances = jnp.broadcast_to(1 + misfit**2 * jnp.sum(lead**2) * head.misfit_shape, fields.shape)
    weights = head.present / variances
    matches = einsum("kd,jd->kj", lead, weights * fields)
    precision = jnp.eye(len(lead), dtype=lead.dtype)[..., None] + einsum("kd,ld,jd->klj", lead, lead, weights)
    moments, _, log_dets = eliminate(precision, matches, jnp.zeros_like(matches))
    residual = fields - einsum("kj,kd->jd", moments, lead)
    return -0.5 * (
        jnp.sum(weights * residual**2 + jnp.log(variances)) + jnp.sum(moments**2) + jnp.sum(log_dets)
    )
