"""Whether the sampler and the noise model can be trusted."""

import numpy as np
from matplotlib.figure import Figure

from megjax.feedback.checks import checked
from megjax.models.verdict import FIRM_RADIUS
from megjax.report.selection import names_served
from megjax.report.style import (
    GREY,
    Given,
    Margins,
    add_legend,
    dipole_colour,
    draw_curve,
    new_figure,
    panels,
    say,
    time_rows,
)
from megjax.results.clock import clock_of
from megjax.results.sources import region_radius
from megjax.results.track import DipoleTrack


@checked
def plot_health(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """The sampler's effective sample size, how far its groups of particles disagree, and the regions' size.

    The effective sample size is the least of any tempering stage, so it is one number for each window.
    The disagreement is the range of a source's probability between the independent groups.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    axes : list of matplotlib.axes.Axes, optional
        Three to draw in, one above the other.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    figure = new_figure(4.6, axes)
    labels = ["Least effective\nsample size", "Disagreement\nof the groups", "95% radius\n(mm)"]
    ess_axes, group_axes, radius_axes = time_rows(figure, track, labels, given=axes)
    times, on = clock_of(track).per_second * track.times, track.source > 0
    draw_curve(ess_axes, times, track.ess, np.isfinite(track.ess), GREY)
    n_particles = np.nanmax(track.ess, initial=track.settings.get("n_particles") or 1)
    ess_axes.axhline(n_particles, color=GREY, lw=0.8, ls=":")
    ess_axes.set(yscale="log", ylim=(0.8, 1.5 * n_particles))
    radius, names = 1e3 * region_radius(track.pos_cov), names_served(track)
    has_groups = track.settings.get("method", "smc") == "smc" and not np.isnan(track.disagreement).any()
    for column in np.flatnonzero(on.any(axis=0)).tolist():
        colour = dipole_colour(column)
        draw_curve(group_axes, times, track.disagreement[:, column], on[:, column] & has_groups, colour)
        draw_curve(radius_axes, times, radius[:, column], on[:, column], colour, names[column])
    if not has_groups:
        say(group_axes, "Not measured: only method smc has independent groups")
    group_axes.set_ylim(-0.04, 1.04)
    radius_axes.axhline(FIRM_RADIUS, color=GREY, lw=0.8, ls=":", label="Not firm above this")
    radius_axes.set(yscale="log", ylim=(0.7 * radius[on].min(initial=1.3), 150))
    for axes in ess_axes, radius_axes:
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    add_legend(figure, radius_axes)
    return figure


def plot_noise_spectrum(track: DipoleTrack) -> Figure:
    """The spectrum of the noise model, beside white noise at the covariance's level."""
    figure = new_figure(2.6)
    axes = panels(figure, 1, 1, Margins())[0, 0]
    decibels = 10 * np.log10(np.maximum(track.noise["spectrum"], np.finfo(float).tiny))
    axes.plot(track.noise["spectrum_hz"], decibels, color="black", label="Noise model")
    axes.axhline(0, color=GREY, lw=0.8, ls=":", label="White noise at the covariance's level")
    axes.set(xlabel="Frequency (Hz)", ylabel="Relative power (dB)")
    axes.margins(x=0)
    add_legend(figure, axes)
    return figure
