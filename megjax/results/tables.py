"""A data frame as a CSV file in which a user's text stays text."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from megjax.atomic import replacing
from megjax.results.text_files import FORMULA

if TYPE_CHECKING:
    import pandas as pd


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def write_table(table: "pd.DataFrame", path: Path) -> None:
    """Without its index, and with empty cells for NaN."""
    with replacing(path, overwrite=False) as scratch:
        table.map(_as_text).to_csv(scratch, index=False, float_format="%.6g", errors="replace")
