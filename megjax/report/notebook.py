"""How a result shows itself in a notebook: its verdict, its sources and a picture."""

import numpy as np

from megjax.report.frame import part_html, picture_html
from megjax.report.glass_brain import plot_glass_brain
from megjax.report.questions import comparison_cells
from megjax.report.selection import shown_sources
from megjax.report.tracks import plot_tracks
from megjax.results import summary
from megjax.results.anatomy import has_mni
from megjax.results.conditions import Conditions
from megjax.results.conversion import SUMMARY, source_columns
from megjax.results.sources import find_sources
from megjax.results.track import DipoleTrack


def _cell(name: str, value: object) -> str:
    if name == "probability":
        return "" if np.isnan(value) else summary.probability_text(value)  # type: ignore[arg-type, call-overload]
    return summary.number_text(value, 1) if isinstance(value, float | np.floating) else str(value)  # type: ignore[arg-type]


def _sources(track: DipoleTrack) -> list[dict[str, str]]:
    rows = summary.leading(summary.as_rows(source_columns(track, find_sources(track))))
    return [{name: _cell(name, row[name]) for name in ("source", *SUMMARY)} for row in rows]


def _picture(track: DipoleTrack) -> str:
    if not shown_sources(track):
        return ""
    figure = plot_glass_brain(track) if has_mni(track) else plot_tracks(track)
    return picture_html(figure, "Each source at its peak, with its 95% region and the current's direction.")


def as_html(result: DipoleTrack | Conditions) -> str:
    if isinstance(result, DipoleTrack):
        tables = {summary.verdict_text(result, find_sources(result)): _sources(result)}
        return str(part_html("notebook", repr(result), tables, _picture(result), result.warnings))
    first, second, *_ = result
    tables = {name: _sources(track) for name, track in result.items()}
    tables[f"From {first} to {second}"] = comparison_cells(result.compare(first, second))
    fullest = max(result.values(), key=lambda track: len(shown_sources(track)))
    warnings = dict.fromkeys(text for track in result.values() for text in track.warnings)
    return str(part_html("notebook", repr(result), tables, _picture(fullest), warnings))
