"""The result file: HDF5, with one dataset for each field of a track. docs/result-file.md gives the format."""

import errno
import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np

from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import log_level
from megjax.results import migration
from megjax.results.fields import GROUPS, PER_DRAW_TIME, PER_SAMPLE, TEXT, WHOLE
from megjax.results.hdf5_writing import created
from megjax.runtime.atomic import DiskFullError, replacing, temporary_folder

FORMAT = "megjax track"
FORMAT_VERSION = 4
READERS = {FORMAT: "read_track", "megjax conditions": "read_conditions"}

DATASETS = {name: name for name in PER_SAMPLE} | {"p_source": "probability"}  # of the fields with samples
ROWS_PER_CHUNK = {"sample": 1024, "draw time": 16}
IN_USE = ("unable to lock file", "already open")  # HDF5's words, where it gives no error number


def write_fields(path: Path, parts: Iterable[dict[str, Any]], *, overwrite: bool) -> None:
    """Write consecutive parts of a track as one file, holding one at a time. The last gives the totals."""
    with replacing(path, overwrite=overwrite) as scratch, created(scratch) as (file, check):
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        for part in parts:
            for name, dataset in DATASETS.items():
                _append(file, dataset, part[name], ROWS_PER_CHUNK["sample"])
            for name in PER_DRAW_TIME:
                _append(file, name, part[name], ROWS_PER_CHUNK["draw time"])
            check()
        for name in WHOLE:
            file[name] = part[name]
        for name in TEXT:
            file[name] = json.dumps(part[name])
        for name in GROUPS:
            file.create_group(name).update(part[name])
        with temporary_folder() as folder:
            mne.io.write_info(folder / "track-info.fif", part["info"])
            file["info"] = np.fromfile(folder / "track-info.fif", np.uint8)


def _append(file: h5py.File, name: str, rows: np.ndarray, rows_per_chunk: int) -> None:
    if name not in file:
        shape = rows.shape[1:]
        chunks = (min(rows_per_chunk, max(len(rows), 1)), *shape)
        file.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunks)
    dataset = file[name]
    start = len(dataset)
    dataset.resize(start + len(rows), axis=0)
    dataset[start:] = rows


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "unable to lock file" not in str(error) or error.errno in (None, 0, errno.EAGAIN, errno.EACCES):
            raise
        return h5py.File(path, "r", locking=False)  # nobody holds a lock: the file system has none


@contextmanager
def opened(path: Path, kind: str = "track", latest: int = FORMAT_VERSION) -> Iterator[h5py.File]:
    """A result of this kind, for reading. Any failure while it is open is told as a fault of the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a {kind}.h5.")
    try:
        with _open(path) as file:
            if (found := str(file.attrs.get("format"))) != f"megjax {kind}":
                if found in READERS:
                    raise InputError(f"{path} holds no {kind}. Open it with megjax.{READERS[found]}.")
                raise InputError(f"{path} is not a megjax result. Give the path of a {kind}.h5.")
            if (version := file.attrs["format_version"]) > latest:
                raise InputError(
                    f"{path} has format version {version}, and this megjax reads up to version {latest}. "
                    "Upgrade megjax."
                )
            yield file
    except (InputError, DiskFullError):
        raise
    # HDF5 and MNE fail on a damaged file with nearly every kind of exception.
    except Exception as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> Exception:
    if isinstance(error, MemoryError):
        return MemoryError(f"{path} does not fit in memory. Read part of it, with tmin, tmax or decim.")
    if isinstance(error, BlockingIOError) or any(words in str(error) for words in IN_USE):
        return InputError(f"{path} is in use: another program holds it open. Close it there, and try again.")
    if getattr(error, "errno", None) == errno.EACCES:
        return PermissionError(f"You may not read {path}. Ask its owner for permission.")
    return InputError(f"{path} is cut short, damaged or not a megjax result. Copy or compute it again.")


def read_in_parts(path: Path, length: int) -> Iterator[dict[str, Any]]:
    """The fields of a saved track, for `length` samples at a time. All parts share the totals."""
    with opened(path) as file:
        totals = _totals(file)
        for start in range(0, len(file["times"]), length):
            yield _with_rows(file, totals, slice(start, start + length))


def _absent(file: h5py.File) -> tuple[str, ...]:
    version = file.attrs["format_version"]
    return migration.SINCE_FORMAT_2 * int(version < 2) + migration.SINCE_FORMAT_3 * int(version < 3)


def _totals(file: h5py.File) -> dict[str, Any]:
    absent = _absent(file)
    totals = {name: file[name][()] for name in WHOLE if name not in absent}
    totals |= {name: json.loads(file[name][()]) for name in TEXT if name not in absent}
    totals["log_evidence"] = float(totals["log_evidence"])
    for name, since in GROUPS.items():
        group = file[name] if file.attrs["format_version"] >= since else {}
        totals[name] = {key: values[()] for key, values in group.items()}
    with temporary_folder() as folder, log_level("error"):
        (folder / "track-info.fif").write_bytes(file["info"][()].tobytes())
        return totals | {"info": mne.io.read_info(folder / "track-info.fif")}


def _with_rows(file: h5py.File, totals: dict[str, Any], rows: slice) -> dict[str, Any]:
    absent, times = _absent(file), file["times"]
    datasets = {name: file[dataset] for name, dataset in DATASETS.items() if dataset not in absent}
    if any(len(dataset) != len(times) for dataset in datasets.values()):
        raise EOFError("the fields differ in length")
    first, stop, _ = rows.indices(len(times))
    kept = _between(file["draw_times"][()], times[first], times[stop - 1]) if first < stop else slice(0, 0)
    fields = totals | {name: dataset[rows] for name, dataset in datasets.items()}
    fields |= {name: file[name][kept] for name in PER_DRAW_TIME}
    if "source" in absent:
        fields |= migration.from_format_1(fields)
    return fields | migration.from_format_2(fields) if absent else fields


def read_fields(path: Path, tmin: float | None, tmax: float | None, decim: int) -> dict[str, Any]:
    """The fields of a saved track in a window of time."""
    with opened(path) as file:
        times = file["times"]
        rows = _between(times, -np.inf if tmin is None else tmin, np.inf if tmax is None else tmax)
        if len(times) and rows.start >= rows.stop:
            raise InputError(f"{path} spans {times[0]:g} to {times[-1]:g} s. Give tmin and tmax inside that.")
        return _with_rows(file, _totals(file), slice(rows.start, rows.stop, decim))


def _between(times: h5py.Dataset | np.ndarray, first: float, last: float) -> slice:
    rounding = 1e-9  # s
    return slice(bisect_left(times, first - rounding), bisect_right(times, last + rounding))
