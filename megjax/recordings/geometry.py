"""Where the sensors are, and the head that dipoles stay inside. All in m and the head frame."""

from dataclasses import dataclass

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from megjax import files
from megjax.problems import InputError, Remarks
from megjax.recordings import channels

LARGEST_RADIUS = 0.095  # of a sphere that is given no radius: it holds any adult's brain
SCALP_THICKNESS = 0.005  # at least this lies between a digitised head shape and the brain
SENSOR_CLEARANCE = 0.010  # no source is nearer to a sensor, even to one on the scalp
SKULL_CLEARANCE = 0.004  # a BEM's field is unreliable nearer to its surface
NEAREST_SENSOR = 0.045  # from the head's centre: a newborn's head is larger
FARTHEST_SENSORS = 0.16  # median from the head's centre: any helmet is smaller
HEAD_RADII = (0.045, 0.115)
ASK_FOR_ORIGIN = (
    "Give the sphere's origin (--origin-mm 0 0 40 suits most adults; in Python, "
    "bem=mne.make_sphere_model((0, 0, 0.04), None)), or a BEM with its transform."
)


@dataclass(frozen=True)
class HeadModel:
    """A sphere, or a BEM with its transform."""

    origin: Float[np.ndarray, " 3"]
    surface: Float[np.ndarray, "points 3"]
    normals: Float[np.ndarray, "points 3"]
    sensors: Float[np.ndarray, "sensors 3"]
    bem: ConductorModel | None = None
    mri_to_head: mne.Transform | None = None

    def surface_depth(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """How far each point is inside the surface; negative outside."""
        if self.bem is None:
            return np.linalg.norm(self.surface[0] - self.origin) - np.linalg.norm(
                points - self.origin, axis=1
            )
        distances, nearest = KDTree(self.surface).query(points, k=3)
        heights = np.sum((self.surface[nearest] - points[:, None]) * self.normals[nearest], axis=-1).mean(
            axis=1
        )
        mesh_size = 0.01
        return np.where(distances[:, 0] < mesh_size, heights, np.sign(heights) * distances[:, 0])

    def depth(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """How far each point is inside the region where dipoles can be."""
        inside = self.surface_depth(points) - (0 if self.bem is None else SKULL_CLEARANCE)
        to_sensors = KDTree(self.sensors).query(points, distance_upper_bound=3 * SENSOR_CLEARANCE)[0]
        return np.minimum(inside, to_sensors - SENSOR_CLEARANCE)


def sensor_info(info: mne.Info, device_frame: bool, label: str, remarks: Remarks) -> mne.Info:
    """A copy of `info` with just what the forward model needs: every placed MEG channel, good or bad."""
    grade = info.compensation_grade
    if grade:
        needed = {name for comp in info["comps"] for name in comp["data"]["col_names"]}
        if not needed or not needed <= set(info.ch_names):
            raise InputError(
                f"{label} has compensation grade {grade}, but its reference channels were dropped, so its "
                "lead field is unknown. Keep them when picking, as in inst.pick(['meg', 'ref_meg']), or call "
                "apply_gradient_compensation(0) before you drop them."
            )
    picks = mne.pick_types(info, meg=True, ref_meg=bool(grade), exclude=())
    info = mne.pick_info(
        info, [pick for pick in picks if channels.is_placed(info["chs"][pick])], verbose="error"
    )
    if device_frame:
        info["dev_head_t"] = mne.Transform("meg", "head")
        remarks.note("Positions are in the device's frame, as asked, not the head's.")
    elif info["dev_head_t"] is None:
        raise InputError(
            f"{label} has no head position (dev_head_t). Copy it from a recording of the same sitting, or "
            "ask for positions in the device's frame (--device-frame; in Python, device_frame=True)."
        )
    elif np.array_equal(info["dev_head_t"]["trans"], np.eye(4)):
        remarks.warn(
            "The head position (dev_head_t) is exactly the identity, which often means that none was "
            "measured. If so, positions are in the device's frame, not the head's."
        )
    return info


def sphere_at(origin_mm: tuple[float, float, float]) -> ConductorModel:
    """The head model that --origin-mm asks for."""
    if 0 < np.abs(origin_mm).max() < 0.5:
        raise InputError(f"--origin-mm {origin_mm} looks like metres. Give it in mm, such as 0 0 40.")
    return mne.make_sphere_model(1e-3 * np.array(origin_mm), None, verbose="error")


def head_model(
    info: mne.Info,
    bem: ConductorModel | files.PathLike | None,
    trans: mne.Transform | files.PathLike | None,
    device_frame: bool,
    remarks: Remarks,
) -> HeadModel:
    """Check the head model against the sensors. Without one, fit a sphere to the head shape."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    sensors = mne.transforms.apply_trans(info["dev_head_t"], [info["chs"][pick]["loc"][:3] for pick in picks])
    conductor = files.as_conductor(bem)
    if device_frame and (conductor is None or not conductor["is_sphere"]):
        raise InputError(
            "In the device's frame the head's place is unknown. Give a sphere's origin in that frame."
        )
    if trans is not None and (conductor is None or conductor["is_sphere"]):
        files.as_mri_to_head(trans)
    if conductor is None:
        origin, radius = _fitted_sphere(info)
        remarks.note(
            f"Fitted a sphere to the head shape: origin {_mm(origin)}, radius {radius * 1e3:.0f} mm."
        )
        return _sphere(origin, radius - SCALP_THICKNESS, sensors)
    if conductor["is_sphere"]:
        origin = np.array(conductor["r0"], float)
        if not conductor.get("layers"):
            return _sphere(origin, LARGEST_RADIUS, sensors)
        radius = conductor["layers"][0]["rad"]
        head = _sphere(origin, radius, sensors)
        if not 0.02 < radius < 0.2:
            raise InputError(f"The sphere's radius is {radius:g} m, which is no head's. Give it in m.")
        n_inside = np.sum(np.linalg.norm(sensors - origin, axis=1) < radius)
    else:
        if trans is None:
            raise InputError(
                "A BEM is in the MRI's frame. Give its head-to-MRI transform too (trans, --trans)."
            )
        head = _inner_skull(conductor, files.as_mri_to_head(trans), sensors)
        n_inside = np.sum(head.surface_depth(sensors) > 0)
    if n_inside:
        raise InputError(
            f"The head does not fit inside the helmet: {n_inside} sensors are inside its skull. "
            "Check the head model, its transform and the head position."
        )
    return head


def _mm(point: Float[np.ndarray, " 3"]) -> str:
    return "(" + ", ".join(f"{value * 1e3:.0f}" for value in point) + ") mm"


def _fitted_sphere(info: mne.Info) -> tuple[Float[np.ndarray, " 3"], float]:
    for kinds in ("extra", ("extra", "eeg")):
        try:
            points = mne.bem.get_fitting_dig(info, kinds, verbose="error")
            radius, origin, _ = mne.bem.fit_sphere_to_headshape(info, kinds, units="m", verbose="error")
        except (ValueError, RuntimeError):
            continue
        # Points on one side alone, such as the face, fit a sphere of any size.
        directions = (points - origin) / np.linalg.norm(points - origin, axis=1, keepdims=True)
        surrounds = (directions[:, :2].min(axis=0) < -0.4).all() and (directions.max(axis=0) > 0.4).all()
        if surrounds and HEAD_RADII[0] < radius < HEAD_RADII[1]:
            return origin, float(radius)
    raise InputError(
        "There is no head model, and no head shape to fit a sphere to: the digitisation is absent, or covers "
        f"only the face or a few points. {ASK_FOR_ORIGIN}"
    )


def _check_placement(origin: Float[np.ndarray, " 3"], sensors: Float[np.ndarray, "sensors 3"]) -> float:
    """The distance to the nearest sensor."""
    if not np.abs(origin).max() < 0.5:
        raise InputError(
            f"The head's origin is at {_mm(origin)}, so its unit is wrong. "
            "MNE takes m, and --origin-mm takes mm."
        )
    distances = np.linalg.norm(sensors - origin, axis=1)
    if distances.min() < NEAREST_SENSOR or np.median(distances) > FARTHEST_SENSORS:
        raise InputError(
            f"The head is outside the helmet: from its origin at {_mm(origin)} the sensors are "
            f"{distances.min() * 1e3:.0f} to {distances.max() * 1e3:.0f} mm away, where about 100 to 140 is "
            "usual. Check the origin and its unit, the transform and the head position (dev_head_t)."
        )
    return float(distances.min())


def _sphere(origin: Float[np.ndarray, " 3"], radius: float, sensors: Float[np.ndarray, "n 3"]) -> HeadModel:
    radius = min(radius, _check_placement(origin, sensors) - SENSOR_CLEARANCE / 2)
    index = np.arange(600) + 0.5
    height, angle = 1 - 2 * index / len(index), np.pi * (1 + 5**0.5) * index
    ring = np.sqrt(1 - height**2)
    normals = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
    return HeadModel(origin, origin + radius * normals, normals, sensors)


def _inner_skull(bem: ConductorModel, trans: mne.Transform, sensors: Float[np.ndarray, "n 3"]) -> HeadModel:
    skull = next(surface for surface in bem["surfs"] if surface["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN)
    skull = mne.surface.complete_surface_info({key: skull[key] for key in ("rr", "tris")}, verbose="error")
    surface = mne.transforms.apply_trans(trans, skull["rr"])
    normals = mne.transforms.apply_trans(trans, skull["nn"], move=False)
    # |p|² = 2 p·origin + constant, for the sphere that fits best
    origin = np.linalg.lstsq(np.c_[2 * surface, np.ones(len(surface))], np.sum(surface**2, axis=1))[0][:3]
    _check_placement(origin, sensors)
    return HeadModel(
        origin, surface, normals / np.linalg.norm(normals, axis=1, keepdims=True), sensors, bem, trans
    )
