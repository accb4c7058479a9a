"""What a BIDS recording's sidecars say of it: bad channels, types, units, positions, events and the mains.

A study and a single file are both read here. mne-bids reads only a whole, valid data set, and recordings are
often handed on with just the files beside them.
"""

import re
from pathlib import Path
from typing import Any

import mne

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import locate_electrodes
from megjax.files.events import apply_events
from megjax.files.positions import as_montage, set_positions
from megjax.files.sidecars import merged, sidecars
from megjax.files.tables import read_titled

RECORDING = re.compile(r"(sub-.+)_(eeg|meg)(\..+)?")
TYPES = {
    "EEG": "eeg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "EMG": "emg", "TRIG": "stim",
    "SEEG": "seeg", "ECOG": "ecog", "DBS": "dbs",
}  # fmt: skip
VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6, "microv": 1e-6, "nv": 1e-9}


def apply_sidecars(inst: Any, path: Path, remarks: Remarks) -> None:
    """Change a recording that was just read from `path`, if that is a BIDS name, or a file of a 4D folder."""
    path = path.parent if RECORDING.fullmatch(path.parent.name) else path
    if not (match := RECORDING.fullmatch(path.name)):
        return
    for table in sidecars(path, "channels.tsv")[:1]:
        _apply_channels(inst, table, remarks)
    mains = merged(sidecars(path, f"{match[2]}.json")).get("PowerLineFrequency")
    if isinstance(mains, int | float) and mains > 0:
        inst.info["line_freq"] = float(mains)
    types = inst.get_channel_types()
    if "eeg" in types and not {"mag", "grad"} & set(types):  # an MEG file's own digitisation is kept
        # A digitisation has an acquisition's label of its own.
        for table in sidecars(path, "electrodes.tsv", ["space", "acq", "proc"])[:1]:
            _apply_positions(inst.info, table, path, remarks)
    for table in sidecars(path, "events.tsv")[: isinstance(inst, mne.io.BaseRaw)]:
        try:
            apply_events(inst, table)
        except InputError as error:  # the samples can be tracked without them
            remarks.warn(f"The BIDS events were not used. {error}")


def _apply_positions(info: mne.Info, table: Path, recording: Path, remarks: Remarks) -> None:
    try:
        montage = as_montage(str(table), remarks, recording)
    except InputError as error:  # the file, or a montage, may still place them
        remarks.warn(f"The BIDS positions were not used. {error}")
        return
    given = montage.get_positions()
    places, names = list(given["ch_pos"].values()), info.ch_names
    found = zip(names, locate_electrodes(names, list(given["ch_pos"])), strict=True)
    if placed := {name: places[index] for name, index in found if index is not None}:
        set_positions(info, mne.channels.make_dig_montage(**given | {"ch_pos": placed}))
        remarks.note(f"Placed the electrodes by {table.name}.")
    else:
        remarks.warn(
            f"{table.name} names none of the recording's channels, and was not used. Make them agree."
        )


def _apply_channels(inst: Any, table: Path, remarks: Remarks) -> None:
    read = read_titled(table, ["name"])
    rows = {
        row.cell(read.column("name")): dict(zip(read.titles, row.cells, strict=False)) for row in read.rows
    }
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
