"""Reading users' files by what they hold, whatever they are called."""

import atexit
import gzip
import os
import shutil
import struct
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, TypeAlias

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.utils import logger

from megjax.problems import InputError, Remarks
from megjax.verbosity import log_level

Instance: TypeAlias = mne.Evoked | mne.io.BaseRaw | mne.BaseEpochs
PathLike = str | os.PathLike
Conductor: TypeAlias = ConductorModel | list[dict[str, Any]] | PathLike
Trans: TypeAlias = mne.Transform | PathLike

NAMING = "naming conventions"  # in MNE's warning of a file's name, which does not matter here
MIXED_RATES = "mixed sampling frequencies"  # in its warning that a part of an EDF, BDF or GDF is read wrongly
COMPARED = 600  # samples that are read at once, and in part
_LISTENING = threading.RLock()  # Python's warning filters belong to the whole process


@contextmanager
def _mne_warnings() -> Iterator[list[str]]:
    """Collect what MNE warns of in this thread, and show none of it."""
    said: list[str] = []
    thread = threading.get_ident()
    with _LISTENING, warnings.catch_warnings(), log_level("warning"):
        show = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if threading.get_ident() == thread and issubclass(category, RuntimeWarning):
                said.append(" ".join(str(message).split()))
            else:
                show(message, category, *where, **more)

        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = collect
        yield said


def _read(source: PathLike, what: str, reader: Callable[[Path], Any]) -> Any:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path of the {what}.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy the {what} again.")
    try:
        with log_level("error"):
            return reader(path)
    except InputError:
        raise
    except PermissionError as error:
        raise PermissionError(
            f"There is no permission to read {error.filename or path}, the {what}."
        ) from error
    except ImportError as error:
        raise InputError(f"MNE needs another package to read {path}. Install it: {error}") from error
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
    elif path.suffix.lower() == ".set":
        try:
            raw = mne.io.read_raw_eeglab(path)
        except TypeError:  # how MNE says that the file holds trials
            return [mne.read_epochs_eeglab(path)]
    else:
        # BrainVision's samples and markers are read through the header beside them.
        header = path.with_suffix(".vhdr")
        raw = mne.io.read_raw(header if path.suffix in (".eeg", ".vmrk") and header.is_file() else path)
    raw.get_data(start=raw.n_times - 1)  # a cut file often opens, and fails only here
    return [raw]


def _alike_in_pieces(raw: mne.io.BaseRaw, name: str) -> mne.io.BaseRaw:
    """The recording, or a loaded copy if its reader gives other samples in pieces than whole."""
    if raw.preload or isinstance(raw, mne.io.Raw) or raw.n_times < 3:
        return raw
    n = min(COMPARED, raw.n_times)
    with _mne_warnings() as said:
        whole, part = (
            raw.get_data(stop=n)[:, n // 3 : 2 * n // 3],
            raw.get_data(start=n // 3, stop=2 * n // 3),
        )
    differs = np.abs(whole - part) > 1e-9 * np.abs(whole).max(axis=1, keepdims=True)
    if not differs.any() and not any(MIXED_RATES in text for text in said):
        return raw
    with _mne_warnings() as said:
        raw = raw.copy().load_data()
    if any(MIXED_RATES in text for text in said):
        raise InputError(
            f"{name} has channels at several sampling rates, and was cropped before loading, so MNE "
            "reads its samples at wrong times. Open it with preload=True, or give its path and a window."
        )
    return raw


def as_instance(
    source: Instance | list[mne.Evoked] | PathLike,
    condition: str | None = None,
    remarks: Remarks | None = None,
) -> Instance:
    """The recording, or its one chosen condition. The `remarks` get what MNE warns of while it reads."""
    said: list[str] = []

    def read(path: Path) -> list[Instance]:
        with _mne_warnings() as heard:
            instances = _read_instances(path)
        said.extend(heard)
        return instances

    if isinstance(source, PathLike):
        name, found = str(source), _read(source, "recording", read)
        for text in said:
            if remarks is not None and NAMING not in text and MIXED_RATES not in text:
                remarks.warn(f"MNE warns of {Path(source).name}: {text}")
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


def _solved(surfaces: list[dict[str, Any]], label: str) -> ConductorModel:
    kinds = {surface.get("id") for surface in surfaces}
    if FIFF.FIFFV_BEM_SURF_ID_BRAIN not in kinds or len(surfaces) not in (1, 3):
        raise InputError(
            f"{label} holds surfaces, but not a BEM's: those are the inner skull, alone or with the outer "
            "skull and the scalp. Make them with mne.make_bem_model."
        )
    logger.info("Solving the BEM. To do that only once, save mne.make_bem_solution's result and give that.")
    try:
        return mne.make_bem_solution(deepcopy(surfaces), verbose="error")
    except (RuntimeError, ValueError, KeyError) as error:
        raise InputError(
            f"{label} cannot be solved as a BEM ({error}). Make its surfaces again, with mne.make_bem_model."
        ) from error


@lru_cache(maxsize=1)
def _read_conductor(path: Path, size: int, changed: int) -> ConductorModel:
    """The file's size and time tell when the last one read is stale."""
    if not _is_fif(path):
        return mne.read_bem_solution(path)
    _fif_blocks(path)
    try:
        return mne.read_bem_solution(_suitably_named(path))
    except RuntimeError:  # how MNE says that there is no solution
        return _solved(mne.read_bem_surfaces(_suitably_named(path)), str(path))


def as_conductor(source: Conductor | None) -> ConductorModel | None:
    """A sphere or a BEM solution. A BEM's surfaces are solved."""
    if isinstance(source, list) and all(isinstance(surface, dict) for surface in source):
        return _solved(source, "The list")
    if isinstance(source, PathLike):
        return _read(
            source,
            "BEM",
            lambda path: _read_conductor(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns),
        )
    return _as(source, ConductorModel, "BEM", mne.read_bem_solution)


def as_source_space(source: mne.SourceSpaces | PathLike) -> mne.SourceSpaces:
    return _as(source, mne.SourceSpaces, "source space", mne.read_source_spaces)


def as_montage(source: str) -> mne.channels.DigMontage:
    """One of MNE's standard montages, or the positions in a file."""
    if Path(source).expanduser().is_file():
        readers = {True: mne.channels.read_dig_fif, False: mne.channels.read_custom_montage}
        return _read(source, "montage", lambda path: readers[_is_fif(path)](path))
    names = mne.channels.get_builtin_montages()
    try:
        with log_level("error"):
            return mne.channels.make_standard_montage(
                {name.lower(): name for name in names}.get(source.lower(), source)
            )
    except ValueError as error:
        raise InputError(
            f"There is no montage or file {source!r}. Give a file of positions, or one of: "
            f"{', '.join(names)}."
        ) from error


def _read_trans(path: Path) -> mne.Transform:
    """From a FIF file, or as MNE reads text: four rows of four numbers, from the head to the MRI."""
    return mne.read_trans(path) if _is_fif(path) else mne.Transform("head", "mri", np.loadtxt(path))


def as_mri_to_head(source: Trans) -> mne.Transform:
    """The transform from the MRI frame to the head frame, given either way round, or as "fsaverage"."""
    if isinstance(source, PathLike) and os.fspath(source) == "fsaverage":
        source = Path(mne.__file__).parent / "data" / "fsaverage" / "fsaverage-trans.fif"
    trans = _as(source, mne.Transform, "head-to-MRI transform", _read_trans)
    matrix = trans["trans"]
    if not (
        np.isfinite(matrix).all() and np.abs(matrix[:3, 3]).max() < 1 and 0.1 < np.linalg.det(matrix) < 10
    ):
        raise InputError(
            "The head-to-MRI transform is not a rotation with a shift in m. If its shift is in mm, divide "
            "that by 1000. Otherwise make it again, with mne coreg."
        )
    head, mri = FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI
    if {trans["from"], trans["to"]} != {head, mri}:
        raise InputError(
            f"The transform is from {trans.from_str} to {trans.to_str}. Give the one between head and MRI."
        )
    return trans if trans["to"] == head else mne.transforms.invert_transform(trans)
