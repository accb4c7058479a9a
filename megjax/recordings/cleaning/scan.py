"""Looking at samples as dipoles would make them: the lead field's leading directions, and a grid in them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from megjax.forward.scanning import Fields, apply, explained_power, orthonormal

DIRECTIONS_PER_DIPOLE = 16
UNLIKE_SOURCES = 0.25  # share of some samples' power that dipoles must leave, for them to be no brain's
ROUGH_DIRECTIONS = 64
ROUGH_NODES = 1000  # about 14 mm apart
ROUGH_RIDGE = 0.1  # of each channel's variance: enough for any covariance, however it was cleaned

Matrix = Float[np.ndarray, "channels channels"]


class Scan(NamedTuple):
    rotation: Float[np.ndarray, "directions channels"]
    """Whitens, and turns onto the lead field's principal directions, the most visible first."""
    fields: Fields
    """Orthonormal where audible, and zero where not."""
    basis: Float[np.ndarray, "directions rank"]
    """The turn alone."""
    lost: float
    """The share of the lead field's power that is outside these directions."""


class Rough(NamedTuple):
    """How samples are judged before the noise is known."""

    projector: Matrix
    sizes: Float[np.ndarray, " channels"]
    """Each channel's usual size."""
    scan: Scan


def gram(fields: Fields) -> Float[np.ndarray, "directions directions"]:
    """The covariance of dipoles all over the head, each counted alike. Its trace is 1."""
    unit = (fields / np.linalg.norm(fields, axis=(1, 2), keepdims=True)).reshape(-1, fields.shape[-1])
    return (unit.T @ unit).astype(float) / len(fields)


def thinned(fields: Fields, most: int = ROUGH_NODES) -> Fields:
    return fields[:: -(-len(fields) // most)]


def make_scan(whitener: Float[np.ndarray, "rank channels"], node_fields: Fields, n_directions: int) -> Scan:
    values, vectors = np.linalg.eigh(gram(apply(whitener, node_fields[::3])))
    basis = vectors[:, ::-1][:, : min(n_directions, np.sum(values > 1e-7 * values[-1]))].T
    rotation = basis @ whitener
    return Scan(
        rotation=rotation,
        fields=orthonormal(apply(rotation, node_fields)),
        basis=basis,
        lost=float(values[: -len(basis)].clip(0).sum()),
    )


def rough_scan(
    projector: Matrix, sizes: Float[np.ndarray, " channels"], cov: Matrix | None, node_fields: Fields
) -> Scan:
    """A scan for the checks that come before the noise is known. `sizes` are the channels' usual sizes.

    Its ridge is fixed: the whitener's own shrinkage needs the rank, which is found after these checks.
    """
    whitener = projector / sizes[:, None]
    if cov is not None:
        scaled = whitener @ cov @ whitener.T
        ridge = ROUGH_RIDGE * np.mean(np.diag(scaled)) * np.eye(len(scaled))
        whitener = solve_triangular(np.linalg.cholesky(scaled + ridge), whitener, lower=True)
    return make_scan(whitener, thinned(node_fields), ROUGH_DIRECTIONS)


def unexplained(
    samples: Float[np.ndarray, "directions n"], fields: Fields, n_dipoles: int | None = None
) -> float:
    """The share of the samples' power that a few dipoles on the grid leave, taken greedily.

    By default they are so few that they leave over half of a random pattern, and under a fifth of a brain's.
    """
    whole = np.transpose(np.linalg.qr(samples.T, mode="r")) / max(
        np.linalg.norm(samples), np.finfo(float).tiny
    )
    rest, chosen = whole, fields[:0]
    for _ in range(n_dipoles or max(len(samples) // DIRECTIONS_PER_DIPOLE, 2)):
        chosen = np.r_[chosen, fields[[explained_power(fields, rest).sum(axis=1).argmax()]]]
        span = chosen.reshape(-1, len(samples)).T.astype(float)
        rest = whole - span @ np.linalg.lstsq(span, whole, 1e-4)[0]
    return float(np.sum(rest**2))
