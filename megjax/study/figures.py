"""The group sources in a glass brain, and their grand averages."""

import numpy as np
from matplotlib.figure import Figure

from megjax.report.glass_brain import CENTRE, PANELS, REACH, draw_outlines
from megjax.report.style import GREY, LEGEND, Margins, dipole_colour, new_figure, panels, set_title
from megjax.report.tracks import draw_regions
from megjax.study.comparing import place_variances
from megjax.study.sharing import Shared
from megjax.study.tables import Study, subgroups

MIDLINE = 10.0  # mm. A source nearer to it shows from both sides.
LARGEST_DOT = 30.0  # points²
N_COLUMNS = 2


def _literal(text: str) -> str:
    """Matplotlib reads text between dollars as mathematics, and cannot draw what is not Unicode."""
    return text.replace("$", r"\$").encode(errors="replace").decode()


def plot_group(shared: Shared) -> Figure:
    figure = new_figure(2.8)
    row = panels(figure, 1, len(PANELS), Margins(left=0, right=0, top=0.25, bottom=0.05, between_columns=0))[
        0
    ]
    for axes, (view, side) in zip(row, PANELS, strict=True):
        (left, bottom), (right, top) = CENTRE[view.plane] - REACH, CENTRE[view.plane] + REACH
        axes.set(xlim=(right, left) if side < 0 else (left, right), ylim=(bottom, top), aspect="equal")
        axes.set_axis_off()
        set_title(axes, view.title)
        draw_outlines(axes, "xyz"[3 - sum(view.plane)])
        for x, name in zip((0.12, 0.88), "" if side else "LR", strict=False):
            axes.text(x, 0.9, name, transform=axes.transAxes, ha="center", color=GREY)
        for source, name in enumerate(shared.names):
            draws, colour, has = shared.pooled.place[:, source], dipole_colour(source), shared.has[source]
            centre = draws.mean(axis=0)
            if side * centre[0] < -MIDLINE:
                continue
            if has.any():
                dots, weights = shared.values(source, "place")[has], 1 / place_variances(shared, source)[has]
                sizes = LARGEST_DOT * weights / weights.max()
                axes.scatter(*dots[:, view.plane].T, s=sizes, color=colour, alpha=0.7, lw=0, zorder=3)
            look = {"facecolors": [(colour, 0.4)], "edgecolors": "black", "zorder": 4}
            draw_regions(axes, view, centre[None], np.cov(draws.T)[None], **look)
            box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 1}
            at = tuple(centre[view.plane])
            axes.annotate(_literal(name), at, (8, 10), textcoords="offset points", bbox=box, zorder=5)
    return figure


def plot_grand_averages(shared: Shared, study: Study) -> Figure:
    n_columns = min(N_COLUMNS, len(shared.names))
    n_rows, times, cells = -(-len(shared.names) // n_columns), 1e3 * shared.times, subgroups(shared)
    figure = new_figure(0.7 + 2.3 * n_rows)
    grid = panels(figure, n_rows, n_columns, Margins(top=0.7, between_columns=0.9, between_rows=0.8)).ravel()
    clusters = study.tests[study.tests["significant"] & (study.tests["measure"] == "waveform")]
    for source, (axes, name) in enumerate(zip(grid, shared.names, strict=False)):
        for index, among in enumerate(cells.values()):
            waveforms, colour = shared.waveforms[source, among], dipole_colour(index)
            mean = waveforms.mean(axis=0)
            axes.plot(times, mean, color=colour)
            if len(waveforms) > 1:
                error = waveforms.std(axis=0, ddof=1) / np.sqrt(len(waveforms))
                axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
        for cluster in clusters[clusters["source"] == name].itertuples():
            axes.axvspan(cluster.start_ms, cluster.end_ms, color="0.5", alpha=0.15, lw=0)
        axes.set(xlabel="Time (ms)", ylabel="Moment (nAm)", xlim=(times[0], times[-1]))
        axes.spines[["top", "right"]].set_visible(False)
        set_title(axes, _literal(name))
    for axes in grid[len(shared.names) :]:
        axes.set_axis_off()
    labels = [_literal(", ".join(filter(None, key))) for key in cells]
    figure.legend(
        grid[0].lines, labels, loc="upper center", ncols=min(len(labels), 5), frameon=False, **LEGEND
    )
    return figure
