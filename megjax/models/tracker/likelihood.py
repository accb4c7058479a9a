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
import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.forward.table import Table, confine, stencil
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import einsum, invert_positive

LONGEST_STEP = 15.0  # mm: about as far as a lead field stays linear
LEAST_TRUST = 0.05  # of the information that a moment no larger than noise's seems to give


class Head(NamedTuple):
    """Where dipoles can be, and what they look like from there."""

    fields: Table
    """The whitened lead field, (3, directions) at each node."""
    shapes: Float[Array, "rows 3 3"]
    """The root of the moment's prior shape, for each row of `fields`. Interpolating its product with the lead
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


class Belief(NamedTuple):
    """A joint Gaussian over all dipoles."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]


class Updated(NamedTuple):
    positions: Belief
    log_evidence: Scalar
    prior_precision: Float[Array, "3*dipoles 3*dipoles"]


def shaped_field(
    head: Head, position: Float[Array, "3"], *, slopes: bool = False
) -> Float[Array, "orders 3 directions"]:
    """The lead field of moments with a unit prior, and after it any slopes along x, y and z."""
    rows, weights = stencil(head.fields, position)
    weights = weights[: 4 if slopes else 1]
    fields, shapes = (
        jnp.take(table, rows, axis=0, mode="clip") for table in (head.fields.values, head.shapes)
    )
    shapes = einsum("an,nij->aij", weights, shapes)[:, :, None]
    weights, is_slope = weights[:, None, :, None], np.arange(len(weights))[:, None, None, None] > 0
    # Interpolation, shaping and the product rule make one small matrix, so the long rows are read once.
    blend = (weights * shapes[0] + is_slope * weights[0] * shapes).reshape(-1, 3 * len(rows))
    return einsum("ij,jr->ir", blend, fields.reshape(3 * len(rows), -1)).reshape(len(weights), 3, -1)


def _integrate(
    gram: Float[Array, "n n"],
    projected: Float[Array, "n columns"],
    on: Bool[Array, " dipoles"],
    window: Window,
) -> tuple[Scalar, Float[Array, "columns n"], Float[Array, "n n"]]:
    """The log-likelihood, and the moments' mean and covariance."""
    is_on = jnp.repeat(on, 3)
    both = is_on & is_on[:, None]
    inverse, log_det = invert_positive(jnp.where(both, window.gain * gram, 0) + jnp.eye(len(gram)))
    inverse = jnp.where(both, window.gain * inverse, 0)
    moments = einsum("im,ij->mj", projected, inverse)
    return 0.5 * (jnp.sum(projected.T * moments) - window.n_columns * log_det), moments, inverse


def evaluate(
    head: Head, positions: Float[Array, "dipoles 3"], on: Bool[Array, " dipoles"], window: Window
) -> tuple[Scalar, Float[Array, "columns directions"]]:
    """The log-likelihood, and what the dipoles leave of the window."""
    lead = jax.vmap(partial(shaped_field, head))(positions).reshape(positions.size, -1)
    gram, projected = einsum("ir,jr->ij", lead, lead), einsum("ir,mr->im", lead, window.columns)
    log_likelihood, moments, _ = _integrate(gram, projected, on, window)
    return log_likelihood, window.columns - einsum("mi,ir->mr", moments, lead)


def linearise(
    head: Head, positions: Float[Array, "dipoles 3"], on: Bool[Array, " dipoles"], window: Window
) -> Linearised:
    """The likelihood's expansion. It needs only the inner products of the fields, slopes and columns."""
    k, n = len(positions), positions.size
    fields = jax.vmap(partial(shaped_field, head, slopes=True))(positions).reshape(4 * n, -1)
    gram = einsum("ir,jr->ij", fields, fields).reshape(k, 4, 3, k, 4, 3)
    projected = einsum("ir,mr->im", fields, window.columns).reshape(k, 4, 3, -1)
    log_likelihood, flat, inverse = _integrate(
        gram[:, 0, :, :, 0].reshape(n, n), projected[:, 0].reshape(n, -1), on, window
    )
    moments = flat.reshape(-1, k, 3)

    def of_shifts(products: Float[Array, "dipoles 3 3 *rest"]) -> Float[Array, "dipoles 3 columns *rest"]:
        return jnp.asarray(
            sum(moments[:, :, c].T[:, None, :, None] * products[:, :, None, c] for c in range(3))
        )

    # The part of a shift that a change of moment can mimic says nothing about position.
    mimicked = of_shifts(gram[:, 1:, :, :, 0].reshape(k, 3, 3, n)).reshape(n, -1, n)
    power = einsum("mi,mj->ij", flat, flat).reshape(k, 1, 3, k, 1, 3)
    whole = sum((power * gram[:, 1:, :, :, 1:])[:, :, c, :, :, f] for c in range(3) for f in range(3))
    information = jnp.reshape(whole, (n, n)) - einsum(
        "kmj,lmj->kl", einsum("kmi,ij->kmj", mimicked, inverse), mimicked
    )
    score = jnp.sum(projected[:, 1:] * moments.transpose(1, 2, 0)[:, None], axis=(2, 3)).ravel() - jnp.sum(
        mimicked * flat, axis=(1, 2)
    )
    # Noise alone gives a dipole some moment. Counting that would let silent blocks seem to place it.
    variances = jnp.diagonal(inverse) - jnp.sum(inverse**2, axis=1) / window.gain
    by_chance = window.n_columns * jnp.sum(variances.reshape(-1, 3), axis=1)
    real = 1 - by_chance / (jnp.sum(moments**2, axis=(0, 2)) + 1e-12)
    trust = jnp.repeat(jnp.sqrt(jnp.clip(real, LEAST_TRUST, 1)), 3)
    information = information * trust * trust[:, None]
    return Linearised(log_likelihood, score, information, moments)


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
