"""A closed surface of a BEM, in m and the head frame."""

from dataclasses import dataclass

import mne
import numpy as np
from jaxtyping import Bool, Float, Int
from mne.bem import ConductorModel
from scipy.spatial import KDTree

MESH_SIZE = 0.01  # about an edge: nearer than this to a vertex, the height above its plane is the distance


@dataclass(frozen=True)
class Mesh:
    """Triangles that wind anticlockwise, seen from outside."""

    surface: Float[np.ndarray, "vertices 3"]
    normals: Float[np.ndarray, "vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]

    def depth(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """How far each point is inside, to about a millimetre near the surface; negative outside."""
        distances, nearest = KDTree(self.surface).query(points, k=3)
        heights = np.sum((self.surface[nearest] - points[:, None]) * self.normals[nearest], axis=-1).mean(
            axis=1
        )
        return np.where(distances[:, 0] < MESH_SIZE, heights, np.sign(heights) * distances[:, 0])

    def encloses(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        """Exactly which points are inside: from those, the triangles fill the whole solid angle."""
        inside = self.depth(points) > -2 * MESH_SIZE
        for index in np.flatnonzero(inside):
            rays = self.surface - points[index]
            a, b, c = (rays / np.linalg.norm(rays, axis=1, keepdims=True))[self.triangles.T]
            halves = np.arctan2(np.sum(a * np.cross(b, c), axis=1), 1 + np.sum(a * b + b * c + c * a, axis=1))
            inside[index] = abs(halves.sum()) > np.pi
        return inside


def bem_mesh(bem: ConductorModel, kind: int, mri_to_head: mne.Transform) -> Mesh:
    """The surface with this FIFF id."""
    found = next(surface for surface in bem["surfs"] if surface["id"] == kind)
    vertices, triangles = mne.transforms.apply_trans(mri_to_head, found["rr"]), found["tris"]
    a, b, c = vertices[triangles.T]
    facets = np.cross(b - a, c - a)
    normals = np.zeros_like(vertices)
    np.add.at(normals, triangles, (facets / np.linalg.norm(facets, axis=1, keepdims=True))[:, None])
    return Mesh(vertices, normals / np.linalg.norm(normals, axis=1, keepdims=True), triangles)
