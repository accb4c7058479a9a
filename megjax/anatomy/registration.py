"""Where the head lies in MNI space: by the person's MRI, or approximately by a template."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from megjax.anatomy import frames
from megjax.anatomy.atlas import DEFAULT, OWN, Atlas, read_atlas
from megjax.anatomy.frames import head_to_mri
from megjax.anatomy.segmentation import pack_segmentation
from megjax.anatomy.standard_brain import into_brain
from megjax.anatomy.template import BRAIN_CENTRE, ERROR_BY_SCALP, NoFit, Placement, fit_template
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.verbosity import log_level
from megjax.files import PathLike, Trans

SEGMENTATIONS = ("aparc+aseg.mgz", "aseg.mgz")  # The first names each gyrus.
IN_DEVICE_FRAME = {"absent": "positions are in the device's frame"}
SURELY_MISPLACED = 0.05  # m between the two centres. A sphere placed by custom can be over 30 mm off.
SCALING_RECORD = "MRI scaling parameters.cfg"  # which mne.scale_mri leaves in the subject that it makes
SCALP_BRIGHTNESS = 0.25  # of the image's 99th percentile: air is darker, and skin brighter
# m along each axis. A careful alignment errs by 2 mm, and a patch's dipole lies about 3 mm from its cortex. A
# linear registration to MNI space adds about 4 mm.
ERROR_IN_MRI, ERROR_IN_MNI = 0.0036, 0.0054
HEIGHTS = np.arange(40, -41, -1) * 1e-3  # m above a digitised point, at which the scalp is looked for


def t1_path(subject: str, subjects_dir: PathLike | None) -> Path:
    """The subject's T1.mgz, which is checked to exist."""
    folder = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if folder is None:
        raise InputError(f"No folder is known to hold subject {subject!r}. Give subjects_dir.")
    path = Path(folder, subject, "mri", "T1.mgz").expanduser().absolute()
    if not path.is_file():
        raise FileNotFoundError(f"There is no MRI at {path}. Check subject and subjects_dir.")
    return path


@contextmanager
def reading_mri(path: Path) -> Iterator[None]:
    """Name the file if it cannot be read. A damaged one fails with nearly every kind of exception."""
    try:
        with log_level("error"):
            yield
    except Exception as error:
        raise InputError(
            f"Cannot read {path}: it is cut short, damaged or another kind of file. Copy it again."
        ) from error


@lru_cache(2)
def _read_t1(path: Path, _changed: int) -> tuple[Float[np.ndarray, "i j k"], Float[np.ndarray, "4 4"]]:
    import nibabel

    with reading_mri(path):
        image = nibabel.MGHImage.from_filename(path)
        return np.asarray(image.dataobj), np.linalg.inv(image.header.get_vox2ras_tkr())


def read_t1(
    subject: str, subjects_dir: PathLike | None
) -> tuple[Float[np.ndarray, "i j k"], Float[np.ndarray, "4 4"]]:
    """The MRI, and the matrix from its frame, in mm, to its voxels."""
    path = t1_path(subject, subjects_dir)
    return _read_t1(path, path.stat().st_mtime_ns)


@lru_cache(2)
def _segmentation(path: Path, _changed: int) -> dict[str, Any]:
    with reading_mri(path):
        return pack_segmentation(path)


def mri_to_mni(subject: str, subjects_dir: PathLike | None) -> Float[np.ndarray, "4 4"]:
    """FreeSurfer's linear registration, in m."""
    folder = t1_path(subject, subjects_dir).parent
    path = folder / "transforms" / "talairach.xfm"
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no {path}, which places the MRI in MNI space. Run FreeSurfer's recon-all -autorecon1, "
            "or leave subject out."
        )
    with reading_mri(path):
        return mne.read_talxfm(folder.parent.name, folder.parents[1])["trans"]


@log_level()
def locate_head(
    info: mne.Info,
    head_origin: Float[np.ndarray, " 3"],
    remarks: Remarks,
    *,
    trans: Trans | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    device_frame: bool = False,
    atlas: Atlas | None = None,
    placement: Placement | None = None,
    doubts: Sequence[str] = (),
) -> dict[str, Any]:
    """A track's `anatomy`. It needs no samples and checks every file, so call it before the work starts.

    The `placement` is the template's, if it is the head model. `doubts` say what else belies the MRI.
    """
    if subject is not None:
        if device_frame:
            raise InputError("In the device's frame the head's place is unknown. Leave subject out.")
        if trans is None:
            raise InputError("The MRI needs the transform between head and MRI. Give trans with subject.")
        anatomy = _by_mri(
            info, head_origin, head_to_mri(trans)["trans"], subject, subjects_dir, doubts, remarks
        )
    elif subjects_dir is not None:
        raise InputError("subjects_dir is given, but not whose MRI to take from it. Give subject too.")
    else:
        anatomy = dict(IN_DEVICE_FRAME) if device_frame else _by_template(info, head_origin, placement)
    has_gyri = anatomy.get("segmentation", {}).get("file") == SEGMENTATIONS[0]
    record = read_atlas(atlas) if atlas is not None else OWN if has_gyri else DEFAULT
    if record == OWN and "segmentation" not in anatomy:
        raise InputError(f"atlas={OWN!r} needs a subject that has {' or '.join(SEGMENTATIONS)}. Give one.")
    if "absent" not in anatomy:
        return anatomy | {"atlas": record}
    if atlas is not None:
        remarks.warn(f"The atlas was not used, since there are no MNI coordinates: {anatomy['absent']}.")
    return anatomy


def _by_template(
    info: mne.Info, head_origin: Float[np.ndarray, " 3"], placement: Placement | None
) -> dict[str, Any]:
    try:
        placement = placement or fit_template(info, head_origin)
    except NoFit as reason:
        return {"absent": str(reason)}
    return {
        "head_to_mni": placement.to_mni.tolist(),
        "approximate": True,
        "from": f"fsaverage, fitted to {placement.fitted_to}",
        "error": placement.error,
    }


def _over_scalp(
    points: Float[np.ndarray, "points 3"],
    centre: Float[np.ndarray, " 3"],
    image: Float[np.ndarray, "i j k"],
    to_voxels: Float[np.ndarray, "4 4"],
) -> Float[np.ndarray, " points"]:
    """The height of these points in the MRI's frame over its scalp, in m. NaN where that is not seen."""
    outward = (points - centre) / np.linalg.norm(points - centre, axis=1, keepdims=True)
    voxels = apply_trans(to_voxels, 1e3 * (points[:, None] + HEIGHTS[:, None] * outward[:, None]))
    brightness = map_coordinates(image, np.moveaxis(voxels, -1, 0), float, order=1)
    is_head = brightness > SCALP_BRIGHTNESS * np.percentile(image[::2, ::2, ::2], 99)
    return np.where(is_head.any(axis=1) & ~is_head[:, 0], -HEIGHTS[is_head.argmax(axis=1)], np.nan)


def _by_mri(
    info: mne.Info,
    head_origin: Float[np.ndarray, " 3"],
    to_mri: Float[np.ndarray, "4 4"],
    subject: str,
    subjects_dir: PathLike | None,
    doubts: Sequence[str],
    remarks: Remarks,
) -> dict[str, Any]:
    def heights(points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, " points"]:
        return _over_scalp(apply_trans(to_mri, points), apply_trans(to_mri, head_origin), *t1)

    t1, to_mni = read_t1(subject, subjects_dir), mri_to_mni(subject, subjects_dir) @ to_mri
    gap = np.linalg.norm(apply_trans(to_mni, head_origin) - BRAIN_CENTRE)
    found = [
        *doubts,
        frames.against_template(to_mri, subject),
        f"In this MRI the head model's centre lies {1e3 * gap:.0f} mm from the brain's."
        * bool(gap > SURELY_MISPLACED),
        frames.against_surface(info, to_mri, head_origin, heights, frames.SCALP, "this MRI's"),
    ]
    if misfit := " ".join(filter(None, found)):
        remarks.warn(
            f"{misfit} So MNI coordinates and labels are approximate, and may be wrong. Check that trans and "
            "subject are this person's. mne coreg makes a transform, and scales an MRI to a head."
        )
    stand_in = None
    if frames.is_template(subject):
        stand_in = "fsaverage, placed by the given transform"
    elif (t1_path(subject, subjects_dir).parents[1] / SCALING_RECORD).is_file():
        stand_in = "a surrogate MRI, scaled to this head"
    elif misfit:
        stand_in = "an MRI that does not fit the digitised head"
    anatomy = {
        "head_to_mni": to_mni.tolist(),
        "approximate": stand_in is not None,
        "from": stand_in or "the person's MRI",
        "error": ERROR_BY_SCALP if stand_in else ERROR_IN_MNI,
        "head_to_mri": to_mri.tolist(),
    }
    for path in map(t1_path(subject, subjects_dir).with_name, SEGMENTATIONS):
        if path.is_file():
            return anatomy | {"segmentation": _segmentation(path, path.stat().st_mtime_ns)}
    return anatomy


def error_of(anatomy: Mapping[str, Any]) -> float:
    """m along each axis, by which `head_to_mni` misplaces a source. An earlier result does not record it."""
    return anatomy.get("error", ERROR_BY_SCALP if anatomy.get("approximate") else ERROR_IN_MNI)


def in_mni(anatomy: Mapping[str, Any], places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    """In m. A place that a template puts just outside the brain is likeliest on its edge."""
    places = apply_trans(np.array(anatomy["head_to_mni"]), places)
    return into_brain(places, anatomy["error"]) if "error" in anatomy and anatomy["approximate"] else places
