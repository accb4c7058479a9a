"""Reading users' files by what they hold, whatever they are called."""

import atexit
import gzip
import os
import shutil
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeAlias

import mne
from mne.bem import ConductorModel
from mne.io.constants import FIFF

from megjax.problems import InputError

Instance: TypeAlias = mne.Evoked | mne.io.BaseRaw | mne.BaseEpochs
PathLike = str | os.PathLike
Conductor: TypeAlias = ConductorModel | PathLike
Trans: TypeAlias = mne.Transform | PathLike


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
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"Cannot read {path} as a {what}: it is cut short, damaged or another kind of file "
            f"({type(error).__name__}: {reason}). Check the path, or copy the file again."
        ) from error


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def _is_fif(path: Path) -> bool:
    if not path.is_file():
        return False
    with _open(path) as file:
        return file.read(4) == struct.pack(">i", FIFF.FIFF_FILE_ID)


def _fif_blocks(path: Path) -> set[int]:
    """The kinds of block in a FIF file. It fails on a cut file, which MNE would read as a shorter one."""
    kinds, n_open = set(), 0
    with _open(path) as file:
        while len(header := file.read(16)) == 16:
            kind, _, size, following = struct.unpack(">iiii", header)
            start = file.tell()
            if kind == FIFF.FIFF_BLOCK_START:
                kinds.add(int.from_bytes(file.read(4)))
            n_open += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            if following and following < start:  # the last tag, or one that only a directory can follow
                return kinds
            file.seek(following or start + max(size, 0))
    if n_open:
        raise EOFError(f"{path.name} ends in the middle")
    return kinds


def _suitably_named(path: Path) -> Path:
    """The file, or a link to it. MNE needs a suffix, and unpacks a file just if that is .gz."""
    with _open(path) as file:
        is_packed = isinstance(file, gzip.GzipFile)
    if path.suffix and is_packed == (path.suffix == ".gz"):
        return path
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)  # a raw file is read until then
    link = Path(folder, path.name + (".fif.gz" if is_packed else ".fif"))
    link.symlink_to(path.absolute())
    return link


def _read_instances(path: Path) -> list[Instance]:
    if _is_fif(path):
        blocks, path = _fif_blocks(path), _suitably_named(path)
        if FIFF.FIFFB_EVOKED in blocks:
            evokeds = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
            return [evoked for evoked in evokeds if evoked.kind == "average"] or evokeds
        if not blocks & {FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_CONTINUOUS_DATA, FIFF.FIFFB_IAS_RAW_DATA}:
            return [mne.read_epochs(path, proj=False)]
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
        for part in raw.filenames[1:]:
            _fif_blocks(part)
    elif (path.parent / "config").is_file() and path.name.startswith(("c,", "e,")):
        shape = path.parent / "hs_file"
        raw = mne.io.read_raw_bti(path, path.parent / "config", shape if shape.exists() else None)
    else:
        raw = mne.io.read_raw(path)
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
        return _read(source, what, lambda path: reader(_suitably_named(path)))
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
    head, mri = FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI
    if {trans["from"], trans["to"]} != {head, mri}:
        raise InputError(
            f"The transform is from {trans.from_str} to {trans.to_str}. Give the one between head and MRI."
        )
    return trans if trans["to"] == head else mne.transforms.invert_transform(trans)
