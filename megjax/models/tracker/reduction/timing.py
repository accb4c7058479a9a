"""Time, for the tracker: blocks of samples, the noise's memory, and the paths that a source can take.

A block is reduced to its slowest cosines, its columns. These constants depend on no data, so NumPy makes
them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.fft import dct
from scipy.linalg import toeplitz

N_COSINES = 4
HORIZON = 16  # blocks over which noise could pass for a steady source
OFFSET_HORIZON = 5  # the same for a constant error
QUIETEST = (
    0.05  # of the noise at the slowest frequencies: in a filter's stop band, nothing is amplified further
)
EXCURSION = 20.0  # mm along each axis: how far a source that moves typically strays
SLOW_GLIDE = 1 / 3  # of the typical speed
BLOCKS_PER_MODE = 5  # a path is smooth over about so many
FEWEST_MODES = 8


class Timing(NamedTuple):
    """For a window of blocks. Its columns are in order of block, and then of cosine."""

    basis: Float[Array, "cosines samples"]
    """Takes a block to its columns, scaled so that no signal meets noise of more than unit variance."""
    ramp: Float[Array, "cosines cosines"]
    """Multiplies a block's columns by the time from its middle, in blocks."""
    cov: Float[Array, "columns columns"]
    """Of the noise in any one direction."""
    whitener: Float[Array, "columns columns"]
    """Symmetric, so that a whitened column keeps its time."""
    sample_variance: Float[Array, ""]
    whiteness: Float[Array, ""]
    """Within a block, a mean's variance falls as this power of its samples: 1 if white, 0 if slow."""
    modes: Float[Array, "paces blocks modes"]
    """mm. Along each axis a path is their sum, with standard normal weights."""
    paces: Float[Array, " paces"]
    """mm along each axis: the typical step in a block, at each."""


def make_timing(
    n_blocks: int,
    block_size: int,
    *,
    autocovariance: Float[np.ndarray, " lags"] | None = None,
    offset_variance: float = 0.0,
    speed: float = 2.0,
    diffusion: float = 4.0,
    n_filled: int | None = None,
) -> Timing:
    """The constants of a window. With no `autocovariance`, the noise is white with unit variance.

    `offset_variance` is that of a constant error in every sample. `speed` is in mm a block, and `diffusion`
    in mm over one block. A recording shorter than the window fills only its last `n_filled` blocks.
    """
    n_lags = max(n_blocks, HORIZON) * block_size
    known = np.ones(1) if autocovariance is None else np.asarray(autocovariance)[:n_lags]
    by_lag = np.pad(known, (0, n_lags - len(known)))
    cosines = np.zeros((N_COSINES, block_size))
    cosines[:block_size] = dct(np.eye(block_size), axis=0, norm="ortho")[:N_COSINES]
    within = np.arange(block_size)
    lags = np.abs(np.arange(0, n_lags, block_size)[:, None, None] + within - within[:, None])
    lagged = cosines @ by_lag[lags] @ cosines.T
    loudest = np.array([np.linalg.eigvalsh(toeplitz(lagged[:HORIZON, j, j]))[-1] for j in range(N_COSINES)])
    floor = QUIETEST * max(min(lagged[0, 0, 0], loudest[0]), QUIETEST * loudest.max())
    loudest[0] += OFFSET_HORIZON * block_size * offset_variance
    scales = np.sqrt(np.maximum(loudest, 4 * floor))
    lagged[:, 0, 0] += block_size * offset_variance
    sample_variance = by_lag[0] + offset_variance
    whiteness = np.log(block_size * sample_variance / lagged[0, 0, 0]) / np.log(max(block_size, 2))

    filled = n_blocks if n_filled is None else min(n_filled, n_blocks)
    both_ways = np.concatenate([lagged[:filled], lagged[filled - 1 : 0 : -1].mT])
    apart = np.arange(filled) - np.arange(filled)[:, None]
    values, vectors = np.linalg.eigh(both_ways[apart].transpose(0, 2, 1, 3).reshape(N_COSINES * filled, -1))
    values, column_scales = np.maximum(values, floor), np.tile(scales, filled)
    empty = (N_COSINES * (n_blocks - filled), 0)
    arrays = (
        cosines / scales[:, None],
        (cosines * ((within + 0.5) / block_size - 0.5)) @ cosines.T * scales / scales[:, None],
        np.pad((vectors * values) @ vectors.T / np.outer(column_scales, column_scales), empty),
        np.pad((vectors / np.sqrt(values)) @ vectors.T * column_scales, empty),
        np.asarray(sample_variance),
        np.asarray(np.clip(whiteness, 0, 1)),
        _modes(n_blocks, speed, diffusion),
        np.array([SLOW_GLIDE * speed, speed, diffusion]),
    )
    return Timing._make(arrays)


def _modes(n_blocks: int, speed: float, diffusion: float) -> Float[np.ndarray, "paces blocks modes"]:
    """The leading modes of a slow glide and a glide (Matérn 3/2), and of wandering (Ornstein–Uhlenbeck)."""
    lags = np.arange(n_blocks)
    glides = [lags * pace / EXCURSION for pace in (SLOW_GLIDE * speed, speed)]
    kernels = [(1 + far) * np.exp(-far) for far in glides]
    kernels.append(np.exp(-0.5 * lags * (diffusion / EXCURSION) ** 2))
    values, vectors = np.linalg.eigh(np.stack([toeplitz(kernel) for kernel in kernels]))
    n_modes = max(n_blocks // BLOCKS_PER_MODE, FEWEST_MODES)
    return EXCURSION * (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., -n_modes:]
