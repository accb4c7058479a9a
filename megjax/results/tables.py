"""A data frame as a CSV file in which a user's text stays text."""

import csv
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from megjax.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd

FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")  # how a cell starts that a spreadsheet would run


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text. A number is rounded here, so it stays unquoted."""
    if isinstance(value, str):
        return f"'{value}" if FORMULA.match(value) else value
    return float(f"{value:.{6 if abs(value) < 1e3 else 10}g}") if isinstance(value, float) else value


def write_table(table: "pd.DataFrame", path: Path, *, overwrite: bool = False) -> None:
    """Without its index, and with empty cells for NaN."""
    with replacing(path, overwrite=overwrite) as scratch:
        table.map(_cell).to_csv(scratch, index=False, quoting=csv.QUOTE_NONNUMERIC, errors="replace")
