"""The region that a cloud of source points fills, such as a volume grid or a cortex. All in m."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.spatial import ConvexHull

VOXEL = 0.0025
LEAST_CLOSING = 0.010  # gaps twice this wide are filled: a patch's dipole lies in the white matter under it
LEAST_MARGIN = 0.004  # past the outermost points, so that a source on one of them is not on the edge


@dataclass(frozen=True)
class Cloud:
    """A signed distance from the region's edge, on a grid of voxels."""

    corner: Float[np.ndarray, " 3"]
    depths: Float[np.ndarray, "x y z"]

    def depth(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """How far each point is inside; negative outside."""
        return map_coordinates(self.depths, ((points - self.corner) / VOXEL).T, order=1, mode="nearest")

    @cached_property
    def surface(self) -> Float[np.ndarray, "points 3"]:
        """The corners of the region's convex hull."""
        shell = self.corner + VOXEL * np.argwhere((self.depths > 0) & (self.depths < 2 * VOXEL))
        return shell[ConvexHull(shell).vertices]


def cloud_about(points: Float[np.ndarray, "points 3"], spacing: float) -> Cloud:
    """The points' morphological closing, with a margin of half their spacing."""
    margin = max(spacing / 2, LEAST_MARGIN)
    closing = max(1.5 * spacing, LEAST_CLOSING)
    border = closing + 4 * VOXEL
    corner = points.min(axis=0) - border
    empty = np.ones(np.ceil((points.max(axis=0) + border - corner) / VOXEL).astype(int) + 1, bool)
    empty[tuple(np.round((points - corner) / VOXEL).astype(int).T)] = False
    gaps = distance_transform_edt(empty, VOXEL)
    inside = np.where(gaps <= closing, distance_transform_edt(gaps <= closing, VOXEL), closing - gaps)
    return Cloud(corner, inside - closing + margin)
