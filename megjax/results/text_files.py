"""A track as text: a CSV file of its sources, one of its samples, and an MNE .dip file for each dipole.

The last two take consecutive parts of a track and hold one at a time. They hold no text of a user's.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import TextIO

import mne
import numpy as np
from jaxtyping import Float

from megjax.results.conversion import all_columns, dipoles, sample_columns
from megjax.results.fields import Fields
from megjax.results.sources import find_sources
from megjax.results.tables import write_table
from megjax.runtime.atomic import replacing

SOURCES = "sources.csv"
CSV_FORMATS = {"time_ms": "%.3f"} | dict.fromkeys(("dipole", "missing", "mni_approximate", "firm"), "%d")
# Where each group of columns starts. A group changes either with each sample, or only now and then.
CSV_GROUPS = ("time_ms", "dipole", "qx_nAm", "p_moving", "gof_percent", "mni_x_mm")
DIP_GROUPS = (2, 5, 10, 11)
DIP_HEADER = (
    '# CoordinateSystem "Head"\n'
    "#   begin     end   X (mm)   Y (mm)   Z (mm)   Q(nAm)  Qx(nAm)  Qy(nAm)  Qz(nAm)    g/%"
    "  vol/mm^3  depth/mm  long/mm  trans/mm  Qlong/nAm  Qtrans/nAm\n"
)
# Moments keep their significant digits, because a reader divides them to find the orientation.
DIP_FORMATS = ["%9.1f", "%7.1f"] + ["%8.2f"] * 3 + ["%8.5g"] * 4 + ["%6.2f"] + ["%9.4g"] * 6
DIP_LIMIT_SCALES = {"vol": 1e9, "depth": 1e3, "long": 1e3, "trans": 1e3, "qlong": 1e9, "qtrans": 1e9}


def write_sources(track: Fields, path: Path) -> None:
    sources = find_sources(track)
    columns = all_columns(track, sources)
    write_table({"source": range(1, len(sources) + 1)} | columns, path)


def write_csv(parts: Iterable[Fields], path: Path, *, overwrite: bool = False) -> None:
    """Write the table of `DipoleTrack.to_data_frame`, with empty cells for NaN."""
    with replacing(path, overwrite=overwrite) as scratch, scratch.open("w", encoding="ascii") as file:
        for i, part in enumerate(parts):
            columns = sample_columns(part)
            if i == 0:
                file.write(",".join(columns) + "\n")
            formats = [CSV_FORMATS.get(name, "%.5g") for name in columns]
            cuts = [list(columns).index(name) for name in CSV_GROUPS[1:]]
            table = [values.reshape(part.p_active.shape) for values in columns.values()]
            file.write(_text(table, formats, cuts, ","))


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
                files[column].write(_text(list(_dip_rows(dipole).T[..., None]), DIP_FORMATS, DIP_GROUPS, " "))
        for column, file in files.items():
            file.write(f'## Name "dipole {column + 1} dipoles" Style "Dipoles"\n')
            file.flush()  # a full disk must show before any file takes an earlier one's place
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


def _text(
    columns: list[Float[np.ndarray, "T D"]], formats: list[str], cuts: Sequence[int], separator: str
) -> str:
    """A line for each sample and dipole, with nothing in the place of a NaN.

    Formatting numbers is nearly all the work, so a group of columns between two `cuts` is formatted only
    where it differs from the sample before, and only once if the dipoles share it.
    """
    groups = list(pairwise([0, *cuts, len(columns)]))
    pieces = np.empty((*columns[0].shape, len(groups)), object)
    for i, (start, stop) in enumerate(groups):
        bits = np.array([column.T for column in columns[start:stop]], float).view(np.int64)  # NaN equals NaN
        if (bits == bits[:, :1]).all():
            bits = bits[:, :1]
        is_new = np.ones(bits.shape[1:], bool)
        is_new[:, 1:] = (bits[..., 1:] != bits[..., :-1]).any(axis=0)
        template = separator.join(formats[start:stop]) + (separator if stop < len(columns) else "\n") + "|"
        text = template * int(is_new.sum()) % tuple(bits[:, is_new].view(float).T.ravel().tolist())
        cells = np.array(text.replace("nan", "").split("|"), object)
        pieces[..., i] = cells[is_new.cumsum().reshape(is_new.shape).T - 1]
    return "".join(pieces.ravel().tolist())
