"""The least-squares moments of a few dipoles, in NumPy, in the orientations that the sensors see."""

import numpy as np
from jaxtyping import Float

from megjax.forward.scanning import AUDIBLE

ALIKE = 1e-3  # a mixture of the dipoles' fields that is so much weaker than the strongest is not fitted


def unmixing(
    lead: Float[np.ndarray, "dipoles 3 rank"], audible: float = AUDIBLE
) -> Float[np.ndarray, "dipoles 3 rank"]:
    """Takes a whitened field to all the moments. An orientation under `audible` of the best is silent."""
    turns, sizes, fields = np.linalg.svd(lead, full_matrices=False)
    seen = sizes > audible * sizes[:, :1]
    inverse = np.linalg.pinv((fields * seen[..., None]).reshape(-1, lead.shape[-1]), ALIKE).T
    return (turns * (seen / np.where(seen, sizes, 1))[:, None]) @ inverse.reshape(lead.shape)


def passing(
    fields: Float[np.ndarray, "rank sources"], powers: Float[np.ndarray, " sources"]
) -> Float[np.ndarray, "sources rank"]:
    """Filters that pass each whitened field with a gain of 1. The others count as noise of these powers."""
    filters = np.linalg.solve((fields * powers) @ fields.T + np.eye(len(fields)), fields).T
    gains = np.sum(filters * fields.T, axis=1, keepdims=True)
    return filters / np.where(gains > 0, gains, np.nan)


def fit_moments(
    lead: Float[np.ndarray, "dipoles 3 rank"], fields: Float[np.ndarray, "fields rank"]
) -> tuple[Float[np.ndarray, "fields dipoles 3"], Float[np.ndarray, "fields rank"]]:
    """Least squares of whitened fields, as in MNE. Also what is left of them."""
    moments = np.einsum("kir,nr->nki", unmixing(lead), fields)
    return moments, fields - np.einsum("nki,kir->nr", moments, lead)
