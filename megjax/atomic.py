"""Writing files so that each appears whole or not at all."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH = ".unfinished-" + 12 * "[0-9a-f]" + "*"
ABANDONED = 24 * 3600  # s: nothing takes this long to write


def clear_scratch(folder: Path, older_than: float = ABANDONED) -> None:
    """Remove the scratch files that killed runs left, and that nobody has written to for so many seconds."""
    for path in folder.glob(SCRATCH):
        with suppress(OSError):
            if not older_than or time.time() - path.stat().st_mtime > older_than:
                path.unlink()


@contextmanager
def replacing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A scratch path beside `path`, with its suffix, that takes its place if the block ends well."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    clear_scratch(path.parent)
    scratch = path.with_name(f".unfinished-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
