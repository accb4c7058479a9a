"""A recording in any format that MNE reads."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from megjax.feedback.problems import InputError, Remarks
from megjax.files.bids import apply_sidecars
from megjax.files.conditions import choose_condition
from megjax.files.reading import PathLike, fif_blocks, is_fif, mne_warnings, read_file, suitably_named

Instance: TypeAlias = mne.Evoked | mne.io.BaseRaw | mne.BaseEpochs

NAMING = "naming conventions"  # in MNE's warning of a file's name, which does not matter here
MIXED_RATES = "mixed sampling frequencies"  # in its warning that a part of an EDF, BDF or GDF is read wrongly
COMPARED = 600  # samples that are read at once, and in part


def _read_eeglab(path: Path) -> Instance:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:  # how MNE says that the file holds trials
        return mne.read_epochs_eeglab(path)


def _read_beside_header(path: Path) -> Instance:
    """BrainVision's samples and markers are read through their header. A lone .eeg is Nihon Kohden's."""
    headers = [header for header in map(path.with_suffix, (".vhdr", ".ahdr")) if header.is_file()]
    return mne.io.read_raw(headers[0] if headers else path)


def _read_cnt(path: Path) -> Instance:
    """Two makers share this suffix. Told which, MNE gives the true reason for a failure."""
    with path.open("rb") as file:
        is_ant = file.read(4) in (b"RIFF", b"RF64")
    return mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)


def _read_dat(path: Path) -> Instance:
    """Curry's has a header beside it. The others are BrainVision's, Persyst's or BCI2000's."""
    if path.with_suffix(".dap").is_file():
        return mne.io.read_raw_curry(path)
    layout = path.with_suffix(".lay")
    return mne.io.read_raw(layout) if layout.is_file() else _read_beside_header(path)


def _read_mff(path: Path) -> Instance | list[mne.Evoked]:
    categories = path / "categories.xml"
    is_averaged = categories.is_file() and b"#seg" in categories.read_bytes()  # the count of trials
    return mne.read_evokeds_mff(path) if is_averaged else mne.io.read_raw_egi(path)


def _read_fieldtrip(path: Path) -> Instance:
    from pymatreader import read_mat

    structures = {name: value for name, value in read_mat(path).items() if isinstance(value, dict)}
    names = [name for name, value in structures.items() if "label" in value and {"avg", "trial"} & set(value)]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} FieldTrip recordings, and one is needed. Save it alone, or build an "
            "MNE object from your arrays in Python."
        )
    structure = structures[names[0]]
    if "avg" in structure:
        return mne.read_evoked_fieldtrip(path, None, data_name=names[0])
    if np.ndim(structure["trial"][0]) == 2:
        return mne.read_epochs_fieldtrip(path, None, data_name=names[0])
    return mne.io.read_raw_fieldtrip(path, None, data_name=names[0])


# For the suffixes that `mne.io.read_raw` does not know, or that may hold something other than it expects.
READERS: dict[str, Callable[[Path], Instance | list[mne.Evoked]]] = {
    ".set": _read_eeglab,
    ".fdt": lambda path: _read_eeglab(path.with_suffix(".set")),
    ".eeg": _read_beside_header,
    ".vmrk": _read_beside_header,
    ".cnt": _read_cnt,
    ".dat": _read_dat,
    ".raw": lambda path: mne.io.read_raw_egi(path),
    ".mff": _read_mff,
    ".mat": _read_fieldtrip,
    ".avr": lambda path: mne.read_evoked_besa(path),
    ".mul": lambda path: mne.read_evoked_besa(path),
}


def is_4d_folder(path: Path) -> bool:
    return (path / "config").is_file()


def _read_4d(path: Path) -> mne.io.BaseRaw:
    """In its folder, the file of samples is the largest."""
    path = (
        max(path.iterdir(), key=lambda file: file.stat().st_size * (file.name != "config"))
        if path.is_dir()
        else path
    )
    shape = path.parent / "hs_file"
    return mne.io.read_raw_bti(path, path.parent / "config", shape if shape.exists() else None)


def _read_instances(path: Path) -> list[Instance]:
    if is_fif(path):
        blocks, path = fif_blocks(path), suitably_named(path)
        if FIFF.FIFFB_EVOKED in blocks:
            return mne.read_evokeds(path, proj=False, allow_maxshield="yes")
        if not blocks & {FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_CONTINUOUS_DATA, FIFF.FIFFB_IAS_RAW_DATA}:
            return [mne.read_epochs(path, proj=False)]
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
        for part in raw.filenames[1:]:
            fif_blocks(part)
    elif is_4d_folder(path) or (is_4d_folder(path.parent) and path.name.startswith(("c,", "e,"))):
        raw = _read_4d(path)
    else:
        found = READERS.get(path.suffix.lower(), mne.io.read_raw)(path)
        if not isinstance(found, mne.io.BaseRaw):
            return found if isinstance(found, list) else [found]
        raw = found
    raw.get_data(start=raw.n_times - 1)  # a cut file often opens, and fails only here
    return [raw]


def read_recordings(
    source: PathLike, remarks: Remarks, harmless: Sequence[str] = (NAMING,)
) -> list[Instance]:
    """The recording, or all of the file's averages. MNE's warnings are passed on, but for the `harmless`."""

    def read(path: Path) -> tuple[list[Instance], list[str]]:
        with mne_warnings() as said:
            return _read_instances(path), said

    found, said = read_file(source, "recording", read)
    for text in said:
        if not any(words in text for words in harmless):
            remarks.warn(f"MNE warns of {Path(source).name}: {text}")
    for inst in found:
        apply_sidecars(inst, Path(source).expanduser(), remarks)
    return found


def _alike_in_pieces(raw: mne.io.BaseRaw, name: str) -> mne.io.BaseRaw:
    """The recording, or a loaded copy if its reader gives other samples in pieces than whole."""
    if raw.preload or isinstance(raw, mne.io.Raw) or raw.n_times < 3:
        return raw
    n = min(COMPARED, raw.n_times)
    with mne_warnings() as said:
        whole = raw.get_data(stop=n)[:, n // 3 : 2 * n // 3]
        part = raw.get_data(start=n // 3, stop=2 * n // 3)
    differs = np.abs(whole - part) > 1e-9 * np.abs(whole).max(axis=1, keepdims=True)
    if not differs.any() and not any(MIXED_RATES in text for text in said):
        return raw
    with mne_warnings() as said:
        raw = raw.copy().load_data()
    if any(MIXED_RATES in text for text in said):
        raise InputError(
            f"{name} has channels at several sampling rates, and was cropped before loading, so MNE "
            "reads its samples at wrong times. Open it with preload=True, or give its path and a window."
        )
    return raw


def _chosen(source: Any, condition: str | int | None, remarks: Remarks) -> Instance:
    if isinstance(source, PathLike):
        name, found = str(source), read_recordings(source, remarks, (NAMING, MIXED_RATES))
    else:
        name, found = "The recording", list(source) if isinstance(source, list | tuple) else [source]
    if not found or not all(isinstance(inst, Instance) for inst in found):
        raise TypeError(
            f"A recording must be an Evoked, a Raw, Epochs or a path, got {type(source).__name__}."
        )
    first = found[0]
    if isinstance(first, mne.io.BaseRaw):
        if condition is not None:
            raise InputError(f"{name} is continuous, so it has no condition {condition!r}. Leave that out.")
        return _alike_in_pieces(first, name)
    return choose_condition(found, condition, name, remarks, must_choose=isinstance(source, PathLike))


def split_runs(source: Any, condition: str | int | None = None) -> list[Any]:
    """A list holds runs, unless it is of averages with several names, or one of them is chosen."""
    if not isinstance(source, list | tuple) or not source:
        return [source]
    if all(isinstance(inst, mne.Evoked) for inst in source):
        are_runs = len({(inst.comment, inst.kind) for inst in source}) == 1 and source[0].comment
        return list(source) if are_runs and condition is None else [source]
    return list(source)


def as_instance(
    source: Instance | list[mne.Evoked] | PathLike,
    condition: str | int | None = None,
    remarks: Remarks | None = None,
) -> Instance:
    """The recording, or its one chosen condition. The `remarks` get what MNE warns of while it reads."""
    first, *others = split_runs(source, condition)
    if others:
        (remarks or Remarks()).warn(
            f"Only the first of these {1 + len(others)} runs is used. Join them with MNE."
        )
    return _chosen(first, condition, remarks or Remarks(quiet=True))
