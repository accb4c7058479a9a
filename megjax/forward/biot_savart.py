"""The field of a dipole's primary current alone, at point sensors (Yao and Eddy 2014, eq. 1).

Volume currents are left out. That is exact for vertical sensors over a layered conductor, and for radial
sensors around a sphere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MU0_OVER_4PI = 1e-7  # T·m/A


class Sensors(NamedTuple):
    """Point magnetometers. Sensors lie along the last axis, so that a loop over them vectorises."""

    positions: Float[Array, "3 sensors"]
    directions: Float[Array, "3 sensors"]
    """Unit vectors."""


def hemisphere(n_sensors: int, radius: float, *, radial: bool = True) -> Sensors:
    """Sensors spread evenly over the upper half of a sphere. They point outward, or else all along z.

    Parameters
    ----------
    n_sensors
        How many.
    radius
        Of the sphere, in the unit that dipoles' positions will have.
    radial
        Whether they point outward.

    Returns
    -------
    Sensors
        About the origin.
    """
    height = (np.arange(n_sensors) + 0.5) / n_sensors
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(n_sensors)
    ring = np.sqrt(1 - height**2)
    outward = np.stack([ring * np.cos(angle), ring * np.sin(angle), height])
    directions = outward if radial else np.tile([[0.0], [0.0], [1.0]], n_sensors)
    return Sensors(jnp.asarray(radius * outward), jnp.asarray(directions))


def dipole_field(
    position: Float[Array, "3"],
    moment: Float[Array, "3"],
    sensors: Sensors,
    gain: float | Float[Array, ""] = MU0_OVER_4PI,
) -> Float[Array, " sensors"]:
    """gain · (q × (r − p)) · e / ‖r − p‖³ at each sensor. With the default gain, m and A·m give T.

    Parameters
    ----------
    position
        p, of shape (3,), in the sensors' unit of length.
    moment
        q, of shape (3,).
    sensors
        Their positions r and directions e.
    gain
        μ₀/4π in the units in use.

    Returns
    -------
    Array
        Of shape (sensors,). It is in T for SI units.

    Examples
    --------
    >>> sensors = hemisphere(64, radius=0.11)
    >>> field = dipole_field(jnp.array([0.0, 0.0, 0.07]), jnp.array([20e-9, 0.0, 0.0]), sensors)
    """
    # Components are written out because XLA fuses neither a cross product nor a sum over three items.
    x, y, z = (sensors.positions[axis] - position[axis] for axis in range(3))
    ex, ey, ez = sensors.directions
    qx, qy, qz = gain * moment
    inverse_distance = jax.lax.rsqrt(x * x + y * y + z * z)
    return (ex * (qy * z - qz * y) + ey * (qz * x - qx * z) + ez * (qx * y - qy * x)) * inverse_distance**3
