"""What the cleaning and the search for generators both do to samples that have outliers and gaps."""

import numpy as np
from jaxtyping import Bool, Float

MEDIAN_SIZE = 0.6745  # of a standard normal variable


def noise_level(samples: Float[np.ndarray, "..."], axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The standard deviation about zero, from the median size, which a few events hardly move. 0 of none."""
    return np.median(np.abs(samples), axis=axis) / MEDIAN_SIZE if samples.size else np.zeros(())


def bridge_gaps(data: Float[np.ndarray, "*rows n"], gaps: Bool[np.ndarray, "*rows n"]) -> None:
    """Draw a straight line across each gap, in place, so that no filter rings. An empty row stays."""
    for row in map(tuple, np.argwhere(gaps.any(axis=-1) & ~gaps.all(axis=-1))):
        absent, present = np.flatnonzero(gaps[row]), np.flatnonzero(~gaps[row])
        data[row][absent] = np.interp(absent, present, data[row][present])
