"""Correcting a region for the noise that its own signal met.

A position's error is a sum over blocks of noise times the dipole's moment. The filter took those terms as
independent, with unit variance. Their true covariance K gives the sum the variance aᵀKa where the filter
assumed aᵀa, with a the moments, each weighted by how far its block bears on the position. The ratio is
above 1 for a steady source after a baseline's mean was removed, and below 1 for a rhythm in a quiet band.
"""

import numpy as np
from jaxtyping import Float

LIMITS = (0.25, 20.0)
# These three were set on simulations, so that 95% regions hold for weak and moving sources too.
LEAST_MARGIN, GREATEST_MARGIN = 1.15, 1.45
CURVED = 5.0  # mm of standard deviation, over which a lead field is plainly not linear


def margin(cov: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, " *batch"]:
    """A factor on a variance for what the filter takes as exact: the estimated noise, and a linear field."""
    spread = np.sqrt(np.trace(cov, axis1=-2, axis2=-1) / 3)
    return np.interp(spread, [0, CURVED], [LEAST_MARGIN, GREATEST_MARGIN])


def inflation(
    lagged: Float[np.ndarray, "lags components components"],
    moments: Float[np.ndarray, "blocks components dipoles 3"],
    memory: Float[np.ndarray, "blocks dipoles"],
    wanted: slice,
) -> Float[np.ndarray, "wanted dipoles"]:
    """The ratio for some blocks. `memory` is the share of knowledge that each takes from the one before."""
    n = len(moments)
    lags = np.arange(n) - np.arange(n)[:, None]
    both_ways = np.concatenate([lagged[:n], lagged[n - 1 : 0 : -1].mT])
    covariance = both_ways[lags].transpose(0, 2, 1, 3)
    ratios = np.ones_like(memory[wanted])
    for dipole in np.flatnonzero(moments.any(axis=(0, 1, 3))):
        own = moments[:, :, dipole]
        flat = own.reshape(-1, 3)
        pairs = np.einsum("sjtk,sjtk->st", covariance, (flat @ flat.T).reshape(covariance.shape))
        forgotten = np.cumsum(np.log(np.maximum(memory[:, dipole], 1e-12)))
        bearing = np.exp(-np.abs(forgotten[wanted, None] - forgotten))
        assumed = bearing**2 @ np.sum(own**2, axis=(1, 2))
        slight = 1e-3  # where there is no signal, the ratio is 1
        ratios[:, dipole] = (np.sum(bearing @ pairs * bearing, axis=1) + slight) / (assumed + slight)
    return np.clip(ratios, *LIMITS)
