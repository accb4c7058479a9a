"""A label's vertices in the head frame."""

import os
from pathlib import Path
from typing import TypeGuard

import mne
import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError
from megjax.files import PathLike

ACROSS = 0.015  # m: a hemisphere's vertices lie no further than this, on average, past the MRI's midline


def _on_the_cortex(label: mne.Label) -> Float[np.ndarray, "n 3"]:
    """mne_analyze stores the positions of the surface that it shows, which is mostly the inflated one."""
    side = {"lh": -1, "rh": 1}.get(label.hemi, 0)
    if "mne_analyze" not in (label.comment or "") and side * label.pos[:, 0].mean() > -ACROSS:
        return label.pos
    white = Path(label.filename or "").absolute().parent.parent / "surf" / f"{label.hemi}.white"
    if label.filename and white.is_file():
        return 1e-3 * mne.read_surface(white, verbose="error")[0][label.vertices]
    raise InputError(
        f"The label {label.name!r} holds an inflated surface's positions, not the MRI's. Keep its file in "
        f"the subject's label folder, beside surf/{label.hemi}.white, or make it anew: "
        "mne.Label(label.vertices, mne.read_surface(white)[0][label.vertices] / 1000, hemi=label.hemi)."
    )


def is_area(label: mne.Label | PathLike | None) -> TypeGuard[str]:
    """Whether it is the name of an atlas's area, and not a label or its file."""
    return isinstance(label, str) and not label.endswith(".label") and not os.path.isfile(label)  # noqa: PTH113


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
    parts = (label.lh, label.rh) if isinstance(label, mne.BiHemiLabel) else [label]
    points = np.vstack([_on_the_cortex(part) for part in parts])
    if not points.any():
        raise InputError(
            f"The label {label.name!r} has no positions for its vertices. Read it with mne.read_label or "
            "mne.read_labels_from_annot, which give them."
        )
    return mne.transforms.apply_trans(mri_to_head, points)
