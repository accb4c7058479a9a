"""What every reader shares: telling a FIF file, and naming the true cause of a failure."""

import atexit
import gzip
import hashlib
import os
import re
import shutil
import struct
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from mne.io.constants import FIFF

from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import log_level

PathLike = str | os.PathLike

# How MNE says that it lacks an optional package, when it raises no ImportError.
LACKS_PACKAGE = re.compile(
    r"(?:module|package) \S+.* (?:is needed|is required|could not be imported)|pip install", re.I
)
MOST_DIGESTS = 64  # that are remembered, so that a head model which all share is read once
_LISTENING = threading.RLock()  # Python's warning filters belong to the whole process


@contextmanager
def mne_warnings() -> Iterator[list[str]]:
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


def read_file(source: PathLike, what: str, reader: Callable[[Path], Any]) -> Any:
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
    # MNE's readers fail with nearly every kind of exception.
    except Exception as error:
        reason = " ".join(str(error).split())[:400]
        if isinstance(error, ImportError) or LACKS_PACKAGE.search(reason):
            raise InputError(f"MNE needs another package to read {path}. Install it: {reason}") from error
        if isinstance(error, FileNotFoundError):
            raise InputError(
                f"{path} needs another file, which is missing ({reason}). Keep all the files of a {what} "
                "together, under the names that they were written with."
            ) from error
        cause = f"{type(error).__name__}: {reason}"
        if path.suffix.lower() in (".fif", ".gz") or is_fif(path):
            raise InputError(
                f"Cannot read {path} as a {what}: it is cut short, damaged or another kind of file "
                f"({cause}). Check the path, or copy the file again."
            ) from error
        raise InputError(
            f"Cannot read {path} as a {what} ({cause}). Check that it is one, and was copied whole. If "
            "its reader in MNE needs options, open it in Python and save it as FIF."
        ) from error


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def is_fif(path: Path) -> bool:
    if not path.is_file():
        return False
    with _open(path) as file:
        return file.read(4) == struct.pack(">i", FIFF.FIFF_FILE_ID)


def fif_blocks(path: Path) -> set[int]:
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


def suitably_named(path: Path) -> Path:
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


@lru_cache(MOST_DIGESTS)
def _digest(path: Path, _size: int, _changed: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(path: Path) -> str:
    """Of a file's contents."""
    return _digest(path.absolute(), path.stat().st_size, path.stat().st_ctime_ns)
