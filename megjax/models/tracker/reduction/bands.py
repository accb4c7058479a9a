"""The noise of a recording by band, and its share in each of a window's basis functions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import rfft

from megjax.models.tracker.algebra import einsum
from megjax.models.tracker.model.background import Background
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import Timing


class Bands(NamedTuple):
    """The noise of a recording, by band."""

    waves: Float[Array, "frequencies columns"]
    """The columns of a window's slowest cosines, each at the size that it has in the noise."""
    members: Float[Array, "frequencies bands"]
    excess: Float[Array, "bands directions directions"]
    """Each band's whitened covariance, less the identity."""


def make_bands(
    timing: Timing,
    block_size: int,
    autocovariance: Float[np.ndarray, " lags"],
    edges: Float[np.ndarray, " bands+1"],
    excess: Float[np.ndarray, "bands directions directions"],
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
    members = np.digitize(orders / (2 * n), edges[1:-1], right=True)[:, None] == np.arange(len(excess))
    return Bands._make([sizes[:, None] * waves.reshape(n_columns, -1), members.astype(float), excess])


def background_of(bands: Bands, basis: TemporalBasis) -> Background:
    by_wave = einsum("jc,kc->jk", basis.analysis.reshape(len(basis.used), -1), bands.waves)
    shares = einsum("jk,kb->jb", by_wave**2, bands.members)
    return Background(
        shares / jnp.maximum(jnp.sum(shares, axis=1, keepdims=True), 1), bands.excess, basis.widths
    )
