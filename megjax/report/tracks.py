"""The sources' paths and credible regions, coloured by time."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from megjax.problems import InputError
from megjax.report.selection import evenly, labelled, localised_sources
from megjax.report.style import new_figure, say
from megjax.report.views import VIEWS, View, head_views
from megjax.results.clock import clock_of
from megjax.results.sources import CHI2_95, Source, is_on, region_radius, unit_vectors
from megjax.results.track import DipoleTrack

COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))  # Its yellow is lost on white.
MOST_DOTS = 3000
MOST_REGIONS = 24
ARROW = 0.12  # of the view's width
LABEL_OFFSET = 17  # points


def plot_tracks(track: DipoleTrack, source: int | None = None) -> Figure:
    """The sources in three views of the head, coloured by time, with their 95% regions.

    The black outline and the arrow are the region and the current's direction at a source's peak. Give
    `source`, a number from `DipoleTrack.sources`, for a close-up of that one.
    """
    sources, box = localised_sources(track), None
    if source is not None:
        if source not in sources:
            raise InputError(f"There is no localised source {source}. Give a number from track.sources().")
        sources = {source: sources[source]}
        box = _box_around(track, sources[source])
    figure = new_figure(3.4)
    panels = head_views(figure, track, box)
    if not sources:
        for axes in panels:
            say(axes, "No source was localised" if is_on(track).any() else "No dipole was found")
        return figure
    colours = time_colours(track, sources)
    for axes, view in zip(panels, VIEWS, strict=True):
        draw_sources(axes, view, track, sources, colours)
    figure.colorbar(colours, ax=panels, label=f"Time ({clock_of(track).unit})", shrink=0.75, pad=0.02)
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

    regions = evenly(len(samples), MOST_REGIONS)
    edges = rgba[regions] * (1, 1, 1, 0.6)
    _draw_regions(axes, view, pos[regions], cov[regions], facecolors="none", edgecolors=edges, linewidths=0.6)
    dots = evenly(len(samples), MOST_DOTS)
    # The strongest go on top, so that a still source has the colour of its peak.
    dots = dots[np.linalg.norm(1e9 * track.moment[samples[dots], columns[dots]], axis=-1).argsort()]
    across, up = view.plane
    axes.scatter(pos[dots, across], pos[dots, up], s=18, c=rgba[dots], lw=0, zorder=5)

    halo = [withStroke(linewidth=2.5, foreground="white" if ink == "black" else "black")]
    for number, source in labelled(sources).items():
        peak = source.peak, source.column
        centre, spread = 1e3 * track.pos[peak][None], 1e6 * track.pos_cov[peak][None]
        _draw_regions(axes, view, centre, spread, facecolors="none", edgecolors=ink, linewidths=1, zorder=4)
        x, y = centre[0, view.plane]
        direction = unit_vectors(track.moment[peak])[view.plane]
        if track.moment[peak].any():
            dx, dy = ARROW * np.ptp(axes.get_xlim()) * direction
            axes.quiver(x, y, dx, dy, angles="xy", scale_units="xy", scale=1, color=ink, zorder=4)
        behind = -LABEL_OFFSET * np.exp(1j * np.arctan2(direction[1], direction[0]))
        axes.annotate(
            f"S{number}",
            (x, y),
            (behind.real, behind.imag),
            textcoords="offset points",
            ha="center",
            va="center",
            color=ink,
            path_effects=halo,
            zorder=6,
        )


def _draw_regions(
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
