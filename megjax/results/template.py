"""Fitting FreeSurfer's average head, fsaverage, to a digitised one. Its MRI frame is MNI space.

`mne.coreg.Coregistration` does a similar fit, but needs a downloaded subject. This takes the scalp and the
fiducials in MNE's wheel, and has priors, so that three fiducials or a sparse cap are enough.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial import KDTree

FIDUCIALS = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
BRAIN_CENTRE = np.array([0.0, -0.023, 0.009])  # m in MNI space, of the sphere that fits fsaverage's skull
FEWEST_POINTS, MOST_POINTS = 10, 400
INDEPENDENT_POINTS = 30  # Neighbours on a scalp differ from the template alike, so more say no more.
SCALP_SD = 0.004  # m between a head and the template, once that is scaled
FIDUCIAL_SD = 0.008  # m. Laboratories mark the ears at places a centimetre apart.
TURN_SD, SHIFT_SD = 0.15, 0.015  # rad and m between two people's head frames
SIZE_SD = 0.3  # of the log scale that all axes share, which allows an infant
SHAPE_SD = 0.04  # of each axis's own
TOLERANCE = 1e-4  # of the cost, at which the fit stops: the nearest vertices make it rough below that
WORST_MISFIT = 0.01  # m, in the median
SCALES = (0.75, 2.0)  # from a head to the template: the largest adult's, and a newborn's
FARTHEST_CENTRE = 0.035  # m. A phantom's centre is level with its fiducials, 40 mm below a brain's.


class NoFit(Exception):
    """The template cannot be fitted. The message says why."""


class _Template(NamedTuple):
    """In fsaverage's own head frame, in m."""

    scalp: KDTree
    normals: Float[np.ndarray, "points 3"]
    fiducials: dict[int, Float[np.ndarray, " 3"]]
    to_mni: Float[np.ndarray, "4 4"]


@cache
def _template() -> _Template:
    folder = files("mne") / "data" / "fsaverage"
    to_mni = mne.read_trans(folder / "fsaverage-trans.fif", verbose="error")["trans"]
    (scalp,) = mne.read_bem_surfaces(folder / "fsaverage-head.fif", verbose="error")
    fiducials, _ = mne.io.read_fiducials(folder / "fsaverage-fiducials.fif", verbose="error")
    to_head = np.linalg.inv(to_mni)
    return _Template(
        scalp=KDTree(apply_trans(to_head, scalp["rr"])),
        normals=apply_trans(to_head, scalp["nn"], move=False),
        fiducials={point["ident"]: apply_trans(to_head, point["r"]) for point in fiducials},
        to_mni=to_mni,
    )


def _digitised(info: mne.Info, *kinds: int) -> list[dict]:
    return [
        point
        for point in info["dig"] or ()
        if point["kind"] in kinds
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        and np.isfinite(point["r"]).all()
        and point["r"].any()
    ]


def scalp_points(info: mne.Info) -> Float[np.ndarray, "points 3"]:
    found = [point["r"] for point in _digitised(info, FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)]
    if not _digitised(info, FIFF.FIFFV_POINT_EEG):
        found += [channel["loc"][:3] for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_EEG_CH]
    points = np.reshape(found, (-1, 3)).astype(float)
    is_face = (points[:, 1] > 0) & (points[:, 2] < 0)  # which says little of where the brain is
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1) & ~is_face]
    return points[:: -(-len(points) // MOST_POINTS)] if len(points) >= FEWEST_POINTS else points[:0]


def fit_template(
    info: mne.Info, head_origin: Float[np.ndarray, " 3"]
) -> tuple[Float[np.ndarray, "4 4"], str]:
    """The matrix from the head frame to MNI space, in m, and what it was fitted to."""
    template, points = _template(), scalp_points(info)
    found = {point["ident"]: point["r"] for point in _digitised(info, FIFF.FIFFV_POINT_CARDINAL)}
    pairs = [(found[name], template.fiducials[name]) for name in FIDUCIALS if name in found]
    fiducials, targets = np.reshape(pairs, (-1, 2, 3)).swapaxes(0, 1)
    if not len(points) and len(fiducials) < len(FIDUCIALS):
        raise NoFit("the head was not digitised")
    parameters, misfit = _fit(points, fiducials, targets)
    matrix, scales = template.to_mni @ _matrix(parameters), np.exp(parameters[6:])
    if not (misfit < WORST_MISFIT and SCALES[0] < scales.min() and scales.max() < SCALES[1]):
        raise NoFit("the digitised points do not have the size and shape of a head")
    if np.linalg.norm(apply_trans(matrix, head_origin) - BRAIN_CENTRE) > FARTHEST_CENTRE:
        raise NoFit("the head model is not centred where a brain would be, as in a phantom")
    return matrix, f"{len(points)} points on the scalp" if len(points) else "the three fiducials"


def _matrix(parameters: Float[np.ndarray, " 9"]) -> Float[np.ndarray, "4 4"]:
    """From three angles, a shift and three log scales."""
    matrix = mne.transforms.rotation(*parameters[:3])
    matrix[:3, :3] *= np.exp(parameters[6:])[:, None]
    matrix[:3, 3] = parameters[3:6]
    return matrix


def _fit(
    points: Float[np.ndarray, "points 3"],
    fiducials: Float[np.ndarray, "fiducials 3"],
    targets: Float[np.ndarray, "fiducials 3"],
) -> tuple[Float[np.ndarray, " 9"], float]:
    """The most probable turn, shift and scales. Also returns the median distance left, in m."""
    template, n_points = _template(), len(points)
    prior = np.diag(np.repeat([TURN_SD, SHIFT_SD, SHAPE_SD], 3) ** 2)
    prior[6:, 6:] += SIZE_SD**2
    root = np.linalg.cholesky(prior)
    # A point is drawn to the scalp along its normal, and a fiducial to its twin along each axis.
    starts = np.concatenate([points, np.repeat(fiducials, 3, axis=0)])
    sd = np.repeat([SCALP_SD, FIDUCIAL_SD], [n_points, targets.size])
    counts = np.repeat([INDEPENDENT_POINTS / max(n_points, INDEPENDENT_POINTS), 1], [n_points, targets.size])

    def gaps_at(standardised: Float[np.ndarray, " 9"]) -> Float[np.ndarray, " gaps"]:
        moved = apply_trans(_matrix(root @ standardised), starts)
        nearest = template.scalp.query(moved[:n_points])[1]
        goals = np.concatenate([template.scalp.data[nearest], np.repeat(targets, 3, axis=0)])
        normals = np.concatenate([template.normals[nearest], np.tile(np.eye(3), (len(targets), 1))])
        return np.sum((moved - goals) * normals, axis=1)

    def residuals(standardised: Float[np.ndarray, " 9"]) -> Float[np.ndarray, " residuals"]:
        gaps = gaps_at(standardised)
        costs = 4 * counts * np.log1p((gaps / sd) ** 2 / 4)  # as for Student's t: a stray point pulls little
        return np.r_[np.sign(gaps) * np.sqrt(costs), standardised]

    fitted = least_squares(residuals, np.zeros(9), ftol=TOLERANCE).x
    return root @ fitted, float(np.median(np.abs(gaps_at(fitted)[: n_points or None])))
