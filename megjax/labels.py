"""A label's vertices in the head frame."""

import mne
import numpy as np
from jaxtyping import Float

from megjax.files import PathLike
from megjax.problems import InputError


def label_points(label: mne.Label | PathLike, mri_to_head: mne.Transform | None) -> Float[np.ndarray, "n 3"]:
    """In m."""
    if mri_to_head is None:
        raise InputError(
            "A label is in the MRI's frame. Give the head-to-MRI transform too (trans, --trans)."
        )
    if isinstance(label, PathLike):
        try:
            label = mne.read_label(label)
        except (ValueError, IndexError) as error:
            raise InputError(
                f"Cannot read {label} as a FreeSurfer label ({error}). Check the path."
            ) from error
    points = np.vstack(
        [part.pos for part in ((label.lh, label.rh) if isinstance(label, mne.BiHemiLabel) else [label])]
    )
    if not points.any():
        raise InputError(
            f"The label {label.name!r} has no positions for its vertices. Read it with mne.read_label or "
            "mne.read_labels_from_annot, which give them."
        )
    return mne.transforms.apply_trans(mri_to_head, points)
