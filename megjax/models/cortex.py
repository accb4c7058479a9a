"""Keeping dipoles on a source space, by reweighting the free fit's Gaussian posterior.

The free fit's prior is flat over the head and over directions. So under a prior that puts a source on a patch
k, with centre cₖ and normal nₖ, the posterior of the patches is

    wₖ ∝ prior(k) · N(pos; cₖ, pos_cov + σ² I) · N(moment; 0, moment_cov + s² (nₖ nₖᵀ + κ² I)).

σ allows for the coregistration and the gaps between vertices. The last factor is the moment's density when
its size along the normal is unknown, of scale s, and it tilts from the normal by about κ. A direction that
the sensors cannot see has a large variance in moment_cov, and so has no say. Lengths are in m.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

COREGISTRATION_SD = 0.002  # m along each axis: 3.5 mm in all, as after a careful alignment
TILT = 0.25  # radians: a patch is never quite round, and the head model turns its moment a little
P_ASKEW = 0.05  # that the moment follows no one normal, as for two patches at once
P_ELSEWHERE = 0.01  # that a source is not in the source space at all
BRAIN_VOLUME = 1.4e-3  # m³, in which it is then
NEGLIGIBLE = 12.0  # nats under the nearest patch: more than any normal can make up for
PLAUSIBLE = 0.02  # of the best patch's weight, for a vertex to be given as the position


class Patches(NamedTuple):
    """Every vertex of a surface has a patch of each size. A point of a volume has one, with no normal."""

    vertices: Float[np.ndarray, "vertices 3"]
    owners: Int[np.ndarray, " patches"]
    """The vertex that each patch lies about."""
    centres: Float[np.ndarray, "patches 3"]
    """Where its equivalent dipole is. Across a fold that is off the surface."""
    normals: Float[np.ndarray, "patches 3"]
    """The unit direction of its summed current, or zero where any will do."""
    prior: Float[np.ndarray, " patches"]
    """Every vertex is as likely as any other."""
    spacing: float
    """Between neighbouring vertices."""


class Fits(NamedTuple):
    """Free fits, each at its strongest sample."""

    pos: Float[np.ndarray, "fits 3"]
    pos_cov: Float[np.ndarray, "fits 3 3"]
    moment: Float[np.ndarray, "fits 3"]
    moment_cov: Float[np.ndarray, "fits 3 3"]


class Placed(NamedTuple):
    """The same fits, on the source space."""

    pos: Float[np.ndarray, "fits 3"]
    pos_cov: Float[np.ndarray, "fits 3 3"]
    draws: Float[np.ndarray, "fits draws 3"]
    p_elsewhere: Float[np.ndarray, " fits"]


def place(fits: Fits, patches: Patches, n_draws: int) -> Placed:
    """Weigh the patches for each fit, and sum up where its source then is."""
    allowance = COREGISTRATION_SD**2 + patches.spacing**2 / 12
    spread = fits.pos_cov + allowance * np.eye(3)
    log_near = np.log(patches.prior) + _log_gaussian(patches.centres, fits.pos, spread)
    kept = np.flatnonzero((log_near > log_near.max(axis=1, keepdims=True) - NEGLIGIBLE).any(axis=0))
    log_near, centres = log_near[:, kept], patches.centres[kept]
    best = log_near.max(axis=1)
    weights = np.exp(log_near - best[:, None])
    density = np.exp(best) * weights.sum(axis=1)
    p_elsewhere = P_ELSEWHERE / (P_ELSEWHERE + (1 - P_ELSEWHERE) * BRAIN_VOLUME * density)
    weights *= _suitability(patches.normals[kept], fits.moment, fits.moment_cov)
    weights /= weights.sum(axis=1, keepdims=True)

    # Given its patch, the source lies between the patch's centre and the free fit, as their errors decide.
    toward_fit = allowance * np.linalg.inv(spread)
    toward_patch = np.eye(3) - toward_fit
    centre = weights @ centres
    scatter = (weights @ _outer(centres).reshape(-1, 9)).reshape(-1, 3, 3) - _outer(centre)
    mean = centre + np.einsum("fij,fj->fi", toward_fit, fits.pos - centre)
    cov = toward_patch @ scatter @ toward_patch.mT + allowance * toward_patch

    vertices = patches.vertices[patches.owners[kept]]
    distances = np.sum(vertices**2, axis=1) - 2 * mean @ vertices.T
    plausible = weights >= PLAUSIBLE * weights.max(axis=1, keepdims=True)
    pos = vertices[np.where(plausible, distances, np.inf).argmin(axis=1)]
    share = p_elsewhere[:, None, None]
    pos_cov = (1 - share) * (cov + _outer(mean - pos)) + share * (fits.pos_cov + _outer(fits.pos - pos))

    # Even quantiles in a fixed shuffle: draws need no seed of their own. Row f's shares run from f to f + 1.
    rows = np.arange(len(weights))[:, None]
    quantiles = np.random.default_rng(0).permuted(np.tile(np.arange(n_draws) + 0.5, (len(rows), 1)), axis=1)
    drawn = np.searchsorted(np.cumsum(weights), rows + quantiles / max(n_draws, 1)) % len(kept)
    return Placed(pos=pos, pos_cov=pos_cov, draws=vertices[drawn], p_elsewhere=p_elsewhere)


def _outer(vectors: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3 3"]:
    return vectors[:, :, None] * vectors[:, None]


def _quadratic(
    matrices: Float[np.ndarray, "fits 3 3"], points: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "fits n"]:
    """xᵀ A x for every pair, as one matrix product."""
    rows, columns = np.triu_indices(3)
    return (matrices[:, rows, columns] * (1 + (rows != columns))) @ (points.T[rows] * points.T[columns])


def _log_gaussian(
    points: Float[np.ndarray, "n 3"], means: Float[np.ndarray, "fits 3"], covs: Float[np.ndarray, "fits 3 3"]
) -> Float[np.ndarray, "fits n"]:
    precisions = np.linalg.inv(covs)
    pulls = np.einsum("fij,fj->fi", precisions, means)
    constants = np.sum(pulls * means, axis=1) + np.linalg.slogdet(2 * np.pi * covs)[1]
    return pulls @ points.T - (_quadratic(precisions, points) + constants[:, None]) / 2


def _suitability(
    normals: Float[np.ndarray, "n 3"],
    moments: Float[np.ndarray, "fits 3"],
    covs: Float[np.ndarray, "fits 3 3"],
) -> Float[np.ndarray, "fits n"]:
    """The moment's density given each normal, over that given none."""
    sizes = np.linalg.norm(moments, axis=1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    moments, covs = moments / sizes[:, None], covs / sizes[:, None, None] ** 2
    across = covs + TILT**2 * np.eye(3)
    zero = np.zeros((1, 3))
    log_ratio = _log_gaussian(zero, moments, across) - _log_gaussian(zero, moments, across + np.eye(3) / 3)
    # Adding n nᵀ to `across`, by Sherman and Morrison's formula.
    precisions = np.linalg.inv(across)
    stretch = 1 + _quadratic(precisions, normals)
    along = np.einsum("fij,fj->fi", precisions, moments) @ normals.T
    ratio = np.exp(log_ratio + along**2 / (2 * stretch)) / np.sqrt(stretch)
    return np.where(normals.any(axis=1), (1 - P_ASKEW) * ratio + P_ASKEW, 1.0)
