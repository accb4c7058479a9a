"""The potential of a current dipole on a sphere of concentric layers.

On a uniform sphere of unit conductivity, with the dipole q at r₀, the electrode at r and a = r - r₀,

    V = q·(2 a / |a|³ + (a / |a| + r / |r|) / (|r||a| + r·a)) / 4π.

Layers multiply this potential's spherical harmonics of degree n by a gain g(n). A dipole that is moved to
μ r₀ has them multiplied by μⁿ⁻¹. So a few such dipoles, with Σ λ μⁿ⁻¹ ≈ g(n), stand for the layers. This is
Berg and Scherg's approximation, which MNE uses too. Each electrode is taken to lie on the outer surface.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

DEGREES = np.arange(1, 81)  # a dipole at nine tenths of the radius has 0.02% left at the last
SCALES = np.array([0.0, 0.3, 0.55, 0.75, 0.88, 0.97])  # μ: they span any smooth gain
SLOPE_STEP = 0.01  # of the log conductivity, for a central difference


class Equivalents(NamedTuple):
    """Dipoles in a uniform sphere that stand for one in a layered sphere."""

    scales: Float[Array, " terms"]
    """μ."""
    weights: Float[Array, " terms"]
    """λ, in m/S."""


def sphere_potential(
    position: Float[Array, "3"],
    origin: Float[Array, "3"],
    electrodes: Float[Array, "3 electrodes"],
    equivalents: Equivalents,
) -> Float[Array, "3 electrodes"]:
    """Each electrode's potential in V, for 1 A·m along x, y and z. Positions are in m."""
    r = electrodes - origin[:, None]
    r_norm = jnp.sqrt(r[0] ** 2 + r[1] ** 2 + r[2] ** 2)
    total = jnp.zeros_like(r)
    for scale, weight in zip(*equivalents, strict=True):
        a = r - scale * (position - origin)[:, None]
        a_norm = jnp.sqrt(a[0] ** 2 + a[1] ** 2 + a[2] ** 2)
        r_a = r[0] * a[0] + r[1] * a[1] + r[2] * a[2]
        total += weight * (2 * a / a_norm**3 + (a / a_norm + r / r_norm) / (r_norm * a_norm + r_a))
    return total / (4 * jnp.pi)


def layer_gains(
    radii: Float[np.ndarray, " layers"], conductivities: Float[np.ndarray, " layers"]
) -> Float[np.ndarray, " degrees"]:
    """g at `DEGREES`. Layers run from the brain outward, in S/m, and the last radius is 1.

    In each layer the potential is a part that grows as rⁿ and one that decays as r⁻ⁿ⁻¹. It is followed inward
    from the scalp, which no current leaves, to the brain, where the part that decays is the dipole's own.
    """
    n = DEGREES
    growing, decaying = (n + 1) / (2 * n + 1), n / (2 * n + 1)
    for layer in range(len(radii) - 1, 0, -1):
        shrink = radii[layer - 1] / radii[layer]
        growing, decaying = growing * shrink**n, decaying / shrink ** (n + 1)
        potential = growing + decaying
        slope = (n * growing - (n + 1) * decaying) * conductivities[layer] / conductivities[layer - 1]
        growing, decaying = ((n + 1) * potential + slope) / (2 * n + 1), (n * potential - slope) / (2 * n + 1)
    return n / (2 * n + 1) / (conductivities[0] * decaying * radii[0] ** (n + 1))


def fit_equivalents(gains: Float[np.ndarray, " degrees"], brain: float) -> Equivalents:
    """The dipoles that give these gains, for sources within the relative radius `brain`."""
    importance = np.sqrt(DEGREES) * brain**DEGREES
    powers = SCALES ** (DEGREES[:, None] - 1)
    return Equivalents._make([SCALES, np.linalg.lstsq(importance[:, None] * powers, importance * gains)[0]])


def skull_slope(
    radii: Float[np.ndarray, " layers"], conductivities: Float[np.ndarray, " layers"]
) -> Equivalents:
    """The dipoles whose potential is the derivative by the log conductivity of the worst conducting shell."""
    step = SLOPE_STEP * (np.arange(len(radii)) == 1 + np.argmin(conductivities[1:]))
    above, below = (layer_gains(radii, conductivities * np.exp(sign * step)) for sign in (1, -1))
    return fit_equivalents((above - below) / (2 * SLOPE_STEP), radii[0])
