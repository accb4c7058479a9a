"""What is kept on disk from one process to the next: tables and compiled programs.

A cache that cannot be read or written is passed over, and a damaged entry is made again.
"""

import hashlib
import os
import pickle
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from megjax.runtime import code_version
from megjax.runtime.atomic import clear_scratch, replacing

MOST_BYTES = {"tables": 1e9, "programs": 3e8}  # Past these, the entry that was used longest ago goes.
KILLED = 10  # s in which nobody wrote to a scratch file. A writer that was only slow loses just its entry.

Kind = Literal["tables", "programs"]


def folder() -> Path | None:
    """None if the cache is switched off."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (it never fails)
    named = os.environ.get("MEGJAX_CACHE_DIR", str(Path(home, "megjax")))
    return Path(os.path.expanduser(named)) if named else None  # noqa: PTH111


def fingerprint(arrays: Iterable[np.ndarray]) -> str:
    """A name for these arrays' contents."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def load(kind: Kind, name: str) -> Any:
    """None if there is no such entry."""
    if (root := folder()) is not None:
        with suppress(Exception):  # Another version of a library may fail to unpickle it in any way.
            content = memoryview((path := root / kind / name).read_bytes())
            if len(content) > 4 and zlib.crc32(content[4:]).to_bytes(4) == content[:4]:
                with suppress(OSError):  # the cache may be read-only
                    os.utime(path)
                return pickle.loads(content[4:])
    return None


def store(kind: Kind, name: str, value: Any) -> None:
    if (root := folder()) is None or not code_version.is_unchanged():
        return
    with suppress(OSError):
        root.mkdir(0o700, parents=True, exist_ok=True)  # Whoever can write here can run code as this user.
        (root / kind).mkdir(exist_ok=True)
        clear_scratch(root / kind, KILLED)
        with replacing(root / kind / name, overwrite=True) as scratch, scratch.open("wb") as file:
            content = pickle.dumps(value, 5)
            file.writelines([zlib.crc32(content).to_bytes(4), content])
        entries, size = {path: path.stat() for path in (root / kind).glob("[!.]*")}, 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            if (size := size + entries[path].st_size) > MOST_BYTES[kind]:
                path.unlink(missing_ok=True)
