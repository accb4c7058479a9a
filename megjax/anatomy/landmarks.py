"""The head-to-MRI transform of a BIDS data set, which keeps only the fiducials in both frames."""

from pathlib import Path

import mne
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from megjax.anatomy.registration import reading_mri, t1_path
from megjax.anatomy.template import measured_fiducials
from megjax.feedback.problems import InputError
from megjax.files import PathLike
from megjax.files.positions import fiducials_among
from megjax.files.sidecars import entities, merged

KEY = "AnatomicalLandmarkCoordinates"


def landmarks_file(recording: Path) -> Path | None:
    """The sidecar of this person's MRI that marks the fiducials. That of the same session comes first."""
    own = entities(recording)
    folder = next(
        (one for one in recording.absolute().parents[:3] if one.name == f"sub-{own.get('sub')}"), None
    )
    found = [*folder.glob("anat/sub-*_T1w.json"), *folder.glob("*/anat/sub-*_T1w.json")] if folder else []
    found.sort(key=lambda file: (entities(file).get("ses") != own.get("ses"), file))
    return next((file for file in found if KEY.encode() in file.read_bytes()), None)


def trans_from_landmarks(
    info: mne.Info, landmarks: Path, subject: str, subjects_dir: PathLike | None
) -> mne.Transform:
    """From the head to FreeSurfer's MRI frame. The `landmarks` are in the voxels of the image beside them."""
    import nibabel

    remedy = "Give the transform (trans, --trans), or leave the subject out."
    voxels, images = (
        fiducials_among(merged([landmarks])[KEY]),
        sorted(landmarks.parent.glob(f"{landmarks.stem}.nii*")),
    )
    if not (voxels and images):
        lacking = "NAS, LPA and RPA" if images else "its image"
        raise InputError(f"{landmarks} lacks {lacking}, so it cannot align the head with the MRI. {remedy}")
    if (in_head := measured_fiducials(info)) is None:
        raise InputError(
            f"The recording has no digitised fiducials to match those of {landmarks}. Add them to its "
            f"coordsystem.json, as {KEY}. Or: {remedy}"
        )
    with reading_mri(images[0]):
        to_scanner = nibabel.Nifti1Image.from_filename(images[0]).affine
    with reading_mri(path := t1_path(subject, subjects_dir)):
        header = nibabel.MGHImage.from_filename(path).header
    to_mri = header.get_vox2ras_tkr() @ header.get_ras2vox() @ to_scanner
    in_mri = 1e-3 * apply_trans(to_mri, [voxels[name] for name in ("lpa", "nasion", "rpa")])
    turn = Rotation.align_vectors(in_mri - in_mri.mean(axis=0), in_head - in_head.mean(axis=0))[0]
    matrix = nibabel.affines.from_matvec(
        turn.as_matrix(), in_mri.mean(axis=0) - turn.apply(in_head.mean(axis=0))
    )
    return mne.Transform("head", "mri", matrix)
