"""The three views of the head, in mm. In each, the person's left is on the left or the face on the right."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from megjax.report.style import BAR_MARGIN, GREY, Given, Margins, panels, set_title
from megjax.results.track import DipoleTrack

MARGIN = 1.18  # Room around the head for the names of its sides.
AROUND_VIEWS = Margins(left=0.8, right=BAR_MARGIN, top=0.3, between_columns=0.8, between_rows=0.85)


class View(NamedTuple):
    title: str
    plane: list[int]
    """The coordinates that run across and up."""
    sides: tuple[str, str, str, str]
    """What lies to the left, to the right, below and above."""


VIEWS = (
    View("From above", [0, 1], ("L", "R", "back", "front")),
    View("From behind", [0, 2], ("L", "R", "", "top")),
    View("From the right", [1, 2], ("back", "front", "", "top")),
)


def outline(track: DipoleTrack, view: View) -> Float[np.ndarray, "points 2"]:
    """The edge of the space that dipoles stay inside."""
    points = 1e3 * track.head_surface[:, view.plane]
    return points[ConvexHull(points, qhull_options="QJ").vertices]


def head_box(track: DipoleTrack) -> tuple[Float[np.ndarray, " 3"], float]:
    """The centre and half the side of a cube around the head."""
    low, high = 1e3 * track.head_surface.min(axis=0), 1e3 * track.head_surface.max(axis=0)
    return (low + high) / 2, float(MARGIN * (high - low).max() / 2)


def frame_view(
    axes: Axes, view: View, centre: Float[np.ndarray, " 3"], reach: float, ink: str = GREY
) -> None:
    """Set the limits, and name the axes and the sides."""
    across, up = view.plane
    axes.set(
        xlim=(centre[across] - reach, centre[across] + reach),
        ylim=(centre[up] - reach, centre[up] + reach),
        xlabel=f"{'xyz'[across]} (mm)",
        ylabel=f"{'xyz'[up]} (mm)",
        aspect="equal",
    )
    axes.locator_params(nbins=4)
    places = ((0.035, 0.5, 90), (0.965, 0.5, -90), (0.5, 0.035, 0), (0.5, 0.965, 0))
    for side, (x, y, turn) in zip(view.sides, places, strict=True):
        turn *= len(side) > 1
        axes.text(x, y, side, transform=axes.transAxes, ha="center", va="center", rotation=turn, color=ink)


def head_views(
    figure: Figure,
    track: DipoleTrack,
    box: tuple[Float[np.ndarray, " 3"], float] | None = None,
    margins: Margins = AROUND_VIEWS,
    given: Given = None,
) -> list[Axes]:
    """Axes for the three views, showing the whole head or the cube `box`."""
    row = list(panels(figure, 1, 3, margins, boxed=True, given=given)[0])
    for axes, view in zip(row, VIEWS, strict=True):
        axes.fill(*outline(track, view).T, facecolor="0.96", edgecolor="0.6", zorder=0)
        set_title(axes, view.title)
        frame_view(axes, view, *(box or head_box(track)))
    return row
