"""The pages for conditions, maps and rhythms: the answer as a table, and a figure of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from megjax.atomic import replacing
from megjax.report.frame import page_html, picture_html
from megjax.report.glass_brain import CENTRE, REACH, draw_outlines
from megjax.report.style import Margins, dipole_colour, new_figure, panels, set_title
from megjax.report.tables import escaped, notes_html, warnings_html
from megjax.report.views import VIEWS
from megjax.results.conditions import Conditions
from megjax.results.sources import unit_vectors
from megjax.results.summary import counted

if TYPE_CHECKING:
    import pandas as pd

MOST_PANELS = 8
PLACES = (
    "Each dipole and a ball as large as its 95% region, seen through a standard brain. Without the person's "
    "MRI the places are approximate."
)
COMPARED = (
    "p_moved is the probability that the source has another place in the second condition. Brackets are 95% "
    "intervals. They leave out the head model's error, which the conditions share. A dash says that the "
    "source is too weak in one condition to tell."
)
MOMENTS = "Each source's moment along its orientation. It is zero where the source is on in no condition."


def _number(value: float, decimals: int) -> str:
    return "–" if np.isnan(value) else f"{value:z.{decimals}f}"


def _places(table: pd.DataFrame) -> dict[str, list[str]]:
    def written(prefix: str) -> list[str]:
        places = table[[f"{prefix}{axis}_mm" for axis in "xyz"]].to_numpy()
        return [", ".join(_number(value, 0) for value in place) for place in places]

    columns = {"Head x, y, z (mm)": written("")}
    if table["mni_x_mm"].notna().any():
        columns[f"MNI (mm{', approximate' * bool(table['mni_approximate'].any())})"] = written("mni_")
    if any(table["label"]):
        columns["Label"] = list(table["label"])
    return columns | {"95% radius (mm)": [_number(value, 1) for value in table["radius_mm"]]}


def comparison_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """What a reader needs of `Conditions.compare`, as text."""

    def with_interval(name: str, unit: str, decimals: int) -> list[str]:
        rows = table[[f"{name}{part}{unit}" for part in ("", "_low", "_high")]].to_numpy()
        return [
            "–" if np.isnan(row[0]) else "{} [{}, {}]".format(*(_number(value, decimals) for value in row))
            for row in rows
        ]

    return {
        "Source": [f"S{number} {name}".strip() for number, name in table["name"].items()],
        "Firm": ["yes" if firm else "no" for firm in table["firm"]],
        "p_moved": [_number(value, 3) for value in table["p_moved"]],
        "Shift (mm)": with_interval("shift", "_mm", 1),
        "Ratio of sizes": with_interval("size_ratio", "", 2),
        "Later by (ms)": with_interval("latency", "_ms", 1),
    }


def map_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """The same of `fit_maps`."""
    return {
        "Map": [str(number) for number in table["map"]],
        **_places(table),
        "Fit (%)": [_number(value, 1) for value in table["gof_percent"]],
        "p_pair": [_number(value, 2) for value in table["p_pair"]],
        "Brain source": [f"no: {reason}" if reason else "yes" for reason in table["why_not_brain"]],
    }


def rhythm_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """The same of `fit_rhythm`."""
    numbers = {"RMS (nAm)": "amplitude_nAm", "Peak (Hz)": "peak_hz", "Power ratio": "power_ratio"}
    return {
        "Source": [f"S{number}" for number in table.index],
        **_places(table),
        **{heading: [_number(value, 1) for value in table[name]] for heading, name in numbers.items()},
        "Probability": [_number(value, 2) for value in table["probability"]],
        "Firm": [f"no: {reason}" if reason else "yes" for reason in table["why_not_firm"]],
    }


def maps_verdict(table: pd.DataFrame) -> str:
    rows = table.groupby("map").first()
    n_pairs = int(np.sum(rows["brain"] & (rows["n_dipoles"] == 2)))
    share = f"{rows['brain'].sum()} of {counted(len(rows), 'map')}"
    return f"Brain sources: {share}, with {counted(n_pairs, 'pair')}."


def rhythm_verdict(table: pd.DataFrame) -> str:
    return (
        f"{counted(int(table['firm'].sum()), 'firm source')}." if table["firm"].any() else "No firm source."
    )


def _table_html(cells: Mapping[str, Sequence[str]]) -> str:
    headings = "".join(f"<th>{escaped(heading)}</th>" for heading in cells)
    rows = ("".join(f"<td>{escaped(cell)}</td>" for cell in row) for row in zip(*cells.values(), strict=True))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    table = f'<table class="megjax-sources"><thead><tr>{headings}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="wide">{table}</div>' if body else ""


def _glass_brain(table: pd.DataFrame, names: Sequence[str]) -> str:
    """Rows of one name have one colour, and a line joins them."""
    places, labels = table[[f"mni_{axis}_mm" for axis in "xyz"]].to_numpy(), np.array(names)
    if not np.isfinite(places).any():
        return ""
    figure = new_figure(3.7)
    row = panels(figure, 1, len(VIEWS), Margins(left=0, right=0, top=0.3, bottom=0.05, between_columns=0))[0]
    for axes, view in zip(row, VIEWS, strict=True):
        (left, bottom), (right, top) = CENTRE[view.plane] - REACH, CENTRE[view.plane] + REACH
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        axes.set_axis_off()
        set_title(axes, f"{view.title} ({view.sides[0]} to {view.sides[1]})")
        draw_outlines(axes, "xyz"[3 - sum(view.plane)])
        for index, name in enumerate(dict.fromkeys(names)):
            own, colour = places[labels == name][:, view.plane], dipole_colour(index)
            axes.plot(*own.T, "o-", color=colour, lw=0.8, ms=4)
            for place, radius in zip(own, table["radius_mm"][labels == name], strict=True):
                axes.add_patch(Circle(place, radius, color=colour, alpha=0.1, lw=0))
                axes.annotate(name, place, (3, 3), textcoords="offset points", color=colour)
    return picture_html(figure, PLACES)


def _plot_moments(result: Conditions, numbers: Sequence[int]) -> Figure:
    figure = new_figure(0.9 + 1.5 * len(numbers))
    rows = panels(figure, len(numbers), 1, Margins(), sharex=True)[:, 0]
    for axes, number in zip(rows, numbers, strict=True):
        moments = np.array([track.moment[:, number - 1] for track in result.values()])
        every = moments.reshape(-1, 3)
        along = unit_vectors(every[np.linalg.norm(every, axis=1).argmax()])
        for index, track in enumerate(result.values()):
            axes.plot(1e3 * track.times, 1e9 * moments[index] @ along, color=dipole_colour(index))
        axes.set_ylabel(f"S{number} (nAm)")
    rows[-1].set_xlabel("Time (ms)")
    return figure


def _save(path: Path, sections: list[tuple[str, str]], warnings: list[str], notes: list[str]) -> None:
    sections.insert(1, ("Warnings", warnings_html(warnings) or "<p>None.</p>"))
    with replacing(path, overwrite=True) as scratch:
        scratch.write_text(page_html([*sections, ("What was done to the input", notes_html(notes))]), "utf-8")


def save_conditions_report(result: Conditions, path: Path, pages: Sequence[str]) -> None:
    """`pages` are the file names of the conditions' own reports."""
    compared = "".join(
        f"<h3>From {escaped(first)} to {escaped(second)}</h3>"
        + (_table_html(comparison_cells(result.compare(first, second))) or "<p>No source found.</p>")
        for first, second in combinations(result, 2)
    )
    tables, first = [track.sources() for track in result.values()], next(iter(result.values()))
    firm = tables[0][np.any([table["firm"] for table in tables], axis=0)]
    keys = "".join(
        f'<span><span style="color:{dipole_colour(index)}">●</span> '
        f'<a href="{page}">{escaped(name)}</a></span>'
        for index, (name, page) in enumerate(zip(result, pages, strict=True))
    )
    figures = f'<p class="keys">Each condition has its own report: {keys}</p>'
    if len(firm):
        figures += picture_html(_plot_moments(result, list(firm.index[:MOST_PANELS])), MOMENTS)
        figures += _glass_brain(firm, [f"S{number}" for number in firm.index])
    cells = {"Source": [f"S{number}" for number in tables[0].index], **_places(tables[0])}
    sections = [
        ("Comparisons", f'{compared}<p class="note">{COMPARED}</p>'),
        ("Sources", _table_html(cells) + figures),
    ]
    warnings = list(dict.fromkeys(text for track in result.values() for text in track.warnings))
    _save(path, sections, warnings, first.notes)


def save_maps_report(table: pd.DataFrame, path: Path) -> None:
    brain = table[table["brain"]]
    html = f'<p class="verdict">{maps_verdict(table)}</p>' + _glass_brain(brain, list(map(str, brain["map"])))
    _save(path, [("Maps", html + _table_html(map_cells(table)))], **table.attrs)


def save_rhythm_report(table: pd.DataFrame, path: Path) -> None:
    firm = table[table["firm"]]
    html = f'<p class="verdict">{rhythm_verdict(table)}</p>' + _table_html(rhythm_cells(table))
    _save(
        path, [("Sources", html + _glass_brain(firm, [f"S{number}" for number in firm.index]))], **table.attrs
    )
