"""The group sources in a glass brain, and their grand averages."""

import numpy as np
from matplotlib.figure import Figure

from megjax.report.glass_brain import MIDLINE, empty_brain
from megjax.report.style import GREY, LEGEND, Margins, dipole_colour, literal, new_figure, panels, set_title
from megjax.report.tracks import draw_name, draw_regions
from megjax.study.comparing import place_variances
from megjax.study.sharing import HAS, Shared
from megjax.study.tables import Study, subgroups

LARGEST_DOT = 30.0  # points²
N_COLUMNS = 2


def plot_group(shared: Shared) -> Figure:
    figure, views = empty_brain()
    every = np.concatenate([fit.findings.place for fit in shared.fits])
    probability = np.concatenate([fit.findings.columns["probability"] for fit in shared.fits])
    for axes, view, side in views:
        likely = every[(side * every[:, 0] >= -MIDLINE) & (probability >= HAS)]
        axes.plot(*likely[:, view.plane].T, ".", color=GREY, alpha=0.4, ms=4, mew=0, zorder=2)
        for source, name in enumerate(shared.names):
            draws, colour, has = shared.pooled.place[:, source], dipole_colour(source), shared.has[source]
            centre = draws.mean(axis=0)
            if side * centre[0] < -MIDLINE:
                continue
            if has.any():
                dots, weights = shared.values(source, "place")[has], 1 / place_variances(shared, source)[has]
                sizes = LARGEST_DOT * weights / weights.max()
                across, up = dots[:, view.plane].T
                axes.scatter(across, up, s=sizes, color=colour, alpha=0.7, lw=0, zorder=3)
            look = {"facecolors": [(colour, 0.4)], "edgecolors": "black", "zorder": 4}
            draw_regions(axes, view, centre[None], np.cov(draws.T)[None], **look)
            draw_name(axes, centre[view.plane], name, (14, 14))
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
        set_title(axes, literal(name))
    for axes in grid[len(shared.names) :]:
        axes.set_axis_off()
    labels = [literal(", ".join(filter(None, key))) for key in cells]
    figure.legend(
        grid[0].lines, labels, loc="upper center", ncols=min(len(labels), 5), frameon=False, **LEGEND
    )
    return figure
