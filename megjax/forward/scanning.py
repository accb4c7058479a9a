"""The dipole scan: how much of some whitened samples a dipole at each node of a grid explains.

It runs in NumPy, since its shapes change with every recording and it is too brief to repay a compilation.
"""

import numpy as np
from jaxtyping import Float

AUDIBLE = 0.2  # as in MNE: a moment with a smaller relative singular value is silent
N_VISIBLE = 32  # leading directions of a lead field, which hold most of any dipole's field

Fields = Float[np.ndarray, "nodes moments directions"]


def apply(matrix: Float[np.ndarray, "rows n"], fields: Float[np.ndarray, "nodes 3 n"]) -> Fields:
    """Every field, times a matrix such as a whitener."""
    return (fields.reshape(-1, fields.shape[-1]) @ matrix.T.astype(fields.dtype)).reshape(len(fields), 3, -1)


def orthonormal(fields: Fields) -> Fields:
    """Each node's fields as orthonormal rows, the weakest first. A silent one is zero."""
    powers, frames = np.linalg.eigh(fields @ fields.mT)
    audible = powers > AUDIBLE**2 * powers[:, -1:]
    return frames.mT @ fields * (audible / np.sqrt(np.where(audible, powers, 1)))[..., None]


def explained_power(
    bases: Fields, samples: Float[np.ndarray, "directions n"]
) -> Float[np.ndarray, "nodes n"]:
    """The power of each sample that each node's dipole explains. The `bases` are `orthonormal`."""
    products = bases.reshape(-1, len(samples)) @ samples.astype(bases.dtype, copy=False)
    products = products.reshape(*bases.shape[:2], samples.shape[1])
    return np.einsum("nms,nms->ns", products, products)
