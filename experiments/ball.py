"""A small head for the tracker's model: point magnetometers over a ball. Its true lead field is a formula."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.forward.biot_savart import dipole_field, hemisphere
from megjax.forward.table import Table
from megjax.models import tracker

N_SENSORS, RADIUS = 40, 70.0  # mm


@partial(jax.jit, static_argnums=1)
def lead_at(places: Float[Array, "places 3"], n_sensors: int = N_SENSORS) -> Float[Array, "places 3 sensors"]:
    """The true lead field, which the head only tabulates."""
    field = partial(dipole_field, sensors=hemisphere(n_sensors, 110.0), gain=1e4)
    return jax.vmap(lambda place: jax.vmap(partial(field, place))(jnp.eye(3)))(places)


@cache
def head(n_sensors: int = N_SENSORS) -> tracker.Head:
    axis = np.arange(-77.5, 80, 5, dtype=np.float32)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    points, nodes = grid.reshape(-1, 3), grid[::2, ::2, ::2].reshape(-1, 3)
    table = Table._make(
        [points[0], np.float32(5), np.arange(len(points)).reshape(grid.shape[:3]), lead_at(points, n_sensors)]
    )
    depth = table._replace(values=jnp.asarray(RADIUS - np.linalg.norm(points, axis=1)))
    return jax.jit(partial(tracker.make_head, midline=0.0))(
        table, depth, nodes[np.linalg.norm(nodes, axis=1) < RADIUS]
    )
