"""The unit in which a track's times are shown."""

from typing import NamedTuple

import numpy as np

from megjax.results.fields import Fields

LONGEST_IN_MS = 10.0  # s. Later times are unreadable in ms.


class Clock(NamedTuple):
    per_second: float
    unit: str
    decimals: int

    def number(self, seconds: float) -> str:
        """Empty for NaN."""
        return (
            "" if np.isnan(seconds) else f"{self.per_second * seconds:z.{self.decimals}f}".replace("-", "−")
        )

    def text(self, seconds: float) -> str:
        return f"{self.number(seconds)} {self.unit}"


def clock_of(track: Fields) -> Clock:
    if np.abs(track.times).max(initial=0) > LONGEST_IN_MS:
        return Clock(1.0, "s", 3)
    return Clock(1e3, "ms", int(track.info["sfreq"] > 1001))
