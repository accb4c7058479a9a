"""Keeping lead-field tables, so that a second recording of the same head does not pay for one again.

The last few stay in memory. If MEGJAX_CACHE_DIR names a folder, some more stay there.
"""

import hashlib
import os
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

import megjax
from megjax.atomic import clear_scratch, replacing

IN_MEMORY = 2
ON_DISK = 8  # about 120 MB each

_tables: dict[str, np.ndarray] = {}
_tables_lock = threading.Lock()


def fingerprint(arrays: Iterable[np.ndarray]) -> str:
    """A name for these arrays' contents, under this version of megjax."""
    digest = hashlib.sha256(megjax.__version__.encode())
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


def _from_disk(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    table = None
    with suppress(OSError, ValueError, EOFError):
        table = np.load(path)
        path.touch()
    is_new = table is None
    table = compute() if table is None else table
    # Only the lock's holder writes, so any scratch file that it finds is a killed run's. Others do not wait.
    with suppress(OSError, NotImplementedError), FileLock(path.parent.with_suffix(".lock"), timeout=0):
        path.parent.mkdir(exist_ok=True)
        clear_scratch(path.parent, older_than=0)
        if is_new:
            with replacing(path, overwrite=True) as scratch:
                np.save(scratch, table)
            for old in sorted(path.parent.glob("*.npy"), key=lambda file: file.stat().st_mtime)[:-ON_DISK]:
                old.unlink()
    return table
