"""The head model, checked against the sensors. All in m and the head frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from megjax import files
from megjax.anatomy import frames
from megjax.anatomy.layouts import match_layout
from megjax.anatomy.template import NoFit, Placement, fit_template
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.forward.ball import HEAD_RADII, STRAY, Ball, fit_ball, head_ball
from megjax.recordings.head.cloud import Cloud, cloud_about
from megjax.recordings.head.forward_solution import Solution, solution_for
from megjax.recordings.head.mesh import Mesh, bem_mesh
from megjax.recordings.head.region import UNSEEN_REACH, Reach, Region, above_neck, envelope, under_scalp
from megjax.recordings.head.template_head import template_bem
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import coil_positions, electrode_positions, in_dewar, positions

SENSOR_CLEARANCE = 0.010  # no source is nearer to a coil, even to one on the scalp
DEWAR_CLEARANCE = 0.020  # nor to one in a cryogenic helmet, whose wall is about this thick
LARGEST_BRAIN = 0.095  # from the origin, in a helmet that says little of the head's size: any adult's fits
LARGEST_REACH = 0.110  # from the origin, under sensors that follow the scalp
SKULL_CLEARANCE = 0.004  # a BEM's field is unreliable nearer to its surface
NEAREST_SENSOR = 0.045  # from the head's centre: a newborn's head is larger
FARTHEST_SENSORS = 0.16  # median from the head's centre: any helmet is smaller
ELECTRODES_OFF_SCALP = 0.015  # median: a template cap on a person's scalp is nearer than this
TEMPLATE, SPHERE = "fsaverage", "sphere"  # as `bem` names them
USUAL_ORIGIN = (0.0, 0.0, 0.04)
OFF_CENTRE = 0.025  # from the electrodes' centre: a sphere's origin further off is in another frame
ASK_FOR_ORIGIN = (
    "Give the sphere's origin (--origin-mm 0 0 40 suits most adults; in Python, "
    "bem=mne.make_sphere_model((0, 0, 0.04), None)), or a BEM with its transform."
)

Points = Float[np.ndarray, "points 3"]


@dataclass(frozen=True)
class HeadModel:
    """A sphere, the fitted template, a BEM with its transform, or the user's forward solution."""

    origin: Float[np.ndarray, " 3"]
    boundary: Region | Mesh | Cloud
    """What dipoles stay inside: a region about the origin, the inner skull, or a solution's points."""
    sensors: Points
    """The MEG coils."""
    shells: ConductorModel | None = None
    """The layered sphere, where there are electrodes and no BEM."""
    bem: ConductorModel | None = None
    mri_to_head: mne.Transform | None = None
    solution: Solution | None = None
    spacing_error: float = 0.0
    """The standard deviation along each axis that the spacing of a solution's points adds to a position."""
    placement: Placement | None = None
    """Where `bem` is the template. With electrodes it serves only those, and any coils have the sphere."""

    @property
    def is_sphere(self) -> bool:
        return self.bem is None and self.solution is None

    @property
    def coils_have_bem(self) -> bool:
        return self.bem is not None and (self.placement is None or len(self.bem["surfs"]) == 1)

    @property
    def description(self) -> dict[str, Any]:
        """What a methods section needs, in plain numbers and text.

        Radii, in m, and conductivities, in S/m, run from the inside out. A BEM's radii are those of spheres
        fitted to its surfaces. Both are empty for MEG in a sphere, and for a forward solution.
        """
        kind, layers, more = "sphere", [], {}
        if self.solution is not None:
            kind = "forward solution"
            more = {
                "n_points": len(self.solution.points),
                "spacing": self.solution.spacing,
                "orientations": "free" if self.solution.normals is None else "fixed",
            }
        elif self.bem is not None:
            kind = "BEM" if self.placement is None else "template"
            more = {"fitted_to": self.placement.fitted_to} if self.placement else {}
            layers = [(fit_ball(layer["rr"]).radius, layer["sigma"]) for layer in self.bem["surfs"][::-1]]
        elif self.shells is not None:
            layers = [(layer["rad"], layer["sigma"]) for layer in self.shells["layers"]]
        return {
            "kind": kind,
            "origin": self.origin.tolist(),
            "radii": [float(radius) for radius, _ in layers],
            "conductivities": [float(conductivity) for _, conductivity in layers],
            **more,
        }

    @property
    def surface(self) -> Points:
        return self.boundary.surface

    @cached_property
    def _sensor_tree(self) -> KDTree:
        return KDTree(self.sensors)

    def surface_depth(self, points: Points) -> Float[np.ndarray, " points"]:
        """How far each point is inside the surface; negative outside."""
        return self.boundary.depth(points)

    def depth(self, points: Points) -> Float[np.ndarray, " points"]:
        """How far each point is inside the region where dipoles can be."""
        is_in_bem = self.coils_have_bem if len(self.sensors) else self.bem is not None
        inside = self.surface_depth(points) - SKULL_CLEARANCE * is_in_bem
        if not len(self.sensors):
            return inside
        to_sensors = self._sensor_tree.query(points, distance_upper_bound=3 * SENSOR_CLEARANCE)[0]
        return np.minimum(inside, to_sensors - SENSOR_CLEARANCE)


def sphere_at(origin_mm: tuple[float, float, float]) -> ConductorModel:
    """The head model that --origin-mm asks for."""
    if 0 < np.abs(origin_mm).max() < 0.5:
        raise InputError(f"--origin-mm {origin_mm} looks like metres. Give it in mm, such as 0 0 40.")
    return mne.make_sphere_model(1e-3 * np.array(origin_mm), None, verbose="error")


def head_model(
    info: mne.Info,
    bem: files.Conductor | None,
    trans: files.Trans | None,
    device_frame: bool,
    remarks: Remarks,
    forward: mne.Forward | None = None,
) -> HeadModel:
    """Check the head model against the sensors of `info`. Without one, fit the template or a sphere."""
    named = str(bem).lower() if isinstance(bem, files.PathLike) else None
    conductor = None if named in (TEMPLATE, SPHERE) else files.as_conductor(bem)
    mri_to_head = None if trans is None else files.as_mri_to_head(trans)
    if device_frame and (conductor is None or not conductor["is_sphere"]):
        raise InputError(
            "In the device's frame the head's place is unknown. Give a sphere's origin in that frame."
        )
    _check_electrodes(electrode_positions(info))
    if forward is not None:
        return _given(info, solution_for(info, forward, remarks), remarks)
    if named == TEMPLATE or (bem is None and len(channels.electrodes(info))):
        try:
            return _template(info, remarks)
        except NoFit as reason:
            remarks.warn(f"The head model is a sphere, since the template head cannot be placed: {reason}.")
    if conductor is None or conductor["is_sphere"]:
        return _sphere(info, conductor, None if device_frame else head_shape(info), remarks)
    if mri_to_head is None:
        raise InputError("A BEM is in the MRI's frame. Give its head-to-MRI transform too (trans, --trans).")
    return _bem(info, conductor, mri_to_head, remarks)


def _mm(point: Float[np.ndarray, " 3"]) -> str:
    return "(" + ", ".join(f"{value * 1e3:.0f}" for value in point) + ") mm"


def head_shape(info: mne.Info) -> Ball | None:
    """The digitised scalp: its own points if they suffice, or else with the electrodes'."""
    for kinds in ((FIFF.FIFFV_POINT_EXTRA,), (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)):
        points = [
            point["r"]
            for point in info["dig"] or ()
            if point["kind"] in kinds and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]
        places = np.array(points, float).reshape(-1, 3)
        if ball := head_ball(places[np.isfinite(places).all(axis=1)]):
            return ball
    return None


def _check_electrodes(electrodes: Points) -> None:
    if not len(electrodes):
        return
    spread = np.median(np.linalg.norm(electrodes - np.median(electrodes, axis=0), axis=1))
    if not 0.01 < spread < 1.5 * HEAD_RADII[1]:
        raise InputError(
            f"The electrodes lie about {spread:.3g} m from their middle, which fits no head, so their unit "
            f"is wrong. Give their positions in m. {channels.ASK_FOR_MONTAGE}"
        )


def _check_placement(origin: Float[np.ndarray, " 3"], coils: Points) -> None:
    if not np.abs(origin).max() < 0.5:
        raise InputError(
            f"The head's origin is at {_mm(origin)}, so its unit is wrong. "
            "MNE takes m, and --origin-mm takes mm."
        )
    distances = np.linalg.norm(coils - origin, axis=1)
    if len(coils) and (distances.min() < NEAREST_SENSOR or np.median(distances) > FARTHEST_SENSORS):
        raise InputError(
            f"The head is outside the helmet: from its origin at {_mm(origin)} the sensors are "
            f"{distances.min() * 1e3:.0f} to {distances.max() * 1e3:.0f} mm away, where about 100 to 140 is "
            "usual. Check the origin and its unit, the transform and the head position (dev_head_t)."
        )


def _check_outside_skull(depths: Float[np.ndarray, " coils"]) -> None:
    if n_inside := np.sum(depths > 0):
        raise InputError(
            f"The head does not fit inside the helmet: {n_inside} sensors are inside its skull. "
            "Check the head model, its transform and the head position."
        )


def _check_on_scalp(info: mne.Info, heights: Float[np.ndarray, " electrodes"], remarks: Remarks) -> None:
    """`heights` are the electrodes' above the head model's scalp."""
    if (typical := np.median(np.abs(heights))) > ELECTRODES_OFF_SCALP:
        raise InputError(
            f"The electrodes are not on the head model's scalp: half are {typical * 1e3:.0f} mm or more from "
            "it. Check the montage, and the sphere's origin and radius or the BEM's transform. With no head "
            "model, one is fitted to them."
        )
    names = [info.ch_names[pick] for pick in channels.electrodes(info)[np.abs(heights) > STRAY]]
    if stray := [name for name in names if name not in info["bads"]]:
        remarks.warn(
            f"The electrodes {listed(stray)} are over {STRAY * 1e3:.0f} mm from the head model's scalp, so "
            "their potentials are modelled badly. Check their positions, or mark them bad."
        )


def _fitted_origin(
    electrodes: Points, has_coils: bool, shape: Ball | None, remarks: Remarks
) -> Float[np.ndarray, " 3"]:
    """With MEG the head shape comes first, so that adding EEG leaves the MEG's model as it was."""
    fits = [("the head shape", shape), ("the electrodes", head_ball(electrodes))]
    for what, ball in fits if has_coils else reversed(fits):
        if ball is not None:
            remarks.note(
                f"Fitted a sphere to {what}: origin {_mm(ball.origin)}, radius {ball.radius * 1e3:.0f} mm."
            )
            return ball.origin
    raise InputError(
        "There is no head model, and no head shape to fit a sphere to: the digitisation is absent, or covers "
        f"only the face, one side or a few points. {ASK_FOR_ORIGIN}"
    )


def _sphere(info: mne.Info, given: ConductorModel | None, shape: Ball | None, remarks: Remarks) -> HeadModel:
    coils, electrodes = np.unique(coil_positions(info), axis=0), electrode_positions(info)
    origin = (
        _fitted_origin(electrodes, len(coils) > 0, shape, remarks)
        if given is None
        else np.array(given["r0"], float)
    )
    _check_placement(origin, coils)
    shells = given if given is not None and given.get("layers") else None
    limits: list[Reach | float] = [LARGEST_REACH, above_neck(np.vstack([coils, electrodes]) - origin)]
    brain: Reach | float | None = None
    if shells is not None:
        brain = shells["layers"][0]["rad"]
        if not 0.02 < brain < 0.2:
            raise InputError(f"The sphere's radius is {brain:g} m, which is no head's. Give it in m.")
        _check_outside_skull(brain - np.linalg.norm(coils - origin, axis=1))
        if not len(electrodes):  # which tell the head's shape better, and are heeded below
            limits.append(brain)
    elif shape is not None and len(coils):
        limits.append(brain := under_scalp(origin, shape))

    if len(coils):
        clearance = DEWAR_CLEARANCE if in_dewar(info) else SENSOR_CLEARANCE
        reaches = np.linalg.norm(coils - origin, axis=1) - clearance
        limits.append(envelope(coils - origin, reaches, UNSEEN_REACH if brain is None else brain))
        if brain is None and in_dewar(info):
            limits.append(LARGEST_BRAIN)
    if len(electrodes):
        distances = np.linalg.norm(electrodes - origin, axis=1)
        if shells is None:
            shells = mne.make_sphere_model(origin, float(np.median(distances)), verbose="error")
            remarks.note(
                "For the electrodes the sphere has MNE's four layers, in a scalp of radius "
                f"{shells.radius * 1e3:.0f} mm."
            )
        _check_on_scalp(info, distances - shells.radius, remarks)
        if (cap := head_ball(electrodes)) and np.linalg.norm(cap.origin - origin) > OFF_CENTRE:
            remarks.warn(
                f"The sphere's origin, {_mm(origin)}, is far from the electrodes' centre, "
                f"{_mm(cap.origin)}, so positions from EEG may be wrong. Check the origin and the montage, "
                "or give no head model."
            )
        # The potential's formula puts each electrode on a scalp of its own radius, with the layers to scale.
        share, near = shells["layers"][0]["rel_rad"], np.abs(distances - shells.radius) < STRAY
        limits.append(envelope(electrodes[near] - origin, share * distances[near], share * shells.radius))
    region = Region(origin, np.min(np.broadcast_arrays(*limits), axis=0))
    return HeadModel(origin, region, coils, shells=shells if len(electrodes) else None)


def _template(info: mne.Info, remarks: Remarks) -> HeadModel:
    coils, placement = np.unique(coil_positions(info), axis=0), fit_template(info)
    electrodes, same = placement.electrodes, mne.Transform("mri", "head")
    bem = template_bem(placement, 3 if len(electrodes) else 1)
    skull = bem_mesh(bem, FIFF.FIFFV_BEM_SURF_ID_BRAIN, same)
    if np.any(skull.depth(coils) > 0):
        raise NoFit("its skull would reach past the MEG sensors")
    origin = fit_ball(skull.surface).origin
    if len(electrodes):
        heights = -bem_mesh(bem, FIFF.FIFFV_BEM_SURF_ID_HEAD, same).depth(electrodes)
        if np.median(np.abs(heights)) > ELECTRODES_OFF_SCALP:
            raise NoFit("the electrodes do not lie on its scalp")
        _check_on_scalp(info, heights, remarks)
        if len(coils):
            origin = _fitted_origin(electrode_positions(info), True, head_shape(info), remarks)
    _check_placement(origin, coils)
    remarks.note(f"Fitted the template head, fsaverage, to {placement.fitted_to}.")
    return HeadModel(origin, skull, coils, bem=bem, mri_to_head=same, placement=placement)


def _bem(info: mne.Info, bem: ConductorModel, mri_to_head: mne.Transform, remarks: Remarks) -> HeadModel:
    coils, electrodes = np.unique(coil_positions(info), axis=0), electrode_positions(info)
    if bem["surfs"][0]["coord_frame"] != FIFF.FIFFV_COORD_MRI:
        raise InputError(
            "The BEM was moved out of the MRI's frame. Give it as it was made, with its transform."
        )
    if len(electrodes) and len(bem["surfs"]) < 3:
        raise InputError(
            "The BEM has one layer, which serves MEG only: potentials depend on the skull and the scalp. "
            "Make one of three layers, with mne.make_bem_model(subject, conductivity=(0.3, 0.006, 0.3)), "
            "or leave the BEM out to use a layered sphere."
        )
    skull = bem_mesh(bem, FIFF.FIFFV_BEM_SURF_ID_BRAIN, mri_to_head)
    origin = fit_ball(skull.surface).origin
    _check_placement(origin, coils)
    _check_outside_skull(skull.depth(coils))
    if len(bem["surfs"]) == 3:
        scalp = bem_mesh(bem, FIFF.FIFFV_BEM_SURF_ID_HEAD, mri_to_head)
        if n_inside := np.sum(scalp.encloses(coils)):
            raise InputError(
                f"The BEM's scalp reaches past {n_inside} of the MEG sensors, and their field is undefined "
                "inside it. Check the transform and the head position (mne.viz.plot_alignment shows them). "
                "If they are right, use a BEM of one layer or a sphere, which serve MEG as well."
            )
        if len(electrodes):
            _check_on_scalp(info, -scalp.depth(electrodes), remarks)
    outer, layer = (scalp, frames.SCALP) if len(bem["surfs"]) == 3 else (skull, frames.INNER_SKULL)
    to_mri = np.linalg.inv(mri_to_head["trans"])
    if misfit := frames.against_surface(
        info, to_mri, origin, lambda at: -outer.depth(at), layer, "the BEM's"
    ):
        remarks.warn(f"{misfit} Positions may be off by as much. {frames.LOOK}")
    return HeadModel(origin, skull, coils, bem=bem, mri_to_head=mri_to_head)


def cap_fits(info: mne.Info, bem: files.Conductor | None, trans: files.Trans | None) -> bool:
    """Whether the electrodes lie on this BEM's scalp, and face its way, whatever frame they are in."""
    conductor = None if trans is None or str(bem).lower() in (TEMPLATE, SPHERE) else files.as_conductor(bem)
    if trans is None or conductor is None or conductor["is_sphere"] or len(conductor["surfs"]) < 3:
        return False
    picks = [pick for pick in channels.electrodes(info) if channels.is_placed(info["chs"][pick])]
    places, to_mri = positions(info, picks), frames.head_to_mri(trans)
    match = match_layout([info.ch_names[pick] for pick in picks], mne.transforms.apply_trans(to_mri, places))
    # An MRI's axes differ from the head frame's by a nod, which leaves x as it is.
    if (
        match is None
        or np.linalg.det(match.turn) < 0
        or np.diag(match.turn).min() < 0.5
        or match.turn[0, 0] < 0.9
    ):
        return False
    scalp = bem_mesh(conductor, FIFF.FIFFV_BEM_SURF_ID_HEAD, files.as_mri_to_head(trans))
    return bool(np.median(np.abs(scalp.depth(places))) <= frames.ANOTHER_HEAD)


def _given(info: mne.Info, solution: Solution, remarks: Remarks) -> HeadModel:
    coils, cloud = np.unique(coil_positions(info), axis=0), cloud_about(solution.points, solution.spacing)
    # The points may fill only a part of the brain, so the head tells its centre better.
    ball = head_shape(info) or head_ball(electrode_positions(info)) or head_ball(cloud.surface)
    origin = np.array(USUAL_ORIGIN) if ball is None else ball.origin
    remarks.note(
        f"The lead field is the forward solution's, interpolated between {len(solution.points)} points "
        f"{1e3 * solution.spacing:.1f} mm apart, of {'free' if solution.normals is None else 'fixed'} "
        "orientation."
    )
    if misfit := frames.against_points(info, solution.points):
        remarks.warn(f"{misfit} Positions may be wrong. {frames.LOOK}")
    # A place is known to within its cell, and this is the deviation of a uniform distribution over one.
    return HeadModel(origin, cloud, coils, solution=solution, spacing_error=solution.spacing / 12**0.5)
