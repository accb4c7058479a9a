"""Every use of a private name of MNE, so that a change there is mended here."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from mne.forward import _compute_forward, _make_forward

from megjax.feedback.verbosity import log_level

CoilPoints = tuple[Float[np.ndarray, "points 3"], Float[np.ndarray, "points 3"]]


def coil_definitions() -> bytes:
    """The coil definitions in force: MNE's own as it has read them, and any from `mne.use_coil_def`."""
    own = _make_forward._extra_coil_def_fname
    return _standard_coil_definitions() + (b"" if own is None else Path(own).read_bytes())


@cache
def _standard_coil_definitions() -> bytes:
    path = str(Path(_make_forward.__file__).parent / ".." / "data" / "coil_def.dat")
    with log_level("error"):
        coils = _make_forward._read_coil_def_file(path)
    keys = ("coil_type", "accuracy", "rmag", "cosmag", "w")
    return b"".join(np.asarray(coil[key], float).tobytes() for coil in coils for key in keys)


def bem_lead_field(
    info: mne.Info, bem: ConductorModel, mri_to_head: mne.Transform, points: Float[np.ndarray, "points 3"]
) -> Float[np.ndarray, "points 3 channels"]:
    """What `mne.make_forward_solution` gives at the coils and then the electrodes, for points in the head
    frame. It leaves out the test that they are inside the skull, which takes longer than the potentials."""
    sensors = {}
    if len(mne.pick_types(info, meg=True, ref_meg=False, exclude=())):
        sensors["meg"] = _make_forward._prep_meg_channels(info, ignore_ref=not info.compensation_grade)
    if len(mne.pick_types(info, eeg=True, exclude=())):
        sensors["eeg"] = _make_forward._prep_eeg_channels(info)
    placed = ConductorModel(bem, head_mri_t=mne.transforms.invert_transform(mri_to_head))
    fields = _compute_forward._compute_forwards(points, bem=placed, sensors=sensors, n_jobs=1)
    return np.hstack([fields[kind] for kind in sensors]).reshape(len(points), 3, -1)


def coil_geometry(info: mne.Info) -> tuple[list[CoilPoints], Float[np.ndarray, "channels coils"]]:
    """Each coil's integration points and weighted normals in the head frame, and how channels combine coils.

    These are what `mne.make_forward_solution` integrates over. Reference coils count if they compensate.
    """
    sensors = _make_forward._prep_meg_channels(info, ignore_ref=not info.compensation_grade, verbose="error")
    coils = [(coil["rmag"], coil["cosmag"] * coil["w"][:, None]) for coil in sensors["defs"]]
    if sensors["compensator"] is None:
        return coils, np.eye(len(coils))
    return coils, sensors["compensator"][sensors["post_picks"]]
