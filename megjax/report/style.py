"""What the figures share: their size and layout, the dipoles' colours and the axis of time.

Margins, and the places of titles and labels, are fixed. Matplotlib can work them out from the size of every
text, but that took over half of a report's time.
"""

from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, Transform

from megjax.feedback.checks import refusal
from megjax.feedback.problems import InputError
from megjax.models.timeseries import spans
from megjax.results.clock import clock_of
from megjax.results.track import DipoleTrack
from megjax.runtime.atomic import replacing

WIDTH = 10.0  # inches
TO_X_LABEL, TO_Y_LABEL = 0.28, 0.55  # inches from the axes, past the ticks' numbers
BAR_MARGIN = 1.05  # inches
GREY = "#555555"
# Okabe and Ito's palette, which colour-blind readers can tell apart, with a darker yellow.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c7a00", "#000000")
LEGEND: dict[str, Any] = {
    "borderaxespad": 0.2,
    "columnspacing": 1.0,
    "handlelength": 1.2,
    "handletextpad": 0.4,
}

Given: TypeAlias = Any
"""A user's own axes: None, one, or an array or a list of them."""


class Margins(NamedTuple):
    """Inches around a grid of axes, and between its columns and its rows."""

    left: float = 1.0
    right: float = 0.25
    top: float = 0.4
    bottom: float = 0.55
    between_columns: float = 0.2
    between_rows: float = 0.2


def dipole_colour(column: int) -> str:
    return PALETTE[column % len(PALETTE)]


def literal(text: str) -> str:
    """Matplotlib reads text between dollars as mathematics, and cannot draw what is not Unicode."""
    return text.replace("$", r"\$").encode(errors="replace").decode()


class OwnFigure(Figure):
    """One that pyplot does not know of, so that it needs no display and no closing."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := BytesIO(), format="png")
        return file.getvalue()


def _listed(given: Given) -> list[Axes]:
    listed = np.ravel(np.asarray(given, object)).tolist()
    if not listed or not all(isinstance(axes, Axes) for axes in listed):
        raise refusal("axes", "matplotlib Axes, as from plt.subplots", given)
    return listed


def new_figure(height: float, given: Given = None) -> Figure:
    """Or the figure of the axes that are `given`."""
    if given is not None:
        return _listed(given)[0].get_figure(root=True)  # type: ignore[return-value]
    figure = OwnFigure(figsize=(WIDTH, height))
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Its text stays text, in fonts that journals accept."""
    with rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}), replacing(path, overwrite=True) as scratch:
        figure.savefig(scratch, format=path.suffix[1:], dpi=300)


def panels(
    figure: Figure,
    n_rows: int,
    n_columns: int,
    margins: Margins,
    boxed: bool = False,
    given: Given = None,
    **sharing: Any,
) -> np.ndarray:
    """A grid of axes, open at the top and the right unless `boxed`. `sharing` is as for `Figure.subplots`."""
    if given is not None:
        if len(listed := _listed(given)) != n_rows * n_columns:
            raise InputError(
                f"This plot needs {n_rows * n_columns} axes, and got {len(listed)}. Make them with "
                f"plt.subplots({n_rows}, {n_columns})."
            )
        return np.reshape(np.asarray(listed, object), (n_rows, n_columns))
    full_width, full_height = figure.get_size_inches()
    across = full_width - margins.left - margins.right
    width = (across - (n_columns - 1) * margins.between_columns) / n_columns
    height = (full_height - margins.top - margins.bottom - (n_rows - 1) * margins.between_rows) / n_rows
    grid = {
        "left": margins.left / full_width,
        "right": 1 - margins.right / full_width,
        "top": 1 - margins.top / full_height,
        "bottom": margins.bottom / full_height,
        "wspace": margins.between_columns / width,
        "hspace": margins.between_rows / height,
    }
    rows = figure.subplots(n_rows, n_columns, squeeze=False, gridspec_kw=grid, **sharing)
    for axes in rows.flat:
        _fix_labels(figure, axes)
        axes.locator_params(axis="y", nbins=4)
        axes.spines[["top", "right"]].set_visible(boxed)
    return rows


def _fix_labels(figure: Figure, axes: Axes, to_y_label: float = -TO_Y_LABEL) -> None:
    def shifted(across: float, up: float) -> Transform:
        return axes.transAxes + ScaledTranslation(across, up, figure.dpi_scale_trans)

    axes.xaxis.set_label_coords(0.5, 0, shifted(0, -TO_X_LABEL))
    axes.yaxis.set_label_coords(float(to_y_label > 0), 0.5, shifted(to_y_label, 0))
    set_title(axes, "")


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize="medium", y=1)


def add_colour_bar(
    figure: Figure, colours: ScalarMappable, beside: Axes, label: str, ticks: Any = None
) -> None:
    """In the right margin, which must be `BAR_MARGIN` wide, level with the axes `beside`."""
    if not isinstance(figure, OwnFigure):
        figure.colorbar(
            colours, beside.inset_axes((1.04, 0.1, 0.04, 0.8)), label=label, ticks=ticks or MaxNLocator(4)
        )
        return
    row = beside.get_position(original=True)
    bar = figure.add_axes(
        (1 - (BAR_MARGIN - 0.12) / WIDTH, row.y0 + 0.1 * row.height, 0.12 / WIDTH, 0.8 * row.height)
    )
    figure.colorbar(colours, cax=bar, label=label, ticks=ticks or MaxNLocator(4))
    _fix_labels(figure, bar, TO_Y_LABEL + 0.05)


def say(axes: Axes, text: str) -> None:
    """Explain why there is nothing to see."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)


def time_rows(
    figure: Figure, track: DipoleTrack, labels: list[str], right: float = 0.25, given: Given = None
) -> list[Axes]:
    """Stacked axes over the track's time, shaded where samples are missing."""
    clock = clock_of(track)
    edges = clock.per_second * sample_edges(track)
    starts, stops = edges[spans(track.missing)].T
    rows = list(panels(figure, len(labels), 1, Margins(right=right), given=given, sharex=True)[:, 0])
    for axes, label in zip(rows, labels, strict=True):
        axes.set(ylabel=label, xlim=(edges[0], edges[-1]))
        axes.grid(color="0.93")
        axes.set_axisbelow(True)
        if len(starts):
            gaps = list(zip(starts, stops - starts, strict=True))
            where = axes.get_xaxis_transform()
            axes.broken_barh(gaps, (0, 1), transform=where, color="0.88", lw=0, label="Missing data")
    rows[-1].set_xlabel(f"Time ({clock.unit})")
    rows[-1].locator_params(axis="x", nbins=8)
    return rows


def sample_edges(track: DipoleTrack) -> Float[np.ndarray, " T+1"]:
    """The times, in s, half-way between samples."""
    times = track.times if len(track.times) else np.zeros(1)
    step = times[1] - times[0] if len(times) > 1 else 1 / track.info["sfreq"]
    return np.concatenate([[times[0] - step / 2], (times[1:] + times[:-1]) / 2, [times[-1] + step / 2]])


def draw_curve(
    axes: Axes,
    times: Float[np.ndarray, " T"],
    values: Float[np.ndarray, " T"],
    shown: Bool[np.ndarray, " T"],
    colour: str,
    label: str | None = None,
    style: str = "-",
) -> None:
    """A line through the samples that are shown, and a dot for each that has no neighbour."""
    axes.plot(times, np.where(shown, values, np.nan), color=colour, lw=1.3, ls=style, label=label)
    padded = np.pad(shown, 1)
    alone = shown & ~padded[:-2] & ~padded[2:]
    if alone.any():
        axes.plot(times[alone], values[alone], ".", color=colour, ms=4)


def add_legend(figure: Figure, axes: Axes, **inside: Any) -> None:
    """Name the curves of `axes`: above a figure of our own, and else `inside` them."""
    handles, labels = axes.get_legend_handles_labels()
    if handles and isinstance(figure, OwnFigure):
        figure.legend(handles, labels, loc="upper center", ncols=min(len(labels), 8), frameon=False, **LEGEND)
    elif handles:
        axes.legend(frameon=False, fontsize="small", **LEGEND, **inside)
