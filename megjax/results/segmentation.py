"""A FreeSurfer segmentation, packed so that a result can carry it, and the structures' names at places."""

import re
import zlib
from base64 import b64decode, b64encode
from functools import lru_cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.transforms import apply_trans

NOT_GREY = re.compile(
    r"unknown|white.?matter|^wm|hypointens|ventricle|lat-vent|csf|^cc_|callosum|vessel|choroid|chiasm", re.I
)
REACH = 10.0  # mm. Grey matter further from a dipole than this does not name it.
PLACES_AT_ONCE = 256


def pack_segmentation(path: Path) -> dict[str, Any]:
    """The labelled part of the volume as JSON, with the matrix from the MRI's frame, in mm, to its voxels."""
    import nibabel

    image = nibabel.MGHImage.from_filename(path)
    volume = np.asarray(image.dataobj).astype(np.int32)
    extents = [np.flatnonzero(volume.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    volume = volume[tuple(slice(extent[0], extent[-1] + 1) for extent in extents)]
    to_voxel = np.linalg.inv(image.header.get_vox2ras_tkr().astype(float))
    to_voxel[:3, 3] -= [extent[0] for extent in extents]
    is_used = np.bincount(volume.ravel()) > 0
    is_used[0] = True  # so that index 0 is always the outside
    names = {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
    indices = (np.cumsum(is_used) - 1).astype("<u2")[volume]
    return {
        "file": path.name,
        "names": [names.get(number, f"label {number}") for number in np.flatnonzero(is_used).tolist()],
        "shape": list(volume.shape),
        "mri_to_voxel": to_voxel.tolist(),
        "voxels": b64encode(zlib.compress(indices.tobytes())).decode(),
    }


@lru_cache(1)
def _unpacked(voxels: str) -> Int[np.ndarray, " voxels"]:
    return np.frombuffer(zlib.decompress(b64decode(voxels)), "<u2")


def nearest_structures(
    packed: dict[str, Any], places: Float[np.ndarray, "n 3"]
) -> tuple[list[str], Float[np.ndarray, " n"]]:
    """The nearest grey matter to places in the MRI's frame, and how far it is. Both are in mm.

    Currents flow in grey matter, but a patch's dipole often lies just under it. With none in `REACH`, a place
    gets the name of its own voxel.
    """
    volume, to_voxel = _unpacked(packed["voxels"]).reshape(packed["shape"]), np.array(packed["mri_to_voxel"])
    is_grey = np.array([not NOT_GREY.search(name) for name in packed["names"]])
    sizes = np.linalg.norm(np.linalg.inv(to_voxel)[:3, :3], axis=0)
    reach = (REACH / sizes).astype(int)
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    offsets = offsets[np.linalg.norm(offsets * sizes, axis=1) <= REACH]
    own = np.abs(offsets).sum(axis=1).argmin()
    volume = np.pad(volume, 2 * reach.max() + 1)  # so that a place far outside has only empty neighbours
    steps = offsets @ volume.strides // volume.itemsize
    voxels = np.clip(apply_trans(to_voxel, places) + 2 * reach.max() + 1, reach, volume.shape - reach - 1)
    found, distances = np.zeros(len(places), int), np.zeros(len(places))
    for start in range(0, len(places), PLACES_AT_ONCE):
        some = slice(start, start + PLACES_AT_ONCE)
        centres = np.rint(voxels[some]).astype(int)
        around = volume.ravel()[np.ravel_multi_index(tuple(centres.T), volume.shape)[:, None] + steps]
        within, across = (voxels[some] - centres) * sizes, offsets * sizes
        squares = (within**2).sum(axis=1)[:, None] - 2 * within @ across.T + (across**2).sum(axis=1)
        nearest = np.where(is_grey[around], squares, np.inf).argmin(axis=1)
        rows = np.arange(len(centres))
        nearest = np.where(is_grey[around[rows, nearest]], nearest, own)
        found[some] = around[rows, nearest]
        distances[some] = np.where(nearest == own, 0, np.sqrt(np.abs(squares[rows, nearest])))
    return [packed["names"][index] for index in found], distances
