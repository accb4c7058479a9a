"""The generators of an ongoing recording: each one's place, mean event and times."""

import numpy as np
from matplotlib.figure import Figure

from megjax.models.timeseries import spread
from megjax.models.verdict import FIRM_PROBABILITY, Kind
from megjax.report.frame import part_html
from megjax.report.signals import QUANTITIES
from megjax.report.style import GREY, Margins, dipole_colour, new_figure, panels, set_title
from megjax.report.tracks import draw_regions
from megjax.report.views import VIEWS, head_views
from megjax.results.generators import generator_cells, generators_verdict, kinds, recurrence
from megjax.results.track import DipoleTrack

MOST_SHOWN, MOST_DOTS = 6, 200
ROW_HEIGHT = 2.1  # inches


def generators_html(track: DipoleTrack) -> str:
    """The verdict, and the table."""
    return part_html("generators", generators_verdict(track), generator_cells(track))


def _n_in_brain(track: DipoleTrack) -> int:
    """They come first."""
    return sum(not kind or Kind(kind).is_in_brain for kind in kinds(track))


def _places(track: DipoleTrack) -> Figure:
    found, figure = recurrence(track), new_figure(3.5)
    pos, cov = (scale * found[name][: _n_in_brain(track)] for scale, name in ((1e3, "pos"), (1e6, "pos_cov")))
    colours = [dipole_colour(index) for index in range(len(pos))]
    for axes, view in zip(head_views(figure, track), VIEWS, strict=True):
        draw_regions(axes, view, pos, cov, facecolor=colours, alpha=0.4)
        for index, (centre, colour) in enumerate(zip(pos[:, view.plane], colours, strict=True)):
            own = 1e3 * found["event_pos"][found["event_generator"] == index][:, view.plane]
            axes.plot(*own[spread(len(own), MOST_DOTS)].T, ".", color=colour, ms=2.5)
            axes.plot(*centre, "+", color=colour)
            if found["p_travels"][index] >= FIRM_PROBABILITY:
                axes.annotate(
                    "",
                    tuple(centre),
                    tuple(1e3 * found["rising_pos"][index, view.plane]),
                    arrowprops={"arrowstyle": "->"},
                )
            axes.annotate(f"G{index + 1}", tuple(centre), (6, 6), textcoords="offset points", color=colour)
    return figure


def _events(track: DipoleTrack, n: int) -> Figure:
    found, figure = recurrence(track), new_figure(n * ROW_HEIGHT)
    types = np.array(track.info.get_channel_types())
    kind = next(kind for kind in ("grad", "mag", "eeg") if kind in types)
    label, scale = QUANTITIES[kind]
    rows = panels(figure, n, 2, Margins(between_columns=0.9, between_rows=0.95))
    for index, (mean_axes, time_axes) in enumerate(rows):
        mean, colour = scale * found["mean_event"][index][types == kind], dipole_colour(index)
        lags = 1e3 * (np.arange(mean.shape[1]) - mean.shape[1] // 2) / track.info["sfreq"]
        mean_axes.plot(lags, mean.T, color=GREY, lw=0.3, alpha=0.5)
        mean_axes.plot(lags, mean[np.abs(mean).max(axis=1).argmax()], color=colour)
        mean_axes.set(xlim=lags[[0, -1]], xlabel="Time from the peak (ms)", ylabel=label)
        own = found["event_generator"] == index
        times, amplitudes = found["event_time"][own], 1e9 * found["event_amplitude"][own]
        time_axes.vlines(times, 0, amplitudes, color=colour, lw=1)
        start, end = min(track.times[0], times[0]), max(track.times[-1], times[-1])
        time_axes.set(xlim=(start, end), xlabel="Time (s)", ylabel="nAm")
        for axes, title in (
            (mean_axes, f"mean event, {kinds(track)[index]}".strip(", ")),
            (time_axes, f"{len(times):,} events"),
        ):
            set_title(axes, f"G{index + 1}: {title}")
    return figure


def generator_figures(track: DipoleTrack) -> list[tuple[Figure, str]]:
    """Figures with their captions. None if there is no generator."""
    if not (n := len(recurrence(track)["pos"])):
        return []
    more = f" These are the first {MOST_SHOWN} of {n} generators." if n > MOST_SHOWN else ""
    places = (
        "Each generator in the brain, fitted to the mean of its events (+), with its 95% region. Each dot is "
        "one event's dipole. An arrow runs from the rising phase to the peak, where they differ."
    )
    events = (
        "Left: the mean event at the sensors, the largest in colour. Right: each event's time and moment."
    )
    return [
        *([(_places(track), places)] if _n_in_brain(track) else []),
        (_events(track, min(n, MOST_SHOWN)), events + more),
    ]
