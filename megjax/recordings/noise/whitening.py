"""The whitener, from a covariance that is given or estimated, shrunk by how few its samples are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, rfft
from scipy.linalg import solve_triangular

from megjax.forward.scanning import Fields, apply
from megjax.recordings.cleaning.rank import Subspace
from megjax.recordings.cleaning.scan import gram
from megjax.recordings.cleaning.subspaces import Features, Scatter
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, columns, evenly, known

N_FOLDS = 4
MOST_TRIALS = 16  # from which the correlation in time is taken
SHRINKAGES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0])
SENSORS_SHARES = np.geomspace(0.01, 100, 17)  # that are tried: of the sensors' noise over the brain's
STEEPNESSES = np.linspace(
    0.6, 1.4, 5
)  # likewise, powers of the dipoles' covariance: neighbours are correlated
AMPLE = 8  # samples for each direction, from which on only the data can show a need to shrink
MOST_ALIKE = 10  # neighbouring samples that count as one, after a low-pass
N_SIGNALS = 6  # leading components of the data, which may be sources and so do not judge a covariance
AS_GOOD = 0.01  # log likelihood for each direction: the least shrinkage within this of the best is taken

Values = Float[np.ndarray, " rank"]


class Whitening(NamedTuple):
    whitener: Float[np.ndarray, "rank channels"]
    """It applies the projectors too."""
    shrinkage: float = 0.0
    held_out: Float[np.ndarray, "trials rank samples"] | None = None
    """If the covariance was estimated: its samples, each whitened by an estimate made without it."""
    is_brief: bool = False
    """They are too few to show the noise's level in each direction, beyond what the whitener has of it."""


def _eigen(matrix: Float[np.ndarray, "n n"]) -> tuple[Values, Float[np.ndarray, "n n"]]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, 0), vectors


def _levelled(features: Features, sizes: Float[np.ndarray, " channels"]) -> Features:
    """Features in which independent noise of these sizes is white."""
    scaled = features * sizes
    return solve_triangular(np.linalg.cholesky(scaled @ scaled.T), features, lower=True)


def _shrunk(values: Values, shrinkage: float | np.ndarray, ridge: float) -> np.ndarray:
    return (1 - shrinkage) * values + shrinkage * values.mean() + ridge


def _inverse_root(values: Values, vectors: np.ndarray) -> Float[np.ndarray, "rank rank"]:
    return (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))) @ vectors.T


def given(
    subspace: Subspace,
    sizes: Float[np.ndarray, " channels"],
    cov: Scatter,
    later: Float[np.ndarray, "channels samples"],
) -> Whitening:
    """Whiten by a covariance. `later` are samples with zero mean that it was probably not made from.

    Its count of samples sets the least and the most shrinkage. How many of them are independent is not
    recorded, so between the two it is the one that best predicts the later samples.
    """
    reduce = _levelled(subspace.features, sizes)
    values, vectors = _eigen(reduce @ cov.matrix @ reduce.T)
    scarcity = 0.0 if cov.is_diagonal else len(values) / cov.n_samples
    shrinkage = 0.5 * scarcity**2 / (1 + scarcity**2) if scarcity > 1 / AMPLE else 0.0
    most = 1 - 1 / (1 + (MOST_ALIKE * scarcity) ** 2)
    choices = np.r_[shrinkage, SHRINKAGES[(shrinkage < SHRINKAGES) & (most > SHRINKAGES)]]
    if len(choices) > 1 and min(later.shape) > FEWEST_SAMPLES + N_SIGNALS:
        cautious = _shrunk(values, choices[-1], subspace.ridge)
        whitened = vectors.T @ reduce @ later / np.sqrt(cautious)[:, None]
        powers, patterns = _eigen(whitened @ whitened.T)
        rest, signals = slice(-N_SIGNALS), patterns[:, -N_SIGNALS:]
        if powers[rest].sum() > 1e-6 * powers.sum():
            left = np.maximum(1 - np.sum(signals**2, axis=1), 0.1)
            seen = cautious * (patterns[:, rest] ** 2 @ powers[rest]) / left
            models = np.maximum(_shrunk(values, choices[:, None], subspace.ridge), 1e-12 * values.max())
            losses = np.log(np.mean(seen / models, axis=1)) + np.mean(np.log(models), axis=1)
            shrinkage = float(choices[np.argmax(losses < losses.min() + AS_GOOD)])
    return Whitening(_inverse_root(_shrunk(values, shrinkage, subspace.ridge), vectors) @ reduce, shrinkage)


def independent_samples(noise: Trials) -> float:
    """How many independent samples these are worth to a covariance (Bartlett 1946). They have zero mean."""
    n, length = known(noise).sum(), noise.shape[-1]
    spectra = rfft(np.nan_to_num(evenly(noise, MOST_TRIALS)), 2 * length)
    lagged = irfft(np.sum(np.abs(spectra) ** 2, axis=(0, 1)))[:length]
    return float(n / (2 * np.sum((lagged / lagged[0]) ** 2) - 1))


def _of_brain_and_sensors(
    samples: Float[np.ndarray, "rank n"], fields: Fields, ridge: float
) -> Float[np.ndarray, "rank rank"]:
    """Whitens the likeliest sum of random dipoles' noise and the sensors' (de Munck and others 1992)."""
    values, vectors = _eigen(gram(fields))
    seen = np.mean((vectors.T @ samples) ** 2, axis=1) + ridge
    models = ((values / values.mean()) ** STEEPNESSES[:, None, None] + SENSORS_SHARES[:, None]).reshape(
        -1, len(seen)
    )
    models *= np.mean(seen / models, axis=1, keepdims=True)
    return _inverse_root(models[np.log(models).sum(axis=1).argmin()], vectors)


def estimated(
    subspace: Subspace, sizes: Float[np.ndarray, " channels"], noise: Trials, node_fields: Fields
) -> Whitening:
    """Whiten by the covariance of noise with zero mean, shrunk as far as best predicts held-out stretches."""
    reduce = _levelled(subspace.features, sizes)
    target = _of_brain_and_sensors(reduce @ columns(noise), apply(reduce, node_fields), subspace.ridge)
    reduce, ridge = target @ reduce, subspace.ridge * target @ target
    samples = reduce @ columns(noise)
    folds = np.array_split(samples, N_FOLDS, axis=1)
    scatters = [fold @ fold.T for fold in folds]
    whole, n = np.sum(scatters, axis=0), samples.shape[1]
    fits, losses = [], np.zeros(len(SHRINKAGES))
    for fold, scatter in zip(folds, scatters, strict=True):
        values, vectors = _eigen((whole - scatter) / (n - fold.shape[1]) + ridge)
        seen = np.sum(scatter @ vectors * vectors, axis=0) / fold.shape[1]
        shrunk = _shrunk(values, SHRINKAGES[:, None], 0)
        losses += np.sum(np.log(shrunk) + seen / shrunk, axis=1)
        fits.append((values, vectors))
    # Neighbouring stretches share their slow noise, so they flatter an estimate from few independent samples.
    least = len(samples) / (len(samples) + independent_samples(reduce @ noise))
    best = max(float(SHRINKAGES[np.argmin(losses)]), least)
    *others, root = (
        _inverse_root(_shrunk(values, best, 0), vectors)
        for values, vectors in [*fits, _eigen(whole / n + ridge)]
    )
    # One short stretch has the same slow noise all along, so an estimate from any part of it would hide that.
    is_brief = len(noise) == 1 and least > 0.5
    others = [np.eye(len(root))] * N_FOLDS if is_brief else others
    held_out = np.full((len(reduce), len(noise), noise.shape[-1]), np.nan)
    held_out[:, known(noise)] = np.hstack([other @ fold for other, fold in zip(others, folds, strict=True)])
    return Whitening(root @ reduce, best, held_out.swapaxes(0, 1), is_brief)
