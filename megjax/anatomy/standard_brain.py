"""The standard brain: MNI152 (2009a, symmetric), from nilearn's wheel, on a grid of 2 mm.

megjax's own coordinates are FreeSurfer's, MNI305, in m. The two spaces are a few mm apart.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from megjax.forward.layers import Points

SHAPE, VOXEL = (99, 117, 95), 2.0  # mm
TO_MNI152 = np.array([[VOXEL, 0, 0, -98], [0, VOXEL, 0, -134], [0, 0, VOXEL, -72], [0, 0, 0, 1]])
# In mm, from FreeSurfer's notes on its coordinate systems.
MNI305_TO_152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
TO_VOXELS = np.linalg.inv(TO_MNI152) @ MNI305_TO_152 @ np.diag([1e3, 1e3, 1e3, 1])
BRAIN_BRIGHTNESS = 0.2  # of the image's greatest, as for nilearn's own mask
FARTHEST_ERROR = 3.0  # standard deviations: a place further out of the brain is no template's fault


def packaged(package: str, *parts: str) -> Path:
    """A file of a package, which is not imported: that would take seconds."""
    if (spec := find_spec(package)) is None or spec.origin is None:
        raise ModuleNotFoundError(f"megjax needs the package {package}. Install megjax again.")
    return Path(spec.origin).parent.joinpath(*parts)


def _image(kind: str) -> Float[np.ndarray, "i j k"]:
    import nibabel

    path = packaged("nilearn", "datasets", "data", f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    return np.asarray(nibabel.Nifti1Image.from_filename(path).dataobj)[::2, ::2, ::2] / np.float32(255)


@cache
def grey_matter() -> Float[np.ndarray, "i j k"]:
    """Its probability."""
    return _image("gm")


@cache
def brain() -> Bool[np.ndarray, "i j k"]:
    return _image("t1") > BRAIN_BRIGHTNESS


def at_voxels(volume: np.ndarray, voxels: Float[np.ndarray, "*batch 3"]) -> np.ndarray:
    """The value of the nearest voxel, and zero outside the volume."""
    indices = np.rint(np.nan_to_num(voxels, nan=-1)).astype(int)
    is_inside = ((indices >= 0) & (indices < volume.shape)).all(axis=-1)
    return volume[tuple(np.moveaxis(indices * is_inside[..., None], -1, 0))] * is_inside


@cache
def _brain_tree() -> KDTree:
    return KDTree(apply_trans(np.linalg.inv(TO_VOXELS), np.argwhere(brain())), balanced_tree=False)


def into_brain(places: Points, error: float) -> Points:
    """The likeliest true places, if these err by so much along each axis and sources lie in the brain."""
    outside = np.flatnonzero(~at_voxels(brain(), apply_trans(TO_VOXELS, places)) & np.isfinite(places[:, 0]))
    if not len(outside):
        return places
    (distances, nearest), places = _brain_tree().query(places[outside]), places.copy()
    is_near = distances < FARTHEST_ERROR * error
    places[outside[is_near]] = _brain_tree().data[nearest[is_near]]
    return places
