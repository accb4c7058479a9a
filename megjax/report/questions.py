"""The pages for conditions, maps and rhythms: the answer as a table, and a figure of it."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from megjax.report.frame import picture_html, save_page
from megjax.report.glass_brain import plot_places
from megjax.report.style import Margins, add_legend, dipole_colour, literal, new_figure, panels
from megjax.results.conditions import Conditions
from megjax.results.sources import ON, find_sources
from megjax.results.summary import Row, counted, firm_text, number_text, place_cells, probability_text
from megjax.results.unmixing import main_directions, unmix_each

MOST_PANELS = 8
PLACES = (
    "Seen through a standard brain. The table says how far off each may be. Coordinates with a ~ are "
    "approximate, since a template stands in for the person's MRI."
)
WAVEFORMS = "Each source's moment along its main direction, read from every condition with the same weights."


def _rows(table: pd.DataFrame) -> list[Row]:
    return table.reset_index().to_dict("records")


def _name(row: Row) -> str:
    return f"S{row['source']} {row.get('name', '')}".strip()


def _verdict(reason: str) -> str:
    return f"no: {reason}" if reason else "yes"


def _with_interval(row: Row, name: str, unit: str, decimals: int) -> str:
    value, low, high = (number_text(row[f"{name}{part}{unit}"], decimals) for part in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]" if value else "–"


def comparison_cells(table: pd.DataFrame) -> list[dict[str, str]]:
    """What a reader needs of `Conditions.compare`, as text."""
    return [
        {
            "Source": _name(row),
            "Firm": "yes" if row["firm"] else "no",
            "p_moved": number_text(row["p_moved"], 3) or "–",
            "Shift (mm)": _with_interval(row, "shift", "_mm", 1),
            "Ratio of sizes": _with_interval(row, "size_ratio", "", 2) + ", reversed" * (row["polarity"] < 0),
            "Later by (ms)": _with_interval(row, "latency", "_ms", 1),
        }
        for row in _rows(table)
    ]


def map_cells(table: pd.DataFrame) -> list[dict[str, str]]:
    """The same of `fit_maps`."""
    return [
        {
            "Map": str(row["map"]),
            **place_cells(row),
            "Fit (%)": number_text(row["gof_percent"], 1),
            "p_pair": number_text(row["p_pair"], 2),
            "Brain source": _verdict(row["why_not_brain"]),
        }
        for row in _rows(table)
    ]


def _source_cells(table: pd.DataFrame, numbers: dict[str, str]) -> list[dict[str, str]]:
    """`numbers` are the headings and names of further columns."""
    return [
        {
            "Source": _name(row),
            **place_cells(row),
            **{heading: number_text(row[name], 1) for heading, name in numbers.items()},
            "Probability": probability_text(row["probability"]),
            "Firm": _verdict(row["why_not_firm"]),
        }
        for row in _rows(table.rename_axis("source"))
    ]


def rhythm_cells(table: pd.DataFrame) -> list[dict[str, str]]:
    """The same of `fit_rhythm`."""
    return _source_cells(
        table, {"Moment (nAm)": "amplitude_nAm", "Peak (Hz)": "peak_hz", "Power ratio": "power_ratio"}
    )


def maps_verdict(table: pd.DataFrame) -> str:
    rows = table.groupby("map").first()
    n_pairs = int(np.sum(rows["brain"] & (rows["n_dipoles"] == 2)))
    share = f"{rows['brain'].sum()} of {counted(len(rows), 'map')}"
    return f"Brain sources: {share}, with {counted(n_pairs, 'pair')}."


def rhythm_verdict(table: pd.DataFrame) -> str:
    if table.empty:
        return f"No firm source. {table.attrs['why_empty']}"
    return firm_text(int(table["firm"].sum()))


def _brain(table: pd.DataFrame, names: Sequence[str]) -> str:
    places = table[[f"mni_{axis}_mm" for axis in "xyz"]].to_numpy(float)
    return picture_html(plot_places(places, names), PLACES) if np.isfinite(places).any() else ""


def _leading(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows to draw: the firm, or else the likely ones, which are named in brackets."""
    if table["firm"].any():
        return (firm := table[table["firm"]]), [f"S{number}" for number in firm.index]
    return (likely := table[table["probability"] >= ON]), [f"(S{number})" for number in likely.index]


def _plot_waveforms(result: Conditions, names: dict[int, str]) -> Figure:
    first = next(iter(result.values()))
    sources = [find_sources(first)[number - 1] for number in names]
    weights, _ = unmix_each(first, sources, main_directions(first, sources))
    figure = new_figure(0.9 + 1.3 * len(names))
    rows = panels(figure, len(names), 1, Margins(), sharex=True)[:, 0]
    for axes, name, own in zip(rows, names.values(), weights, strict=True):
        for index, (condition, track) in enumerate(result.items()):
            look = {"color": dipole_colour(index), "label": literal(condition)}
            axes.plot(1e3 * track.signal_times, 1e9 * own @ track.measured, **look)
        axes.set(ylabel=f"{name}\n(nAm)", xmargin=0)
    rows[-1].set_xlabel("Time (ms)")
    add_legend(figure, rows[0])
    return figure


def save_conditions_report(result: Conditions, found: pd.DataFrame, path: Path, pages: Sequence[str]) -> None:
    """`found` joins the conditions' tables of sources, and `pages` name their own reports' files."""
    # A source has no place in a condition in which it is never on.
    surest = found.sort_values(["firm", "probability"]).drop_duplicates("source", keep="last")
    surest = surest.set_index("source").sort_index()
    drawn, names = _leading(surest)
    track = next(iter(result.values()))
    known = [pair for pair in zip(drawn.index, names, strict=True) if pair[0] in track.field_sources]
    waveforms = picture_html(_plot_waveforms(result, dict(known[:MOST_PANELS])), WAVEFORMS) if known else ""
    save_page(
        "conditions.html",
        path,
        compared={pair: comparison_cells(result.compare(*pair)) for pair in combinations(result, 2)},
        pages=zip(result, pages, strict=True),
        brain=_brain(drawn, names),
        rows=_source_cells(surest, {"Peak (ms)": "peak_ms"}),
        waveforms=waveforms,
        warnings=dict.fromkeys(text for track in result.values() for text in track.warnings),
        notes=track.notes,
    )


def save_maps_report(table: pd.DataFrame, path: Path) -> None:
    inside = table[table["brain"]]
    verdict, brain = maps_verdict(table), _brain(inside, list(map(str, inside["map"])))
    save_page("maps.html", path, verdict=verdict, rows=map_cells(table), brain=brain, **table.attrs)


def save_rhythm_report(table: pd.DataFrame, band: tuple[float, float], path: Path) -> None:
    verdict, brain = f"{band[0]:g} to {band[1]:g} Hz. {rhythm_verdict(table)}", _brain(*_leading(table))
    save_page("rhythm.html", path, verdict=verdict, rows=rhythm_cells(table), brain=brain, **table.attrs)
