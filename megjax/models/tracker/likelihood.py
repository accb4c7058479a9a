"""The likelihood of dipoles' positions, with their moments integrated out jointly.

Each column z of a window is Lᵀq + unit white noise, where L stacks the lead fields of the dipoles that are
on and q ~ N(0, g·I) is fresh for each column. With A = LLᵀ + I/g and b = Lz,

    log p(z | positions) - log p(z | noise alone) = ½ bᵀA⁻¹b - ½ log det(g·A).

The term I/g keeps this well posed where a moment is silent.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from megjax.forward.table import Table, confine, interpolate
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import einsum, invert_positive

LONGEST_STEP = 15.0  # mm: about as far as a lead field stays linear
LEAST_TRUST = 0.05  # of the information that a moment no larger than noise's seems to give


class Head(NamedTuple):
    """Where dipoles can be, and what they look like from there."""

    fields: Table
    """The whitened lead field, (3, directions) at each node."""
    shapes: Table
    """The root of the moment's prior shape, (3, 3) at each node. Interpolating its product with the lead
    field instead would favour a cell's deeper nodes, and so move a fitted position by 0.2 mm."""
    depth: Table
    """mm inside the allowed region; negative outside."""
    nodes: Float[Array, "nodes 3"]
    """A coarse grid of birthplaces."""
    node_fields: Float[Array, "leading 3*nodes"]
    """Orthonormal lead fields of the birthplaces, in the leading directions alone."""


class Window(NamedTuple):
    """Whitened data over which the dipoles hold their positions."""

    columns: Float[Array, "columns directions"]
    """Unused ones are zero."""
    n_columns: Scalar
    gain: Scalar
    """The moment's prior variance g."""


class Linearised(NamedTuple):
    """The log-likelihood at some positions, with its Gauss-Newton expansion."""

    log_likelihood: Scalar
    score: Float[Array, " 3*dipoles"]
    information: Float[Array, "3*dipoles 3*dipoles"]
    moments: Float[Array, "columns dipoles 3"]
    residual: Float[Array, "columns directions"]


class Belief(NamedTuple):
    """A joint Gaussian over all dipoles."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]


class Updated(NamedTuple):
    positions: Belief
    log_evidence: Scalar
    prior_precision: Float[Array, "3*dipoles 3*dipoles"]


def shaped_field(
    head: Head, position: Float[Array, "3"]
) -> tuple[Float[Array, "3 directions"], Float[Array, "3 3 directions"]]:
    """The lead field of moments with a unit prior, and its slopes along x, y and z."""
    field, field_slopes = interpolate(head.fields, position)
    shape, shape_slopes = interpolate(head.shapes, position)
    # The product rule as one matrix product. Written as sums, XLA would repeat the look-up for each term.
    rule = jnp.hstack([shape_slopes.reshape(9, 3), block_diag(shape, shape, shape)])
    slopes = einsum("ij,jr->ir", rule, jnp.vstack([field, field_slopes.reshape(9, -1)]))
    return einsum("ij,jr->ir", shape, field), slopes.reshape(field_slopes.shape)


def linearise(
    head: Head, positions: Float[Array, "dipoles 3"], on: Bool[Array, " dipoles"], window: Window
) -> Linearised:
    """Evaluate the likelihood. Whatever the caller leaves unused, XLA does not compute."""
    n = positions.size
    lead, slopes = jax.vmap(shaped_field, (None, 0))(head, positions)
    lead = jnp.where(on[:, None, None], lead, 0).reshape(n, -1)
    inverse, log_det = invert_positive(window.gain * einsum("ir,jr->ij", lead, lead) + jnp.eye(n))
    inverse = window.gain * inverse
    projected = einsum("ir,mr->im", lead, window.columns).T  # in this order, XLA need not transpose `lead`
    moments = einsum("mi,ij->mj", projected, inverse)
    log_likelihood = 0.5 * (jnp.sum(projected * moments) - window.n_columns * log_det)

    residual = window.columns - einsum("mi,ir->mr", moments, lead)
    moments = moments.reshape(len(moments), -1, 3)
    jacobian = sum(moments[:, :, c].T[:, None, :, None] * slopes[:, :, None, c] for c in range(3))
    jacobian = jnp.reshape(jacobian, (n, *residual.shape))
    # The part of a shift that a change of moment can mimic says nothing about position.
    mimicked = einsum("kmr,ir->kmi", jacobian, lead)
    information = einsum("kmr,lmr->kl", jacobian, jacobian) - einsum(
        "kmj,lmj->kl", einsum("kmi,ij->kmj", mimicked, inverse), mimicked
    )
    # Noise alone gives a dipole some moment. Counting that would let silent blocks seem to place it.
    variances = jnp.diagonal(inverse) - jnp.sum(inverse**2, axis=1) / window.gain
    by_chance = window.n_columns * jnp.sum(variances.reshape(-1, 3), axis=1)
    real = 1 - by_chance / (jnp.sum(moments**2, axis=(0, 2)) + 1e-12)
    trust = jnp.repeat(jnp.sqrt(jnp.clip(real, LEAST_TRUST, 1)), 3)
    information = information * trust * trust[:, None]
    return Linearised(log_likelihood, einsum("kmr,mr->k", jacobian, residual), information, moments, residual)


def update(
    head: Head,
    prior: Belief,
    start: Float[Array, "dipoles 3"],
    on: Bool[Array, " dipoles"],
    window: Window,
    n_iterations: int,
) -> Updated:
    """The belief about positions after a window, by Laplace's method.

    Damped Gauss-Newton steps look for the mode from `start`, which must be inside the head. The evidence is
    taken at the best point that was really evaluated, so a failed search can only understate it.
    """
    precision, prior_log_det = invert_positive(prior.cov)

    def iterate(_: Array, carry: tuple) -> tuple:
        trial, damping, best = carry
        local = linearise(head, trial, on, window)
        offset = trial.ravel() - prior.mean
        pull = einsum("ij,j->i", precision, offset)
        value = local.log_likelihood - 0.5 * jnp.sum(offset * pull)
        cov, log_det = invert_positive(precision + local.information)
        step = einsum("ij,j->i", cov, local.score - pull).reshape(-1, 3)
        step = step * jnp.minimum(1, LONGEST_STEP / jnp.max(jnp.abs(step)))
        better = (value >= best[0]) & jnp.isfinite(log_det)
        best = jax.tree.map(partial(jnp.where, better), (value, trial, step, cov, log_det), best)
        damping = jnp.where(better, 1, 0.3 * damping)
        trial = jax.vmap(confine, (None, 0, 0))(head.depth, best[1] + damping * best[2], best[1])
        return trial, damping, best

    one = jnp.ones_like(prior_log_det)
    best = (-jnp.inf * one, start, jnp.zeros_like(start), prior.cov, -prior_log_det)
    mean, _, (value, _, _, cov, log_det) = jax.lax.fori_loop(0, n_iterations, iterate, (start, one, best))
    return Updated(Belief(mean.ravel(), cov), value - 0.5 * (log_det + prior_log_det), precision)
