"""The blocks of samples that share a position: how long they are, and where they lie in a recording."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import dct

from megjax.forward.scanning import N_VISIBLE
from megjax.models.tracker.layout import LONGEST_WINDOW
from megjax.models.tracker.reduction.timing import N_COSINES
from megjax.recordings.preparation import Prepared

FEWEST_BLOCKS = 6  # in a window, if its samples allow
KEPT_SHARE = 0.9  # of the loudest block's power, that its slowest cosines must hold
LOUD = 10.0  # times the median block's power in the faster cosines: that is then a signal's

Times = Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, " n"]]


class Blocks(NamedTuple):
    size: int
    """In samples."""
    origin: int
    """The sample at which block 0 starts. It may lie before the window."""
    window: range
    times_of: Times
    """s, of the samples with these numbers."""
    n_blocks: int
    """0 where it is not known."""


def lay_blocks(size: int, window: range, zero: int, times_of: Times) -> Blocks:
    """They are laid out from the sample at time `zero`, so that none straddles the stimulus."""
    origin = window.start - (window.start - zero) % size
    return Blocks(size, origin, window, times_of, -(-(window.stop - origin) // size))


def fitting_block(prepared: Prepared, window: range, usual: int) -> int:
    """Samples in a block of this average: the `usual` number, or fewer for a brief or fast signal."""
    shortest = min(max(N_COSINES, -(-len(window) // (LONGEST_WINDOW - 1))), usual)
    size = int(np.clip(len(window) // FEWEST_BLOCKS, shortest, usual))
    samples = np.nan_to_num(prepared.noise.directions[:N_VISIBLE] @ prepared.read(window)[0])
    while size > shortest:
        padded = np.pad(samples, ((0, 0), (0, -len(window) % size)), mode="edge")
        powers = np.sum(dct(padded.reshape(len(samples), -1, size), norm="ortho") ** 2, axis=0)
        whole, fast = powers.sum(axis=1), powers[:, N_COSINES:].sum(axis=1)
        if fast.max() < max((1 - KEPT_SHARE) * whole.max(), LOUD * np.median(fast)):
            break
        size = max(size // 2, shortest)
    return size
