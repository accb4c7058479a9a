"""Where sources are likely, as a prior: on a source space, or in the person's or the standard grey matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from mne.transforms import apply_trans
from scipy.ndimage import gaussian_filter

from megjax.anatomy import standard_brain
from megjax.anatomy.areas import ELSEWHERE, Anatomy, segmented
from megjax.anatomy.registration import error_of
from megjax.forward.layers import Points

TYPICAL = 90  # the percentile of the density, over the grey matter, from which all places are alike


class GreyMatter(NamedTuple):
    """In m and the head frame."""

    title: str
    points: Points
    weights: Float[np.ndarray, " points"]
    error: float
    """By which they may be misplaced, along each axis."""

    def is_far(self, place: Float[np.ndarray, " 3"], cov: Float[np.ndarray, "3 3"]) -> bool:
        """Whether a posterior, widened by the `error`, reaches none of the points."""
        root = np.linalg.inv(np.linalg.cholesky(cov + self.error**2 * np.eye(3)))
        return np.linalg.norm((self.points - place) @ root.T, axis=1).min() > standard_brain.FARTHEST_ERROR

    def on_grid(
        self, corner: Float[np.ndarray, " 3"], spacing: float, inside: Bool[np.ndarray, "x y z"]
    ) -> Float[np.ndarray, "x y z"]:
        """The density, up to 1, once it is blurred by the `error`. No place is ruled out."""
        nodes = np.rint((self.points - corner) / spacing).astype(int)
        kept = ((nodes >= 0) & (nodes < inside.shape)).all(axis=1)
        flat = np.ravel_multi_index(tuple(nodes[kept].T), inside.shape)
        counts = np.bincount(flat, self.weights[kept], inside.size).reshape(inside.shape)
        density = gaussian_filter(counts, self.error / spacing, mode="constant")
        if not density[inside].any():
            return np.ones(inside.shape)
        density = np.minimum(density / np.percentile(density[counts > 0], TYPICAL), 1)
        return np.maximum(density, ELSEWHERE * density[inside].mean())


def grey_matter_of(anatomy: Anatomy) -> GreyMatter | None:
    """None where the head has no place in any brain, as in a phantom."""
    if "segmentation" in anatomy:
        own = segmented(anatomy)
        title, grey, to_voxels, error = own.title, own.grey, own.to_voxels, own.error
    elif "head_to_mni" in anatomy:
        title, grey, error = "the MNI152 template", standard_brain.grey_matter(), error_of(anatomy)
        to_voxels = standard_brain.TO_VOXELS @ anatomy["head_to_mni"]
    else:
        return None
    voxels = np.argwhere(grey > ELSEWHERE)
    points = apply_trans(np.linalg.inv(to_voxels), voxels)
    return GreyMatter(f"the grey matter of {title}", points, grey[tuple(voxels.T)], error)
