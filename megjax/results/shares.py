"""How much of the signal the firm sources explain, the other dipoles, and none, and when."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.models.timeseries import spans
from megjax.results.fields import Fields
from megjax.results.sources import Source

FINEST = 0.005  # s: the shortest stretch that power is summed over
MOST_STRETCHES = 400
HIGH = 0.25  # of the largest unexplained power: a stretch above this is one to name


class Shares(NamedTuple):
    """Whitened power above the noise, summed over each of consecutive stretches of equal length."""

    edges: Float[np.ndarray, " stretches+1"]
    """s."""
    firm: Float[np.ndarray, " stretches"]
    other: Float[np.ndarray, " stretches"]
    unexplained: Float[np.ndarray, " stretches"]

    @property
    def total(self) -> float:
        return float((self.firm + self.other + self.unexplained).sum())


def shares_over_time(track: Fields, sources: list[Source]) -> Shares:
    step = 1 / track.info["sfreq"]
    samples = np.rint((track.times - track.times[0]) / step).astype(int)
    stride = np.diff(samples).max(initial=1)  # of a thinned track
    length = stride * int(np.ceil(max(FINEST / step, (samples[-1] + 1) / MOST_STRETCHES) / stride))
    is_firm = np.isin(track.source, [source.identity for source in sources if source.firm])

    def summed(power: Float[np.ndarray, " T"]) -> Float[np.ndarray, " stretches"]:
        return np.bincount(samples // length, np.nan_to_num(power))

    return Shares(
        edges=track.times[0] + step * np.append(np.arange(0, samples[-1] + 1, length), samples[-1] + 1),
        firm=summed(np.where(is_firm, track.power, 0).sum(axis=1)),
        other=summed(np.where(is_firm, 0, track.power).sum(axis=1)),
        unexplained=summed(track.unexplained),
    )


def unexplained_spans(shares: Shares) -> list[tuple[float, float, float]]:
    """The start and end, in s, and the power of each span in which much is unexplained, the largest first."""
    high = shares.unexplained > HIGH * shares.unexplained.max()
    high[1:-1] |= high[:-2] & high[2:]  # One low stretch does not end a span.
    found = [(shares.edges[a], shares.edges[b], shares.unexplained[a:b].sum()) for a, b in spans(high)]
    return sorted(found, key=lambda span: -span[2])
