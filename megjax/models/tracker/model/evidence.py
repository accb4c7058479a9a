"""A window's evidence, over that of noise alone."""

import numpy as np
from jaxtyping import Array, Float

from megjax.arrays import logsumexp, scan, xp
from megjax.inference.model import Scalar
from megjax.models.tracker.model.parameters import Model, counted, variances

N_NODES = 24  # along each level


def log_evidence_of_noise(model: Model, fields: Float[Array, "basis directions"]) -> Scalar:
    """The log density of the fields given no component at all, by quadrature over the two levels."""

    def log_joint(levels: Float[Array, "nodes 2 basis"]) -> Float[Array, "nodes basis"]:
        spread = variances(model, levels.swapaxes(0, 1))
        terms = xp.where(counted(model), fields**2 / spread + xp.log(2 * np.pi * spread), 0)
        return -0.5 * (xp.sum(terms, axis=2) + xp.sum(levels**2, axis=1)) - float(np.log(2 * np.pi))

    square = (np.indices((N_NODES, N_NODES)).reshape(2, -1).T / (N_NODES - 1) - 0.5).astype(fields.dtype)

    def zoom(carry: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        centre, width = carry
        nodes = centre + square[..., None] * width
        values = log_joint(nodes)
        log_sums = logsumexp(values, axis=0)
        shares, cell = xp.exp(values - log_sums)[:, None], width / (N_NODES - 1)
        centre = xp.sum(shares * nodes, axis=0)
        width = 8 * xp.sqrt(xp.sum(shares * (nodes - centre) ** 2, axis=0) + cell**2 / 6)
        return (centre, width), log_sums + xp.sum(xp.log(cell), axis=0)

    ones = xp.ones((2, len(fields)), fields.dtype)
    return xp.sum(scan(zoom, (5 * ones, 20 * ones), np.arange(2))[1][-1])
