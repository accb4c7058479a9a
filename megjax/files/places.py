"""A table of named points."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.files.tables import Row, Table, as_number, is_number, read_table

NAME_COLUMNS = ("name", "label", "electrode", "channel", "chan", "ch", "site", "sensor", "id")
AXIS_COLUMN = re.compile(
    r"(?:(?:pos|loc|coord)[a-z]* ?)?([xyz])(?: ?(?:pos|loc|coord)[a-z]*)?(?: (?:in )?([cm]?m))?"
)
HEAD_SHAPE = {"headshape", "hsp", "extra"}  # names that many rows share
# Without titles: where the name and x are, by which cells are text and which numbers.
UNTITLED = {"tnnn": (0, 1), "nnnn": (0, 1), "nnnt": (3, 0), "ntnnn": (1, 2), "nnnnt": (4, 1)}


class Places(NamedTuple):
    """Named points in a file's own axes and unit."""

    points: dict[str, Float[np.ndarray, " 3"]]
    shape: Float[np.ndarray, "points 3"]
    """Points on the scalp that have no name."""
    unit: str | None = None
    """What the file says its unit is."""


class _Columns(NamedTuple):
    table: Table
    name: int
    axes: list[int]
    unit: str | None = None


def _axes(titles: list[str]) -> dict[int, re.Match]:
    """Empty unless there are x, y and z."""
    found = {column: match for column, title in enumerate(titles) if (match := AXIS_COLUMN.fullmatch(title))}
    return found if {match[1] for match in found.values()} == set("xyz") else {}


def _by_titles(table: Table) -> _Columns:
    found, titles, rows = _axes(table.titles), table.titles, table.rows
    units = {match[2] for match in found.values()} - {None}
    if len(found) > 3 or len(units) > 1:
        raise table.refusal(table.header, "names x, y or z twice, or in several units. Keep one of each.")
    named = [column for word in NAME_COLUMNS for column, title in enumerate(titles) if word in title]
    if not (others := [column for column in range(len(titles)) if column not in found]):
        raise table.refusal(table.header, "has no column of names. Add one, headed 'name'.")
    worded = [
        column
        for column in named + others
        if any(as_number(row.cell(column)) is None for row in rows)
        and len({row.cell(column) for row in rows}) > len(rows) / 2
    ]
    axes = sorted(found, key=lambda column: found[column][1])
    return _Columns(table, (worded or named or others)[0], axes, next(iter(units), None))


def _by_content(table: Table) -> _Columns | None:
    rows = [Row(line, [cell for cell in cells if cell]) for line, cells in table.rows]
    patterns = ["".join("n" if is_number(cell) else "t" for cell in cells) for _, cells in rows]
    usual = max(patterns, key=patterns.count, default="")
    if usual not in UNTITLED or patterns.count(usual) < len(rows) / 2:
        return None
    name, x = UNTITLED[usual]
    return _Columns(Table(table.path, Row(0, []), rows), name, [x, x + 1, x + 2])


def read_places(path: Path) -> Places | None:
    """The table's points, without those marked as missing. None if it has no columns of x, y and z."""
    table = read_table(path, lambda titles: bool(_axes(titles)))
    if (columns := _by_titles(table) if _axes(table.titles) else _by_content(table)) is None:
        return None
    placed = [row for row in columns.table.rows if any(is_number(row.cell(k)) for k in columns.axes)]
    table = columns.table._replace(rows=placed).aligned(may_be_short=True)
    points: dict[str, np.ndarray] = {}
    shape = []
    for row, place in zip(table.rows, table.numbers(columns.axes), strict=True):
        name = unicodedata.normalize("NFKC", row.cell(columns.name))
        if not np.isfinite(place).all():
            raise table.refusal(row, f"lacks a number for {name!r}. Mend it, or write n/a for all three.")
        if not name or name.lower() in HEAD_SHAPE:
            shape.append(place)
        elif not np.array_equal(points.setdefault(name, place), place):
            raise table.refusal(row, f"gives {name!r} a second position. Keep one of them.")
    return Places(points, np.reshape(shape, (-1, 3)), columns.unit)
