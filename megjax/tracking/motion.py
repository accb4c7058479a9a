"""The evidence that a dipole is still, and that it moves.

Near the reported track, each block's likelihood is that of a Gaussian measurement of the position. A Kalman
filter for each pace then gives that pace's evidence. It starts afresh after a jump or a silence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

VAGUE = 30.0**2  # mm²: the variance of a measurement that says nothing, and of a fresh start


class Motion(NamedTuple):
    """A Kalman filter for each pace and dipole, in mm."""

    means: Float[np.ndarray, "paces dipoles 3"]
    covs: Float[np.ndarray, "paces dipoles 3 3"]
    log_evidence: Float[np.ndarray, "paces dipoles"]

    @property
    def still(self) -> Float[np.ndarray, " dipoles"]:
        return self.log_evidence[0].copy()

    @property
    def moving(self) -> Float[np.ndarray, " dipoles"]:
        return logsumexp(self.log_evidence[1:], axis=0, b=1 / (len(self.log_evidence) - 1))


def no_motion(n_paces: int, n: int) -> Motion:
    return Motion(
        np.zeros((n_paces, n, 3)), np.tile(VAGUE * np.eye(3), (n_paces, n, 1, 1)), np.zeros((n_paces, n))
    )


def weigh(
    motion: Motion,
    step_variances: Float[np.ndarray, " paces"],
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
    means = np.where(restarted[:, None], centres, motion.means)
    walked = motion.covs + step_variances[:, None, None, None] * np.eye(3)
    covs = np.where(restarted[:, None, None], VAGUE * np.eye(3), walked)
    precision = np.linalg.inv(covs + noise)
    surprise = (measured - means)[..., None]
    log_density = 0.5 * (
        np.linalg.slogdet(precision / (2 * np.pi))[1] - (surprise.mT @ precision @ surprise)[..., 0, 0]
    )
    gain = covs @ precision
    return Motion(
        means + (gain @ surprise)[..., 0], gain @ noise, motion.log_evidence + counted * log_density
    )
