"""Keeping lead-field tables, so that a second recording of the same head does not pay for one again.

The last few stay in memory. If MEGJAX_CACHE_DIR names a folder, some more stay there.
"""

import hashlib
import os
import threading
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from megjax.runtime import code_version
from megjax.runtime.atomic import clear_scratch, replacing
from megjax.runtime.locks import locked

IN_MEMORY = 2
ON_DISK = 8  # about 120 MB each

_tables: dict[str, np.ndarray] = {}
_tables_lock = threading.Lock()


def fingerprint(arrays: Iterable[np.ndarray]) -> str:
    """A name for these arrays' contents."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def cached(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The table of this name, computed if it is not kept. A cache that cannot be used is passed over."""
    with _tables_lock:
        table = _tables.pop(name, None)
        while len(_tables) >= IN_MEMORY:
            del _tables[next(iter(_tables))]
    folder = os.environ.get("MEGJAX_CACHE_DIR")
    if table is None:
        table = _from_disk(Path(folder, "tables", f"{name}.npy"), compute) if folder else compute()
    with _tables_lock:
        _tables[name] = table
    return table


def _checksum(table: np.ndarray) -> bytes:
    """It follows the array in its file."""
    layout = zlib.crc32(repr((table.shape, table.dtype.str)).encode())
    return zlib.crc32(np.ascontiguousarray(table).data, layout).to_bytes(4)


def _load(path: Path) -> np.ndarray | None:
    """The table in this file. A damaged one is deleted."""
    with suppress(OSError):
        with path.open("rb") as file, suppress(Exception):  # NumPy fails on a damaged header in many ways
            table = np.load(file)
            if file.read() == _checksum(table):
                with suppress(OSError):  # the cache may be read-only
                    path.touch()
                return table
        path.unlink()
    return None


def _from_disk(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    table = _load(path)
    is_new = table is None
    table = compute() if table is None else table
    # Only the lock's holder writes, so any scratch file that it finds is a killed run's. Others do not wait.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with locked(path.parent.with_suffix(".lock")):
            clear_scratch(path.parent, older_than=0)
            if is_new and code_version.is_unchanged():
                with replacing(path, overwrite=True) as scratch, scratch.open("wb") as file:
                    np.save(file, table)
                    file.write(_checksum(table))
                tables = sorted(path.parent.glob("*.npy"), key=lambda file: file.stat().st_mtime)
                for old in tables[:-ON_DISK]:
                    old.unlink()
    return table
