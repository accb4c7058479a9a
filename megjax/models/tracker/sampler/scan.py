"""Proposing new components where a scan of the residual shows them, and the density of that proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from megjax.arrays import einsum, pick
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import invert
from megjax.models.tracker.algebra import bell, one_of, ratio
from megjax.models.tracker.model.density import weights_of
from megjax.models.tracker.model.parameters import SIZES, Model, log_variance_of
from megjax.models.tracker.model.prior import NUISANCE, OFF

N_CANDIDATES = 32  # from a scan, and that a particle chooses among
SPREAD = 8.0  # nats: scores are scaled so that the best is no higher, which leaves others a chance
FROM_PRIOR = 0.15  # the share of proposals that take no notice of the scan
# The proposal about a candidate: its standard deviations in mm, in orientation and in size.
PLACE_SD, DIRECTION_SD, SIZE_SD = 5.0, 0.45, 0.5
LENGTH = 1.5  # of a standard normal vector in three dimensions, typically


class Candidates(NamedTuple):
    """Components that would explain some of a residual."""

    kinds: Bool[Array, "candidates kinds"]
    """Those that each could be of."""
    position: Float[Array, "candidates 3"]
    direction: Float[Array, "candidates 3"]
    size: Float[Array, " candidates"]
    pattern: Int[Array, " candidates"]


class Newcomer(NamedTuple):
    """What a proposal chooses of a component. The rest comes from the prior."""

    kind: Index
    position: Float[Array, "3"]
    direction: Float[Array, "3"]
    size: Scalar
    pattern: Index


def _open_kinds(model: Model) -> Bool[Array, " kinds"]:
    return jnp.any(model.prior.allowed[:, 1:], axis=1) & (np.arange(len(model.prior.allowed)) != OFF)


def scan_residual(
    model: Model, residual: Float[Array, "basis directions"], beta: Scalar, offset: Scalar
) -> Candidates:
    """One matrix product scores every dipole, pair and nuisance pattern. `offset` is uniform on [0, 1)."""
    grid, n_basis, prior = model.head.grid, len(residual), model.prior
    n = len(grid.fields)
    # Sources in phase make each other's misfit seem large, which would hide them all.
    weights = weights_of(model, jnp.zeros((2, n_basis), residual.dtype), beta)
    matches = einsum("jd,dn->jn", (weights * residual)[:, :n], grid.fields).reshape(n_basis, 3, -1)
    norms = einsum("jd,dn->jn", weights[:, :n], grid.powers)
    powers = ratio(sum(matches[:, k] ** 2 for k in range(3)), norms)
    scores = einsum("j,jn->n", np.full(n_basis, 0.5, powers.dtype), jnp.maximum(powers - 2, 0))

    is_nuisance = np.arange(len(prior.allowed)) == NUISANCE
    within = jnp.all(
        (grid.position[:, None] > prior.box[:, 0] - PLACE_SD)
        & (grid.position[:, None] < prior.box[:, 1] + PLACE_SD),
        axis=2,
    )
    kinds = jnp.where(
        (grid.pattern >= 0)[:, None],
        is_nuisance,
        ~is_nuisance & within & (grid.paired[:, None] == prior.places.paired),
    ) & _open_kinds(model)
    scores = jnp.where(jnp.any(kinds, axis=1), scores, 0)
    best = jnp.max(scores)
    chances = jnp.exp((scores - best) * SPREAD / jnp.maximum(best, SPREAD)) * jnp.any(kinds, axis=1)
    # The points lie evenly round a circle, so every second or fourth of them is a fair sample too.
    rows = invert(chances, (np.arange(N_CANDIDATES, dtype=powers.dtype) / N_CANDIDATES + offset) % 1)

    gains = jnp.maximum(1 - ratio(2, powers[:, rows]), 0.05)
    moments = einsum(
        "nik,jkn->nji", grid.to_moment[rows], ratio(matches[..., rows] * gains[:, None], norms[:, None, rows])
    )
    lengths = jnp.sum(moments**2, axis=2)
    strongest = jnp.take_along_axis(moments, jnp.argmax(powers[:, rows], axis=0)[:, None, None], axis=1)
    direction = jnp.sum(
        jnp.sum(moments * strongest, axis=2, keepdims=True) * powers[:, rows].T[..., None] * moments, axis=1
    )
    direction = ratio(direction, jnp.max(jnp.abs(direction), axis=1, keepdims=True))
    return Candidates(
        kinds=kinds[rows],
        position=grid.position[rows],
        direction=LENGTH * ratio(direction, jnp.linalg.norm(direction, axis=1, keepdims=True)),
        size=(jnp.log(jnp.max(lengths, axis=1) + 1) - log_variance_of(model, jnp.zeros((), powers.dtype)))
        / SIZES[1],
        pattern=jnp.maximum(grid.pattern[rows], 0),
    )


def propose(
    model: Model, candidates: Candidates, normal: Float[Array, "7"], uniform: Float[Array, "7"]
) -> Newcomer:
    blind, n = uniform[0] < FROM_PRIOR, len(candidates.size)
    which = jnp.minimum(uniform[1] * 2 * n, 2 * n - 1).astype(jnp.int32)
    near = jax.tree.map(lambda leaf: pick(leaf, which // 2), candidates)
    kind = one_of(jnp.where(blind, _open_kinds(model), near.kinds), uniform[2])
    (low, high), n_patterns = pick(model.prior.box, kind), len(model.head.nuisances)
    anywhere = Newcomer(
        kind,
        low + uniform[3:6] * (high - low),
        normal[3:6],
        normal[6],
        jnp.minimum(uniform[6] * n_patterns, n_patterns - 1).astype(jnp.int32),
    )
    nearby = Newcomer(
        kind,
        near.position + PLACE_SD * normal[:3],
        jnp.where(which % 2 == 0, near.direction, -near.direction) + DIRECTION_SD * normal[3:6],
        near.size + SIZE_SD * normal[6],
        near.pattern,
    )
    return jax.tree.map(lambda one, other: jnp.where(blind, one, other), anywhere, nearby)


def log_proposal(model: Model, candidates: Candidates, new: Newcomer) -> Scalar:
    """The log density of `propose`, over the prior's of the direction and the size."""

    is_nuisance, (low, high) = new.kind == NUISANCE, model.prior.box[new.kind]
    in_box = jnp.all((new.position >= low) & (new.position <= high)) / jnp.prod(high - low)
    anywhere = jnp.where(is_nuisance, 1 / len(model.head.nuisances), in_box) / jnp.sum(_open_kinds(model))
    nearby = jnp.where(
        is_nuisance, candidates.pattern == new.pattern, bell(new.position - candidates.position, PLACE_SD)
    )
    nearby *= candidates.kinds[:, new.kind] / jnp.maximum(jnp.sum(candidates.kinds, axis=1), 1)
    nearby *= 0.5 * sum(bell(new.direction - sign * candidates.direction, DIRECTION_SD) for sign in (1, -1))
    nearby *= bell((new.size - candidates.size)[:, None], SIZE_SD)
    of_prior = jnp.sum(norm.logpdf(new.direction)) + norm.logpdf(new.size)
    return jnp.log(FROM_PRIOR * anywhere + (1 - FROM_PRIOR) * jnp.mean(nearby) * jnp.exp(-of_prior))
