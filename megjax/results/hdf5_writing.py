"""Creating an HDF5 file on a disk that may fill up.

HDF5 crashes the process when it closes a file after a failed write. So it writes through an object that never
fails, and the error is raised from outside HDF5.
"""

import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _Unfailing(io.FileIO):
    """After its first error it keeps what is written in memory, because HDF5 may read that back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while self.failure is None and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error.with_traceback(None)
        if done < len(view):
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        done = super().readinto(view) or 0
        view[done:] = bytes(len(view) - done)
        for offset, data in self._unwritten:
            first, stop = max(start, offset), min(start + len(view), offset + len(data))
            if first < stop:
                view[first - start : stop - start] = data[first - offset : stop - offset]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return os.fstat(self.fileno()).st_size

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def _interrupts_deferred(target: _Unfailing) -> Iterator[None]:
    """Ctrl-C in the middle of a write would fail it too."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(target, "failure", KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def created(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file, and a function that raises the error of any write so far. Call it between large writes."""
    with _Unfailing(path) as target:
        with _interrupts_deferred(target), h5py.File(target, "w") as file:
            yield file, target.check
        target.check()
