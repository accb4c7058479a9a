"""Writing files so that each appears whole or not at all."""

import errno
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH = ".unfinished-" + 12 * "[0-9a-f]" + "*"
ABANDONED = 24 * 3600  # s: nothing takes this long to write
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DiskFullError(OSError):
    """An error that says already which disk is full."""

    def __str__(self) -> str:
        return str(self.strerror)


@contextmanager
def writing(place: Path | str, remedy: str = "Make room there.") -> Iterator[None]:
    """Name the place if its disk is full. The system's own error names none."""
    try:
        yield
    except OSError as error:
        if isinstance(error, DiskFullError) or error.errno not in NO_ROOM:
            raise
        message = f"Cannot write {place}: the disk is full ({os.strerror(error.errno)}). {remedy}"
        raise DiskFullError(error.errno, message) from error


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A folder for a block that writes nowhere else."""
    remedy = "Make room there, or set TMPDIR to another folder."
    try:
        parent = tempfile.gettempdir()
    except FileNotFoundError as error:  # Python could write in none of the usual folders
        raise DiskFullError(errno.ENOSPC, f"Cannot write in the temporary folder. {remedy}") from error
    with writing(f"in the temporary folder {parent}", remedy), tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def clear_scratch(folder: Path, older_than: float = ABANDONED) -> None:
    """Remove the scratch files that killed runs left, and that nobody has written to for so many seconds."""
    for path in folder.glob(SCRATCH):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > older_than:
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
        with writing(path):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
