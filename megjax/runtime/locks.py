"""Keeping other processes out of a folder, on file systems with locks and without."""

import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


def _has_locks(folder: Path) -> bool:
    """Some network file systems refuse every lock, which must not be taken for a lock that is held."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _owner_lives(path: Path) -> bool:
    """Only this host's processes can be seen. A job that was killed on another must be able to resume."""
    with suppress(OSError, ValueError):
        host, process = path.read_text(encoding="utf-8").rsplit(" ", 1)
        if host == socket.gethostname():
            with suppress(PermissionError):  # it is another user's
                os.kill(int(process), 0)
            return True
    return False


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold this lock file, or raise `filelock.Timeout` at once. A process that has ended holds none."""
    if _has_locks(path.parent):
        with FileLock(path, timeout=0):
            yield
        return
    if _owner_lives(path):
        raise Timeout(str(path))
    try:
        path.write_text(f"{socket.gethostname()} {os.getpid()}", encoding="utf-8")
        yield
    finally:
        path.unlink(missing_ok=True)
