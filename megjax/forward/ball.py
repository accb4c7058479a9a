"""The sphere through points on a scalp, a skull or a helmet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

HEAD_RADII = (0.045, 0.115)  # m
STRAY = 0.035  # m: a point this far from a head's sphere, or from its scalp, is not on the head


class Ball(NamedTuple):
    """A sphere that was fitted, and the points that lie near it."""

    origin: Float[np.ndarray, " 3"]
    radius: float
    points: Float[np.ndarray, "points 3"]


def fit_ball(points: Float[np.ndarray, "points 3"]) -> Ball:
    """The sphere that fits best, as in MNE: |p|² = 2 p·origin + constant."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.sum(points**2, axis=1))[0]
    return Ball(solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3])), points)


def head_ball(points: Float[np.ndarray, "points 3"]) -> Ball | None:
    """The sphere through points on a scalp, if they tell it. As in MNE, the face is left out."""
    points = points[(points[:, 2] > -1e-6) | (points[:, 1] < 1e-6)]
    # A point that was digitised in mid-air would pull the fit so far that it no longer looked stray.
    if len(points):
        points = points[np.linalg.norm(points - np.median(points, axis=0), axis=1) < 2 * HEAD_RADII[1]]
    while len(points) >= 4:
        ball = fit_ball(points)
        distances = np.linalg.norm(points - ball.origin, axis=1)
        if (errors := np.abs(distances - ball.radius)).max() > STRAY:
            points = points[errors < max(STRAY, 0.8 * errors.max())]
            continue
        # Points on one side alone, such as the face, fit a sphere of any size.
        directions = (points - ball.origin) / np.maximum(distances, 1e-9)[:, None]
        surrounds = (directions[:, :2].min(axis=0) < -0.4).all() and (directions.max(axis=0) > 0.4).all()
        return ball if surrounds and HEAD_RADII[0] < ball.radius < HEAD_RADII[1] else None
    return None


def even_directions(n: int) -> Float[np.ndarray, "n 3"]:
    """Unit vectors on Fibonacci's spiral, from the top down."""
    index = np.arange(n) + 0.5
    height, angle = 1 - 2 * index / n, np.pi * (1 + 5**0.5) * index
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
