"""The field of a current dipole in a spherically symmetric conductor (Sarvas 1987), through real coils.

With the dipole q at r₀ and a point r outside, both from the centre, a = r - r₀ and
F = ‖a‖ (‖r‖ ‖a‖ + r·a), the field along n is

    B·n = μ₀/4π (q × r₀)·(n / F - r (∇F·n) / F²).

A radial dipole is therefore silent, and the lead field has rank 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

MU0_OVER_4PI = 1e-7  # T·m/A


class Coils(NamedTuple):
    """Integration points of a sensor array, in groups of equal size. A coil is one group or several."""

    points: Float[Array, "3 size groups"]
    """m."""
    normals: Float[Array, "3 size groups"]
    """Each point's direction times its weight. A zero pads a group."""
    mixing: Float[Array, "groups channels"]
    """Sums groups to channels, and subtracts any compensation."""


def sphere_lead_field(
    position: Float[Array, "3"], origin: Float[Array, "3"], coils: Coils
) -> Float[Array, "3 channels"]:
    """Each channel's reading of a 1 A·m dipole along x, y and z. Positions are in m.

    Parameters
    ----------
    position
        Of the dipole, in m and the coils' frame.
    origin
        The sphere's centre, likewise.
    coils
        The sensor array.

    Returns
    -------
    Array
        Of shape (3, channels), in T or T/m for each A·m.
    """
    x, y, z = source = position - origin
    r = coils.points - origin[:, None, None]
    n = coils.normals
    r_norm = jnp.sqrt(jnp.sum(r**2, axis=0))
    r_n = jnp.sum(r * n, axis=0)
    # Components are written out so that XLA fuses them into one loop over the groups.
    ax, ay, az = r[0] - x, r[1] - y, r[2] - z
    a = jnp.sqrt(ax**2 + ay**2 + az**2)
    a_r = ax * r[0] + ay * r[1] + az * r[2]
    source_n = x * n[0] + y * n[1] + z * n[2]
    shared = a_r / a + a + 2 * r_norm
    gradient_n = (shared + a + a**2 / r_norm) * r_n - shared * source_n
    inverse = 1 / (a * (r_norm * a + a_r))
    along_r = gradient_n * inverse**2
    vx, vy, vz = (sum(n[i, k] * inverse[k] - r[i, k] * along_r[k] for k in range(len(a))) for i in range(3))
    summed = jnp.matmul(jnp.stack([vx, vy, vz]), coils.mixing, precision=jax.lax.Precision.HIGHEST)
    return MU0_OVER_4PI * jnp.cross(source[:, None], summed, axis=0)
