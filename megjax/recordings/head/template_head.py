"""The fitted template as a boundary-element model, in the head frame."""

import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from megjax.anatomy import fsaverage
from megjax.anatomy.template import Placement

LAYERS = (FIFF.FIFFV_BEM_SURF_ID_HEAD, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_BRAIN)
CONDUCTIVITIES = (0.3, 0.006, 0.3)  # S/m: MNE's defaults


def template_bem(placement: Placement, n_layers: int) -> ConductorModel:
    """The innermost layers, unsolved: that takes seconds, and their table may be in the cache."""
    to_head = np.linalg.inv(placement.to_template)
    layers = [
        {"id": kind, "sigma": sigma, "coord_frame": FIFF.FIFFV_COORD_MRI}
        | {"rr": apply_trans(to_head, points), "np": len(points), "tris": triangles, "ntri": len(triangles)}
        for kind, sigma, (points, triangles) in zip(LAYERS, CONDUCTIVITIES, fsaverage.layers(), strict=True)
    ]
    return ConductorModel(is_sphere=False, solver="mne", surfs=layers[-n_layers:])
