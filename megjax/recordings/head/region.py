"""Where a brain could be about a sphere's origin, given the scalp and the sensors. All in m.

The region is told by its reach: how far it extends from the origin in each direction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.ndimage import map_coordinates

from megjax.forward.ball import Ball, even_directions

STEP = np.pi / 36  # between tabulated directions: 8 mm on a scalp
SURFACE_POINTS = 600  # enough to draw its outline
BRAIN_SHARE = 0.9  # of the scalp's radius, as in MNE's layered sphere
SCALP_THICKNESS = 0.005  # at least this lies between a digitised head shape and the brain
UNSEEN_REACH = 0.085  # an adult's brain, in a direction in which nothing tells its size
SEEN_WITHIN = 0.5  # radians from a sensor or a digitised point, within which it tells the head's size
DIGITISER_BLUR = 0.15  # radians over which digitised points are averaged, since each errs by some mm
MOST_SHAPE_POINTS = 500  # a scanner gives thousands
# The skull's floor lies this far under the origin, and rises toward the face. Below it is the neck.
FLOOR_DEPTH, FLOOR_RISE = 0.070, 0.25

_POLAR, _AZIMUTH = np.meshgrid(STEP * np.arange(37), STEP * np.arange(73) - np.pi, indexing="ij")
DIRECTIONS = np.stack(
    [np.sin(_POLAR) * np.cos(_AZIMUTH), np.sin(_POLAR) * np.sin(_AZIMUTH), np.cos(_POLAR)], axis=-1
)

Reach = Float[np.ndarray, "polar azimuth"]


@dataclass(frozen=True)
class Region:
    """All points within `reach` of the origin."""

    origin: Float[np.ndarray, " 3"]
    reach: Reach
    """Along `DIRECTIONS`."""

    def reach_toward(self, offsets: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """The reach in the direction of each offset from the origin."""
        x, y, z = offsets.T
        polar, azimuth = np.arctan2(np.hypot(x, y), z) / STEP, (np.arctan2(y, x) + np.pi) / STEP
        return map_coordinates(self.reach, [polar, azimuth], order=1, mode="nearest")

    def depth(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """How far each point is inside, along the line from the origin; negative outside."""
        offsets = points - self.origin
        return self.reach_toward(offsets) - np.linalg.norm(offsets, axis=1)

    @cached_property
    def surface(self) -> Float[np.ndarray, "points 3"]:
        directions = even_directions(SURFACE_POINTS)
        return self.origin + self.reach_toward(directions)[:, None] * directions


def envelope(
    offsets: Float[np.ndarray, "points 3"],
    reaches: Float[np.ndarray, " points"],
    elsewhere: Reach | float,
    blur: float = 0.02,
) -> Reach:
    """A reach that takes the given values toward these offsets, and is `elsewhere` far from all of them."""
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    closeness = SEEN_WITHIN**2 / (2 - 2 * DIRECTIONS @ directions.T + blur**2)
    weights = closeness * closeness * closeness  # steep, so that the nearest points decide
    return (weights @ reaches + elsewhere) / (weights.sum(axis=-1) + 1)


def under_scalp(origin: Float[np.ndarray, " 3"], scalp: Ball) -> Reach:
    """The reach of a brain in this head shape. A sphere's origin says where the brain is, too, so a brain's
    worth about it is always included."""
    offsets = scalp.points[:: -(-len(scalp.points) // MOST_SHAPE_POINTS)] - origin
    core = BRAIN_SHARE * scalp.radius
    shape = envelope(offsets, np.linalg.norm(offsets, axis=1) - SCALP_THICKNESS, core, DIGITISER_BLUR)
    return np.maximum(shape, core)


def above_neck(sensors: Float[np.ndarray, "sensors 3"]) -> Reach:
    """The reach down to the skull's floor. Sensors, as offsets from the origin, that lie lower push it down:
    the head then lies otherwise than its frame says."""
    down = np.array([0, FLOOR_RISE, -1])
    return max(FLOOR_DEPTH, np.max(sensors @ down)) / np.maximum(DIRECTIONS @ down, 1e-3)
