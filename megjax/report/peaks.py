"""A track's peaks, as a figure and as the cells of a table."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from megjax.feedback.checks import checked
from megjax.models.verdict import Z_95
from megjax.report.style import GREY, Given, dipole_colour, literal, new_figure, say, time_rows
from megjax.results.clock import clock_of
from megjax.results.peaks import peak_columns
from megjax.results.sources import find_sources, name_of
from megjax.results.summary import Row, mni_text, number_text, place_text
from megjax.results.track import DipoleTrack
from megjax.results.unmixing import unmix_each

MOST_SOURCES, MOST_PEAKS = 8, 40  # in a figure, and in a page's table


def peak_cells(track: DipoleTrack, columns: dict[str, Any]) -> list[dict[str, str]]:
    """What a reader needs of `DipoleTrack.peaks`, as text."""
    clock, cells = clock_of(track), []
    for number, values in enumerate(zip(*columns.values(), strict=True), 1):
        row: Row = dict(zip(columns, values, strict=True))
        peak, low, high, start, end = (
            clock.number(row[f"{name}_ms"] / 1e3)
            for name in ("peak", "peak_low", "peak_high", "start", "end")
        )
        interval = f" [{low}, {high}]" if low and high else ""
        cells.append(
            {
                "Peak": str(number),
                "Source": f"S{row['source']} {row['name']}".strip(),
                f"Latency ({clock.unit})": peak + interval,
                f"Fitted ({clock.unit})": f"{start} to {end}" if start != end else start,
                "Moment (nAm)": f"{number_text(row['moment_nAm'], 1)} ± {Z_95 * row['moment_sd_nAm']:.1f}",
                "Head x, y, z (mm)": place_text(row, decimals=0),
                "MNI (mm)": mni_text(row),
                "95% radius (mm)": number_text(row["radius_mm"], 1),
                "Fit (%)": number_text(row["gof_percent"]),
                "Apart: p, mm": ""
                if np.isnan(row["p_moved"])
                else f"{row['p_moved']:.2f}, {row['shift_mm']:.0f}",
            }
        )
    return cells


def _draw(track: DipoleTrack, columns: dict[str, Any], given: Given = None) -> Figure:
    sizes, every = np.abs(columns["moment_nAm"]), find_sources(track)
    ranked = dict.fromkeys(columns["source"][np.argsort(-sizes)].tolist())
    numbers = sorted(
        [number for number in ranked if every[number - 1].identity in track.field_sources][:MOST_SOURCES]
    )
    figure, scale = new_figure(0.9 + 1.4 * max(len(numbers), 1), given), clock_of(track).per_second
    sources = [every[number - 1] for number in numbers]
    labels = [
        literal(f"{name_of(track, one) or f'S{number}'}\n(nAm)")
        for number, one in zip(numbers, sources, strict=True)
    ]
    rows = time_rows(figure, track, labels or [""], given=given)
    if not numbers:
        say(rows[0], "No source is likely")
        return figure
    own = [np.flatnonzero(columns["source"] == number) for number in numbers]
    orientations = np.transpose([columns[f"ori_{axis}"] for axis in "xyz"])
    weights = unmix_each(track, sources, orientations[[peaks[sizes[peaks].argmax()] for peaks in own]])[0]
    for axes, source, peaks, waveform in zip(rows, sources, own, 1e9 * weights @ track.measured, strict=True):
        axes.axhline(0, color=GREY, lw=0.6)
        axes.plot(scale * track.signal_times, waveform, color=dipole_colour(source.column))
        times, low, high = (scale / 1e3 * columns[f"peak{end}_ms"][peaks] for end in ("", "_low", "_high"))
        moments, margins = columns["moment_nAm"][peaks], Z_95 * columns["moment_sd_nAm"][peaks]
        axes.errorbar(times, moments, margins, np.abs([low - times, high - times]), "ko", ms=4, lw=0.8)
        for peak, time, moment in zip(peaks, times, moments, strict=True):
            axes.annotate(str(peak + 1), (time, moment), (6, 4), textcoords="offset points")
        axes.margins(y=0.12)
    return figure


@checked
def plot_peaks(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """The waveforms of up to eight likely sources, with their peaks numbered as in `DipoleTrack.peaks`.

    A curve is the moment along the source's largest peak. A dot is a peak's moment along its own orientation,
    with the 95% intervals of that and of its latency.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    axes : list of matplotlib.axes.Axes, optional
        One for each source.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    return _draw(track, peak_columns(track), axes)


def for_page(track: DipoleTrack) -> dict[str, Any]:
    """By their names in the template. A long recording's signals hold too little of it to be its peaks."""
    if not has_peaks(track):
        return {"peaks": []}
    cells = peak_cells(track, columns := peak_columns(track))[:MOST_PEAKS]
    return {
        "peaks": cells,
        "peak_areas": list(columns["areas"]),
        "peak_figure": cells and _draw(track, columns),
    }


def has_peaks(track: DipoleTrack) -> bool:
    """Whether it is an average whose peaks can all be read."""
    return bool(track.local_model) and len(track.signal_times) == len(track.times) and not track.recurrence
