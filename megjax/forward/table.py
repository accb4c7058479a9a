"""A function of position, tabulated on a cubic grid and interpolated.

A look-up is trilinear in its cell, plus the curvature along each axis at the nearest node. It costs the same
whatever filled the table, so a boundary-element model is as fast as a sphere.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from megjax.arrays import einsum, xp

# From the nearest node, toward the position: its cell's corners, and then one step back along each axis.
STEPS = np.array([*itertools.product((0, 1), repeat=3), *-np.eye(3)], np.int8)


class Table(NamedTuple):
    """Values at the nodes ``corner + spacing * (i, j, k)``, in any one unit of length."""

    corner: Float[Array, "3"]
    spacing: Float[Array, ""]
    rows: Int[Array, "x y z"]
    """Each node's row of `values`, so that nodes outside the head need no room. A look-up reads nodes up to
    √3 spacings away. Each axis needs at least three."""
    values: Float[Array, "rows *shape"]


def _polynomials() -> tuple[Float[np.ndarray, "2 4 nodes 3"], Float[np.ndarray, "3 4 nodes 3"]]:
    """The coefficients of the trilinear factors and of the curvature's terms, in each axis's fraction.

    The second axis is the value, and then its slopes along x, y and z.
    """
    is_value, is_slope = np.arange(4)[:, None, None] == 0, np.eye(4, 3, -1, dtype=bool)[:, None]
    rise = (2 * STEPS - 1) * (STEPS >= 0)
    factors = np.where(is_slope, rise, STEPS == 0), ~is_slope * rise
    second_difference = (3 * np.abs(STEPS) - 2) * (np.abs(STEPS).sum(axis=1, keepdims=True) == np.abs(STEPS))
    bends = -0.5 * is_slope, is_slope - 0.5 * is_value, 0.5 * is_value
    return np.stack(factors), np.stack(np.broadcast_arrays(*bends)) * second_difference


FACTORS, BENDS = _polynomials()


def stencil(
    table: Table, position: Float[Array, "*batch 3"], *, curved: bool = True, slopes: bool = True
) -> tuple[Int[Array, "*batch nodes"], Float[Array, "*batch orders nodes"]]:
    """The rows that a look-up reads, and their weights in the value and any slopes along x, y and z."""
    shape, n_nodes = table.rows.shape, len(STEPS) if curved else 8
    scaled = (position - table.corner) / table.spacing
    nearest = xp.clip(xp.round(scaled), 1, np.array(shape, scaled.dtype) - 2)
    toward = xp.where(scaled < nearest, -1, 1).astype(scaled.dtype)
    nodes = (nearest[..., None, :] + toward[..., None, :] * STEPS[:n_nodes]).astype(np.int32)
    flat = (nodes[..., 0] * shape[1] + nodes[..., 1]) * shape[2] + nodes[..., 2]

    factors, bends = (
        each[:, : 4 if slopes else 1, :n_nodes].astype(scaled.dtype) for each in (FACTORS, BENDS)
    )
    fraction = ((scaled - nearest) * toward)[..., None, None, :]
    shares = factors[0] + factors[1] * fraction
    weights = shares[..., 0] * shares[..., 1] * shares[..., 2]
    if curved:
        terms = bends[0] + fraction * (bends[1] + fraction * bends[2])
        weights += terms[..., 0] + terms[..., 1] + terms[..., 2]
    if slopes:
        weights *= xp.concatenate([xp.ones_like(toward[..., :1]), toward / table.spacing], axis=-1)[..., None]
    return xp.take(xp.ravel(table.rows), flat, mode="clip"), weights


def trilinear(table: Table, positions: Float[Array, "n 3"]) -> Float[Array, "n *shape"]:
    rows, weights = stencil(table, positions, curved=False, slopes=False)
    values = xp.take(table.values, rows, axis=0, mode="clip")
    return (
        xp.sum(weights[:, 0] * values, axis=1)
        if values.ndim == 2
        else einsum("nk,nk...->n...", weights[:, 0], values)
    )


def interpolate(
    table: Table, position: Float[Array, "3"], *, curved: bool = True
) -> tuple[Float[Array, " *shape"], Float[Array, "3 *shape"]]:
    """The value at a position, and its derivatives along x, y and z. Past the grid's edge it extrapolates.

    It is exact for a quadratic. Unless `curved` it is trilinear: less accurate, but continuous.

    Parameters
    ----------
    table
        The tabulated function.
    position
        Of shape (3,), in the table's unit of length.
    curved
        Whether the curvature along each axis is added.

    Returns
    -------
    value : Array
        Of the shape of one row of the table.
    slopes : Array
        With a leading axis of 3, per unit of length.
    """
    rows, weights = stencil(table, position, curved=curved)
    blends = einsum("an,n...->a...", weights, xp.take(table.values, rows, axis=0, mode="clip"))
    return blends[0], blends[1:]


def confine(
    depth: Table, positions: Float[Array, "n 3"], fallback: Float[Array, "n 3"]
) -> Float[Array, "n 3"]:
    """Each position if its tabulated `depth` is positive, else a point just inside, else its `fallback`."""
    rows, weights = stencil(depth, positions, curved=False)
    values, slopes = xp.split(
        xp.sum(weights * xp.take(depth.values, rows, mode="clip")[:, None], axis=2), [1], axis=1
    )
    steps = xp.where(values < 0, 0.02 * depth.spacing - values, 0) / xp.maximum(
        xp.sum(slopes**2, axis=1, keepdims=True), 0.25
    )
    moved = positions + steps * slopes
    return xp.where(trilinear(depth, moved)[:, None] >= 0, moved, fallback)
