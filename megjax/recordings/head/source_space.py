"""MNE's source space as the places where a source is likely. All in m and the head frame."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from megjax import files
from megjax.anatomy.grey_matter import GreyMatter
from megjax.anatomy.registration import ERROR_IN_MRI
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.inputs.stretches import evenly

WIDEST_SPACING = 0.01  # points further apart than this are separate places, not a grid
N_PROBED = 500  # points that show a source space's spacing, and where it lies
HEAD_MARGIN = 0.01  # a cortex may stand this far out of a sphere that was fitted to its head


def cortex_of(
    source: mne.SourceSpaces | files.PathLike, trans: files.Trans | None, head: HeadModel, remarks: Remarks
) -> GreyMatter:
    """Read a source space, and check that it lies in the head. Every point in use counts alike."""
    spaces = [space for space in files.as_source_space(source) if len(space["vertno"])]
    if not spaces:
        raise InputError("The source space has no points in use. Make it again, or leave src out.")
    points = np.vstack([space["rr"][space["vertno"]] for space in spaces])
    if spaces[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        if trans is None:
            raise InputError(
                "The source space is in the MRI's frame. Give the head-to-MRI transform too (trans, --trans)."
            )
        points = mne.transforms.apply_trans(files.as_mri_to_head(trans), points)
    sample = evenly(points, N_PROBED)
    if (outside := np.mean(head.surface_depth(sample) < -HEAD_MARGIN)) > 0.25:
        raise InputError(
            f"{outside:.0%} of the source space lies outside the head model. Check that it, the transform "
            "and the head model are the same person's."
        )
    spacing = min(float(np.median(KDTree(points).query(sample, k=2)[0][:, 1])), WIDEST_SPACING)
    remarks.note(f"Sources are likeliest near the {len(points)} points of the source space.")
    title, error = (
        f"a given source space of {len(points):,} points",
        np.hypot(ERROR_IN_MRI, spacing / 12**0.5),
    )
    return GreyMatter(title, points, np.ones(len(points)), float(error))
