"""Fitting FreeSurfer's average head, fsaverage, to a digitised head or a cap. All in m.

`mne.coreg.Coregistration` does a similar fit, but needs a downloaded subject. This takes the scalp and the
fiducials in MNE's wheel, and has priors, so that three fiducials or a sparse cap are enough.
"""

from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from megjax.anatomy import fsaverage
from megjax.anatomy.layouts import TEN_FIVE, Match, layout, match_layout
from megjax.forward.ball import STRAY, Ball, fit_ball, head_ball
from megjax.forward.layers import Points

FIDUCIALS = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
BRAIN_CENTRE = np.array([0.0, -0.023, 0.009])  # in MNI space, of the sphere that fits fsaverage's skull
FEWEST_POINTS, MOST_POINTS = 10, 400
INDEPENDENT_POINTS = 30  # Neighbours on a scalp differ from the template alike, so more say no more.
SCALP_SD = 0.004  # between a head and the template, once that is scaled
FIDUCIAL_SD = 0.008  # Laboratories mark the ears at places a centimetre apart.
TURN_SD, SHIFT_SD = 0.15, 0.015  # rad and m between two people's head frames
SIZE_SD = 0.3  # of the log scale that all axes share, which allows an infant
SHAPE_SD = 0.04  # of each axis's own
TOLERANCE = 1e-4  # of the cost, at which the fit stops: the nearest vertices make it rough below that
WORST_MISFIT = 0.01  # in the median
SCALES = (0.75, 2.0)  # from a head to the template: the largest adult's, and a newborn's
FARTHEST_CENTRE = 0.035  # A phantom's centre is level with its fiducials, 40 mm below a brain's.
SAME_PLACE = 0.001  # No head is so near to a sphere, and no digitised point moves so far in a file.
IDEAL_CAP = "biosemi64"  # which has the vertex at the pole, and Fpz, T7 and Oz on the equator
# Along each axis, how far a fitted template misplaces a brain in MNI space. docs/anatomy.md measures them.
ERROR_BY_SCALP, ERROR_BY_FIDUCIALS = 0.008, 0.016


class NoFit(Exception):
    """The template cannot be fitted. The message says why."""


class Placement(NamedTuple):
    """How the template lies in a head."""

    to_template: Float[np.ndarray, "4 4"]
    """From the head frame to fsaverage's own."""
    fitted_to: str
    error: float
    electrodes: Points
    """Where they are taken to lie, in the head frame."""

    @property
    def to_mni(self) -> Float[np.ndarray, "4 4"]:
        return fsaverage.head_to_mni() @ self.to_template


def _digitised(info: mne.Info, kind: int, ident: int | None = None) -> Points:
    points = [
        point["r"]
        for point in info["dig"] or ()
        if point["kind"] == kind and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        if ident in (None, point["ident"])
    ]
    return _known(np.reshape(points, (-1, 3)).astype(float))


def _known(points: Points) -> Points:
    return points[np.isfinite(points).all(axis=1) & points.any(axis=1)]


def measured_fiducials(info: mne.Info) -> Points | None:
    """All three. In place of those that a montage lacks, MNE puts three points on a circle."""
    found = np.vstack([_digitised(info, FIFF.FIFFV_POINT_CARDINAL, name)[:1] for name in FIDUCIALS])
    return None if len(found) < len(FIDUCIALS) or np.ptp(np.linalg.norm(found, axis=1)) < 1e-6 else found


def _electrodes(info: mne.Info) -> tuple[list[str], Points]:
    channels = [channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_EEG_CH]
    return [each["ch_name"] for each in channels], np.reshape([each["loc"][:3] for each in channels], (-1, 3))


def _has_coils(info: mne.Info) -> bool:
    return any(channel["kind"] == FIFF.FIFFV_MEG_CH for channel in info["chs"])


def scalp_points(info: mne.Info) -> Points:
    """The head shape and the cap, less the face, which says little of where the brain is."""
    cap, in_use = _digitised(info, FIFF.FIFFV_POINT_EEG), _known(_electrodes(info)[1])
    is_stale = len(cap) and len(in_use) and np.median(KDTree(cap).query(in_use)[0]) > SAME_PLACE
    if not len(cap) or (is_stale and not _has_coils(info)):
        cap = in_use
    points = np.vstack([_digitised(info, FIFF.FIFFV_POINT_EXTRA), cap])
    points = points[(points[:, 1] <= 0) | (points[:, 2] > -SAME_PLACE)]
    return points[:: -(-len(points) // MOST_POINTS)] if len(points) >= FEWEST_POINTS else points[:0]


def fit_template(info: mne.Info, head_origin: Float[np.ndarray, " 3"] | None = None) -> Placement:
    """Fit it to all that was digitised. Its brain must lie about any `head_origin`."""
    points, (names, electrodes) = scalp_points(info), _electrodes(info)
    match, ball = match_layout(names, electrodes), head_ball(points)
    match = match if match and match.layout == TEN_FIVE else None
    if len(electrodes) and ball and np.median(np.abs(_heights(ball, points))) < SAME_PLACE / 2:
        placement = _in_ideal_cap(ball, electrodes, match)
    else:
        found = [_digitised(info, FIFF.FIFFV_POINT_CARDINAL, name)[:1] for name in FIDUCIALS]
        fiducials, targets = np.vstack(found), fsaverage.scalp().fiducials[[bool(len(one)) for one in found]]
        frame = np.eye(4)
        if len(electrodes) and measured_fiducials(info) is None and not _has_coils(info):
            fiducials, targets = _guessed_fiducials(match, ball), fsaverage.scalp().fiducials
            frame = mne.transforms.translation(*-fiducials[::2].mean(axis=0))
            if match is not None and match.is_turned:  # as in an MRI's frame
                frame = mne.transforms.get_ras_to_neuromag_trans(*fiducials[[1, 0, 2]])
        elif not len(points) and len(fiducials) < len(FIDUCIALS):
            raise NoFit("the head was not digitised")
        matrix = _fit(apply_trans(frame, points), apply_trans(frame, fiducials), targets) @ frame
        placement = (
            Placement(matrix, f"{len(points)} points on the scalp", ERROR_BY_SCALP, electrodes)
            if len(points)
            else Placement(matrix, "the three fiducials", ERROR_BY_FIDUCIALS, electrodes)
        )
    centre = BRAIN_CENTRE if head_origin is None else apply_trans(placement.to_mni, head_origin)
    if np.linalg.norm(centre - BRAIN_CENTRE) > FARTHEST_CENTRE:
        raise NoFit("the head model is not centred where a brain would be, as in a phantom")
    return placement


def _heights(ball: Ball, points: Points) -> Float[np.ndarray, " points"]:
    return np.linalg.norm(points - ball.origin, axis=1) - ball.radius


@cache
def _from_ideal() -> Float[np.ndarray, "4 4"]:
    """The affine map that best takes an ideal cap on the unit sphere to the standard cap on the template."""
    ideal = layout(IDEAL_CAP)
    places, directions = np.array([layout(TEN_FIVE)[name] for name in ideal]), np.array([*ideal.values()])
    sphere, ones = fit_ball(directions), np.ones(len(places))
    fitted = np.linalg.lstsq(np.c_[(directions - sphere.origin) / sphere.radius, ones], places)[0]
    return np.vstack([fitted.T, [0, 0, 0, 1]])


def _in_ideal_cap(ball: Ball, electrodes: Points, match: Match | None) -> Placement:
    """A sphere would let a fitted template turn any way, so the cap's convention places it.

    Conventions differ in how low their equator lies, so an electrode with a standard name goes to its place.
    """
    matrix = _from_ideal() @ np.diag([*[1 / ball.radius] * 3, 1]) @ mne.transforms.translation(*-ball.origin)
    places = apply_trans(matrix, electrodes)
    if match is not None:
        places[match.picks] = match.targets
    places = apply_trans(np.linalg.inv(matrix), fsaverage.onto_scalp(places, _from_ideal()[:3, 3]))
    places = np.where(np.abs(_heights(ball, electrodes))[:, None] < STRAY, places, electrodes)
    return Placement(matrix, f"an ideal cap of {len(electrodes)} electrodes", ERROR_BY_SCALP, places)


def _guessed_fiducials(match: Match | None, ball: Ball | None) -> Points:
    """By the electrodes' names, or else by their centre and the frame's axes."""
    targets = fsaverage.scalp().fiducials
    if match is not None:
        return (targets - match.layout_centre) @ match.turn / match.size + match.centre
    if ball is None:
        raise NoFit("the cap has no fiducials or standard names, and too few electrodes around the head")
    standard = fit_ball(np.array([layout(TEN_FIVE)[name] for name in layout(IDEAL_CAP)]))
    return ball.origin + (targets - standard.origin) * ball.radius / standard.radius


def _matrix(parameters: Float[np.ndarray, " 9"]) -> Float[np.ndarray, "4 4"]:
    """From three angles, a shift and three log scales."""
    matrix = mne.transforms.rotation(*parameters[:3])
    matrix[:3, :3] *= np.exp(parameters[6:])[:, None]
    matrix[:3, 3] = parameters[3:6]
    return matrix


def _fit(points: Points, fiducials: Points, targets: Points) -> Float[np.ndarray, "4 4"]:
    """The most probable turn, shift and scales."""
    scalp, n_points = fsaverage.scalp(), len(points)
    prior, tree = np.diag(np.repeat([TURN_SD, SHIFT_SD, SHAPE_SD], 3) ** 2), KDTree(scalp.surface.vertices)
    prior[6:, 6:] += SIZE_SD**2
    root = np.linalg.cholesky(prior)
    # A point is drawn to the scalp along its normal, and a fiducial to its twin along each axis.
    starts = np.concatenate([points, np.repeat(fiducials, 3, axis=0)])
    sd = np.repeat([SCALP_SD, FIDUCIAL_SD], [n_points, targets.size])
    counts = np.repeat([INDEPENDENT_POINTS / max(n_points, INDEPENDENT_POINTS), 1], [n_points, targets.size])

    def gaps_at(standardised: Float[np.ndarray, " 9"]) -> Float[np.ndarray, " gaps"]:
        moved = apply_trans(_matrix(root @ standardised), starts)
        nearest = tree.query(moved[:n_points])[1]
        goals = np.concatenate([scalp.surface.vertices[nearest], np.repeat(targets, 3, axis=0)])
        normals = np.concatenate([scalp.normals[nearest], np.tile(np.eye(3), (len(targets), 1))])
        return np.sum((moved - goals) * normals, axis=1)

    def residuals(standardised: Float[np.ndarray, " 9"]) -> Float[np.ndarray, " residuals"]:
        gaps = gaps_at(standardised)
        costs = 4 * counts * np.log1p((gaps / sd) ** 2 / 4)  # as for Student's t: a stray point pulls little
        return np.r_[np.sign(gaps) * np.sqrt(costs), standardised]

    fitted = least_squares(residuals, np.zeros(9), ftol=TOLERANCE).x
    misfit, scales = np.median(np.abs(gaps_at(fitted)[: n_points or None])), np.exp(root @ fitted)[6:]
    if not (misfit < WORST_MISFIT and SCALES[0] < scales.min() and scales.max() < SCALES[1]):
        raise NoFit("the digitised points do not have the size and shape of a head")
    return _matrix(root @ fitted)
