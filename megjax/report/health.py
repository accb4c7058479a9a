"""Whether the sampler and the noise model can be trusted."""

import numpy as np
from matplotlib.figure import Figure

from megjax.checks import checked
from megjax.report.style import (
    GREY,
    Margins,
    add_legend,
    dipole_colour,
    draw_curve,
    new_figure,
    panels,
    time_rows,
)
from megjax.results.clock import clock_of
from megjax.results.sources import LOCALISED_RADIUS, is_on, region_radius
from megjax.results.track import DipoleTrack


@checked
def plot_health(track: DipoleTrack) -> Figure:
    """The effective sample size, the share of the posterior in its main mode, and the regions' size."""
    figure = new_figure(4.6)
    labels = ["Effective\nsample size", "Share in the\nmain mode", "95% radius\n(mm)"]
    ess_axes, mode_axes, radius_axes = time_rows(figure, track, labels)
    times, on = clock_of(track).per_second * track.times, is_on(track)
    draw_curve(ess_axes, times, track.ess, np.isfinite(track.ess), GREY)
    n_particles = np.nanmax(track.ess, initial=track.settings.get("n_particles") or 1)
    ess_axes.set(yscale="log", ylim=(0.8, 1.5 * n_particles))
    radius = 1e3 * region_radius(track.pos_cov)
    for column in np.flatnonzero(on.any(axis=0)).tolist():
        colour, label = dipole_colour(column), f"Dipole {column + 1}"
        draw_curve(mode_axes, times, track.p_main_mode[:, column], on[:, column], colour)
        draw_curve(radius_axes, times, radius[:, column], on[:, column], colour, label)
    mode_axes.set_ylim(-0.04, 1.04)
    radius_axes.axhline(1e3 * LOCALISED_RADIUS, color=GREY, lw=0.8, ls=":", label="Not localised above this")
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
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
    add_legend(figure, axes)
    return figure
