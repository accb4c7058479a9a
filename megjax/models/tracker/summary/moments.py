"""The moments of some sources in every column or sample, by one regularised least-squares solve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import einsum, fori_loop, matmul, xp
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import diagonal_blocks, invert_positive, spread_out, times, trace

AUDIBLE = 0.02  # of a place's power, about as in MNE: a weaker orientation is silent
N_SHARPENINGS = 6


class Moments(NamedTuple):
    mean: Float[Array, "blocks n slots 3"]
    cov: Float[Array, "blocks slots 3 3"]
    """In unit noise."""


def audible(lead: Float[Array, "*batch 3 directions"]) -> Float[Array, "*batch 3 3"]:
    """The projector on the orientations that the sensors see."""
    gram = einsum("...id,...jd->...ij", lead, lead)
    level = AUDIBLE * trace(gram)[..., None, None] + 1e-12
    share = times(gram, invert_positive(gram + level * xp.eye(3, dtype=gram.dtype))[0])

    def sharpen(_: Array, share: Array) -> Array:
        square = times(share, share)
        return 3 * square - 2 * times(square, share)

    return fori_loop(0, N_SHARPENINGS, sharpen, share)


def solve_moments(
    lead: Float[Array, "blocks slots 3 directions"],
    weights: Float[Array, "#blocks directions"],
    priors: Float[Array, "*blocks slots 3 3"],
    data: Float[Array, "blocks n directions"],
    jointly: Bool[Array, " slots"],
    beside: Bool[Array, "slots slots"],
    misfit: float | Scalar = 0.0,
) -> Moments:
    """Solve some slots `jointly`. Each of the others is fitted alone, to what is left by those `beside` it.

    Sources that stand in for each other in different draws are solved apart. `priors` are precisions.
    `misfit` is the share of a field's power that the lead field may miss. Sources whose fields differ by
    less than that are kept from growing large and cancelling.
    """
    n_blocks, n_slots = lead.shape[:2]
    flat, rows = lead.reshape(n_blocks, 3 * n_slots, -1), xp.repeat(jointly, 3)
    weighted = flat * weights[:, None]
    gram, matches = einsum("bid,bkd->bik", weighted, flat), einsum("bid,bsd->bsi", weighted, data)
    # Single precision cannot part fields that are more alike than this.
    priors = priors + 1e-5 * trace(diagonal_blocks(gram))[..., None, None] * np.eye(3, dtype=gram.dtype)
    ridge = xp.asarray(misfit, gram.dtype) * diagonal_blocks(gram)
    inverse, _ = invert_positive(gram + spread_out(priors + ridge), rows)
    inverse += matmul(matmul(inverse, spread_out(ridge)), inverse)  # which undoes the ridge's bias elsewhere
    joint = einsum("bik,bsk->bsi", inverse, matches)
    mask = xp.repeat(xp.repeat(beside, 3, axis=0), 3, axis=1)
    left = (matches - einsum("bik,bsk->bsi", gram * mask, joint)).reshape(n_blocks, -1, n_slots, 1, 3)
    alone = invert_positive(diagonal_blocks(gram) + priors)[0]
    return Moments(
        mean=xp.where(
            jointly[:, None], joint.reshape(left.shape)[..., 0, :], times(left, alone[:, None])[..., 0, :]
        ),
        cov=xp.where(jointly[:, None, None], diagonal_blocks(inverse), alone),
    )
