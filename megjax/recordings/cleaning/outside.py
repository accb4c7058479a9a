"""The patterns that the eyes and the heart leave at the sensors.

Nobody knows just where these sources are or how their currents return, so each is a family of patterns: those
of several kinds of source at several places, of which the leading few span nearly all.
"""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF

from megjax.feedback.steps import Step
from megjax.recordings.head.lead_field import coils_of
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import electrode_positions
from megjax.runtime import cache

NASION = 0.1  # m in front of the ears, in an adult
EYES = np.array([[-0.32, 0.8, -0.1], [0.32, 0.8, -0.1]])  # in units of that distance
EYE_DOUBT = 0.012  # m
# In m from the origin.
CHEST = np.array(list(product((-0.07, 0.0, 0.07), (-0.05, 0.05, 0.15), (-0.2, -0.3, -0.6))))
STEP = 1e-4  # m, over which a potential's slope is taken
KEPT_HEADS = 8

Patterns = Float[np.ndarray, "patterns channels"]
Points = Float[np.ndarray, "points 3"]


class Family(NamedTuple):
    name: str
    """As a note calls it."""
    patterns: Patterns
    """Of no particular size. Each is zero on the coils or on the electrodes."""
    places: Points
    step: Step
    """That removes it."""


_families: dict[str, list[Family]] = {}


def outside_families(info: mne.Info, origin: Float[np.ndarray, " 3"]) -> list[Family]:
    """The eyes and the heart, as the coils and then the electrodes of `info` see them."""
    nasion = NASION
    for point in info["dig"] or ():
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL and point["ident"] == FIFF.FIFFV_POINT_NASION:
            nasion = float(np.clip(point["r"][1], 0.6 * NASION, 1.3 * NASION))
    sensors = [(*ch["loc"], ch["coil_type"]) for ch in info["chs"]]
    parts = [origin, nasion, info.compensation_grade or 0, sensors]
    parts += [info["dev_head_t"]["trans"]] if len(channels.coils(info)) else []
    key = cache.fingerprint(map(np.asarray, parts))
    with suppress(KeyError):
        return _families[key]
    if len(_families) >= KEPT_HEADS:
        _families.clear()
    _families[key] = found = _model(info, origin, nasion * EYES)
    return found


def _model(info: mne.Info, origin: Float[np.ndarray, " 3"], eyes: Points) -> list[Family]:
    around = (eyes[:, None] + EYE_DOUBT * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]).reshape(-1, 3)
    n_coils, n_electrodes = len(channels.coils(info)), len(channels.electrodes(info))
    of_eyes, families = [], []
    if n_coils:
        coils = coils_of(info)
        points, normals = np.transpose(coils.points) - origin, np.transpose(coils.normals)
        near, far = (
            np.pad(_fields(places, points, normals).sum(axis=-1) @ coils.mixing, ((0, 0), (0, n_electrodes)))
            for places in (around - origin, CHEST)
        )
        of_eyes.append(near)
        # At the electrodes the heart looks just like a source deep in the brain, so it has no family there.
        families.append(Family("the heart or another distant source", far, CHEST + origin, "heartbeats"))
    if n_electrodes:
        offsets = electrode_positions(info) - around[:, None]
        potentials = offsets / np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), EYE_DOUBT) ** 3
        of_eyes.append(np.pad(potentials.mT.reshape(-1, n_electrodes), ((0, 0), (n_coils, 0))))
    return [Family("the eyes", np.vstack(of_eyes), eyes, "blinks"), *families]


def _fields(
    places: Points, points: Float[np.ndarray, "groups size 3"], normals: Float[np.ndarray, "groups size 3"]
) -> Float[np.ndarray, "patterns groups size"]:
    """Of current dipoles in a sphere about zero and in free space, and of magnetic dipoles, unscaled."""
    sources = places[:, None, None]
    step = STEP * normals / np.abs(normals).max()

    def potentials(at: np.ndarray) -> np.ndarray:
        offsets = at - sources
        distances = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), EYE_DOUBT)
        radii = np.linalg.norm(at, axis=-1, keepdims=True)
        sarvas = distances * (radii * distances + np.sum(at * offsets, axis=-1, keepdims=True))
        return np.stack([np.cross(sources, at) / np.maximum(sarvas, EYE_DOUBT**3), offsets / distances**3])

    offsets = points - sources
    free = (
        np.cross(offsets, normals) / np.maximum(np.linalg.norm(offsets, axis=-1), EYE_DOUBT)[..., None] ** 3
    )
    fields = np.concatenate([potentials(points + step) - potentials(points - step), free[None]])
    return np.moveaxis(fields, -1, 2).reshape(-1, *points.shape[:2])


def leading(patterns: Patterns, count: int) -> Patterns:
    """Orthonormal rows that span most of these patterns, with each counted alike."""
    sizes = np.linalg.norm(patterns, axis=1, keepdims=True)
    unit = np.divide(patterns, sizes, out=np.zeros_like(patterns), where=sizes > 0)
    _, singular, rows = np.linalg.svd(unit, full_matrices=False)
    return rows[:count][singular[:count] > 1e-6]
