"""Tables of text as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError

DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING = {"", "n/a", "na", "nan", "#n/a", "none", "null", "-", "--", "?", "[]"}
NAME_COLUMNS = ("name", "label", "electrode", "channel", "chan", "ch", "site", "sensor", "id")
AXIS_COLUMN = re.compile(
    r"(?:(?:pos|loc|coord)[a-z]* ?)?([xyz])(?: ?(?:pos|loc|coord)[a-z]*)?(?: (?:in )?([cm]?m))?"
)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
HEAD_SHAPE = {"headshape", "hsp", "extra"}  # names that many rows share

Rows = list[tuple[int, list[str]]]  # each with its line number


class Places(NamedTuple):
    """Named points in a file's own axes and unit."""

    points: dict[str, Float[np.ndarray, " 3"]]
    shape: Float[np.ndarray, "points 3"]
    """Points on the scalp that have no name."""
    unit: str | None = None
    """What the file says its unit is."""


def read_text(path: Path) -> str:
    """In UTF-8 or UTF-16, with or without a byte-order mark, or else in Windows's Western encoding."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def split_rows(text: str, delimiter: str) -> Rows:
    """The cells of each line that is not empty."""
    rows = []
    for number, line in enumerate(unicodedata.normalize("NFKC", text).splitlines(), 1):
        line = " ".join(line.split()) if delimiter == " " else line
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
        if any(cells):
            rows.append((number, cells))
    return rows


def _number(cell: str) -> float | None:
    """NaN for a missing value, and None for text."""
    text = cell.lower().replace("−", "-").lstrip("'")
    if text in MISSING:
        return np.nan
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None


def _is_number(cell: str) -> bool:
    return (value := _number(cell)) is not None and bool(np.isfinite(value))


class _Layout(NamedTuple):
    name: int
    axes: list[int]
    unit: str | None
    rows: Rows


def _by_header(rows: Rows, path: Path) -> _Layout | None:
    for at, (line, cells) in enumerate(rows):
        titles = [" ".join(re.findall(r"[a-z]+", cell.lower())) for cell in cells]
        found = [
            (column, match) for column, title in enumerate(titles) if (match := AXIS_COLUMN.fullmatch(title))
        ]
        if {match[1] for _, match in found} != set("xyz"):
            continue
        units = {match[2] for _, match in found} - {None}
        if len(found) > 3 or len(units) > 1:
            raise InputError(
                f"Line {line} of {path} names x, y or z twice, or in several units. Keep one of each."
            )
        axes = [column for column, _ in sorted(found, key=lambda each: each[1][1])]
        body = [row for row in rows[at + 1 :] if row[1] != cells]
        if cells[0] in ("#", "%", "//") and body and len(body[0][1]) < len(cells):  # a header as a comment
            titles, axes = titles[1:], [column - 1 for column in axes]
        elif len(cells) == 3 and all(
            len(row) == 4 and _number(row[0]) is None and _is_number(row[-1]) for _, row in body
        ):
            titles, axes = ["", *titles], [column + 1 for column in axes]  # R gives row names no title
        named = [column for word in NAME_COLUMNS for column, title in enumerate(titles) if word in title]
        others = [column for column in range(len(titles)) if column not in axes]
        worded = [
            c for c in named + others if any(c < len(row) and _number(row[c]) is None for _, row in body)
        ]
        worded = [
            column for column in worded if len({tuple(row[column:][:1]) for _, row in body}) > len(body) / 2
        ]
        if not others:
            raise InputError(f"Line {line} of {path} has no column of names. Add one, headed 'name'.")
        return _Layout((worded or named or others)[0], axes, next(iter(units), None), body)
    return None


def _by_content(rows: Rows) -> _Layout | None:
    """Without a header: a name and three numbers, perhaps after a count."""
    patterns = ["".join("n" if _is_number(cell) else "t" for cell in cells if cell) for _, cells in rows]
    usual = max(patterns, key=patterns.count, default="")
    columns = {"tnnn": (0, 1), "nnnn": (0, 1), "nnnt": (3, 0), "ntnnn": (1, 2), "nnnnt": (4, 1)}.get(usual)
    if columns is None or patterns.count(usual) < len(rows) / 2:
        return None
    body = rows[next(at for at, pattern in enumerate(patterns) if pattern.count("n") >= 3) :]
    filled = [(line, [cell for cell in cells if cell]) for line, cells in body]
    return _Layout(columns[0], [columns[1] + axis for axis in range(3)], None, filled)


def read_places(path: Path) -> Places | None:
    """The table's points, without those marked as missing. None if it has no columns of x, y and z."""
    text = read_text(path)
    splits = [split_rows(text, delimiter) for delimiter in DELIMITERS]
    layout = next(filter(None, (_by_header(rows, path) for rows in splits)), None)
    layout = layout or next(filter(None, map(_by_content, splits)), None)
    if layout is None:
        return None
    points: dict[str, np.ndarray] = {}
    shape = []
    widths = [len(cells) for _, cells in layout.rows]
    usual_width = max(set(widths), key=widths.count, default=0)
    for line, cells in layout.rows:
        name, *texts = (
            cells[column] if column < len(cells) else "" for column in (layout.name, *layout.axes)
        )
        values = [_number(text) for text in texts]
        if cells[0].startswith(("#", "%", "//")) or not any(map(_is_number, texts)):
            continue  # a remark, or an electrode that was not placed
        if not all(map(_is_number, texts)) or any(map(_is_number, cells[usual_width:])):
            raise InputError(
                f"Line {line} of {path} does not give {name!r} just three numbers: it has "
                f"{', '.join(map(repr, cells))}. Mend the line, or write n/a for all three."
            )
        place = np.array(values, float)
        if not name or name.lower() in HEAD_SHAPE:
            shape.append(place)
        elif not np.array_equal(points.setdefault(name, place), place):
            raise InputError(f"Line {line} of {path} gives {name!r} a second position. Keep one of them.")
    return Places(points, np.reshape(shape, (-1, 3)), layout.unit)
