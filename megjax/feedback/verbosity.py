"""MNE's log level, set for one thread at a time.

MNE keeps one level for the process. `mne.use_log_level`, and every ``verbose=`` inside MNE, saves it and puts
it back, so two threads that overlap restore each other's. Inside `log_level` all of that acts on a level of
the thread's own, and the process's level is never written.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import mne
from mne.utils import logger

Verbose = bool | str | int | None

_own_level: ContextVar[int | None] = ContextVar("own_level", default=None)
_warns: ContextVar[bool] = ContextVar("warns", default=True)


class _ThreadLevelled(type(logger)):  # type: ignore[misc]
    """MNE's logger, unchanged for a thread that is outside `log_level`."""

    @property
    def level(self) -> int:
        own = _own_level.get()
        return vars(self)["level"] if own is None else own

    @level.setter
    def level(self, value: int) -> None:
        if _own_level.get() is None:
            self.__dict__["level"] = value
        else:
            _own_level.set(value)

    def isEnabledFor(self, level: int) -> bool:
        """As `logging.Logger` answers, but without its cache, which all threads share."""
        return (
            not self.disabled and level > logging.root.manager.disable and level >= self.getEffectiveLevel()
        )


@contextmanager
def log_level(verbose: Verbose = None) -> Iterator[None]:
    """Use in place of `mne.use_log_level`, and around any call that passes ``verbose=`` to MNE.

    None keeps the level. It also works as a decorator.
    """
    logger.__class__ = _ThreadLevelled
    token, warned = _own_level.set(logger.level), _warns.get()
    try:
        if verbose is not None:
            mne.set_log_level(verbose)
            _warns.set(logger.isEnabledFor(logging.WARNING))
        yield
    finally:
        _own_level.reset(token)
        _warns.set(warned)


def shows_warnings() -> bool:
    """Only the call's own `verbose` hides them. Users raise the process's level to quieten MNE."""
    return _warns.get()
