"""The sources' signed waveforms in the signals that a track keeps, with their noise."""

from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from megjax.models.verdict import Z_95
from megjax.report.selection import name_of, strongest_first
from megjax.report.style import GREY, dipole_colour, draw_curve, new_figure, set_title, time_rows
from megjax.results.clock import clock_of
from megjax.results.sources import spread_along, unit_vectors
from megjax.results.track import DipoleTrack
from megjax.results.unmixing import Unmixing

MOST_ROWS = 8


def plot_waveforms(track: DipoleTrack, unmixing: Unmixing) -> Figure:
    """A row for each of the strongest sources of `unmixing`, which is for the track's own channels."""
    solved = (item for item in strongest_first(track).items() if item[0] in unmixing.numbers)
    sources = dict(sorted(islice(solved, MOST_ROWS)))
    figure, scale = new_figure(0.8 + 1.15 * len(sources)), clock_of(track).per_second
    rows = time_rows(figure, track, [f"{name_of(track, *item)}\n(nAm)" for item in sources.items()])
    times, waveforms = scale * track.signal_times, 1e9 * unmixing.weights @ track.measured[unmixing.picks]
    # A thinned track has fewer samples than its signals.
    samples = np.searchsorted(track.times, track.signal_times + 1e-9).clip(1) - 1
    inside = (track.signal_times >= track.times[0]) & (track.signal_times <= track.times[-1])
    for axes, (number, source) in zip(rows, sources.items(), strict=True):
        index, colour = unmixing.numbers.index(number), dipole_colour(source.column)
        waveform, margin = waveforms[index], Z_95 * 1e9 * unmixing.sd[index]
        axes.fill_between(times, waveform - margin, waveform + margin, color=colour, alpha=0.22, lw=0.6)
        draw_curve(axes, times, waveform, np.isfinite(waveform), "0.6")
        draw_curve(
            axes, times, waveform, inside & (track.source[samples] == source.identity).any(axis=1), colour
        )
        peak = source.peak, source.column
        sd = spread_along(track.moment_cov[peak], unit_vectors(track.moment[peak]))
        size = np.linalg.norm(1e9 * track.moment[peak])
        axes.errorbar(scale * track.times[source.peak], size, Z_95 * 1e9 * sd, fmt="ko", ms=4, lw=0.8)
        axes.axhline(0, color=GREY, lw=0.6)
    remarks = []
    if track.signal_times[0] > track.times[0] or track.signal_times[-1] < track.times[-1]:
        half_step = 0.5 * scale / track.info["sfreq"]
        rows[-1].set_xlim(times[0] - half_step, times[-1] + half_step)
        remarks.append("The stretch with the strongest signal.")
    if len(unmixing.numbers) > len(sources):
        remarks.append(f"The {len(sources)} strongest of {len(unmixing.numbers)} sources.")
    set_title(rows[0], " ".join(remarks))
    return figure
