"""The noise of a recording by band, and its share in each of a window's basis functions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.fft import rfft

from megjax.arrays import matmul, xp
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import Timing


class Bands(NamedTuple):
    """The noise of a recording, by band."""

    waves: Float[Array, "frequencies columns"]
    """The columns of a window's slowest cosines, each at the size that it has in the noise."""
    members: Float[Array, "frequencies bands"]


def make_bands(
    timing: Timing,
    block_size: int,
    autocovariance: Float[np.ndarray, " lags"],
    edges: Float[np.ndarray, " bands+1"],
) -> Bands:
    """For the window of `timing`, whose `autocovariance` spans it. The `edges` are in cycles a sample."""
    n, n_columns = len(autocovariance), len(timing.cov)
    orders = np.arange(n_columns)
    power = np.maximum(rfft(np.r_[autocovariance, 0, autocovariance[:0:-1]]).real, 0)
    sizes = np.sqrt(2 / n * power[np.minimum(orders, n)]) * (orders < n)
    # Each cosine is a phase at the start of a block, times a wave within it.
    angles = np.pi / n * orders[:, None]
    within = np.exp(1j * angles * (np.arange(block_size) + 0.5)) @ np.asarray(timing.basis)[:, :block_size].T
    waves = (np.exp(1j * angles * np.arange(0, n, block_size))[..., None] * within[:, None]).real
    members = np.digitize(orders / (2 * n), edges[1:-1], right=True)[:, None] == np.arange(len(edges) - 1)
    return Bands._make([sizes[:, None] * waves.reshape(n_columns, -1), members.astype(float)])


def band_shares(bands: Bands, basis: TemporalBasis) -> Float[Array, "functions bands"]:
    """Of each function's noise. The functions of several windows follow one another."""
    shares = matmul(matmul(basis.analysis.reshape(basis.used.size, -1), bands.waves.T) ** 2, bands.members)
    return shares / xp.maximum(xp.sum(shares, axis=1, keepdims=True), 1)
