"""Sources and their regions in nilearn's glass brain, in MNI space."""

import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.path import Path as Curve

from megjax.anatomy.registration import error_of, in_mni
from megjax.models.timeseries import spread
from megjax.models.verdict import Z_95
from megjax.report.selection import labelled, leading_sources, name_of, shown_sources
from megjax.report.style import GREY, Given, Margins, dipole_colour, new_figure, panels, set_title
from megjax.report.tracks import draw_mark, draw_name, draw_regions
from megjax.report.views import VIEWS, View
from megjax.results.anatomy import is_approximate
from megjax.results.sources import Source, at_peaks, describe_motion
from megjax.results.track import DipoleTrack

# For each axis that is looked along: nilearn's drawing, and the scale and shift that bring it to MNI mm.
DRAWINGS = {
    "x": ("side", (0.38, 0.38), (-108, -70)),
    "y": ("back", (0.39, 0.39), (-73, -73)),
    "z": ("top", (0.36, 0.37), (-71, -107)),
}
CODES = {2: Curve.LINETO, 3: Curve.CURVE3, 4: Curve.CURVE4}  # by the number of points in a piece
CENTRE, REACH = np.array([0, -17, 5]), 100  # mm
ABOVE, BEHIND, RIGHT = VIEWS
# Each view, and the sign of x in the hemisphere that it shows, or 0 for both.
PANELS = (
    (RIGHT._replace(title="Left side"), -1),
    (ABOVE, 0),
    (BEHIND, 0),
    (RIGHT._replace(title="Right side"), 1),
)
PATH_POINTS = 100
MIDLINE = 10.0  # mm. A dot nearer to it shows from both sides.


def empty_brain(given: Given = None) -> tuple[Figure, list[tuple[Axes, View, int]]]:
    """The outlines in four views: each one's axes, and its entry in `PANELS`."""
    figure = new_figure(2.9, given)
    row = panels(
        figure, 1, len(PANELS), Margins(left=0, right=0, top=0.25, bottom=0.2, between_columns=0), given=given
    )[0]
    for axes, (view, side) in zip(row, PANELS, strict=True):
        (left, bottom), (right, top) = CENTRE[view.plane] - REACH, CENTRE[view.plane] + REACH
        axes.set(xlim=(right, left) if side < 0 else (left, right), ylim=(bottom, top), aspect="equal")
        axes.set_axis_off()
        set_title(axes, view.title)
        draw_outlines(axes, "xyz"[3 - sum(view.plane)])
        for x, name in zip((0.12, 0.88), "" if side else "LR", strict=False):
            axes.text(x, 0.9, name, transform=axes.transAxes, ha="center", color=GREY)
    return figure, [(axes, *panel) for axes, panel in zip(row, PANELS, strict=True)]


def plot_places(places: Float[np.ndarray, "n 3"], names: Sequence[str]) -> Figure:
    """Named dots, in mm. Those of one name have one colour, and a line joins them."""
    figure, views = empty_brain()
    for index, name in enumerate(dict.fromkeys(names)):
        for axes, view, side in views:
            own = places[np.equal(names, name) & (side * places[:, 0] >= -MIDLINE)][:, view.plane]
            axes.plot(*own.T, "o-", color=dipole_colour(index), lw=0.8, ms=5)
            for place in own:
                draw_name(axes, place, name, (6, 7))
    return figure


def plot_glass_brain(track: DipoleTrack) -> Figure:
    """The firm sources, or else the others. The track must have some, and MNI coordinates."""
    (figure, views), sources = empty_brain(), shown_sources(track)
    for axes, view, side in views:
        _draw_sources(axes, view, side, track, sources)
    if is_approximate(track):
        figure.text(
            0.5, 0.02, "Approximate: a template stands in for the person's MRI", ha="center", color=GREY
        )
    return figure


def draw_outlines(axes: Axes, along: str) -> None:
    """What `nilearn.plotting.plot_glass_brain` draws, read from its files: importing it takes seconds."""
    name, scale, shift = DRAWINGS[along]
    spec = find_spec("nilearn")
    package = Path((spec and spec.origin) or "").parent
    path = package / "plotting" / "glass_brain_files" / f"brain_schematics_{name}.json"
    if not path.is_file():  # The files are not part of nilearn's interface.
        from nilearn.plotting.glass_brain import plot_brain_schematics

        plot_brain_schematics(axes, along)
        return
    strokes, curves = json.loads(path.read_text(encoding="utf-8"))["paths"], []
    for stroke in strokes:
        pieces = [item["pts"] for item in stroke["items"]]
        codes = [code for piece in pieces for code in (Curve.MOVETO, *[CODES[len(piece)]] * (len(piece) - 1))]
        curves.append(Curve(np.concatenate(pieces) * scale + shift, codes))
    outlines = PathCollection(
        curves,
        facecolors="none",
        edgecolors=[to_rgba(stroke["edgecolor"], 0.6) for stroke in strokes],
        linewidths=[0.6 * stroke["linewidth"] for stroke in strokes],
        transform=axes.transData,
    )
    axes.add_collection(outlines, autolim=False)


def _draw_sources(axes: Axes, view: View, side: int, track: DipoleTrack, sources: dict[int, Source]) -> None:
    to_mni, named = np.array(track.anatomy["head_to_mni"]), labelled(sources)
    turn = to_mni[:3, :3]
    peaks = at_peaks(sources.values())
    centres, covs = 1e3 * in_mni(track.anatomy, track.pos[peaks]), 1e6 * turn @ track.pos_cov[peaks] @ turn.T
    shown = side * centres[:, 0] >= -Z_95 * np.sqrt(covs[:, 0, 0])
    colours = to_rgba_array([dipole_colour(source.column) for source in sources.values()])
    if not shown.any():
        return
    fills = colours[shown] * (1, 1, 1, 0.55 if leading_sources(track) else 0.15)
    draw_regions(
        axes, view, centres[shown], covs[shown], facecolors=fills, edgecolors=colours[shown], zorder=3
    )
    for i, (number, source) in enumerate(named.items()):
        if not shown[i]:
            continue
        peak = source.peak, source.column
        if is_approximate(track):
            wider = covs[[i]] + 1e6 * error_of(track.anatomy) ** 2 * np.eye(3)
            draw_regions(
                axes, view, centres[[i]], wider, facecolors="none", edgecolors=colours[i], linestyles=":"
            )
        if describe_motion(track.log_odds_moving[peak]) == "moving":
            kept = spread(len(source.samples), PATH_POINTS)
            path = 1e3 * in_mni(track.anatomy, track.pos[source.samples[kept], source.columns[kept]])
            axes.plot(*path[:, view.plane].T, color=colours[i], lw=2)
        draw_mark(axes, view, centres[i], turn @ track.moment[peak], name_of(track, number, source), "black")
