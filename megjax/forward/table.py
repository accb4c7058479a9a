"""A function of position, tabulated on a cubic grid and interpolated.

A look-up is trilinear in its cell, plus the curvature along each axis at the nearest node. It costs the same
whatever filled the table, so a boundary-element model is as fast as a sphere.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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


def stencil(
    table: Table, position: Float[Array, "3"], *, curved: bool = True
) -> tuple[Int[Array, " nodes"], Float[Array, "4 nodes"]]:
    """The rows that a look-up reads, and their weights in the value and in its slopes along x, y and z."""
    scaled = (position - table.corner) / table.spacing
    nearest = jnp.clip(jnp.round(scaled), 1, np.array(table.rows.shape) - 2)
    toward = jnp.where(scaled < nearest, -1, 1).astype(scaled.dtype)
    steps = STEPS[: len(STEPS) if curved else 8]
    nodes = (nearest + toward * steps).astype(jnp.int32)
    product, bend = jnp.ones((), scaled.dtype), jnp.zeros((), scaled.dtype)
    for axis, fraction in enumerate((scaled - nearest) * toward):
        step, own = steps[:, axis], np.arange(4)[:, None] == axis + 1
        per_length = toward[axis] / table.spacing
        share = jnp.where(own, per_length * (2 * step - 1), jnp.where(step == 1, fraction, 1 - fraction))
        product *= share * (step >= 0)
        second_difference = (3 * np.abs(step) - 2) * ~np.delete(steps, axis, 1).any(axis=1)
        sag = jnp.where(np.arange(4)[:, None] == 0, fraction * (fraction - 1) / 2, 0)
        bend += jnp.where(own, per_length * (fraction - 0.5), sag) * second_difference
    rows = jnp.asarray(table.rows)[nodes[:, 0], nodes[:, 1], nodes[:, 2]]
    return rows, product + bend if curved else product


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
    values = jnp.take(table.values, rows, axis=0, mode="clip")
    blends = jnp.tensordot(weights, values, 1, precision=jax.lax.Precision.HIGHEST)
    return blends[0], blends[1:]


def confine(depth: Table, position: Float[Array, "3"], fallback: Float[Array, "3"]) -> Float[Array, "3"]:
    """The position if its tabulated `depth` is positive, else a point just inside, else `fallback`."""
    value, gradient = interpolate(depth, position, curved=False)
    overshoot = 0.02 * depth.spacing
    step = jnp.where(value < 0, overshoot - value, 0) / jnp.maximum(jnp.sum(gradient**2), 0.25)
    moved = position + step * gradient
    return jnp.where(interpolate(depth, moved, curved=False)[0] >= 0, moved, fallback)
