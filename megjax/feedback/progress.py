"""Progress bars for any wait of more than a moment. They are plain text, which notebooks show too."""

import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mne.utils import logger
from tqdm import tqdm

DELAY, TICK = 2.0, 1.0  # s before a bar appears, and between its updates
WITH_TOTAL, WITHOUT = "{l_bar}{bar}| [{elapsed}<{remaining}]", "{desc} [{elapsed}]"

_shown: ContextVar[bool] = ContextVar("shown")


def is_shown() -> bool:
    """Progress follows MNE's log level."""
    return _shown.get(logger.isEnabledFor(logging.INFO))


@contextmanager
def staying_shown() -> Iterator[None]:
    """Inside, a quieter log level does not hide progress."""
    token = _shown.set(is_shown())
    try:
        yield
    finally:
        _shown.reset(token)


def say(text: str) -> None:
    if is_shown():
        tqdm.write(text, sys.stderr)


def bar(items: Iterable | None, description: str, total: float | None = None) -> tqdm:
    style = {"delay": DELAY, "mininterval": TICK, "miniters": 0, "smoothing": 0, "leave": False}
    bar_format = WITH_TOTAL if total else WITHOUT
    return tqdm(items, description, total, disable=not is_shown(), bar_format=bar_format, **style)


@contextmanager
def ticking(description: str, total: float | None = None) -> Iterator[tqdm]:
    """A bar whose clock goes on between updates. With no `total`, the clock is all that it shows."""
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(TICK):
            shown.update(0)

    with bar(None, description, total) as shown:
        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield shown
        finally:
            ended.set()
            ticker.join()
