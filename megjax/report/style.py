"""What the figures share: their size, the dipoles' colours and the axis of time."""

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from megjax.results.clock import clock_of
from megjax.results.track import DipoleTrack

WIDTH = 10.0  # inches
GREY = "#555555"
# Okabe and Ito's palette, which colour-blind readers can tell apart, with a darker yellow.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c7a00", "#000000")


def dipole_colour(column: int) -> str:
    return PALETTE[column % len(PALETTE)]


def new_figure(height: float) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display and no closing."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def say(axes: Axes, text: str) -> None:
    """Explain why there is nothing to see."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)


def time_rows(figure: Figure, track: DipoleTrack, labels: list[str]) -> list[Axes]:
    """Stacked axes over the track's time, shaded where samples are missing."""
    clock = clock_of(track)
    edges = clock.per_second * sample_edges(track)
    steps = np.diff(track.missing.astype(int), prepend=0, append=0)
    starts, stops = edges[steps > 0], edges[steps < 0]
    rows = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(rows, labels, strict=True):
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.93")
        axes.set_axisbelow(True)
        if len(starts):
            spans = list(zip(starts, stops - starts, strict=True))
            where = axes.get_xaxis_transform()
            axes.broken_barh(spans, (0, 1), transform=where, color="0.88", lw=0, label="Missing data")
    rows[-1].set(xlabel=f"Time ({clock.unit})", xlim=(edges[0], edges[-1]))
    figure.align_ylabels(rows)
    return rows


def sample_edges(track: DipoleTrack) -> Float[np.ndarray, " T+1"]:
    """The times, in s, half-way between samples."""
    times = track.times if len(track.times) else np.zeros(1)
    step = times[1] - times[0] if len(times) > 1 else 1 / track.info["sfreq"]
    return np.append(times - step / 2, times[-1] + step / 2)


def draw_curve(
    axes: Axes,
    times: Float[np.ndarray, " T"],
    values: Float[np.ndarray, " T"],
    shown: Bool[np.ndarray, " T"],
    colour: str,
    label: str | None = None,
) -> None:
    """A line through the samples that are shown, and a dot for each that has no neighbour."""
    axes.plot(times, np.where(shown, values, np.nan), color=colour, lw=1.3, label=label)
    padded = np.pad(shown, 1)
    alone = shown & ~padded[:-2] & ~padded[2:]
    if alone.any():
        axes.plot(times[alone], values[alone], ".", color=colour, ms=4)


def add_legend(figure: Figure, axes: Axes) -> None:
    """Name the curves of `axes` above the figure."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 6), frameon=False)
