"""The whitener: the projectors, the rank, and the covariance given or estimated."""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from megjax.problems import InputError, Remarks

Rank = int | dict[str, int] | str | None
Matrix = Float[np.ndarray, "channels channels"]
Samples = Float[np.ndarray, "channels samples"]

NEGLIGIBLE = 1e-12  # an eigenvalue, relative to the largest
CLIFF = 1e3  # a fall between neighbouring eigenvalues that marks the rank, if it ends at rounding error
ROUNDING = 1e-6  # relative, of a covariance stored in single precision
FEWEST_SSS_COMPONENTS = 40  # data of a lower rank are free of noise, not MaxFiltered
N_FOLDS = 4
SHRINKAGES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0])


class Whitening(NamedTuple):
    whitener: Float[np.ndarray, "rank channels"]
    """It applies the projectors too."""
    shrinkage: float = 0.0
    held_out: Float[np.ndarray, "rank samples"] | None = None
    """If the covariance was estimated: its samples, each whitened by an estimate made without it."""


def _eigen(matrix: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def _numerical_rank(values: Float[np.ndarray, " n"]) -> int:
    if not values[0] > 0:
        return 0
    relative = np.maximum(values / values[0], NEGLIGIBLE**2)
    cliffs = np.flatnonzero((relative[:-1] > CLIFF * relative[1:]) & (relative[1:] < ROUNDING))
    return int(cliffs[0] + 1 if len(cliffs) else np.sum(relative > NEGLIGIBLE))


def _asked_rank(rank: Rank, header: int, most: int) -> int | None:
    if isinstance(rank, dict):
        rank = rank.get("meg", rank.get("mag", 0) + rank.get("grad", 0))
    if isinstance(rank, str):
        rank = {"info": header, "full": most}.get(rank, rank)
    if rank is not None and not (isinstance(rank, int | np.integer) and 3 <= rank <= most):
        raise InputError(
            f"rank must be None, 'info', 'full', a dict or a number from 3 to {most}, got {rank!r}."
        )
    return rank


def whiten(
    info: mne.Info,
    projector: Matrix,
    data: Samples,
    cov: Matrix | None,
    cov_samples: int,
    noise: Samples | None,
    rank: Rank,
    remarks: Remarks,
) -> Whitening:
    """Whiten by `cov`, or else by an estimate from `noise`. Both `data` and `noise` have zero mean."""
    if cov is None:
        assert noise is not None
        variances = noise.var(axis=1)
    else:
        variances = np.diag(cov)
    types = np.array(info.get_channel_types())
    usual = np.array([np.median(variances[types == kind]) for kind in np.unique(types)])
    scaled = projector / np.sqrt(variances + usual[np.unique(types, return_inverse=True)[1]])[:, None]

    most = round(np.trace(projector))
    blank = mne.EvokedArray(np.zeros((len(types), 1)), info, verbose="error")
    has_sss = any(record.get("max_info", {}).get("sss_info") for record in info["proc_history"])
    header = min(most, sum(mne.compute_rank(blank, "info", verbose="error").values())) if has_sss else most
    asked = _asked_rank(rank, header, most)

    values, vectors = _eigen(scaled @ (np.eye(len(types)) * variances if cov is None else cov) @ scaled.T)
    found = _numerical_rank(values)
    starved = cov is not None and found < header and found <= cov_samples <= found + 2
    if starved:
        values, vectors = _eigen(scaled @ np.diag(variances) @ scaled.T)
        found = most
    if found == most and (header < most or cov is None or starved or not np.triu(cov, 1).any()):
        # The covariance does not show the subspace that cleaning left. The data may.
        data_values, data_vectors = _eigen(np.atleast_2d(np.cov(scaled @ data, bias=True)))
        data_rank = _numerical_rank(data_values)
        if header < most and data_rank >= (asked or header):
            vectors = data_vectors
        elif (
            FEWEST_SSS_COMPONENTS <= data_rank < most
            and data.shape[1] > 2 * most
            and _ends_sharply(data_values)
        ):
            vectors, found = data_vectors, data_rank
        elif header < most and asked is None:
            header = most
    if asked is not None and asked > found:
        raise InputError(f"rank is {asked}, but the noise has rank {found} only. Ask for at most that.")
    kept = asked or min(found, header)
    if kept < 3:
        raise InputError(f"The noise covariance has rank {kept}. Compute it from more samples.")
    if asked is None and found != header and (found < most or (cov is not None and np.triu(cov, 1).any())):
        remarks.warn(
            f"The header implies rank {header}, but the noise has rank {found}. Used {kept}. Check that the "
            "recording and its covariance were cleaned alike, or give the rank."
        )
    remarks.note(f"Whitened {len(types)} channels at rank {kept}, with {len(types) - most} projected out.")
    reduce = vectors[:, :kept].T @ scaled
    if cov is None:
        assert noise is not None
        return _estimated(reduce, noise)
    shrinkage = 0.5 if starved else 0.0
    if starved:
        remarks.warn(
            f"The covariance is from only {cov_samples} samples, so it was shrunk toward its diagonal."
        )
    shrunk = (1 - shrinkage) * cov + shrinkage * np.diag(variances)
    return Whitening(_power(*_eigen(reduce @ shrunk @ reduce.T), 0, -0.5) @ reduce, shrinkage)


def _ends_sharply(values: Float[np.ndarray, " n"]) -> bool:
    rank = _numerical_rank(values)
    return bool(values[rank - 1] > CLIFF * values[rank])


def _power(values: np.ndarray, vectors: np.ndarray, shrinkage: float, exponent: float) -> np.ndarray:
    return (vectors * ((1 - shrinkage) * values + shrinkage * values.mean()) ** exponent) @ vectors.T


def _estimated(reduce: Float[np.ndarray, "rank channels"], noise: Samples) -> Whitening:
    """Shrink the sample covariance as far as best predicts held-out stretches."""
    samples = reduce @ noise
    folds = np.array_split(samples, N_FOLDS, axis=1)
    scatter = samples @ samples.T
    fits = [_eigen((scatter - fold @ fold.T) / (samples.shape[1] - fold.shape[1])) for fold in folds]
    losses = np.zeros(len(SHRINKAGES))
    for fold, (values, vectors) in zip(folds, fits, strict=True):
        shrunk = (1 - SHRINKAGES[:, None]) * values + SHRINKAGES[:, None] * values.mean()
        losses += np.sum(np.log(shrunk) + np.mean((vectors.T @ fold) ** 2, axis=1) / shrunk, axis=1)
    best = float(SHRINKAGES[np.argmin(losses)])
    held_out = np.hstack([_power(*fit, best, -0.5) @ fold for fold, fit in zip(folds, fits, strict=True)])
    return Whitening(_power(*_eigen(scatter / samples.shape[1]), best, -0.5) @ reduce, best, held_out)
