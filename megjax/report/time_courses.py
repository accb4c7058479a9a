"""Each dipole's position, moment and presence over time."""

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from megjax.feedback.checks import checked
from megjax.models.timeseries import spans
from megjax.models.verdict import Z_95
from megjax.report.selection import (
    is_doubtful,
    labelled,
    name_of,
    names_served,
    placed_sources,
    strongest_first,
)
from megjax.report.style import (
    BAR_MARGIN,
    GREY,
    Given,
    add_colour_bar,
    add_legend,
    dipole_colour,
    draw_curve,
    new_figure,
    sample_edges,
    say,
    time_rows,
)
from megjax.results.clock import clock_of
from megjax.results.sources import LOCALISED_RADIUS, is_localised, is_on, spread_along, unit_vectors
from megjax.results.track import DipoleTrack

WORTH_A_CURVE = 0.05  # A dipole that is never this likely to be on is a spare.
MOST_SAMPLES = 2000  # More switches on and off than pixels would fill the plot with ink.
STRETCHES = 200


@checked
def plot_time_courses(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """Moment and position with their 95% bands, and the goodness of fit.

    A dipole's moment is drawn while it is on, and its position while it is also localised. While it serves
    no firm source, it is dotted and has no band.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    axes : list of matplotlib.axes.Axes, optional
        Five to draw in, one above the other.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    figure = new_figure(7.5, axes)
    labels = ["Moment (nAm)", "x (mm)\nleft → right", "y (mm)\nback → front", "z (mm)\nbottom → top"]
    moment_axes, *position_axes, fit_axes = time_rows(
        figure, track, [*labels, "Goodness\nof fit (%)"], given=axes
    )
    times = clock_of(track).per_second * track.times
    on, localised, sources = is_on(track), is_localised(track), placed_sources(track)
    amplitude = np.linalg.norm(1e9 * track.moment, axis=-1)
    amplitude_sd = 1e9 * spread_along(track.moment_cov, unit_vectors(track.moment))
    doubtful = [source.identity for source in strongest_first(track).values() if is_doubtful(track, source)]
    names = names_served(track)
    sure = on & ~np.isin(track.source, doubtful)
    for column in np.flatnonzero(on.any(axis=0)).tolist():
        moment = amplitude[:, column], amplitude_sd[:, column]
        _draw_band(moment_axes, times, *moment, on[:, column], sure[:, column], column, names[column])
        # A sample that is not shown goes before each source, so that no line joins two of them.
        onsets = np.flatnonzero(np.diff(track.source[:, column])) + 1
        rows = np.sort(np.append(np.arange(len(times)), onsets))
        shown = np.insert(localised[:, column], onsets, False)
        for i, axes in enumerate(position_axes):
            pos, sd = 1e3 * track.pos[rows, column, i], 1e3 * np.sqrt(track.pos_cov[rows, column, i, i])
            _draw_band(axes, times[rows], pos, sd, shown, sure[rows, column], column)
    for number, source in labelled({n: s for n, s in sources.items() if on[s.peak, s.column]}).items():
        top = times[source.peak], amplitude[source.peak, source.column]
        moment_axes.annotate(
            name_of(track, number, source), top, (0, 4), textcoords="offset points", ha="center"
        )
    if on.any():
        scaled_by = next(samples for samples in (localised & sure, localised, on) if samples.any())
        moment_axes.set_ylim(0, 1.1 * _limits(amplitude[scaled_by], amplitude_sd[scaled_by])[1])
    for i, axes in enumerate(position_axes if localised.any() else []):
        axes.set_ylim(_limits(1e3 * track.pos[localised, i], 1e3 * np.sqrt(track.pos_cov[localised, i, i])))
    if not localised.any():
        reason = f"No region is within {1e3 * LOCALISED_RADIUS:g} mm" if on.any() else "No dipole was found"
        for axes in position_axes if on.any() else [moment_axes, *position_axes]:
            say(axes, reason)
            axes.set_yticks([])
    draw_curve(fit_axes, times, track.gof, np.isfinite(track.gof), GREY)
    fit_axes.set_ylim(-3, 103)
    add_legend(figure, moment_axes)
    return figure


@checked
def plot_activity(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """The probability that each dipole is on, and that of each number of dipoles.

    A track of more than 2,000 samples is averaged over 200 stretches.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    axes : list of matplotlib.axes.Axes, optional
        Two to draw in, one above the other.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    figure = new_figure(3.6, axes)
    on_axes, count_axes = time_rows(
        figure, track, ["Probability\nof being on", "Number\nof dipoles"], right=BAR_MARGIN, given=axes
    )
    scale, names = clock_of(track).per_second, names_served(track)
    times, p_active, p_count = (
        _coarse(track, v) for v in (scale * track.times, track.p_active, track.p_count)
    )
    for column in np.flatnonzero((track.p_active >= WORTH_A_CURVE).any(axis=0)).tolist():
        always, label = np.ones(len(times), bool), names[column]
        draw_curve(on_axes, times, p_active[:, column], always, dipole_colour(column), label)
    on_axes.axhline(0.5, color=GREY, lw=0.8, ls=":")
    on_axes.set_ylim(-0.04, 1.04)
    n_counts = p_count.shape[1]
    first, last = scale * sample_edges(track)[[0, -1]]
    extent = first, last, -0.5, n_counts - 0.5
    image = count_axes.imshow(p_count.T, "Purples", aspect="auto", origin="lower", extent=extent)
    image.set(clim=(0, 1), interpolation="nearest")
    count_axes.set_yticks(range(n_counts))
    count_axes.grid(visible=False)
    if len(times) < len(track.times):
        count_axes.set_xlabel(f"{count_axes.get_xlabel()}, averaged over {STRETCHES} stretches")
    add_colour_bar(figure, image, count_axes, "Probability", ticks=[0, 0.5, 1])
    add_legend(figure, on_axes)
    return figure


def _limits(mean: Float[np.ndarray, " n"], sd: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """Room for the curves and their typical bands. The few widest would flatten everything else."""
    band = Z_95 * np.minimum(sd, 2 * np.median(sd))
    low, high = (mean - band).min(), (mean + band).max()
    margin = 0.08 * (high - low) or 1
    return low - margin, high + margin


def _coarse(track: DipoleTrack, values: Float[np.ndarray, "T ..."]) -> Float[np.ndarray, "kept ..."]:
    if len(values) <= MOST_SAMPLES:
        return values
    # By time and not by count, since an overview's samples are not evenly spaced.
    cuts = np.searchsorted(track.times, np.linspace(track.times[0], track.times[-1], STRETCHES + 1)[1:-1])
    return np.array([stretch.mean(axis=0) for stretch in np.split(values, np.unique(cuts))])


def _draw_band(
    axes: Axes,
    times: Float[np.ndarray, " T"],
    mean: Float[np.ndarray, " T"],
    sd: Float[np.ndarray, " T"],
    shown: Bool[np.ndarray, " T"],
    sure: Bool[np.ndarray, " T"],
    column: int,
    label: str | None = None,
) -> None:
    colour, low, high = dipole_colour(column), mean - Z_95 * sd, mean + Z_95 * sd
    # Each stretch is outlined too, so that a lone sample gets an error bar.
    stretches = [slice(*ends) for ends in spans(shown & sure)]
    lower, upper = np.column_stack([times, low]), np.column_stack([times, high])
    bands = [np.concatenate([lower[stretch], upper[stretch][::-1]]) for stretch in stretches]
    if bands:
        axes.add_collection(PolyCollection(bands, color=colour, alpha=0.22, linewidths=0.6), autolim=False)
    draw_curve(axes, times, mean, shown & sure, colour, label)
    if (shown & ~sure).any():
        draw_curve(axes, times, mean, shown & ~sure, colour, style=":")
