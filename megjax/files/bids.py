"""What a BIDS recording's sidecars say of it: bad channels, types, units, positions and the mains.

mne-bids reads only a whole, valid data set. Recordings are often handed on with just the files beside them.
"""

import re
from pathlib import Path
from typing import Any

import mne

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.positions import as_montage, read_json, set_positions
from megjax.files.tables import read_text, split_rows

RECORDING = re.compile(r"(sub-.+)_(eeg|meg)(\..+)?")
LEVELS = 4  # of folders from which a sidecar is inherited: the data type's, session's, subject's and root
TYPES = {
    "EEG": "eeg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "EMG": "emg", "TRIG": "stim",
    "SEEG": "seeg", "ECOG": "ecog", "DBS": "dbs",
}  # fmt: skip
VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6, "microv": 1e-6, "nv": 1e-9}


def _entities(stem: str) -> set[str]:
    return {part for part in stem.split("_") if "-" in part and not part.startswith("space-")}


def _sidecars(path: Path, ending: str) -> list[Path]:
    """Those that apply to this recording by BIDS's rule of inheritance, the most specific first."""
    own, found = _entities(path.name.split(".")[0]), []
    for folder in path.absolute().parents[:LEVELS]:
        files = [file for file in folder.glob(f"*{ending}") if file.name.split("_")[-1] == ending]
        files = [file for file in files if _entities(file.name) <= own and not file.name.startswith(".")]
        # Of several spaces, the one that is the head frame comes first.
        found += sorted(
            files, key=lambda file: (-len(_entities(file.name)), "CapTrak" not in file.name, file)
        )
        if not re.fullmatch(r"eeg|meg|(ses|sub)-.+", folder.name):
            break
    return found


def apply_sidecars(inst: Any, path: Path, remarks: Remarks) -> None:
    """Change a recording that was just read from `path`, if that is a BIDS name."""
    if not (match := RECORDING.fullmatch(path.name)):
        return
    for table in _sidecars(path, "channels.tsv")[:1]:
        _apply_channels(inst, table, remarks)
    for sidecar in reversed(_sidecars(path, f"{match[2]}.json")):
        mains = read_json(sidecar).get("PowerLineFrequency")
        if isinstance(mains, int | float) and mains > 0:
            inst.info["line_freq"] = float(mains)
    types = inst.get_channel_types()
    if "eeg" in types and not {"mag", "grad"} & set(types):  # an MEG file's own digitisation is kept
        for table in _sidecars(path, "electrodes.tsv")[:1]:
            _apply_positions(inst.info, table, remarks)


def _apply_positions(info: mne.Info, table: Path, remarks: Remarks) -> None:
    try:
        montage = as_montage(str(table), remarks)
    except InputError as error:  # the file, or a montage, may still place them
        remarks.warn(f"The BIDS positions were not used. {error}")
        return
    if set(montage.ch_names) & set(info.ch_names):
        set_positions(info, montage)
        remarks.note(f"Placed the electrodes by {table.name}.")
    else:
        remarks.warn(
            f"{table.name} names none of the recording's channels, and was not used. Make them agree."
        )


def _apply_channels(inst: Any, table: Path, remarks: Remarks) -> None:
    header, *body = [cells for _, cells in split_rows(read_text(table), "\t")] or [[]]
    titles = [title.lower() for title in header]
    if "name" not in titles:
        raise InputError(
            f"{table} has no column 'name' between tabs, as BIDS asks. Mend it, or move it away."
        )
    rows = {row.get("name", ""): row for row in (dict(zip(titles, cells, strict=False)) for cells in body)}
    # MNE takes the serial number off some systems' names, and sidecars are written either way.
    plain = {re.sub(r"-\d+$| ", "", name).lower(): name for name in inst.ch_names}
    own = {
        name: name if name in inst.ch_names else plain.get(re.sub(r"-\d+$| ", "", name).lower())
        for name in rows
    }
    if unknown := [name for name in rows if own[name] is None]:
        remarks.warn(
            f"{table.name} lists {listed(unknown)}, which the recording lacks, so what it says of them was "
            "not used. Make the names agree."
        )
    rows = {found: row for name, row in rows.items() if (found := own[name]) is not None}
    if bads := [name for name, row in rows.items() if row.get("status", "").lower() == "bad"]:
        inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *bads]))
        remarks.note(f"{table.name} marks {listed(bads, 12)} bad.")
    types, changes = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True)), {}
    for name, row in rows.items():
        stated = row.get("type", "").upper()
        kind = TYPES.get(stated, "misc")
        is_open = stated not in ("", "N/A") and types[name] in ("misc", *TYPES.values())
        if is_open and (kind == "eeg") != (types[name] == "eeg"):
            changes[name] = kind
    if changes:
        inst.set_channel_types(changes, on_unit_change="ignore", verbose="error")
        remarks.note(f"{table.name} gives the types of {listed(list(changes), 12)}.")
    units = {name: row.get("units", "") for name, row in rows.items() if (types | changes)[name] == "eeg"}
    _apply_units(inst, units, table, remarks)


def _apply_units(inst: Any, units: dict[str, str], table: Path, remarks: Remarks) -> None:
    """MNE takes samples to be volts where a header gives no unit. Only a private field tells which."""
    headers = getattr(inst, "_orig_units", None) or {}
    stated = {
        name: VOLTS[unit.casefold()]
        for name, unit in units.items()
        if name in headers and unit.casefold() in VOLTS
    }
    read = {name: VOLTS.get(headers[name].casefold()) for name in stated}
    if differing := [name for name in stated if read[name] not in (None, stated[name])]:
        remarks.warn(
            f"{table.name} gives {listed(differing)} in {units[differing[0]]}, and the recording's header in "
            f"{headers[differing[0]]}. The header was believed. If it is wrong, so are the moments."
        )
    for size in {stated[name] for name in stated if read[name] is None} - {1.0}:
        names = [name for name in stated if read[name] is None and stated[name] == size]
        inst.load_data(verbose="error").apply_function(
            lambda row, size=size: size * row, names, verbose="error"
        )
        remarks.note(f"{table.name} gives the unit of {listed(names)}, which the recording's header lacks.")
