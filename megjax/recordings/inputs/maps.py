"""Components' maps: from an ICA, an array, a table or a file of either."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import NOT_SCALP, locate
from megjax.files.reading import PathLike
from megjax.files.tables import as_number, is_number, read_table

Maps = Float[np.ndarray, "channels maps"]
TABLES = (".csv", ".tsv", ".txt")
GIVE_MAPS = (
    "Give an ICA from MNE or EEGLAB, or a CSV file with a row for each channel: its name, and then its value "
    "in each map."
)


def _counts(cells: Iterable[str]) -> bool:
    """Whether their numbers are 0, 1, 2 and so on, or those from 1."""
    numbers = [cell for cell in cells if is_number(cell)]
    return any(numbers == [str(start + k) for k in range(len(numbers))] for start in (0, 1))


def _read_table(path: Path) -> Any:
    """The first column that has text names the channels, and each that has values is a map."""
    import pandas as pd

    table = read_table(path)
    if table.rows and not table.header.cells and _counts(table.rows[0].cells):
        table = table._replace(header=table.rows[0], rows=table.rows[1:])
    width = max((len(row.cells) for row in table.rows), default=0)
    columns = [[row.cell(k) for row in table.rows] for k in range(width)]
    is_text = [2 * sum(as_number(cell) is None for cell in cells) > len(cells) for cells in columns]
    name = is_text.index(True) if any(is_text) else 0
    maps = [k for k in range(width) if k != name and not is_text[k] and not _counts(columns[k])]
    if not maps:
        raise InputError(f"{path} has no column of values. {GIVE_MAPS}")
    table = table._replace(rows=[row for row in table.rows if any(map(row.cell, maps))]).aligned()
    found: dict[str, np.ndarray] = {}
    for row, values in zip(table.rows, table.numbers(maps), strict=True):
        if not row.cell(name):
            raise table.refusal(row, "has values but no channel's name. Name it, or delete the line.")
        if not np.array_equal(found.setdefault(row.cell(name), values), values, equal_nan=True):
            raise table.refusal(
                row, f"names the channel {row.cell(name)!r} twice. Give each channel one row."
            )
    return pd.DataFrame([*found.values()], [*found])


def _read(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of an ICA, or of a table of maps.")
    if path.suffix.lower() in TABLES:
        return _read_table(path)
    try:
        if path.suffix.lower() == ".set":
            return mne.preprocessing.read_ica_eeglab(path, verbose="error")
        return mne.preprocessing.read_ica(path, verbose="error")
    except Exception as error:  # a file of another kind fails with nearly every kind of exception
        raise InputError(f"Cannot read {path} as maps ({error}). {GIVE_MAPS}") from error


def _of_ica(ica: mne.preprocessing.ICA) -> Maps:
    """In the sensors' own units. `get_components` leaves them divided by each type's size."""
    if ica.current_fit == "unfitted":
        raise InputError("The ICA has not been fitted, so it has no maps. Call ica.fit first.")
    if ica.noise_cov is None:
        return ica.pre_whitener_ * ica.get_components()
    return np.linalg.pinv(ica.pre_whitener_, 1e-14) @ ica.get_components()


def _numbers(values: Any) -> Maps:
    try:
        is_real, array = not np.iscomplexobj(values), np.array(np.real(values), float)
    except (TypeError, ValueError):
        is_real, array = False, np.zeros(0)
    if not is_real or array.ndim not in (1, 2) or not array.size:
        raise InputError("maps must be an ICA, a path, or real numbers of shape (channels, maps).")
    return array.reshape(len(array), -1)


def _rows_of(info: mne.Info, n_rows: int) -> list[str]:
    """The channels that an array's rows stand for."""
    for exclude in (None, (), "bads"):
        picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=exclude or ())
        names = info.ch_names if exclude is None else [info.ch_names[pick] for pick in picks]
        if len(names) == n_rows:
            return list(names)
    raise InputError(
        f"maps has {n_rows} rows, and info has {info['nchan']} channels. Give an array of shape (channels, "
        "maps), with the channels in the order of info."
    )


def as_maps(maps: Any, info: mne.Info | None, has_montage: bool, remarks: Remarks) -> tuple[Maps, mne.Info]:
    """The maps, with a row for each channel of the header returned. A channel with no value is marked bad."""
    maps = _read(Path(maps)) if isinstance(maps, PathLike) else maps
    names = None
    if isinstance(maps, mne.preprocessing.ICA):
        if info is None and maps.info is not None and maps.info.compensation_grade:
            raise InputError(
                "The ICA is of compensated CTF data, and does not keep how they were compensated. Give the "
                "recording's header too, with its reference channels: info=raw.info (--info FILE)."
            )
        values, names, info = _of_ica(maps), maps.ch_names, maps.info if info is None else info
    else:
        values = _numbers(maps)
        # A spreadsheet's empty row has neither a name nor a value. It must not cost the others their names.
        filled = np.isfinite(values).any(axis=1)
        if hasattr(maps, "columns") and any(is_named := [isinstance(name, str) for name in maps.index]):
            if (filled > is_named).any():
                raise InputError("Some rows of maps have values but no channel's name. Name each, or none.")
            names, values = list(maps.index[is_named]), values[is_named]
    if names is not None and len(set(names)) < len(names):
        raise InputError("The maps name a channel twice. Give each channel one row.")
    if info is None and names is not None and has_montage:
        info = mne.create_info(names, 1000.0, "eeg")
    if info is None:
        raise InputError(
            "These maps do not say where their sensors are. Give info (--info), or for named electrodes a "
            "montage (--montage)."
        )
    names = _rows_of(info, len(values)) if names is None else names
    if eyes := [name for name in names if NOT_SCALP.search(name)]:
        remarks.note(f"Left out {listed(eyes)}, which by their names are not on the scalp.")
    found = zip(names, locate(names, info.ch_names), strict=True)
    if lacking := [name for name, k in found if k is None and name not in eyes]:
        if len(lacking) + len(eyes) == len(names):
            raise InputError(
                f"info has none of the maps' channels: it has {listed(info.ch_names, 3)}, and the maps "
                f"{listed(names, 3)}. Give the recording that the maps were made from."
            )
        remarks.warn(f"Left out {listed(lacking)}, which the maps have and info lacks.")
    rows = np.array([-1 if k is None or names[k] in eyes else k for k in locate(info.ch_names, names)])
    values = np.where(rows[:, None] < 0, np.nan, values[rows])
    info = info.copy()
    empty = [name for name, row in zip(info.ch_names, values, strict=True) if not np.isfinite(row).any()]
    info["bads"] = list(dict.fromkeys([*info["bads"], *empty]))
    return values, info
