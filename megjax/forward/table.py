"""A function of position, tabulated on a cubic grid and interpolated trilinearly.

A look-up costs the same whatever filled the table, so a boundary-element model is as fast as a sphere.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Table(NamedTuple):
    """Values at the nodes ``corner + spacing * (i, j, k)``, in any one unit of length."""

    corner: Float[Array, "3"]
    spacing: Float[Array, ""]
    rows: Int[Array, "x y z"]
    """Each node's row of `values`, so that nodes outside the head need no room."""
    values: Float[Array, "rows *shape"]


def interpolate(
    table: Table, position: Float[Array, "3"]
) -> tuple[Float[Array, " *shape"], Float[Array, "3 *shape"]]:
    """The value at a position, and its derivatives along x, y and z. Past the grid's edge it is linear."""
    scaled = (position - table.corner) / table.spacing
    cell = jnp.clip(jnp.floor(scaled), 0, np.array(table.rows.shape) - 2)
    x, y, z = scaled - cell
    nodes = cell.astype(jnp.int32) + CORNERS.astype(np.int32)
    rows = jnp.asarray(table.rows)[nodes[:, 0], nodes[:, 1], nodes[:, 2]]
    corners = jnp.take(table.values, rows, axis=0, mode="clip")

    def blend(values: Array, fraction: Array) -> Array:
        low, high = jnp.split(values, 2)
        return low + fraction * (high - low)

    def slope(values: Array) -> Array:
        low, high = jnp.split(values, 2)
        return (high - low) / table.spacing

    face = blend(corners, x)
    edge = blend(face, y)
    gradient = [blend(blend(slope(corners), y), z), blend(slope(face), z), slope(edge)]
    return blend(edge, z)[0], jnp.concatenate(gradient)


def confine(depth: Table, position: Float[Array, "3"], fallback: Float[Array, "3"]) -> Float[Array, "3"]:
    """The position if its tabulated `depth` is positive, else a point just inside, else `fallback`."""
    value, gradient = interpolate(depth, position)
    overshoot = 0.02 * depth.spacing
    step = jnp.where(value < 0, overshoot - value, 0) / jnp.maximum(jnp.sum(gradient**2), 0.25)
    moved = position + step * gradient
    return jnp.where(interpolate(depth, moved)[0] >= 0, moved, fallback)
