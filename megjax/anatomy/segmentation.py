"""A labelled volume, packed as JSON so that a result can carry it, and FreeSurfer's segmentations."""

import re
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Int

NOT_GREY = re.compile(
    r"unknown|white.?matter|^wm|hypointens|ventricle|lat-vent|csf|^cc_|callosum|vessel|choroid|chiasm", re.I
)


def pack(volume: Int[np.ndarray, "i j k"], names: Mapping[int, str]) -> dict[str, Any]:
    """The voxels become indices into a list of the names in use. Index 0 is always the outside."""
    is_used = np.bincount(volume.ravel()) > 0
    is_used[0] = True
    return {
        "names": [names.get(number, f"label {number}") for number in np.flatnonzero(is_used).tolist()],
        "shape": list(volume.shape),
        "voxels": b64encode(zlib.compress((np.cumsum(is_used) - 1).astype("<u2")[volume].tobytes())).decode(),
    }


def unpack(packed: Mapping[str, Any]) -> Int[np.ndarray, "i j k"]:
    return np.frombuffer(zlib.decompress(b64decode(packed["voxels"])), "<u2").reshape(packed["shape"])


def pack_segmentation(path: Path) -> dict[str, Any]:
    """The labelled part of the volume, with the matrix from the MRI's frame, in mm, to its voxels."""
    import nibabel

    image = nibabel.MGHImage.from_filename(path)
    volume = np.asarray(image.dataobj).astype(np.int32)
    extents = [np.flatnonzero(volume.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    volume = volume[tuple(slice(extent[0], extent[-1] + 1) for extent in extents)]
    to_voxel = np.linalg.inv(image.header.get_vox2ras_tkr().astype(float))
    to_voxel[:3, 3] -= [extent[0] for extent in extents]
    names = {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
    return {"file": path.name, "mri_to_voxel": to_voxel.tolist(), **pack(volume, names)}


def grey_structures(packed: Mapping[str, Any]) -> dict[int, str]:
    """The names, by their index, of those that can hold a current."""
    return {index: name for index, name in enumerate(packed["names"]) if not NOT_GREY.search(name)}
