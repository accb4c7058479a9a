"""What explains the signal, over time."""

import numpy as np
from matplotlib.figure import Figure

from megjax.report.style import add_legend, new_figure, time_rows
from megjax.results.clock import clock_of
from megjax.results.shares import shares_over_time
from megjax.results.sources import find_sources
from megjax.results.track import DipoleTrack

COLOURS = {"Firm sources": "#33475b", "Not firm": "#a9b7c6", "Unexplained": "#e69f00"}


def plot_shares(track: DipoleTrack) -> Figure:
    """The power above the noise, stacked: of the firm sources, of the others, and of none."""
    figure, shares = new_figure(2.6), shares_over_time(track, find_sources(track))
    (axes,) = time_rows(figure, track, ["Power\n(% of the highest)"])
    edges = clock_of(track).per_second * (shares.edges - 0.5 / track.info["sfreq"])
    tops = np.cumsum([shares.firm, shares.other, shares.unexplained], axis=0) / np.diff(edges)
    tops *= 100 / (tops.max() or 1)
    bottoms = [np.zeros_like(tops[0]), *tops[:-1]]
    for (label, colour), bottom, top in zip(COLOURS.items(), bottoms, tops, strict=True):
        low, high = np.append(bottom, bottom[-1]), np.append(top, top[-1])
        axes.fill_between(edges, low, high, step="post", color=colour, lw=0, label=label)
    axes.set_ylim(0, 105)
    add_legend(figure, axes)
    return figure
