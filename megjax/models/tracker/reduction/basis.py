"""A window's temporal basis: the few time courses that hold its signal.

Still sources are fixed patterns, so the window's leading singular vectors keep all that it says of them.
Misfit is the same from one block to the next, so it lies in the same basis, and does not average away there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import einsum, fori_loop, put, rsqrt, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import ratio, smoothed
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.reduction.timing import Timing

REACHES = (0, 1, 4)  # blocks on either side over which power is pooled
# Standard scores of that power, between which a column comes to count in full: in all directions, and along
# a course's own pattern, which was chosen to make them large.
LOUD, LOUD_ALONG = (1.5, 4.5), (3.0, 12.0)
BAND = 16  # directions that share a level of noise
LOUDEST = 4.0  # a level any higher is a steady signal's
LEAST_WEIGHT = 0.01
PLAIN = 60.0  # the power in a time course that noise alone hardly gives
FAINTEST = 10.0  # the power that a course is given where it cannot be told from noise


class TemporalBasis(NamedTuple):
    """A window, as its columns and as the field that goes with each basis function."""

    columns: Float[Array, "blocks cosines directions"]
    present: Bool[Array, "blocks cosines"]
    fields: Float[Array, "basis directions"]
    """Their noise is white."""
    used: Bool[Array, " basis"]
    powers: Float[Array, " basis"]
    """Of the signal in each, and at least `FAINTEST`."""
    signal: Float[Array, " basis"]
    """The same, or 0 where noise could account for it."""
    widths: Float[Array, " basis"]
    """How many columns each keeps to."""
    analysis: Float[Array, "basis blocks cosines"]
    """Takes columns to basis functions."""
    synthesis: Float[Array, "basis blocks cosines"]
    """Takes them back."""


def to_columns(
    timing: Timing, blocks: Float[Array, "blocks samples directions"]
) -> tuple[Float[Array, "blocks cosines directions"], Bool[Array, "blocks cosines"]]:
    """The columns, and which are present.

    A block with a NaN gives only its mean, and an empty one nothing.
    """
    real = timing.basis[0] != 0
    good = ~xp.isnan(blocks[..., 0]) & real
    share = xp.sum(good, axis=1, dtype=blocks.dtype) / xp.sum(real)
    first = xp.arange(len(timing.basis)) == 0
    present = xp.where(first, share[:, None] > 0, share[:, None] == 1) & xp.any(timing.basis != 0, axis=1)
    columns = einsum("cs,bsd->bcd", timing.basis, xp.where(good[..., None], blocks, 0))
    # A part's mean is scaled to a whole block's noise. Scaled as if white, slow noise would jump there.
    scales = share ** (timing.whiteness / 2 - 1)
    return columns * xp.where(present, scales[:, None], 0)[..., None], present


def _levels(
    head: Head, white: Float[Array, "blocks cosines directions"], present: Bool[Array, "blocks cosines"]
) -> Float[Array, "blocks cosines directions"]:
    """The noise's usual power, where it is over 1.

    Sensors and brain differ in spectrum, so no one whitens both.
    """
    bands = np.arange(white.shape[-1]) // BAND
    members = (bands[:, None] == np.unique(bands)) * head.present[:, None].astype(white.dtype)
    powers = einsum("bcd,dn->bcn", white**2, members / xp.maximum(xp.sum(members, axis=0), 1))
    logs = (
        xp.sum(xp.log(powers + 1e-9) * present[..., None], axis=0)
        / xp.maximum(xp.sum(present, axis=0), 1)[:, None]
    )
    return xp.broadcast_to(xp.clip(xp.exp(logs), 1, LOUDEST)[:, bands], white.shape)


def _gate(scores: Float[Array, "blocks cosines"], quiet: float, loud: float) -> Float[Array, " columns"]:
    """Weights from near 0 to 1, by how far power stands out at any of several time scales."""
    pooled = [smoothed(scores, reach) * (2 * reach + 1) ** 0.5 for reach in REACHES]
    return xp.clip((xp.max(xp.stack(pooled), axis=0).ravel() - quiet) / (loud - quiet), LEAST_WEIGHT, 1)


def find_basis(
    head: Head,
    timing: Timing,
    blocks: Float[Array, "blocks samples directions"],
    n_basis: int,
    n_iterations: int | Index,
) -> TemporalBasis:
    """Whiten the window in time, and take each time course in turn from the loudest moment that is left.

    A course keeps to the columns in which its pattern stands out, so that a brief source gathers little
    noise.
    """
    columns, present = to_columns(timing, blocks)
    flat, kept = columns.reshape(present.size, -1), present.ravel()
    white = einsum("ce,ed->cd", timing.whitener, flat) * kept[:, None]
    levels = _levels(head, white.reshape(columns.shape), present).reshape(white.shape)
    white /= xp.sqrt(levels)
    rank = xp.sum(head.present, dtype=flat.dtype)
    heed = head.misfit_shape / (head.misfit_shape + 1 / rank)
    scores = einsum("cd,d->c", white**2 - 1, heed / xp.sqrt(2 * xp.sum(heed**2))) * kept
    white *= xp.sqrt(heed)
    loud = _gate(scores.reshape(present.shape), *LOUD) * kept

    def unit(vector: Float[Array, " n"]) -> Float[Array, " n"]:
        vector = ratio(vector, xp.max(xp.abs(vector)))
        return ratio(vector, xp.linalg.norm(vector))

    def next_course(j: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, found, widths = carry

        def iterate(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pattern = unit(einsum("c,cd->d", carry[0], rest))
            along = einsum("cd,d->c", rest, pattern)
            scores = (ratio(along**2, xp.sum(pattern**2 * heed)) - 1) * kept / 2**0.5
            weights = _gate(scores.reshape(present.shape), *LOUD_ALONG) * kept
            course = weights * along
            return unit(course - einsum("j,jc->c", einsum("jc,c->j", found, course), found)), xp.sum(weights)

        powers = (loud * xp.sum(rest**2, axis=1)).reshape(present.shape)
        loudest = xp.arange(len(rest)) == xp.argmax(powers + smoothed(powers, 1) * present)
        course, width = fori_loop(0, n_iterations, iterate, (loudest.astype(rest.dtype), rank))
        rest -= course[:, None] * einsum("c,cd->d", course, rest)
        return rest, put(found, j, course), put(widths, j, width)

    blanks = xp.zeros((n_basis, len(flat)), flat.dtype), xp.zeros(n_basis, flat.dtype)
    _, found, widths = fori_loop(0, xp.minimum(n_basis, xp.sum(kept)), next_course, (white, *blanks))
    analysis = einsum("jc,ce->je", found, timing.whitener) * kept
    synthesis = einsum("jc,ce->je", analysis, timing.cov)
    variances = xp.sum(analysis * synthesis, axis=1, keepdims=True)
    scales = xp.where(variances > 1e-6, rsqrt(variances), 0)
    fields = einsum("jc,cd->jd", scales * analysis, flat)
    noise = xp.maximum(einsum("jc,cd,d->j", found**2, levels, head.present / rank), 1)
    powers = noise * _signal_power(xp.sum(fields**2, axis=1) / noise, rank, widths)
    return TemporalBasis(
        columns=columns,
        present=present,
        fields=fields,
        used=scales[:, 0] > 0,
        powers=powers + noise * FAINTEST,
        signal=xp.where(powers > PLAIN * noise, powers, 0),
        widths=widths,
        analysis=(scales * analysis).reshape(-1, *present.shape),
        synthesis=(scales * synthesis * kept).reshape(-1, *present.shape),
    )


def _signal_power(
    seen: Float[Array, " basis"], rank: Float[Array, ""], n: Float[Array, " basis"]
) -> Float[Array, " basis"]:
    """A signal of power P among n columns of noise is seen with (P + rank)(P + n) / P (a spiked matrix)."""
    half = 0.5 * xp.maximum(seen - rank - n, 1e-3)
    return xp.where(half**2 > rank * n, half * (1 + xp.sqrt(xp.maximum(1 - rank * n / half**2, 0))), 0)
