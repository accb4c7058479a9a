"""A block's few cosine components, scaled so that the filter may take their noise as white.

Neighbouring blocks share noise. The filter ignores that, so each component is given the largest variance that
any signal could meet. `inflation` later corrects the regions for the signal that was really there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import dct
from scipy.linalg import toeplitz

from megjax.recordings.noise import NoiseModel

N_COMPONENTS = 4
HORIZON = 16  # blocks over which noise could pass for a steady source
OFFSET_HORIZON = 5  # the same for a constant error: enough that it does not pass for one
QUIETEST = 0.2  # relative to the mean's variance: in a filter's stop band, model error outweighs noise


class Temporal(NamedTuple):
    basis: Float[np.ndarray, "components samples"]
    lagged: Float[np.ndarray, "lags components components"]
    """The true covariance of a block's components with those of the block so many later."""


def temporal_model(noise: NoiseModel, block_size: int, n_lags: int) -> Temporal:
    """The basis for blocks of this many samples. Components beyond their number are zero."""
    cosines = dct(np.eye(block_size), axis=0, norm="ortho")[:N_COMPONENTS]
    cosines = np.pad(cosines, ((0, N_COMPONENTS - len(cosines)), (0, 0)))
    n_lags = max(n_lags, HORIZON)
    within = np.arange(block_size)
    lags = np.abs(block_size * np.arange(n_lags)[:, None, None] + within - within[:, None])
    lagged = cosines @ noise.spectrum.autocovariance(block_size * n_lags)[lags] @ cosines.T
    variances = np.array(
        [np.linalg.eigvalsh(toeplitz(lagged[:HORIZON, j, j]))[-1] for j in range(N_COMPONENTS)]
    )
    offset = block_size * noise.offset_variance
    variances[0] += OFFSET_HORIZON * offset
    lagged[:, 0, 0] += offset
    scales = np.sqrt(np.maximum(variances, QUIETEST * max(variances[0], QUIETEST * variances.max())))
    return Temporal(cosines / scales[:, None], lagged / np.outer(scales, scales))
