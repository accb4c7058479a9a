"""Sorting one block's draws into dipoles, whatever slots they sat in, and finding each dipole's main mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

N_SEEDS = 32  # draws tried as the centre of a cluster
CORE = 0.3  # share of a dipole's draws that a mode starts from
SAME_DIPOLE = 25.0  # mm
MODE_EDGE = 22.0  # squared Mahalanobis distance, generous so that a mode grows out from its core
POINTLIKE = 1.0  # mm², summed over axes: draws this close together are one mode
STRAY_SHARE = 0.08  # of the draws may lie far off: a region widened by so few would not reach them
FEWEST_DRAWS = 8  # to estimate a covariance from

Points = Float[np.ndarray, "points 3"]


class Mode(NamedTuple):
    """A dipole's posterior in mm."""

    centre: Float[np.ndarray, " 3"]
    within: Float[np.ndarray, "3 3"]
    """The main mode's part of the spread about `centre`."""
    beyond: Float[np.ndarray, "3 3"]
    members: Bool[np.ndarray, " points"]


def _core(points: Points, size: int) -> Int[np.ndarray, " size"]:
    """The tightest group of so many points around one of them."""
    seeds = points[:: -(-len(points) // N_SEEDS)]
    distances = np.sum(seeds**2, axis=1)[:, None] - 2 * seeds @ points.T + np.sum(points**2, axis=1)
    best = np.argmin(np.partition(distances, size - 1, axis=1)[:, size - 1])
    return np.argpartition(distances[best], size - 1)[:size]


def cluster(
    positions: Float[np.ndarray, "draws slots 3"], on: Bool[np.ndarray, "draws slots"]
) -> Int[np.ndarray, "draws slots"]:
    """For each draw and cluster, the slot that belongs to it, or -1. Every dipole that is on gets one."""
    n_draws, n_slots = on.shape
    slots, left, draws = np.full(on.shape, -1), on.copy(), np.arange(n_draws)
    for index in range(n_slots):
        counts = left.sum(axis=1)
        if counts.max() <= 1:
            slots[:, index] = np.where(counts, np.argmax(left, axis=1), -1)
            break
        points = positions[left]
        centre = points[_core(points, max(int(np.count_nonzero(counts)) // 2, 1))].mean(axis=0)
        distances = np.where(left, np.sum((positions - centre) ** 2, axis=-1), np.inf)
        nearest = np.argmin(distances, axis=1)
        # A draw with the usual number of dipoles has this one too, even if it puts it elsewhere.
        usual = min(max(np.sort(counts)[n_draws // 2], 1), n_slots - index)
        taken = (distances[draws, nearest] < SAME_DIPOLE**2) | (counts >= usual)
        slots[taken, index] = nearest[taken]
        left[draws[taken], nearest[taken]] = False
    return slots


def _grow(points: Points, among: Bool[np.ndarray, " points"]) -> Bool[np.ndarray, " points"]:
    members = np.zeros(len(points), bool)
    members[np.flatnonzero(among)[_core(points[among], max(int(CORE * among.sum()), FEWEST_DRAWS))]] = True
    for _ in range(6):
        offsets = points - points[members].mean(axis=0)
        cov = offsets[members].T @ offsets[members] / members.sum()
        cov += (0.1 * np.trace(cov) / 3 + POINTLIKE / 10) * np.eye(3)
        grown = among & (np.sum(offsets @ np.linalg.inv(cov) * offsets, axis=1) < MODE_EDGE)
        if (grown == members).all():
            break
        members = grown
    return members


def main_mode(points: Points) -> Mode:
    """The mode that holds most of a dipole's draws."""
    members = np.ones(len(points), bool)
    if len(points) >= 2 * FEWEST_DRAWS and points.var(axis=0).sum() > POINTLIKE:
        members = _grow(points, members)
        if members.mean() < 0.5:
            members = max(members, _grow(points, ~members), key=np.sum)
    centre = points[members].mean(axis=0)
    inside, outside = points[members] - centre, points[~members] - centre
    if len(outside) <= STRAY_SHARE * len(points):
        outside = outside[:0]
    n = len(inside) + len(outside)
    unknown = SAME_DIPOLE**2 / n * np.eye(3) * (n < FEWEST_DRAWS)
    return Mode(centre, inside.T @ inside / n, outside.T @ outside / n + unknown, members)
