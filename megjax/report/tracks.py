"""The sources' paths and credible regions, coloured by time."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrow
from matplotlib.patheffects import withStroke

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.models.timeseries import spread
from megjax.models.verdict import CHI2_95
from megjax.report.selection import is_doubtful, labelled, name_of, placed_sources
from megjax.report.style import GREY, Given, add_colour_bar, literal, new_figure, say
from megjax.report.views import VIEWS, View, head_views
from megjax.results.clock import clock_of
from megjax.results.sources import Source, is_on, region_radius, unit_vectors
from megjax.results.track import DipoleTrack

COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))  # Its yellow is lost on white.
MOST_DOTS = 3000
MOST_REGIONS = 24
FAINT = 0.3  # the opacity of a source that is not firm
ARROW = 0.12  # of the view's width
LABEL_OFFSET = 17  # points


@checked
def plot_tracks(track: DipoleTrack, source: int | None = None, *, axes: Given = None) -> Figure:
    """The sources in three views of the head, coloured by time, with their 95% regions.

    The black outline and the arrow are the region and the current's direction at a source's peak. A source
    that is not firm is faint, and named in brackets. Give `source`, a number from `DipoleTrack.sources`, for
    a close-up of that one.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    source : int, optional
        The source to show close up.
    axes : list of matplotlib.axes.Axes, optional
        Three to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.

    Examples
    --------
    >>> megjax.plot_tracks(track).savefig("tracks.pdf")
    """
    sources, box = placed_sources(track), None
    if source is not None:
        if source not in sources:
            raise InputError(f"There is no localised source {source}. Give a number from track.sources().")
        sources = {source: sources[source]}
        box = _box_around(track, sources[source])
    figure = new_figure(3.1, axes)
    panels = head_views(figure, track, box, given=axes)
    if not sources:
        for axes in panels:
            say(axes, "No source was localised" if is_on(track).any() else "No dipole was found")
        return figure
    colours = time_colours(track, sources)
    for axes, view in zip(panels, VIEWS, strict=True):
        draw_sources(axes, view, track, sources, colours)
    add_colour_bar(figure, colours, panels[-1], f"Time ({clock_of(track).unit})")
    return figure


def time_colours(track: DipoleTrack, sources: dict[int, Source]) -> ScalarMappable:
    """A colour scale over the time, in the unit shown, that these sources span."""
    first = min(track.times[source.samples[0]] for source in sources.values())
    last = max(track.times[source.samples[-1]] for source in sources.values())
    half_step, scale = 0.5 / track.info["sfreq"], clock_of(track).per_second
    return ScalarMappable(Normalize(scale * (first - half_step), scale * (last + half_step)), COLOURS)


def draw_sources(
    axes: Axes,
    view: View,
    track: DipoleTrack,
    sources: dict[int, Source],
    colours: ScalarMappable,
    ink: str = "black",
) -> None:
    """Draw the sources in one view, and label the first few."""
    samples = np.concatenate([source.samples for source in sources.values()])
    columns = np.concatenate([source.columns for source in sources.values()])
    pos, cov = 1e3 * track.pos[samples, columns], 1e6 * track.pos_cov[samples, columns]
    rgba = colours.to_rgba(clock_of(track).per_second * track.times[samples])
    radius = region_radius(cov)
    rgba[:, 3] = np.clip(np.median(radius) / radius, 0, 1) ** 2  # Vague positions must not hide sharp ones.
    opacities = [
        FAINT if is_doubtful(track, source) and len(sources) > 1 else 1 for source in sources.values()
    ]
    rgba[:, 3] *= np.repeat(opacities, [len(source.samples) for source in sources.values()])

    regions = spread(len(samples), MOST_REGIONS)
    edges = rgba[regions] * (1, 1, 1, 0.6)
    draw_regions(axes, view, pos[regions], cov[regions], facecolors="none", edgecolors=edges, linewidths=0.6)
    dots = spread(len(samples), MOST_DOTS)
    # The strongest go on top, so that a still source has the colour of its peak.
    dots = dots[np.linalg.norm(1e9 * track.moment[samples[dots], columns[dots]], axis=-1).argsort()]
    across, up = view.plane
    axes.scatter(pos[dots, across], pos[dots, up], s=18, c=rgba[dots], lw=0, zorder=5)

    for (number, source), opacity in zip(labelled(sources).items(), opacities, strict=False):
        peak = source.peak, source.column
        centre, region = 1e3 * track.pos[peak], 1e6 * track.pos_cov[peak]
        look = {"facecolors": "none", "edgecolors": to_rgba(ink, opacity), "linewidths": 1, "zorder": 4}
        draw_regions(axes, view, centre[None], region[None], **look)
        draw_mark(axes, view, centre, track.moment[peak], name_of(track, number, source), ink, opacity)


def draw_mark(
    axes: Axes,
    view: View,
    centre: Float[np.ndarray, " 3"],
    moment: Float[np.ndarray, " 3"],
    name: str,
    ink: str,
    opacity: float = 1.0,
) -> None:
    """An arrow along the current, and the source's name behind it."""
    (x, y), direction = centre[view.plane], unit_vectors(moment)[view.plane]
    width = np.ptp(axes.get_xlim())
    if moment.any() and direction.any():
        dx, dy = ARROW * width * direction
        head = min(0.03 * width, np.hypot(dx, dy))
        shape = {
            "width": 0.007 * width,
            "head_width": head,
            "head_length": head,
            "length_includes_head": True,
        }
        axes.add_artist(FancyArrow(x, y, dx, dy, color=ink, alpha=opacity, lw=0, zorder=4, **shape))
    behind = -LABEL_OFFSET * np.exp(1j * np.arctan2(direction[1], direction[0]))
    offset = -behind.real if axes.xaxis_inverted() else behind.real, behind.imag
    draw_name(axes, centre[view.plane], name, offset, ink if opacity == 1 or ink == "white" else GREY)


def draw_name(
    axes: Axes, place: Float[np.ndarray, " 2"], name: str, offset: tuple[float, float], ink: str = "black"
) -> None:
    """`offset` is in points. An outline keeps the name legible on any ground."""
    axes.annotate(
        literal(name),
        tuple(place),
        offset,
        textcoords="offset points",
        ha="center",
        va="center",
        color=ink,
        path_effects=[withStroke(linewidth=2.5, foreground="black" if ink == "white" else "white")],
        zorder=6,
    )


def draw_regions(
    axes: Axes, view: View, pos: Float[np.ndarray, "n 3"], cov: Float[np.ndarray, "n 3 3"], **look: object
) -> None:
    """The shadows of 95% ellipsoids on the view's plane."""
    variances, directions = np.linalg.eigh(cov[:, view.plane][:, :, view.plane])
    widths, heights = 2 * np.sqrt(CHI2_95 * np.maximum(variances, 0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    shadows = EllipseCollection(
        widths, heights, angles, units="xy", offsets=pos[:, view.plane], offset_transform=axes.transData
    )
    shadows.set(**look)
    axes.add_collection(shadows, autolim=False)


def _box_around(track: DipoleTrack, source: Source) -> tuple[Float[np.ndarray, " 3"], float]:
    """A cube, in mm, that holds the path and its typical region."""
    pos = 1e3 * track.pos[source.samples, source.columns]
    variances = np.diagonal(track.pos_cov[source.samples, source.columns], axis1=1, axis2=2)
    typical = 1e3 * np.sqrt(CHI2_95 * np.median(variances, axis=0).max())
    low, high = pos.min(axis=0), pos.max(axis=0)
    return (low + high) / 2, float(1.25 * ((high - low).max() / 2 + typical))
