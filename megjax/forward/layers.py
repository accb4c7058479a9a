"""Potentials of a head of three nested surfaces, by linear collocation (de Munck 1992), in NumPy.

It is MNE's method, with the isolated skull (Hämäläinen and Sarvas 1989). Solving for the electrodes alone,
and in single precision, it takes a tenth of MNE's time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from megjax.forward.ball import even_directions

AT_ONCE = 64  # points, whose arrays then stay in the processor's cache

Points = Float[np.ndarray, "points 3"]


class Surface(NamedTuple):
    """It is closed, and its triangles wind anticlockwise, seen from outside."""

    vertices: Points
    triangles: Int[np.ndarray, "triangles 3"]

    def along(self, centre: Float[np.ndarray, " 3"], points: Points) -> Float[np.ndarray, "points vertices"]:
        """Interpolates the vertices where the ray from the centre through each point first meets it."""
        # In the basis of a triangle's corners, a ray that meets it has three positive coordinates.
        weights = np.linalg.inv((self.vertices[self.triangles] - centre).mT) @ (points - centre).T
        met = np.argmax(weights.sum(axis=1) * (weights.min(axis=1) > -1e-9), axis=0)
        own, matrix = weights[met, :, np.arange(len(points))], np.zeros((len(points), len(self.vertices)))
        np.put_along_axis(matrix, self.triangles[met], own / own.sum(axis=1, keepdims=True), axis=1)
        return matrix


def unit_sphere(n_vertices: int) -> Surface:
    vertices = even_directions(n_vertices)
    triangles = ConvexHull(vertices).simplices
    is_anticlockwise = np.linalg.det(vertices[triangles])[:, None] > 0
    return Surface(vertices, np.where(is_anticlockwise, triangles, triangles[:, ::-1]))


def _solid_angles(surface: Surface, points: Points) -> Float[np.ndarray, "points vertices"]:
    """Of each vertex's hat function, as shares of the whole sphere, positive from inside."""
    vertices, triangles = surface
    corners = vertices[triangles.T]
    edges = np.roll(corners, -2, axis=0) - np.roll(corners, -1, axis=0)  # each is opposite its corner
    lengths, normals = np.linalg.norm(edges, axis=2), np.cross(edges[0], edges[1])
    areas = np.linalg.norm(normals, axis=1)  # twice over
    inward = np.cross(normals / areas[:, None], edges)
    # The distance to each triangle's plane, and its three hat functions there, are affine in the point.
    slopes = np.stack([-normals / areas[:, None], *inward / areas[:, None]])
    anchors = np.stack([corners[0], *np.roll(corners, -1, axis=0)])
    planes = np.concatenate([slopes, -np.sum(slopes * anchors, axis=2, keepdims=True)], axis=2)
    across = np.einsum("jti,eti->jet", inward, inward)[..., None] / (lengths * areas)[..., None]
    planes, across, lengths, areas = (
        each.astype("f4") for each in (planes, across, lengths[..., None], areas[:, None])
    )
    owners = csr_array((np.ones(triangles.size, "f4"), (triangles.T.ravel(), np.arange(triangles.size))))

    def some(points: Points) -> Float[np.ndarray, "n vertices"]:
        affine = planes @ np.c_[points, np.ones(len(points))].T.astype("f4")
        to_corners = cdist(vertices, points).astype("f4")[triangles.T]
        first, second, product = to_corners[[1, 2, 0]], to_corners[[2, 0, 1]], to_corners.prod(axis=0)
        heights = affine[0] * (product > 0)  # A vertex's own triangles are seen edge on.
        cosines = product + 0.5 * np.sum((first**2 + second**2 - lengths**2) * to_corners, axis=0)
        angles = 2 * np.arctan2(heights * areas, cosines) * (product > 0)
        logs = heights * np.log1p(2 * lengths / np.maximum(first + second - lengths, 1e-9))
        parts = affine[1:] * angles + sum(across[:, edge] * logs[edge] for edge in range(3))
        return (owners @ parts.reshape(-1, len(points))).T

    return np.vstack([some(points[k : k + AT_ONCE]) for k in range(0, len(points), AT_ONCE)]) / (4 * np.pi)


def _of_itself(surface: Surface) -> Float[np.ndarray, "vertices vertices"]:
    """A smooth surface fills half the sphere. What flat triangles miss goes to the vertex and its ring."""
    angles = _solid_angles(surface, surface.vertices)
    start, end = surface.triangles.ravel(), np.roll(surface.triangles, 1, axis=1).ravel()
    missed = 0.5 - angles.sum(axis=1)
    angles[start, end] += (missed / 2 / np.bincount(start))[start]
    return angles + np.diag(missed / 2)


def potentials(
    surfaces: Sequence[Surface], conductivities: Sequence[float], electrodes: Points, places: Points
) -> Float[np.ndarray, "places 3 electrodes"]:
    """V for 1 A·m along each axis, against no particular reference. Lengths are in m.

    The `surfaces` are the scalp, the outer skull and the inner skull, with the conductivity under each, in
    S/m. An electrode reads the scalp on its ray from the head's centre.
    """
    scalp, _, brain = surfaces
    sizes, centre = [len(surface.vertices) for surface in surfaces], brain.vertices.mean(axis=0)
    inside, outside = (np.repeat(each, sizes) for each in (conductivities, [0, *conductivities[:2]]))
    angles = np.block(
        [
            [_of_itself(seen) if seen is own else _solid_angles(seen, own.vertices) for seen in surfaces]
            for own in surfaces
        ]
    )
    n, half = sizes[2], np.eye(sizes[2]) / 2
    # A constant potential solves both systems with no source. Adding their mean pins it.
    whole = np.diag((inside + outside) / 2) - angles * (inside - outside) + conductivities[0] / len(angles)
    isolated = conductivities[2] * (half - angles[-n:, -n:] + 1 / n)
    leak = -conductivities[1] * (angles[:, -n:] + np.pad(half, ((len(angles) - n, 0), (0, 0))))
    readings = np.pad(scalp.along(centre, electrodes), ((0, 0), (0, len(angles) - sizes[0])))
    weights = solve(isolated.T, leak.T @ solve(whole.T, readings.T)) / (4 * np.pi)

    # A dipole at r gives (v − r) / |v − r|³ at a vertex v. Each of the two terms is one matrix product.
    vertices, places = brain.vertices - centre, places - centre
    terms = (np.c_[np.ones(n), vertices][..., None] * weights[:, None]).reshape(n, -1).astype("f4")
    sums = np.vstack(
        [
            cdist(some, vertices).astype("f4") ** -3 @ terms
            for some in np.array_split(places, -(-len(places) // 512))
        ]
    ).reshape(len(places), 4, -1)
    return sums[:, 1:] - places[..., None].astype("f4") * sums[:, :1]
