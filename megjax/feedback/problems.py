"""How a fault in a user's input is reported."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from mne.utils import logger
from tqdm import tqdm

from megjax.feedback.verbosity import shows_warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


@dataclass
class Remarks:
    """What was done to the input, and what is doubtful. Both are passed on at once, and kept."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False

    def note(self, text: str) -> None:
        if not self.quiet and text not in self.notes:
            self.notes.append(text)
            with tqdm.external_write_mode():
                logger.info(text)

    def warn(self, *texts: str) -> None:
        for text in texts:
            if not self.quiet and text not in self.warnings:
                self.warnings.append(text)
                if shows_warnings():
                    warnings.warn(text, RuntimeWarning, stacklevel=2)


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + (", …" if len(names) > most else "")
