"""Draws from the posterior of the positions: at one time, as an animation, or for the report's slider."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from PIL import Image

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.models.timeseries import spread
from megjax.report.selection import names_served, nearest_sample, strongest_first
from megjax.report.style import Given, dipole_colour, new_figure
from megjax.report.views import AROUND_VIEWS, VIEWS, head_box, head_views, outline
from megjax.results.clock import clock_of
from megjax.results.fields import require_draws
from megjax.results.sources import is_on
from megjax.results.track import DipoleTrack
from megjax.runtime.atomic import replacing

MOST_FRAMES = 120
FRAME_MS = 80
FRAME_DPI = 90
SLIDER_FRAMES = 400
MOST_POINTS = 60_000  # over all frames, at about 13 bytes each
STEPS_PER_MM = 10


@checked
def plot_cloud(track: DipoleTrack, time: float | None = None, *, axes: Given = None) -> Figure:
    """Posterior draws of the dipoles that are on at `time` (s), or at the strongest source's peak.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    time : float, optional
        In s.
    axes : list of matplotlib.axes.Axes, optional
        Three to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.

    Examples
    --------
    >>> megjax.plot_cloud(track, time=0.1)
    """
    require_draws(track)
    frame = peak_frame(track) if time is None else nearest_sample(track.draw_times, time, "draws")
    figure, title, dots = _empty_cloud(track, axes)
    _show_frame(track, frame, title, dots)
    return figure


@checked
def save_animation(track: DipoleTrack, path: str | Path, *, overwrite: bool = False) -> None:
    """Write `plot_cloud` over time as a GIF of up to 120 frames.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    path : path
        The file to write. Its name ends in ``.gif``.
    overwrite : bool
        Whether to replace a file that exists.
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"The animation is a GIF, but {path} is not named so. End its name in .gif.")
    require_draws(track)
    with replacing(Path(path), overwrite=overwrite) as scratch:
        frames = _frames(track)
        next(frames).save(scratch, save_all=True, append_images=frames, duration=FRAME_MS, loop=0)


def peak_frame(track: DipoleTrack) -> int:
    """The index of the draws that are nearest to the strongest source's peak."""
    source = next(iter(strongest_first(track).values()), None)
    return 0 if source is None else int(np.abs(track.draw_times - track.times[source.peak]).argmin())


def clouds(track: DipoleTrack, frame: int) -> dict[int, Float[np.ndarray, "draws 3"]]:
    """The draws, in mm, of each dipole that is on at ``draw_times[frame]``."""
    sample = np.abs(track.times - track.draw_times[frame]).argmin()
    draws = {
        column: track.draws[frame, :, column] for column in np.flatnonzero(is_on(track)[sample]).tolist()
    }
    return {column: 1e3 * points[np.isfinite(points).all(axis=1)] for column, points in draws.items()}


def _empty_cloud(track: DipoleTrack, given: Given = None) -> tuple[Figure, Text, dict[int, list[Line2D]]]:
    """The figure, its title, and each dipole's dots in the three views."""
    figure = new_figure(4.1, given)
    panels = head_views(
        figure, track, margins=AROUND_VIEWS._replace(right=0.2, top=0.65, bottom=0.9), given=given
    )
    dots = {
        column: [
            axes.plot([], [], "o", ms=3, mew=0, alpha=0.5, color=dipole_colour(column))[0] for axes in panels
        ]
        for column in np.flatnonzero(is_on(track).any(axis=0)).tolist()
    }
    names = names_served(track)
    keys = [Line2D([], [], ls="", marker="o", color=dipole_colour(c), label=names[c]) for c in dots]
    if given is not None:
        panels[0].legend(handles=keys, frameon=False, fontsize="small")
        return figure, panels[1].title, dots
    if keys:
        figure.legend(handles=keys, loc="lower center", ncols=8, frameon=False, columnspacing=0.5)
    return figure, figure.suptitle("0 ms"), dots


def _show_frame(track: DipoleTrack, frame: int, title: Text, dots: dict[int, list[Line2D]]) -> None:
    shown = clouds(track, frame)
    title.set_text(clock_of(track).text(track.draw_times[frame]) + ("" if shown else ": no dipole is on"))
    for column, lines in dots.items():
        for line, view in zip(lines, VIEWS, strict=True):
            line.set_data(*shown.get(column, np.empty((0, 3)))[:, view.plane].T)


def _frames(track: DipoleTrack) -> Iterator[Image.Image]:
    """The heads are drawn once, and only the dots and the title for each frame."""
    figure, title, dots = _empty_cloud(track)
    figure.set_dpi(FRAME_DPI)
    canvas = FigureCanvasAgg(figure)
    title.set_alpha(0)
    canvas.draw()
    title.set_alpha(1)
    background = canvas.copy_from_bbox(figure.bbox)
    for frame in spread(len(track.draw_times), MOST_FRAMES):
        canvas.restore_region(background)
        _show_frame(track, frame, title, dots)
        for artist in (title, *(line for lines in dots.values() for line in lines)):
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(method=Image.Quantize.FASTOCTREE)


def slider_data(track: DipoleTrack) -> dict[str, Any]:
    """What slider.js draws, where it starts, and the colours' names. Pictures would make the page large."""
    peak, clock = peak_frame(track), clock_of(track)
    frames = np.union1d(spread(len(track.draw_times), SLIDER_FRAMES), [peak])
    shown = [clouds(track, frame) for frame in frames]
    most_draws = MOST_POINTS // max(sum(map(len, shown)), 1)
    centre, reach = head_box(track)
    drawn = {
        "centre": centre.tolist(),
        "reach": reach,
        "stepsPerMm": STEPS_PER_MM,
        "views": [view._asdict() | {"outline": outline(track, view).round(1).tolist()} for view in VIEWS],
        "colours": [dipole_colour(column) for column in range(track.pos.shape[1])],
        "times": [clock.text(time) for time in track.draw_times[frames]],
        "frames": [
            {
                column: np.rint(STEPS_PER_MM * draws[spread(len(draws), most_draws)]).astype(int).tolist()
                for column, draws in cloud.items()
            }
            for cloud in shown
        ],
    }
    names = [pair for pair in names_served(track).items() if is_on(track)[:, pair[0]].any()]
    return {"drawn": drawn, "start": np.searchsorted(frames, peak), "names": names}
