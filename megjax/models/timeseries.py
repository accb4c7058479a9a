"""What cleaning, searching and drawing all do to samples that are many, or have outliers and gaps."""

import numpy as np
from jaxtyping import Bool, Float, Int

MEDIAN_SIZE = 0.6745  # of a standard normal variable


def noise_level(samples: Float[np.ndarray, "..."], axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The standard deviation about zero, from the median size, which a few events hardly move. 0 of none."""
    return np.median(np.abs(samples), axis=axis) / MEDIAN_SIZE if samples.size else np.zeros(())


def bridge_gaps(data: Float[np.ndarray, "*rows n"], gaps: Bool[np.ndarray, "*rows n"]) -> None:
    """Draw a straight line across each gap, in place, so that no filter rings. An empty row stays."""
    for row in map(tuple, np.argwhere(gaps.any(axis=-1) & ~gaps.all(axis=-1))):
        absent, present = np.flatnonzero(gaps[row]), np.flatnonzero(~gaps[row])
        data[row][absent] = np.interp(absent, present, data[row][present])


def spread(length: int, most: int) -> Int[np.ndarray, " kept"]:
    """Up to `most` indices, evenly spread from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def spans(mask: Bool[np.ndarray, " samples"]) -> Int[np.ndarray, "spans 2"]:
    """The start and stop of each stretch in which the mask is true."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)
