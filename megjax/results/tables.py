"""A table as a CSV file in which a user's text stays text. It needs no pandas, which is slow to import."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from megjax.runtime.atomic import replacing

FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")  # how a cell starts that a spreadsheet would run


def _cell(value: Any) -> str | float:
    """An apostrophe keeps a spreadsheet from running text. A number is rounded here, so it stays unquoted."""
    if isinstance(value, str):
        return f"'{value}" if FORMULA.match(value) else value
    if isinstance(value, float) and not np.isnan(value):
        return float(f"{value:.{6 if abs(value) < 1e3 else 10}g}")
    return value if isinstance(value, int) else ""


def write_table(table: Mapping[str, Any], path: Path, *, overwrite: bool = False) -> None:
    """Write named columns, or a data frame without its index. A missing value is an empty cell."""
    columns = [map(_cell, np.asarray(table[name], object)) for name in table]
    with (
        replacing(path, overwrite=overwrite) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(table)
        writer.writerows(zip(*columns, strict=True))


def as_typed(cell: str) -> str:
    """A cell's text, without the apostrophe that `write_table` put before it."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell[1:]) else cell
