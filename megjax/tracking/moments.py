"""Each sample's moments and goodness of fit, given the positions of its block.

The moments of the dipoles that are on are fitted together. One that is probably off is fitted alone to what
they leave. A silent direction, such as the radial one in a sphere, gets zero with the variance of its prior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.recordings.noise import AUDIBLE
from megjax.recordings.preparation import NANO
from megjax.tracking.plan import Plan

PRIOR_BREADTH = 25.0  # the prior's variance over the power seen: it restrains only near-silent dipoles


class Moments(NamedTuple):
    """In nA·m."""

    mean: Float[np.ndarray, "blocks samples dipoles 3"]
    cov: Float[np.ndarray, "blocks samples dipoles 3 3"]
    gof: Float[np.ndarray, "blocks samples"]
    explained: Float[np.ndarray, "blocks samples channels"]
    """In the sensors' units, before projectors."""


def _ridge(gram: Float[np.ndarray, "blocks n n"], precision: Float[np.ndarray, " blocks"]) -> np.ndarray:
    # Noise-free data would otherwise leave a silent direction with less precision than rounding does.
    precision = np.maximum(precision, 1e-12 * np.trace(gram, axis1=1, axis2=2))
    return np.linalg.inv(gram + precision[:, None, None] * np.eye(gram.shape[-1]))


def fit_moments(
    plan: Plan,
    samples: Float[np.ndarray, "blocks samples channels"],
    lead: Float[np.ndarray, "blocks dipoles 3 channels"],
    slopes: Float[np.ndarray, "blocks dipoles 3 3 channels"],
    on: Bool[np.ndarray, "blocks dipoles"],
    pos_cov: Float[np.ndarray, "blocks dipoles 3 3"],
) -> Moments:
    """Fit by least squares with a broad prior. The covariance includes that of the positions, in mm²."""
    noise, typical_power = plan.prepared.noise, plan.prepared.typical_gain**2
    n_blocks, n_dipoles = on.shape
    n = 3 * n_dipoles

    def whitened(fields: np.ndarray) -> np.ndarray:
        return (fields.reshape(-1, fields.shape[-1]) @ noise.whitener.T).reshape(*fields.shape[:-1], -1)

    missing = np.isnan(samples[..., 0])
    data = whitened(np.nan_to_num(samples))
    lead = NANO * plan.orientations @ lead
    fields = whitened(lead)
    powers, frames = np.linalg.eigh(fields @ fields.mT)
    audible = (frames * (powers > AUDIBLE**2 * powers[..., -1:])[..., None, :]) @ frames.mT
    fields = (audible @ fields).reshape(n_blocks, n, -1)
    is_on = np.repeat(on, 3, axis=1)
    own = np.kron(np.eye(n_dipoles), np.ones((3, 3)))
    gram = fields @ fields.mT * np.maximum(own, is_on[:, None] & is_on[:, :, None])
    projected = data @ fields.mT

    exact = projected * is_on[:, None] @ _ridge(gram, np.full(n_blocks, 1e-9 * typical_power))
    fitted = np.sum(exact * projected, axis=-1)
    gof = np.where(missing, np.nan, 100 * fitted / np.maximum(np.sum(data**2, axis=-1), np.finfo(float).tiny))
    prior = PRIOR_BREADTH * np.maximum(fitted.mean(axis=1), noise.sample_variance) / typical_power
    if plan.settings.priors.moment is not None:
        prior = np.full(n_blocks, (plan.settings.priors.moment / NANO) ** 2)
    inverse = _ridge(gram, noise.sample_variance / prior)
    mean = projected * is_on[:, None] @ inverse
    explained = mean @ lead.reshape(n_blocks, n, -1)
    mean = mean + (data - mean @ fields) @ fields.mT * ~is_on[:, None] @ inverse
    mean = mean.reshape(n_blocks, -1, n_dipoles, 3)

    # response[b, d, i, e, a, c]: of moment i of dipole d, to a shift along a of dipole e's moment c
    response = (inverse @ fields @ noise.whitener) @ (NANO * slopes).reshape(n_blocks, 3 * n, -1).mT
    response = response.reshape(n_blocks, n_dipoles, 3, n_dipoles, 3, 3)
    response = (
        response * np.maximum(np.eye(n_dipoles), on[:, None] & on[:, :, None])[:, :, None, :, None, None]
    )
    shifts = np.einsum("bdieac,bsec->bsdeia", response, mean)
    from_positions = np.sum(shifts @ pos_cov[:, None, None] @ shifts.mT, axis=3)
    from_noise = noise.sample_variance * np.einsum(
        "bdidj->bdij", inverse.reshape(n_blocks, n_dipoles, 3, -1, 3)
    )
    from_noise = audible @ from_noise @ audible
    size = np.mean(np.sum(mean**2, axis=-1), axis=1) + np.trace(from_noise, axis1=-2, axis2=-1)
    silent = size[..., None, None] * (plan.orientations - audible + 1e-6 * np.eye(3))
    cov = from_positions + (from_noise + silent)[:, None]
    cov = np.where(missing[..., None, None, None], prior[:, None, None, None, None] * np.eye(3), cov)
    return Moments(mean, 0.5 * (cov + cov.mT), gof, np.where(missing[..., None], np.nan, explained))
