"""MNE's source space as the patches that a source can be. All in m and the head frame."""

from typing import Any

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.io.constants import FIFF
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from megjax import files
from megjax.feedback.problems import InputError, Remarks
from megjax.models.cortex import Patches
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.inputs.stretches import evenly

PATCH_SIZES = (0.0, 0.003, 0.006)  # standard deviations along the surface: from a point to some 3 cm²
MOST_VERTICES = 12_000  # of one surface: 3 mm apart on a hemisphere, which no fit resolves
WIDEST_SPACING = 0.01  # points further apart than this are separate places, not a grid
N_PROBED = 500  # points that show a source space's spacing, and where it lies
HEAD_MARGIN = 0.01  # a cortex may stand this far out of a sphere that was fitted to its head


def patches_of(
    source: mne.SourceSpaces | files.PathLike, trans: files.Trans | None, head: HeadModel, remarks: Remarks
) -> Patches:
    """Read a source space, and check that it lies in the head."""
    spaces = [space for space in files.as_source_space(source) if len(space["vertno"])]
    if not spaces:
        raise InputError("The source space has no points in use. Make it again, or leave src out.")
    to_head = np.eye(4)
    if spaces[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        if trans is None:
            raise InputError(
                "The source space is in the MRI's frame. Give the head-to-MRI transform too (trans, --trans)."
            )
        to_head = files.as_mri_to_head(trans)["trans"]
    parts = [_patches_of_one(space, to_head) for space in spaces]
    firsts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    patches = Patches(
        vertices=np.vstack([part.vertices for part in parts]),
        owners=np.concatenate([part.owners + first for part, first in zip(parts, firsts, strict=False)]),
        centres=np.vstack([part.centres for part in parts]),
        normals=np.vstack([part.normals for part in parts]),
        prior=np.concatenate([part.prior for part in parts]) / firsts[-1],
        spacing=max(part.spacing for part in parts),
    )
    sample = evenly(patches.vertices, N_PROBED)
    if (outside := np.mean(head.surface_depth(sample) < -HEAD_MARGIN)) > 0.25:
        raise InputError(
            f"{outside:.0%} of the source space lies outside the head model. Check that it, the transform "
            "and the head model are the same person's."
        )
    remarks.note(f"Dipoles are kept on {len(patches.vertices)} points of the source space.")
    return patches


def _patches_of_one(space: dict[str, Any], to_head: Float[np.ndarray, "4 4"]) -> Patches:
    points = mne.transforms.apply_trans(to_head, space["rr"])
    normals = mne.transforms.apply_trans(to_head, space["nn"], move=False)
    used = space["vertno"]
    if space["type"] == "surf":
        used = evenly(used, MOST_VERTICES)
        means = np.vstack([mean[used] for mean in _patch_means(np.c_[points, normals], space["tris"])])
    else:
        # MNE gives every point of a grid the same normal, which means that it has none.
        has_normals = space["type"] == "discrete" and np.ptp(normals[used], axis=0).any()
        means = np.c_[points[used], normals[used] * has_normals]
    lengths = np.linalg.norm(means[:, 3:], axis=1, keepdims=True)
    gaps = KDTree(points[used]).query(evenly(points[used], N_PROBED), k=2)[0][:, 1]
    return Patches(
        vertices=points[used],
        owners=np.arange(len(means)) % len(used),
        centres=means[:, :3],
        normals=means[:, 3:] / np.where(lengths > 0, lengths, 1),
        prior=np.full(len(means), len(used) / len(means)),
        spacing=min(float(np.median(gaps)), WIDEST_SPACING),
    )


def _patch_means(
    values: Float[np.ndarray, "vertices 6"], triangles: Int[np.ndarray, "triangles 3"]
) -> list[Float[np.ndarray, "vertices 6"]]:
    """The mean position and normal over each vertex's patch of each size, by diffusion along the mesh. That
    keeps a sulcus's two banks apart, however near they are in space."""
    start, end = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    everyone = np.arange(len(values))
    pairs = np.r_[start, end, everyone], np.r_[end, start, everyone]
    neighbours = csr_array((np.ones(len(pairs[0])), pairs))
    counts = neighbours.sum(axis=1)[:, None]
    # A step adds this variance along each of the surface's two axes.
    per_step = np.sum((values[start, :3] - values[end, :3]) ** 2) / counts.sum()
    means, n_done = [], 0
    for size in PATCH_SIZES:
        for _ in range(n_done, n_done := round(size**2 / per_step)):
            values = neighbours @ values / counts
        means.append(values)
    return means
