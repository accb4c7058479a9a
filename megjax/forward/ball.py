"""The sphere through points on a scalp, a skull or a helmet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Ball(NamedTuple):
    """A sphere that was fitted, and the points that lie near it."""

    origin: Float[np.ndarray, " 3"]
    radius: float
    points: Float[np.ndarray, "points 3"]


def fit_ball(points: Float[np.ndarray, "points 3"]) -> Ball:
    """The sphere that fits best, as in MNE: |p|² = 2 p·origin + constant."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.sum(points**2, axis=1))[0]
    return Ball(solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3])), points)
