"""The group sources in a glass brain and on the cortex, and their grand averages, from the tables."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from megjax.anatomy.registration import ERROR_IN_MNI
from megjax.anatomy.standard_brain import MNI305_TO_152
from megjax.models.verdict import CHI2_95
from megjax.report.brain import Regions, draw_cortex, slices_of
from megjax.report.glass_brain import MIDLINE, empty_brain
from megjax.report.style import (
    GREY,
    Given,
    Margins,
    add_legend,
    dipole_colour,
    literal,
    new_figure,
    panels,
    say,
    set_title,
)
from megjax.report.tracks import draw_name, draw_regions
from megjax.results.places import MNI_CORNER, MNI_SHAPE, VOXEL
from megjax.study.measuring import MAIN_WAVE
from megjax.study.tables import MNI, Tables

LARGEST_DOT = 30.0  # points²
N_COLUMNS = 2


def _regions(study: Tables, error: float = 0.0) -> Regions:
    """Balls with the volumes of the mean places' regions, and this further error in mm."""
    group = study.group
    variances = group["radius_mm"].to_numpy(float) ** 2 / CHI2_95 + error**2
    colours = [dipole_colour(index) for index in range(len(group))]
    return Regions(
        [*group["source"]], colours, group[[*MNI]].to_numpy(float), variances[:, None, None] * np.eye(3)
    )


def plot_group(study: Tables, given: Given = None) -> Figure:
    figure, views = empty_brain(given)
    for (name, colour, centre, cov), scatter in zip(
        zip(*_regions(study), strict=True), study.group["scatter_mm"], strict=True
    ):
        own = study.people[study.people["has"] & (study.people["source"] == name)]
        weights = 1 / (own["radius_mm"].to_numpy(float) ** 2 / CHI2_95 + scatter**2)
        for axes, view, side in views:
            if side * centre[0] >= -MIDLINE:
                across, up = own[[*MNI]].to_numpy(float)[:, view.plane].T
                sizes = LARGEST_DOT * weights / weights.max(initial=0)
                axes.scatter(across, up, s=sizes, color=colour, alpha=0.7, lw=0, zorder=3)
                draw_regions(
                    axes,
                    view,
                    centre[None],
                    cov[None],
                    facecolors=[(colour, 0.4)],
                    edgecolors="black",
                    zorder=4,
                )
                draw_name(axes, centre[view.plane], name, (14, 14))
    return figure


def plot_on_cortex(study: Tables, given: Given = None) -> Figure:
    return draw_cortex(_regions(study, 1e3 * ERROR_IN_MNI), given)


def group_slices(study: Tables) -> Any:
    """The share of people who have a shared source within 10 mm of each voxel, by the pooling's model."""
    import nibabel
    from scipy.stats import ncx2

    affine = nibabel.affines.from_matvec(1e3 * VOXEL * np.eye(3), 1e3 * MNI_CORNER)
    voxels: Float[np.ndarray, "x y z 3"] = 1e3 * (
        MNI_CORNER + VOXEL * np.moveaxis(np.indices(MNI_SHAPE), 0, -1)
    )
    without, distances = np.ones(MNI_SHAPE), np.arange(100.0)
    for row, place in zip(study.group.itertuples(), study.group[[*MNI]].to_numpy(float), strict=True):
        variance = row.scatter_mm**2 + row.radius_mm**2 / CHI2_95
        shares = row.prevalence * ncx2.cdf(10**2 / variance, 3, distances**2 / variance)
        without *= 1 - np.interp(np.linalg.norm(voxels - place, axis=-1), distances, shares)
    image = nibabel.Nifti1Image((1 - without).astype(np.float32), MNI305_TO_152 @ affine)
    return slices_of(image, "Share of people, within 10 mm", _regions(study).places)


def plot_grand_averages(study: Tables, given: Given = None) -> Figure:
    names = [*study.group["source"]] or [""]
    n_columns = 1 if given is not None else min(N_COLUMNS, len(names))
    figure = new_figure(0.7 + 2.3 * (n_rows := -(-len(names) // n_columns)), given)
    margins = Margins(top=0.7, between_columns=0.9, between_rows=0.8)
    grid = panels(figure, n_rows, n_columns, margins, given=given).ravel()
    clusters = study.tests[study.tests["significant"] & (study.tests["measure"] == "waveform")]
    windows = study.measures[study.measures["window"] != MAIN_WAVE].drop_duplicates("window")
    areas = dict(zip(study.group["source"], study.group["label"], strict=True))
    for axes, name in zip(grid, names, strict=False):
        own = study.waveforms[study.waveforms["source"] == name]
        for index, (key, cell) in enumerate(own.groupby(["group", "condition"], sort=False, observed=True)):
            curve, colour = cell.groupby("time_ms")["moment_nAm"].agg(["mean", "sem"]), dipole_colour(index)
            times, (mean, error) = curve.index.to_numpy(), curve.to_numpy(float).T
            axes.plot(times, mean, color=colour, label=literal(", ".join(filter(None, key))))
            axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
        along = axes.get_xaxis_transform()
        for window in windows.itertuples():
            axes.axvspan(window.start_ms, window.end_ms, color="0.93", lw=0, zorder=0)
            axes.text(
                (window.start_ms + window.end_ms) / 2,
                0.99,
                literal(window.window),
                transform=along,
                ha="center",
                va="top",
            )
        for cluster in clusters[clusters["source"] == name].itertuples():
            axes.plot([cluster.start_ms, cluster.end_ms], [0.02] * 2, color="black", lw=3, transform=along)
        axes.axhline(0, color=GREY, lw=0.6)
        axes.set(xlabel="Time (ms)", ylabel="Moment (nAm)", xmargin=0, ymargin=0.12)
        set_title(axes, literal(": ".join(filter(None, [name, areas.get(name)]))))
    for axes in grid[len(names) :]:
        axes.set_axis_off()
    if study.group.empty:
        say(grid[0], "No source is shared")
    add_legend(figure, grid[0], loc="upper left", ncols=2)
    return figure
