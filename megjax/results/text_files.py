"""A track as text: one CSV file, and an MNE .dip file for each dipole.

Both take consecutive parts of a track and hold one at a time. They contain numbers and fixed headings only,
so no text of a user's can reach a spreadsheet as a formula.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import mne
import numpy as np
from jaxtyping import Float

from megjax.atomic import replacing
from megjax.results.conversion import dipoles, sample_columns
from megjax.results.fields import Fields

ROWS_AT_ONCE = 4096  # Formatting many rows in one call is several times faster than pandas or savetxt.
CSV_FORMATS = {"time_ms": "%.3f", "dipole": "%d", "missing": "%d"}
DIP_HEADER = (
    '# CoordinateSystem "Head"\n'
    "#   begin     end   X (mm)   Y (mm)   Z (mm)   Q(nAm)  Qx(nAm)  Qy(nAm)  Qz(nAm)    g/%"
    "  vol/mm^3  depth/mm  long/mm  trans/mm  Qlong/nAm  Qtrans/nAm\n"
)
# Moments keep their significant digits, because a reader divides them to find the orientation.
DIP_FORMATS = ["%9.1f", "%7.1f"] + ["%8.2f"] * 3 + ["%8.5g"] * 4 + ["%6.2f"] + ["%9.4g"] * 6
DIP_LIMIT_SCALES = {"vol": 1e9, "depth": 1e3, "long": 1e3, "trans": 1e3, "qlong": 1e9, "qtrans": 1e9}


def write_csv(parts: Iterable[Fields], path: Path, *, overwrite: bool = False) -> None:
    """Write the table of `DipoleTrack.to_data_frame`, with empty cells for NaN."""
    with replacing(path, overwrite=overwrite) as scratch, scratch.open("w", encoding="ascii") as file:
        for i, part in enumerate(parts):
            columns = sample_columns(part)
            if i == 0:
                file.write(",".join(columns) + "\n")
            formats = [CSV_FORMATS.get(name, "%.5g") for name in columns]
            file.writelines(_lines(np.column_stack(list(columns.values())), formats, ","))


def write_dips(parts: Iterable[Fields], folder: Path, *, overwrite: bool = False) -> list[Path]:
    """Write dipole-1.dip, … for the dipoles that are ever on. Overwriting removes an earlier result's."""
    earlier = {path for path in folder.glob("dipole-*.dip") if re.fullmatch(r"dipole-\d+", path.stem)}
    if earlier and not overwrite:
        raise FileExistsError(f"{min(earlier)} exists. Choose another folder, or ask to overwrite it.")
    files: dict[int, TextIO] = {}
    with ExitStack() as stack:
        for part in parts:
            for column, dipole in dipoles(part).items():
                if column not in files:
                    scratch = stack.enter_context(replacing(_dip_path(folder, column), overwrite=overwrite))
                    files[column] = stack.enter_context(scratch.open("w", encoding="ascii"))
                    files[column].write(DIP_HEADER)
                files[column].writelines(_lines(_dip_rows(dipole), DIP_FORMATS, " "))
        for column, file in files.items():
            file.write(f'## Name "dipole {column + 1} dipoles" Style "Dipoles"\n')
    written = [_dip_path(folder, column) for column in sorted(files)]
    for path in earlier.difference(written):
        path.unlink()
    return written


def _dip_path(folder: Path, column: int) -> Path:
    return folder / f"dipole-{column + 1}.dip"


def _dip_rows(dipole: mne.Dipole) -> Float[np.ndarray, "rows 16"]:
    times, amplitude = 1e3 * dipole.times, 1e9 * dipole.amplitude
    limits = [scale * dipole.conf[name] for name, scale in DIP_LIMIT_SCALES.items()]
    moment = amplitude[:, None] * dipole.ori
    return np.column_stack([times, times, 1e3 * dipole.pos, amplitude, moment, dipole.gof, *limits])


def _lines(rows: Float[np.ndarray, "rows columns"], formats: list[str], separator: str) -> Iterator[str]:
    """Blocks of text, with nothing in the place of a NaN."""
    for start in range(0, len(rows), ROWS_AT_ONCE):
        block = rows[start : start + ROWS_AT_ONCE]
        present = ~np.isnan(block)
        patterns = present @ (1 << np.arange(len(formats)))
        templates = {
            pattern: separator.join(form if pattern >> i & 1 else "" for i, form in enumerate(formats)) + "\n"
            for pattern in np.unique(patterns).tolist()
        }
        yield "".join(map(templates.__getitem__, patterns.tolist())) % tuple(block[present].tolist())
