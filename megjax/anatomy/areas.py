"""The named areas of a head, and the posterior of the area in which a source lies. All in m.

A source at x in the head lies at T x + e in the atlas, where e is the registration's error. A priori it is in
grey matter. So a Gaussian posterior of x, widened by e and weighted by that, gives each area's share.
"""

import difflib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from mne.transforms import apply_trans
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree
from scipy.special import ndtri

from megjax.anatomy import aal, atlas, standard_brain
from megjax.anatomy.registration import ERROR_IN_MRI, error_of
from megjax.anatomy.segmentation import grey_structures, unpack
from megjax.anatomy.standard_brain import at_voxels
from megjax.feedback.problems import InputError
from megjax.forward.layers import Points

Anatomy = Mapping[str, Any]

ELSEWHERE = 0.01  # the prior density of a source outside the grey matter, over that in it
LEAST_GREY = 0.2  # of any named voxel: the standard brain shows little in the deep nuclei
SLACK = 2  # voxels by which a whole brain's atlas may miss the standard brain's grey matter
N_POINTS = 4096  # of each posterior, which give a share to about 1%


@dataclass(frozen=True)
class Areas:
    title: str
    names: list[str]
    """The first is empty, and stands for all that has no name."""
    volume: Int[np.ndarray, "i j k"]
    grey: Float[np.ndarray, "i j k"]
    to_voxels: Float[np.ndarray, "4 4"]
    error: float = 0.0
    """Of that registration, along each axis."""

    def shares(self, places: Points, covs: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "n names"]:
        """The posterior of each place's area. Zeros for a NaN."""
        shares = np.zeros((len(places), len(self.names)))
        for row in np.flatnonzero(np.isfinite(places[:, 0])):
            root = np.linalg.cholesky(covs[row] + self.error**2 * np.eye(3))
            voxels = apply_trans(self.to_voxels, places[row] + _deviates() @ root.T)
            weights = at_voxels(self.grey, voxels)
            shares[row] = np.bincount(at_voxels(self.volume, voxels), weights, len(self.names))
            shares[row, 0] += ELSEWHERE * np.sum(weights == 0)
            shares[row] /= shares[row].sum()
        return shares

    def numbers(self, name: str) -> list[int]:
        """The areas of this name, in any case. Without a side, it means both."""
        wanted = {_plain(name), _plain(aal.in_words(name))}
        keys = [
            (key, re.sub(r"\b(left|right|[lr]h?|ctx)\b", "", key).strip()) for key in map(_plain, self.names)
        ]
        if found := [number for number, own in enumerate(keys) if number and wanted & set(own)]:
            return found
        spellings = {key: area for area, own in zip(self.names[1:], keys[1:], strict=True) for key in own[:1]}
        nearest = [key for key in spellings if _plain(name) in key][:4]
        nearest = nearest or difflib.get_close_matches(_plain(name), spellings, 4, cutoff=0)
        raise InputError(
            f"There is no area {name!r} in {self.title}, and no such label file. The nearest names are "
            f"{', '.join(repr(spellings[key]) for key in nearest)}."
        )

    def distances(self, number: int, places: Points) -> Float[np.ndarray, " n"]:
        """To the nearest voxel of this area. 0 inside it."""
        is_inside = at_voxels(self.volume, apply_trans(self.to_voxels, places)) == number
        return KDTree(self.points([number]), balanced_tree=False).query(places)[0] * ~is_inside

    def points(self, numbers: list[int]) -> Points:
        """Their voxels, in the head frame."""
        return apply_trans(np.linalg.inv(self.to_voxels), np.argwhere(np.isin(self.volume, numbers)))


def _plain(name: str) -> str:
    return " ".join(re.findall(r"\w+", name.replace("_", " ").replace("'", "").replace("’", "").casefold()))


@cache
def _deviates() -> Float[np.ndarray, "points 3"]:
    """A low-discrepancy sequence (Roberts 2018), so that no seed is needed."""
    return ndtri((0.5 + np.arange(N_POINTS)[:, None] / 1.22074408460576 ** np.arange(1, 4)) % 1)


def _joined(volume: Int[np.ndarray, "i j k"], names: Mapping[int, str]) -> tuple[list[str], np.ndarray]:
    """Numbers that share a name are one area."""
    each = [names.get(number, "") if number else "" for number in range(volume.max() + 1)]
    index = {name: number for number, name in enumerate(dict.fromkeys(each))}
    return [*index], np.array([index[name] for name in each], np.uint16)[volume]


@lru_cache(2)
def _of_atlas(record: str) -> Areas:
    if isinstance(given := json.loads(record), str):
        title, (names, volume) = atlas.PACKAGED[given], _joined(*atlas.packaged(given))
    else:
        title, (names, volume) = given["title"], _joined(unpack(given), dict(enumerate(given["names"])))
    grey, is_named = standard_brain.grey_matter(), volume > 0
    is_whole = 2 * grey[is_named].sum() > grey.sum()
    unnamed = grey * ~(maximum_filter(is_named, 2 * SLACK + 1) & is_whole)
    return Areas(title, names, volume, np.where(is_named, np.maximum(grey, LEAST_GREY), unnamed), np.eye(4))


@lru_cache(2)
def _of_segmentation(record: str) -> Areas:
    packed = json.loads(record)
    names, volume = _joined(unpack(packed), grey_structures(packed))
    to_voxels = np.array(packed["mri_to_voxel"]) @ np.diag([1e3, 1e3, 1e3, 1])
    return Areas(f"FreeSurfer's {packed['file']}", names, volume, (volume > 0).astype("f4"), to_voxels)


def segmented(anatomy: Anatomy) -> Areas:
    """The grey structures of the subject's MRI."""
    areas = _of_segmentation(json.dumps(anatomy["segmentation"]))
    error = error_of(anatomy) if anatomy["approximate"] else ERROR_IN_MRI
    return replace(areas, to_voxels=areas.to_voxels @ anatomy["head_to_mri"], error=error)


def areas_of(anatomy: Anatomy) -> Areas:
    """A result from before atlases keeps the names of its segmentation, if it has one."""
    if "head_to_mni" not in anatomy:
        raise InputError(
            f"No area has a name in this head: {anatomy.get('absent', 'the result holds no anatomy')}. Give "
            "the head's digitisation, or trans and subject. Or give the place by its center."
        )
    given = anatomy.get("atlas", atlas.OWN if "segmentation" in anatomy else atlas.DEFAULT)
    if given == atlas.OWN:
        return segmented(anatomy)
    to_voxels = standard_brain.TO_VOXELS @ anatomy["head_to_mni"]
    return replace(_of_atlas(json.dumps(given)), to_voxels=to_voxels, error=error_of(anatomy))
