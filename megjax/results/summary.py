"""A track in words, with the firm sources first. The command prints them, and the report opens with them."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from megjax.results.anatomy import anatomy_text, has_mni, is_approximate
from megjax.results.clock import clock_of
from megjax.results.conversion import source_columns
from megjax.results.fields import Fields, is_judged
from megjax.results.shares import shares_over_time, unexplained_spans
from megjax.results.sources import Source, find_sources

MOST_ROWS = 10  # of the firm sources, and of the others
MOST_SPANS = 3
LEAST_SPAN = 0.25  # of the largest span's power, for another to be named beside it
WORTH_A_TIME = 0.01  # of the signal. When less is unexplained, it does not matter when.
LINE = 110  # characters
LONG_CELL = 24  # characters: more than any place or interval has, so it holds words

Row = dict[str, Any]


def as_rows(columns: dict[str, Any]) -> list[Row]:
    """The rows of a table of sources, each with its number as "source"."""
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True), source=number) for number, row in enumerate(rows, 1)]


def split_rows(track: Fields, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows to lead with, and those that were judged not to be firm."""
    if not is_judged(track):
        return rows, []
    return [row for row in rows if row["firm"]], [row for row in rows if not row["firm"]]


def leading(rows: list[Row]) -> list[Row]:
    """All of a few rows. Of many, those with the largest share of the signal, the largest first."""
    if len(rows) <= MOST_ROWS:
        return rows
    # A result that was never judged has no shares, but its best fits have the smallest regions.
    return sorted(rows, key=lambda row: (-np.nan_to_num(row["share_percent"]), row["radius_mm"]))[:MOST_ROWS]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def series(items: Iterable[str]) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last


def headings(rows: Sequence[dict[str, str]]) -> list[str]:
    """The keys under which some row has a cell to show."""
    return [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]


def aligned(rows: Sequence[dict[str, str]]) -> list[str]:
    """A table's lines for a terminal."""
    names = headings(rows)
    lines = [names, *([row[name] for name in names] for row in rows)] if rows else []
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    template = "  ".join(f"{{:{'<' if width > LONG_CELL else '>'}{width}}}" for width in widths)
    return [template.format(*line).rstrip().replace("−", "-") for line in lines]


def firm_text(count: int) -> str:
    return f"{counted(count, 'firm source')}." if count else "No firm source."


def verdict_text(track: Fields, sources: list[Source]) -> str:
    """What was found, in a sentence or two."""
    if not is_judged(track):
        return (
            f"{counted(len(sources), 'source')}, not judged: this result is from an earlier megjax, which "
            "did not weigh whether a source is firm. Track the recording again to find out."
        )
    return firm_text(sum(source.firm for source in sources)) if sources else "No source found."


def others_text(count: int) -> str:
    return f"Not firm: {counted(count, 'source')} whose presence or place the data leave in doubt."


def shares_text(track: Fields, sources: list[Source]) -> str:
    """How much of the signal is unexplained, and when. Empty if that is not known."""
    if not is_judged(track) or not len(track.times):
        return ""
    shares, clock = shares_over_time(track, sources), clock_of(track)
    if not shares.total:
        return "No signal stands above the noise."
    firm, other, unexplained = (part.sum() / shares.total for part in shares[1:])
    explained = f"firm sources explain {firm:.0%}" + f", the others {other:.0%}" * bool(other)
    if other and not firm:
        explained = f"the sources explain {other:.0%}"
    text = f"Of the signal above the noise, {explained}, and {unexplained:.0%} is unexplained"
    if unexplained < WORTH_A_TIME:
        return f"{text}."
    spans = unexplained_spans(shares)[:MOST_SPANS]
    spans = sorted(span for span in spans if span[2] >= LEAST_SPAN * spans[0][2])
    within = sum(power for *_, power in spans) / shares.unexplained.sum()
    when = series(f"{clock.number(start)} to {clock.text(end)}" for start, end, _ in spans)
    return f"{text}, {'mostly' if within > 0.5 else 'spread out but highest'} at {when}."


def number_text(value: float, decimals: int = 0) -> str:
    """Empty for NaN."""
    return f"{value:z,.{decimals}f}".replace("-", "−") if np.isfinite(value) else ""


def vector_text(values: Iterable[float], decimals: int = 0) -> str:
    return ", ".join(filter(None, (number_text(value, decimals) for value in values)))


def place_text(row: Row, prefix: str = "", decimals: int = 1) -> str:
    """A row's position in the frame whose columns have this prefix."""
    return vector_text([row[f"{prefix}{axis}_mm"] for axis in "xyz"], decimals) or "not localised"


def place_cells(row: Row) -> dict[str, str]:
    """The cells that place a row of any table. Those that it lacks are empty."""
    return {
        "Head x, y, z (mm)": place_text(row, decimals=0),
        "MNI (mm)": mni_text(row),
        "Area": row["areas"],
        "95% radius (mm)": number_text(row["radius_mm"], 1),
    }


def probability_text(probability: float) -> str:
    """Rounded down, so that none shows as firm that is not. Draws cannot show certainty."""
    return ">0.99" if probability > 0.995 else f"{np.floor(100 * probability + 1e-4) / 100:.2f}"


def mni_text(row: Row) -> str:
    if np.isnan(row["mni_x_mm"]):
        return ""
    return "~ " * bool(row["mni_approximate"]) + place_text(row, "mni_", 0)


def _cells(track: Fields, row: Row) -> dict[str, str]:
    clock = clock_of(track)
    start, peak, end = (clock.number(row[f"{name}_ms"] / 1e3) for name in ("start", "peak", "end"))
    cells = {
        "source": f"S{row['source']}",
        f"when ({clock.unit})": f"{start} to {end}",
        "peak": peak,
        "head x, y, z (mm)": place_text(row),
        "radius": f"{row['radius_mm']:.1f}",
        "nAm": f"{row['amplitude_nAm']:.1f}",
    }
    if is_judged(track):
        cells["share"] = f"{row['share_percent']:.0f}%"
    if np.isfinite(row["probability"]):
        cells["probability"] = probability_text(row["probability"])
    cells["motion"] = row["motion"]
    if has_mni(track):
        cells["MNI (approx.)" if is_approximate(track) else "MNI (mm)"] = mni_text(row)
    if track.settings.get("sources"):
        cells["name"] = printable(row["name"])
    return cells


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _table(track: Fields, rows: list[Row]) -> list[str]:
    cells = [_cells(track, row) for row in leading(rows)]
    more = [f"and {len(rows) - len(cells):,} more, which track.sources() lists."] * (len(rows) > len(cells))
    reasons = [
        textwrap.fill(f"S{row['source']}: {row['why_not_firm']}.", LINE)
        for row in leading(rows)
        if row["why_not_firm"] and np.isfinite(row["probability"])
    ]
    areas = [
        textwrap.fill(f"S{row['source']} is in: {printable(row['areas'])}.", LINE)
        for row in leading(rows)
        if row["areas"]
    ]
    return aligned(cells) + more + areas + reasons


def summary_text(track: Fields) -> str:
    """The firm sources, the others, and what is unexplained, for a terminal. All but names is ASCII."""
    sources = find_sources(track)
    first, others = split_rows(track, as_rows(source_columns(track, sources)))
    remarks = [shares_text(track, sources), anatomy_text(track) if sources else ""]
    blocks = [
        [textwrap.fill(verdict_text(track, sources), LINE), *_table(track, first)],
        [others_text(len(others)), *_table(track, others)] if others else [],
        [textwrap.fill(remark, LINE) for remark in remarks if remark],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block).replace("−", "-")
