"""The head of the lifelike simulation: fsaverage under the sensors of audvis, with MNE's forward model.

The cortex comes with nilearn, and the skull and scalp with MNE. Positions are in the head frame, in m.
"""

import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.bem import ConductorModel
from mne.transforms import apply_trans, invert_transform
from scipy.sparse import csr_array

from experiments.benchmarks.scenarios import SFREQ, data_folder
from megjax.runtime import cache as disk

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
N_LEFT = 10242  # vertices in a hemisphere of fsaverage5; the left one comes first
N_MEG = 306
ABOVE_THE_FACE = 0.02  # m: the head shape is digitised above this z
BRAIN_CONDUCTIVITY, SKULL_CONDUCTIVITY = 0.3, 0.006  # S/m: MNE's defaults
THICKEST_SKULL = 0.007  # m
THICKEST_COVER = 0.03  # m of skull and scalp together: the face and the neck are cut off there

Points = Float[np.ndarray, "points 3"]


class Cortex(NamedTuple):
    """The white surface of both hemispheres."""

    positions: Points
    normals: Points
    areas: Float[np.ndarray, " points"]
    triangles: Int[np.ndarray, "triangles 3"]
    edges: csr_array
    """The length of each edge of the mesh."""


@cache
def head_to_mri() -> mne.Transform:
    return mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose="error")


def in_head(points: Points) -> Points:
    return apply_trans(invert_transform(head_to_mri()), points)


@cache
def cortex() -> Cortex:
    from nilearn.datasets import load_fsaverage

    left, right = (load_fsaverage("fsaverage5")["white_matter"].parts[side] for side in ("left", "right"))
    positions = in_head(np.concatenate([left.coordinates, right.coordinates]).astype(float) / 1e3)
    triangles = np.concatenate([left.faces, right.faces + N_LEFT])
    a, b, c = positions[triangles.T]
    faces, normals, areas = np.cross(b - a, c - a) / 2, np.zeros_like(positions), np.zeros(len(positions))
    np.add.at(normals, triangles, faces[:, None])
    np.add.at(areas, triangles, np.linalg.norm(faces, axis=1)[:, None] / 3)
    start, end = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    edges = csr_array((np.linalg.norm(positions[start] - positions[end], axis=1), (start, end)))
    return Cortex(
        positions, normals / np.linalg.norm(normals, axis=1, keepdims=True), areas, triangles, edges
    )


def _reach(surface: dict, origin: np.ndarray, directions: Points) -> Float[np.ndarray, " points"]:
    """How far each ray runs before it meets the surface."""
    # In the basis of a triangle's corners, a ray that meets it has three positive coordinates.
    weights = np.linalg.inv((surface["rr"][surface["tris"]] - origin).swapaxes(1, 2)) @ directions.T
    return 1 / np.where((weights >= 0).all(axis=1), weights.sum(axis=1), 1e-9).max(axis=0)


@cache
def _surfaces() -> list[dict]:
    """Scalp, outer skull and inner skull, of 1,280 triangles each. fsaverage comes with no outer skull."""
    inner = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif", verbose="error")[0]
    scalp = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif", verbose="error")[0]
    with tempfile.TemporaryDirectory() as subjects_dir:
        folder = Path(subjects_dir, "fsaverage", "bem")
        folder.mkdir(parents=True)
        mne.write_surface(folder / "inner_skull.surf", 1e3 * inner["rr"], inner["tris"], verbose="error")
        (inner,) = mne.make_bem_model("fsaverage", 3, [BRAIN_CONDUCTIVITY], subjects_dir, verbose="error")
        origin = inner["rr"].mean(axis=0)
        radii = np.linalg.norm(inner["rr"] - origin, axis=1)
        directions = (inner["rr"] - origin) / radii[:, None]
        cover = np.minimum(_reach(scalp, origin, directions) - radii, THICKEST_COVER)
        layers = {
            "inner_skull": radii,
            "outer_skull": radii + np.minimum(cover / 2, THICKEST_SKULL),
            "outer_skin": radii + cover,
        }
        for name, distances in layers.items():
            points = 1e3 * (origin + distances[:, None] * directions)
            mne.write_surface(folder / f"{name}.surf", points, inner["tris"], overwrite=True, verbose="error")
        return mne.make_bem_model("fsaverage", None, subjects_dir=subjects_dir, verbose="error")


@cache
def bem(eeg: bool = False, skull: float = 1.0) -> ConductorModel:
    """The inner skull, or for EEG three layers whose skull conducts `skull` times as well as is usual."""
    scalp, outer, inner = _surfaces()
    layers = [scalp, outer | {"sigma": skull * SKULL_CONDUCTIVITY}, inner] if eeg else [inner]
    return mne.make_bem_solution(layers, verbose="error")


def _fit_sphere(points: Points) -> tuple[Float[np.ndarray, "3"], float]:
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.sum(points**2, axis=1))[0]
    return solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))


@cache
def sphere(eeg: bool = False) -> ConductorModel:
    """The sphere that best fits the inner skull, or for EEG the layered one that best fits the electrodes."""
    if not eeg:
        return mne.make_sphere_model(_fit_sphere(in_head(_surfaces()[2]["rr"]))[0], None, verbose="error")
    electrodes = np.array([channel["loc"][:3] for channel in sensors(True)["chs"][N_MEG:]])
    return mne.make_sphere_model(*_fit_sphere(electrodes), verbose="error")


@cache
def sensors(eeg: bool = False) -> mne.Info:
    """306 MEG channels at 1 kHz, then 60 electrodes on fsaverage's scalp. None is bad, nothing projected."""
    path = data_folder() / "neuromag" / "left_auditory-ave.fif"
    with mne.use_log_level("error"):
        recorded = mne.read_evokeds(path)[0].pick(["meg", "eeg"] if eeg else "meg").resample(SFREQ).info
        info = mne.create_info(recorded.ch_names, SFREQ, recorded.get_channel_types())
        for channel, original in zip(info["chs"][:N_MEG], recorded["chs"], strict=False):
            channel.update(loc=original["loc"].copy(), coil_type=original["coil_type"])
        info["dev_head_t"] = recorded["dev_head_t"]
        scalp, origin = _surfaces()[0] | {"rr": in_head(_surfaces()[0]["rr"])}, sphere()["r0"]
        rays = np.reshape([channel["loc"][:3] for channel in recorded["chs"][N_MEG:]], (-1, 3)) - origin
        electrodes = origin + _reach(scalp, origin, rays)[:, None] * rays
        fiducials = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")[0]
        lpa, nasion, rpa = in_head(np.array([point["r"] for point in fiducials]))
        montage = mne.channels.make_dig_montage(
            ch_pos=dict(zip(info.ch_names[N_MEG:], electrodes, strict=True)),
            nasion=nasion,
            lpa=lpa,
            rpa=rpa,
            hsp=scalp["rr"][scalp["rr"][:, 2] > ABOVE_THE_FACE][::3],
            coord_frame="head",
        )
        info.set_montage(montage)
        # Filtering is the public way to make a header say that its data are low-passed.
        return mne.EvokedArray(np.zeros((info["nchan"], 1000)), info).filter(None, 40).info


def _forward(info: mne.Info, conductor: ConductorModel, eeg: bool) -> Float[np.ndarray, "points channels"]:
    surface, fields = cortex(), []
    for part in np.array_split(np.arange(len(surface.positions)), 2):
        place = {"rr": apply_trans(head_to_mri(), surface.positions[part]), "nn": surface.normals[part]}
        src = mne.setup_volume_source_space(pos=place, verbose="error")
        forward = mne.make_forward_solution(
            info, head_to_mri(), src, conductor, meg=not eeg, eeg=eeg, verbose="error"
        )
        # A vertex outside the coarse inner skull is left out by MNE, and stays silent.
        inside = forward["src"][0]["vertno"]
        free = forward["sol"]["data"].reshape(-1, len(inside), 3)
        fields.append(np.zeros((len(part), len(free)), np.float32))
        fields[-1][inside] = np.einsum("cpk,pk->pc", free, surface.normals[part][inside])
    return np.concatenate(fields)


def _kept_forward(info: mne.Info, eeg: bool, skull: float) -> Float[np.ndarray, "points channels"]:
    """`_forward`, kept in megjax's cache."""
    inputs = [np.array([eeg, skull]), info["dev_head_t"]["trans"], cortex().positions]
    inputs += [channel["loc"] for channel in info["chs"]] + [surface["rr"] for surface in _surfaces()]
    if (found := disk.load("tables", name := disk.fingerprint(inputs))) is None:
        disk.store("tables", name, found := _forward(info, bem(eeg, skull), eeg))
    return found


@cache
def gain(eeg: bool = False, skull: float = 1.0) -> Float[np.ndarray, "points channels"]:
    """The field of 1 A·m along each vertex's normal, at `sensors(eeg)`. Potentials have no reference."""
    if eeg:
        return np.concatenate([gain(), _kept_forward(sensors(True), True, skull)], axis=1)
    return _kept_forward(sensors(), False, 1.0)


def source_space(error: float = 0.0, seed: int = 0) -> tuple[mne.SourceSpaces, mne.Transform]:
    """The cortex for `src=`, and a coregistration that is `error` m off in a random direction."""
    shift = np.random.default_rng(seed).standard_normal(3)
    matrix = head_to_mri()["trans"].copy()
    matrix[:3, 3] += error * shift / np.linalg.norm(shift)
    return _source_space(), mne.Transform("head", "mri", matrix)


@cache
def _source_space() -> mne.SourceSpaces:
    points, triangles = 1e3 * apply_trans(head_to_mri(), cortex().positions), cortex().triangles
    with tempfile.TemporaryDirectory() as subjects_dir, mne.use_log_level("error"):
        folder = Path(subjects_dir, "fsaverage", "surf")
        folder.mkdir(parents=True)
        half = len(triangles) // 2
        mne.write_surface(folder / "lh.white", points[:N_LEFT], triangles[:half])
        mne.write_surface(folder / "rh.white", points[N_LEFT:], triangles[half:] - N_LEFT)
        return mne.setup_source_space("fsaverage", "all", subjects_dir=subjects_dir, add_dist=False)
