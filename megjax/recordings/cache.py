"""Keeping lead-field tables, so that a second recording of the same head does not pay for one again.

The last few stay in memory. If MEGJAX_CACHE_DIR names a folder, some more stay there.
"""

import hashlib
import os
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

import megjax

IN_MEMORY = 2
ON_DISK = 8  # about 120 MB each

_tables: dict[str, np.ndarray] = {}


def fingerprint(arrays: Iterable[np.ndarray]) -> str:
    """A name for these arrays' contents, under this version of megjax."""
    digest = hashlib.sha256(megjax.__version__.encode())
    for array in arrays:
        digest.update(str(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def cached(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The table of this name, computed if it is not kept. A cache that cannot be used is passed over."""
    table = _tables.pop(name, None)
    while len(_tables) >= IN_MEMORY:
        del _tables[next(iter(_tables))]
    folder = os.environ.get("MEGJAX_CACHE_DIR")
    path = Path(folder, "tables", f"{name}.npy") if folder else None
    if table is None and path:
        with suppress(OSError, ValueError, EOFError):
            table = np.load(path)
            path.touch()
    if table is None:
        table = compute()
        if path:
            with suppress(OSError):
                _store(path, table)
    _tables[name] = table
    return table


def _store(path: Path, table: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{uuid.uuid4().hex}.npy")
    try:
        np.save(scratch, table)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    for old in sorted(path.parent.glob("*.npy"), key=lambda file: file.stat().st_mtime)[:-ON_DISK]:
        old.unlink()
