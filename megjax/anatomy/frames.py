"""The one check of frames. Transforms, surfaces, MRIs, forward solutions and digitised heads must agree.

Each disagreement is given as words for a warning, and as None where there is none.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans

from megjax.anatomy import fsaverage
from megjax.anatomy.template import scalp_points
from megjax.files import Trans, as_mri_to_head
from megjax.forward.ball import head_ball
from megjax.forward.layers import Points

ANOTHER_HEAD = 0.008  # m, in the median: a person's digitised points are nearer than this to their own scalp
SAME_TRANSFORM = 0.002  # m at the cortex: two careful alignments differ by as much
FEWEST_POINTS = 20
OUTSIDE = 0.015  # m past a sphere through the scalp, where no brain is
CORTEX = np.array([0, 0, 0.04]) + 0.07 * np.r_[np.eye(3), -np.eye(3)]  # m, where a difference is measured
LOOK = "Check them with mne.viz.plot_alignment, and make the transform with mne coreg."

Heights = Callable[[Points], Float[np.ndarray, " points"]]


class Layer(NamedTuple):
    """How digitised points lie over one of the head's surfaces, in m."""

    name: str
    height: float
    doubt: float
    """Of that height, between people."""
    scatter: float
    """Between points."""
    most_shift: float
    """That a sound alignment seems to have."""


SCALP = Layer("scalp", 0.001, 0.002, 0.003, 0.006)
INNER_SKULL = Layer("inner skull", 0.013, 0.003, 0.005, 0.009)
USUAL_SHIFT, INDEPENDENT_POINTS = 0.02, 30  # m, as a prior; and points that err on their own


def head_to_mri(trans: Trans) -> mne.Transform:
    """The transform from head to MRI, given it, its inverse or its file."""
    return mne.transforms.invert_transform(as_mri_to_head(trans))


def seeming_shift(
    points: Points, centre: Float[np.ndarray, " 3"], heights: np.ndarray, layer: Layer
) -> float:
    """How far the points would have to move, to lie at their usual height. A round head hides its turns.

    To first order, height = usual + outward · shift. This is that regression's posterior mean.
    """
    outward = (points - centre) / np.linalg.norm(points - centre, axis=1, keepdims=True)
    design, gaps = np.c_[outward, np.ones(len(points))], heights - layer.height
    prior, fitted = np.diag(np.array([*[USUAL_SHIFT] * 3, layer.doubt]) ** -2.0), np.zeros(4)
    for _ in range(5):  # as for Student's t: a stray point pulls little
        weights = min(INDEPENDENT_POINTS / len(points), 1) / (
            layer.scatter**2 + (gaps - design @ fitted) ** 2 / 4
        )
        fitted = np.linalg.solve(design.T * weights @ design + prior, design.T * weights @ gaps)
    return float(np.linalg.norm(fitted[:3]))


def against_surface(
    info: mne.Info,
    to_mri: Float[np.ndarray, "4 4"],
    centre: Float[np.ndarray, " 3"],
    heights_of: Heights,
    layer: Layer,
    whose: str,
) -> str | None:
    """Of the digitised head with a surface of the MRI, about this `centre`. A height is NaN where unseen."""
    points = scalp_points(info)
    points = points if layer == SCALP else points[points[:, 2] > centre[2]]  # Below, the neck is thick.
    heights = heights_of(points) if len(points) else np.zeros(0)
    seen, is_identity = np.isfinite(heights), np.array_equal(to_mri, np.eye(4))
    identity = "The head-to-MRI transform is exactly the identity, which often means that none was made."
    if seen.sum() < max(FEWEST_POINTS, len(points) / 2) and is_identity:
        return identity
    if seen.sum() <= len(points) / 2:
        return None
    gap = float(np.median(np.abs(heights[seen] - layer.height * (layer != SCALP))))
    shift = seeming_shift(points[seen], centre, heights[seen], layer)
    if gap <= ANOTHER_HEAD and shift <= layer.most_shift:
        return None
    return (
        f"The digitised head lies about {1e3 * max(gap, shift):.0f} mm from {whose} {layer.name}"
        f"{', beyond the usual' * (layer != SCALP)}, so one of them is another head's or was "
        f"scaled, or the transform is wrong.{f' {identity}' * is_identity}"
    )


def apart(first: Float[np.ndarray, "4 4"], second: Float[np.ndarray, "4 4"]) -> float:
    """The furthest that two transforms from the head frame put a point of the cortex apart, in m."""
    return float(np.linalg.norm(apply_trans(first, CORTEX) - apply_trans(second, CORTEX), axis=1).max())


def is_template(subject: str) -> bool:
    return Path(subject).name.startswith("fsaverage")


def against_template(to_mri: Float[np.ndarray, "4 4"], subject: str) -> str | None:
    """Of fsaverage's own transform with another MRI."""
    if is_template(subject) or not np.allclose(to_mri, fsaverage.head_to_mni(), atol=1e-5):
        return None
    return f"The transform is the one to fsaverage, and the MRI is {subject}'s."


def among_models(
    forward: mne.Forward | None, src: mne.SourceSpaces | None, trans: Trans | None, subject: str | None
) -> list[str]:
    """Of a forward solution with the transform, and of its source space or another with the subject."""
    found = []
    if forward is not None and trans is not None:
        own = head_to_mri(forward["mri_head_t"])["trans"]  # the identity, if it was made with none
        if (
            not np.allclose(own, np.eye(4))
            and (gap := apart(own, head_to_mri(trans)["trans"])) > SAME_TRANSFORM
        ):
            found.append(
                f"The transform and the forward solution's own differ by {1e3 * gap:.0f} mm at the cortex."
            )
    for what, spaces in (("forward solution", forward and forward["src"]), ("source space", src)):
        maker, name = spaces and spaces[0].get("subject_his_id"), subject and Path(subject).name
        if maker and name and maker.removeprefix("sub-") != name.removeprefix("sub-"):
            found.append(f"The {what} was made on the MRI of {maker!r}, and the subject is {name!r}.")
    return found


def against_points(info: mne.Info, points: Points) -> str | None:
    """Of the digitised head with a forward solution's points, which may fill any part of it."""
    if (ball := head_ball(scalp_points(info))) is None:
        return None
    reaches = np.linalg.norm(points - ball.origin, axis=1)[points[:, 2] > ball.origin[2]]
    if not len(reaches) or (share := np.mean(reaches > ball.radius + OUTSIDE)) < 0.01:
        return None
    return (
        f"{share:.0%} of the forward solution's upper points lie outside the digitised head, so it is "
        "another head's, or its transform was wrong."
    )
