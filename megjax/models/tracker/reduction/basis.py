"""A window's temporal basis: the few time courses that hold its signal.

Still sources are fixed patterns, so the window's leading singular vectors keep all that it says of them.
Misfit is the same from one block to the next, so it lies in the same basis, and does not average away there.
Leading axes hold windows that are reduced side by side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.arrays import fori_loop, matmul, put, rsqrt, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import ratio, smoothed
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.parameters import LEAST_POWER
from megjax.models.tracker.reduction.timing import Timing

REACHES = (0, 1, 4)  # blocks on either side over which power is pooled
# Standard scores of the power along a course's pattern, between which a column comes to count in full.
GATE = 3.0, 12.0
BAND = 16  # directions that share a level of noise
STEADY = 4.0  # a level any higher is a steady signal's


class TemporalBasis(NamedTuple):
    """A window, as its columns and as the field that goes with each basis function."""

    columns: Float[Array, "blocks cosines directions"]
    present: Bool[Array, "blocks cosines"]
    fields: Float[Array, "basis directions"]
    """Their noise is white."""
    used: Bool[Array, " basis"]
    powers: Float[Array, " basis"]
    """Of the signal in each, and at least `LEAST_POWER`."""
    widths: Float[Array, " basis"]
    """How many columns each keeps to."""
    analysis: Float[Array, "basis blocks cosines"]
    """Takes columns to basis functions."""
    synthesis: Float[Array, "basis blocks cosines"]
    """Takes them back."""


def to_columns(
    timing: Timing, blocks: Float[Array, "*batch blocks samples directions"]
) -> tuple[Float[Array, "*batch blocks cosines directions"], Bool[Array, "*batch blocks cosines"]]:
    """The columns, and which are present.

    A block with a NaN gives only its mean, and an empty one nothing.
    """
    real = timing.basis[0] != 0
    good = ~xp.isnan(blocks[..., 0]) & real
    share = xp.sum(good, axis=-1, dtype=blocks.dtype, keepdims=True) / xp.sum(real, dtype=blocks.dtype)
    first = xp.arange(len(timing.basis)) == 0
    present = xp.where(first, share > 0, share == 1) & xp.any(timing.basis != 0, axis=1)
    columns = matmul(timing.basis, xp.where(good[..., None], blocks, 0))
    # A part's mean is scaled to a whole block's noise. Scaled as if white, slow noise would jump there.
    return columns * xp.where(present, share ** (timing.whiteness / 2 - 1), 0)[..., None], present


def _levels(
    head: Head,
    white: Float[Array, "*batch blocks cosines directions"],
    present: Bool[Array, "*batch blocks cosines"],
) -> Float[Array, "*batch 1 cosines directions"]:
    """The noise's usual power, where it is over 1.

    Sensors and brain differ in spectrum, so no one whitens both.
    """
    bands = np.arange(white.shape[-1]) // BAND
    members = (bands[:, None] == np.unique(bands)) * head.present[:, None].astype(white.dtype)
    logs = xp.log(matmul(white**2, members / xp.maximum(xp.sum(members, axis=0), 1)) + 1e-9)
    counted = present[..., None].astype(white.dtype)
    logs = ratio(*(xp.sum(each, axis=-3, keepdims=True) for each in (logs * counted, counted)))
    return xp.clip(xp.exp(logs), 1, STEADY)[..., bands]


def _unit(rows: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    rows = ratio(rows, xp.max(xp.abs(rows), axis=-1, keepdims=True))
    return ratio(rows, xp.linalg.norm(rows, axis=-1, keepdims=True))


def find_basis(
    head: Head,
    timing: Timing,
    columns: Float[Array, "*batch blocks cosines directions"],
    present: Bool[Array, "*batch blocks cosines"],
    n_basis: int,
    n_iterations: int | Index,
) -> TemporalBasis:
    """Whiten the window in time, and take each time course in turn from the loudest moment that is left.

    A course keeps to the columns in which its pattern stands out, so that a brief source gathers little
    noise.
    """
    (*batch, n_blocks, n_cosines), rank = present.shape, xp.sum(head.present, dtype=columns.dtype)
    flat, kept = columns.reshape(*batch, n_blocks * n_cosines, -1), present.reshape(*batch, 1, -1)
    white = (matmul(timing.whitener, flat) * kept.mT).reshape(columns.shape)
    levels, heed = _levels(head, white, present), head.misfit_shape / (head.misfit_shape + 1 / rank)
    white = (white * xp.sqrt(heed / levels)).reshape(flat.shape)

    def pooled(scores: Float[Array, "*batch 1 columns"]) -> Float[Array, "*batch 1 columns"]:
        """How far standard scores stand out, at any of several time scales."""
        by_block = xp.moveaxis((scores * kept).reshape(present.shape), -2, 0)
        sums = xp.stack([smoothed(by_block, reach) * (2 * reach + 1) ** 0.5 for reach in REACHES])
        return xp.moveaxis(xp.max(sums, axis=0), 0, -2).reshape(scores.shape)

    def next_course(j: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, found, widths = carry
        powers = matmul(rest**2, np.ones((len(heed), 1), rest.dtype)).mT
        loudness = xp.where(kept, pooled(powers - xp.sum(heed)) + powers, -xp.inf)
        start = (np.arange(kept.shape[-1]) == xp.argmax(loudness, axis=-1, keepdims=True)).astype(rest.dtype)

        def iterate(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pattern = _unit(matmul(carry[0], rest))
            along, variance = matmul(rest, pattern.mT).mT, xp.sum(pattern**2 * heed, axis=-1, keepdims=True)
            scores = pooled((ratio(along**2, variance) - 1) / 2**0.5)
            weights = xp.clip((scores - GATE[0]) / (GATE[1] - GATE[0]), 0.1 * start, 1) * kept
            course = weights * along - matmul(matmul(weights * along, found.mT), found)
            return _unit(course), xp.sum(weights, axis=(-2, -1))

        course, width = fori_loop(0, n_iterations, iterate, (start, widths[..., 0]))
        rest = rest - course.mT * matmul(course, rest)
        return rest, put(found, j, course[..., 0, :], len(batch)), put(widths, j, width, len(batch))

    blanks = xp.zeros((*batch, n_basis, kept.shape[-1]), flat.dtype), xp.zeros((*batch, n_basis), flat.dtype)
    n_courses = xp.minimum(n_basis, xp.min(xp.sum(kept, axis=-1)))
    _, found, widths = fori_loop(0, n_courses, next_course, (white, *blanks))
    analysis = matmul(found, timing.whitener) * kept
    synthesis = matmul(analysis, timing.cov)
    variances = xp.sum(analysis * synthesis, axis=-1, keepdims=True)
    scales, shape = xp.where(variances > 1e-6, rsqrt(variances), 0), (*batch, n_basis, n_blocks, n_cosines)
    fields, by_cosine = matmul(scales * analysis, flat), xp.sum(found.reshape(shape) ** 2, axis=-2)
    noise = xp.maximum(xp.sum(by_cosine * xp.sum(levels * head.present, axis=-1), axis=-1) / rank, 1)
    powers = _signal_power(xp.sum(fields**2, axis=-1) / noise, rank, widths)
    return TemporalBasis(
        columns=columns,
        present=present,
        fields=fields,
        used=scales[..., 0] > 0,
        powers=noise * (powers + LEAST_POWER),
        widths=widths,
        analysis=(scales * analysis).reshape(shape),
        synthesis=(scales * synthesis * kept).reshape(shape),
    )


def _signal_power(
    seen: Float[Array, "*batch basis"], rank: Float[Array, ""], n: Float[Array, "*batch basis"]
) -> Float[Array, "*batch basis"]:
    """A signal of power P among n columns of noise is seen with (P + rank)(P + n) / P (a spiked matrix)."""
    half = 0.5 * xp.maximum(seen - rank - n, 1e-3)
    return xp.where(half**2 > rank * n, half * (1 + xp.sqrt(xp.maximum(1 - rank * n / half**2, 0))), 0)
