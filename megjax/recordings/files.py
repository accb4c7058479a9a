"""Reading users' files by what they hold, whatever they are called."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
from mne.bem import ConductorModel

from megjax.recordings.problems import InputError

Instance = mne.Evoked | mne.io.BaseRaw | mne.BaseEpochs
PathLike = str | os.PathLike


def _read(source: PathLike, what: str, reader: Callable[[Path], Any]) -> Any:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path of the {what}.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy the {what} again.")
    try:
        with mne.use_log_level("error"):
            return reader(path)
    except InputError:
        raise
    # MNE's readers fail on a damaged file with nearly every kind of exception.
    except Exception as error:
        raise InputError(
            f"Cannot read {path} as a {what}: it is cut short, damaged or another kind of file "
            f"({type(error).__name__}: {error}). Check the path, or copy the file again."
        ) from error


def _is_fif(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4)
    return start == b"\x00\x00\x00\x64" or path.name.lower().endswith((".fif", ".fif.gz"))


def _read_instances(path: Path) -> list[Instance]:
    if not _is_fif(path):
        if (path.parent / "config").is_file() and path.name.startswith(("c,", "e,")):
            shape = path.parent / "hs_file"
            return [mne.io.read_raw_bti(path, path.parent / "config", shape if shape.exists() else None)]
        raw = mne.io.read_raw(path)
    else:
        try:
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
        except (ValueError, OSError):
            try:
                evokeds = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
            except ValueError:
                evokeds = []
            averages = [evoked for evoked in evokeds if evoked.kind == "average"]
            return averages or evokeds or [mne.read_epochs(path, proj=False)]
    raw.get_data(start=raw.n_times - 1)  # a cut file often opens, and fails only here
    return [raw]


def as_instance(source: Instance | list[mne.Evoked] | PathLike, condition: str | None = None) -> Instance:
    """The recording, or its one chosen condition."""
    if isinstance(source, PathLike):
        name, found = str(source), _read(source, "recording", _read_instances)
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
        return first
    is_epochs = isinstance(first, mne.BaseEpochs)
    names = list(first.event_id) if is_epochs else [evoked.comment for evoked in found]
    choices = ", ".join(repr(choice) for choice in names)
    if condition is None:
        if len(names) > 1 and (not is_epochs or isinstance(source, PathLike)):
            raise InputError(f"{name} has {len(names)} conditions. Choose one of: {choices}.")
        return first
    if is_epochs:
        try:
            return first[condition]
        except KeyError:
            pass
    elif names.count(condition) > 1:
        raise InputError(f"{name} has several conditions named {condition!r}. Save the one you want alone.")
    elif condition in names:
        return found[names.index(condition)]
    raise InputError(f"{name} has no condition {condition!r}. Choose one of: {choices}.")


def _as(source: Any, kind: type, what: str, reader: Callable[[Path], Any]) -> Any:
    if isinstance(source, PathLike):
        return _read(source, what, reader)
    if source is not None and not isinstance(source, kind):
        raise TypeError(f"The {what} must be an MNE {kind.__name__} or a path, got {type(source).__name__}.")
    return source


def as_covariance(source: mne.Covariance | PathLike | None) -> mne.Covariance | None:
    return _as(source, mne.Covariance, "noise covariance", mne.read_cov)


def as_conductor(source: ConductorModel | PathLike | None) -> ConductorModel | None:
    return _as(source, ConductorModel, "BEM solution", mne.read_bem_solution)


def as_mri_to_head(source: mne.Transform | PathLike) -> mne.Transform:
    """The transform from the MRI frame to the head frame, given either way round."""
    trans = _as(source, mne.Transform, "head-to-MRI transform", mne.read_trans)
    head, mri = mne.io.constants.FIFF.FIFFV_COORD_HEAD, mne.io.constants.FIFF.FIFFV_COORD_MRI
    if {trans["from"], trans["to"]} != {head, mri}:
        raise InputError(
            f"The transform is from {trans.from_str} to {trans.to_str}. Give the one between head and MRI."
        )
    return trans if trans["to"] == head else mne.transforms.invert_transform(trans)
