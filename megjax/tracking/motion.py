"""The evidence that a dipole is still, and that it moves.

Near the reported track, each block's likelihood is that of a Gaussian measurement of the position. A Kalman
filter for each pace then gives that pace's evidence. It starts afresh after a jump or a silence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.models.tracker.dynamics import Dynamics

VAGUE = 30.0**2  # mm²: the variance of a measurement that says nothing, and of a fresh start
PACES = [0, 1, 1, 2]  # of the tracker's: still, gliding twice, and wandering
SCALES = np.array([1, 1 / 9, 1, 1])  # of their variances: a slow glide is motion too
P_MOTIONS = np.array([0.5, 0.3, 0.2])


class Motion(NamedTuple):
    """A Kalman filter for each pace and dipole, of position and velocity in mm."""

    means: Float[np.ndarray, "paces dipoles 6"]
    covs: Float[np.ndarray, "paces dipoles 6 6"]
    log_evidence: Float[np.ndarray, "paces dipoles"]

    @property
    def still(self) -> Float[np.ndarray, " dipoles"]:
        return self.log_evidence[0].copy()

    @property
    def moving(self) -> Float[np.ndarray, " dipoles"]:
        return np.logaddexp.reduce(self.log_evidence[1:] + np.log(P_MOTIONS)[:, None])


def no_motion(n: int) -> Motion:
    shape = len(PACES), n
    return Motion(np.zeros((*shape, 6)), np.zeros((*shape, 6, 6)), np.zeros(shape))


def _diagonal(positions: np.ndarray | float, velocities: np.ndarray) -> Float[np.ndarray, "paces 1 6 6"]:
    return np.repeat(np.stack(np.broadcast_arrays(positions, velocities), axis=1), 3, axis=1)[
        :, None, None
    ] * np.eye(6)


def weigh(
    motion: Motion,
    dynamics: Dynamics,
    centres: Float[np.ndarray, "dipoles 3"],
    score: Float[np.ndarray, " 3*dipoles"],
    information: Float[np.ndarray, "3*dipoles 3*dipoles"],
    counted: Bool[np.ndarray, " dipoles"],
    restarted: Bool[np.ndarray, " dipoles"],
) -> Motion:
    """Take in one block, whose likelihood has this score and information at `centres`."""
    n = len(centres)
    joint = np.linalg.inv(information + np.eye(3 * n) / VAGUE)
    measured = centres + (joint @ score).reshape(n, 3)
    noise = np.einsum("didj->dij", joint.reshape(n, 3, n, 3))

    walks, speeds = SCALES * np.array([dynamics.walk_variances, dynamics.speed_variances])[:, PACES]
    persistence = float(dynamics.persistence)
    step = np.eye(6, k=3) + np.diag(np.repeat([1, persistence], 3))
    means = np.where(restarted[:, None], np.hstack([centres, 0 * centres]), motion.means @ step.T)
    moved = step @ motion.covs @ step.T + _diagonal(walks, (1 - persistence**2) * speeds)
    covs = np.where(restarted[:, None, None], _diagonal(VAGUE, speeds), moved)

    precision = np.linalg.inv(covs[..., :3, :3] + noise)
    surprise = (measured - means[..., :3])[..., None]
    distance = (surprise.mT @ precision @ surprise)[..., 0, 0]
    log_density = 0.5 * (np.linalg.slogdet(precision / (2 * np.pi))[1] - distance)
    gain = covs[..., :3] @ precision
    covs = covs - gain @ covs[..., :3, :]
    return Motion(
        means + (gain @ surprise)[..., 0], 0.5 * (covs + covs.mT), motion.log_evidence + counted * log_density
    )
