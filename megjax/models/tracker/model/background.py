"""The noise that one covariance times one spectrum leaves out, in each of a window's basis functions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from megjax.arrays import einsum, xp


class Background(NamedTuple):
    """Each band's whitened covariance less the identity, and how the bands make up each function."""

    shares: Float[Array, "basis bands"]
    """Of each function's noise."""
    excess: Float[Array, "bands directions directions"]
    widths: Float[Array, " basis"]
    """The columns that each function was fitted to."""

    @property
    def diagonal(self) -> Float[Array, "basis directions"]:
        """The same along each direction."""
        return xp.maximum(einsum("jb,bd->jd", self.shares, xp.diagonal(self.excess, 0, 1, 2)), 0)


def no_background(n_basis: int, n_directions: int, real: np.dtype) -> Background:
    shapes = (n_basis, 0), (0, n_directions, n_directions), (n_basis,)
    return Background._make(xp.zeros(shape, real) for shape in shapes)
