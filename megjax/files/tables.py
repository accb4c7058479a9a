"""The one reader of tables of text, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from megjax.feedback.problems import InputError, listed

# What editors and spreadsheets write. Among all encodings, a table has too few letters to tell.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
DELIMITERS = ("\t", ";", ",", "，", "|", " ")
REMARKS = ("#", "%", "//", "```")
MISSING = {"", "n/a", "na", "nan", "#n/a", "<na>", "null", "-", "--", "?", "[]"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
RECORD = re.compile(r'(?:(?<![^\t;,| "\n])"[^"]*"|.)*\n?')  # a line, or several if a quoted cell has them


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_text(path: Path) -> str:
    """With the line ends of Unix. What is valid UTF-8 is that, however unusual its characters."""
    readings = from_bytes(path.read_bytes(), threshold=np.inf, cp_isolation=ENCODINGS)
    text = max(readings, key=lambda one: one.encoding == "utf_8" and "\0" not in str(one), default="")
    return io.StringIO(str(text), newline=None).read()


def as_title(cell: str) -> str:
    """Its words in lower case, so that "X (mm)" and "x_mm" are one."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", cell).casefold()))


def as_number(cell: str) -> float | None:
    """NaN for a missing value, and None for text."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-").lstrip("'")
    if text in MISSING or text == "none":
        return np.nan
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None


def is_number(cell: str) -> bool:
    return (value := as_number(cell)) is not None and bool(np.isfinite(value))


class Table(NamedTuple):
    path: Path
    header: Row
    """It has no cells if the file has none."""
    rows: list[Row]
    delimiter: str = ""

    @property
    def titles(self) -> list[str]:
        return [as_title(cell) for cell in self.header.cells]

    def refusal(self, row: Row, fault: str) -> InputError:
        return InputError(f"Line {row.line} of {self.path} {fault}")

    def column(self, *titles: str) -> int | None:
        """The one with the first of these titles that there is."""
        for title in map(as_title, titles):
            found = [k for k, own in enumerate(self.titles) if own == title]
            if any(len({row.cell(k) for k in found}) > 1 for row in self.rows):
                raise self.refusal(self.header, f"has {len(found)} columns {title!r}. Keep one of them.")
            if found:
                return found[0]
        return None

    def texts(self, *titles: str) -> list[str]:
        """That `column`. A missing value is empty."""
        column = self.column(*titles)
        return ["" if row.cell(column).casefold() in MISSING else row.cell(column) for row in self.rows]

    def numbers(self, columns: Sequence[int | None]) -> np.ndarray:
        """Of shape (rows, columns), with NaN for a missing value."""
        cells = [row.cell(column) for row in self.rows for column in columns]
        commas, points = (sum(mark in cell for cell in cells) for mark in ",.")
        rarer = None if not (commas and points) else "," if commas <= points else "."
        for row in self.rows:
            for cell in map(row.cell, columns):
                if as_number(cell) is None:
                    raise self.refusal(
                        row, f"has {cell!r} where a number belongs. Write it plainly, as 1234.5."
                    )
                if rarer and rarer in cell and THOUSANDS.fullmatch(cell):
                    raise self.refusal(
                        row,
                        f"has {cell!r}, whose {rarer!r} may mark thousands or decimals. Write it as 1234.5.",
                    )
        return np.array([as_number(cell) for cell in cells], float).reshape(len(self.rows), len(columns))

    def aligned(self, *, may_be_short: bool = False) -> "Table":
        """Refuse a row whose cells may have slid from under their titles."""
        widths = [len(row.cells) for row in self.rows]
        usual = max(sorted(set(widths), reverse=True), key=widths.count, default=0)
        for row in self.rows:
            is_long = any(map(is_number, row.cells[len(self.header.cells) or usual :]))
            is_short = len(row.cells) < min(usual, len(self.header.cells) or usual)
            if is_long or (is_short and not may_be_short and any(map(is_number, row.cells[1:]))):
                raise self.refusal(
                    row,
                    f"has {len(row.cells)} cells ({listed([*map(repr, row.cells)], 8)}), where "
                    f"{len(self.header.cells) or usual} belong. Give each column one, with n/a for a missing "
                    "value, and put a number with a decimal comma in quotes.",
                )
        return self


def _split(text: str, delimiter: str) -> list[Row]:
    rows, line = [], 1
    for record in RECORD.findall(text):
        plain = " ".join(record.split()) if delimiter == " " else record.replace("\n", " ")
        cells = [
            cell.strip() for cell in next(csv.reader([plain], delimiter=delimiter, skipinitialspace=True), [])
        ]
        if any(cells) and not cells[0].lower().startswith("sep="):  # Excel's hint
            rows.append(Row(line, cells))
        line += record.count("\n")
    return rows


def _is_remark(row: Row) -> bool:
    return row.cells[0].startswith(REMARKS)


def _under(path: Path, rows: list[Row], at: int) -> Table:
    """The rows below this header, less any repeats of it."""
    line, cells = rows[at]
    body = [row for row in rows[at + 1 :] if row.cells != cells and not _is_remark(row)]
    if cells[0] in REMARKS and body and len(body[0].cells) < len(cells):
        cells = cells[1:]
    elif body and all(
        len(own) == len(cells) + 1 and own[-1] and as_number(own[0]) is None for _, own in body
    ):
        # R gives row names no title. A comma in every row's number would look alike, but leaves them whole.
        cells = (
            ["", *cells] if any("." in "".join(own) or not is_number(own[-1]) for _, own in body) else cells
        )
    return Table(path, Row(line, cells), body)


def _without_titles(path: Path, rows: list[Row]) -> Table:
    """The rows from the first that has about as many numbers as most."""
    counts = [0 if _is_remark(row) else sum(map(is_number, row.cells)) for row in rows]
    usual = np.median([count for count in counts if count] or [1])
    first = next((at for at, count in enumerate(counts) if 2 * count > usual), len(rows))
    body = [row for row in rows[first:] if not _is_remark(row)]
    if first and body and len(rows[first - 1].cells) >= max(len(body[0].cells) - 1, 2):
        return _under(path, rows, first - 1)
    return Table(path, Row(0, []), body)


def read_table(path: Path, is_header: Callable[[list[str]], bool] = lambda _: False) -> Table:
    """The table under the first titles that pass, with any delimiter, or else that of its numbers."""
    text = unicodedata.normalize("NFC", read_text(path)).replace("\0", "")
    splits = {delimiter: _split(text, delimiter) for delimiter in DELIMITERS}
    for delimiter, rows in splits.items():
        for at, row in enumerate(rows):
            if is_header([as_title(cell) for cell in row.cells]):
                return _under(path, rows, at)._replace(delimiter=delimiter)
    delimiter = max(
        splits, key=lambda mark: sum(any(own[1:]) * sum(map(is_number, own)) for _, own in splits[mark])
    )
    return _without_titles(path, splits[delimiter])._replace(delimiter=delimiter)


def read_titled(path: Path, *needed: Sequence[str]) -> Table:
    """A table that must have a column for each of the `needed`, under one of its titles."""

    def is_header(titles: list[str]) -> bool:
        return all(set(map(as_title, choices)) & set(titles) for choices in needed)

    if not is_header((table := read_table(path, is_header)).titles):
        wanted = " and ".join(" or ".join(map(repr, choices)) for choices in needed)
        first = read_text(path).strip().partition("\n")[0][:200]
        raise InputError(
            f"{path} has no header with {wanted}. Its first line is {first!r}. Name the columns so."
        )
    return table
