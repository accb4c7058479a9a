"""Dipole scans for the cleaning: `megjax.forward.scanning` in the lead field's leading directions."""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from scipy.fft import dct
from scipy.linalg import solve_triangular

from megjax.forward.scanning import N_VISIBLE, Fields, apply, explained_power, orthonormal
from megjax.recordings.inputs.stretches import evenly

DIRECTIONS_PER_DIPOLE = 16
UNLIKE_SOURCES = 0.25  # share of some samples' power that dipoles must leave, for them to be no brain's
MOST_SOURCES = 8
N_NEIGHBOURS = 6
N_PATTERNS = 16  # principal components that the search for sources reads
STANDS_OUT = 4.0  # power per dimension over the rest's; the best dipole fit to slow noise reaches about 3
ROUGH_DIRECTIONS = 64
ROUGH_NODES = 1000  # about 14 mm apart
ROUGH_RIDGE = 0.1  # of each channel's variance: enough for any covariance, however it was cleaned

Matrix = Float[np.ndarray, "channels channels"]


class Scan(NamedTuple):
    rotation: Float[np.ndarray, "directions channels"]
    """Whitens, and turns onto the lead field's principal directions, the most visible first."""
    fields: Fields
    """Orthonormal at each node, and zero for a silent moment."""
    basis: Float[np.ndarray, "directions rank"]
    """The turn alone."""
    lost: float
    """The share of the lead field's power that is outside these directions."""


class Rough(NamedTuple):
    """How samples are judged before the noise is known."""

    info: mne.Info
    projector: Matrix
    sizes: Float[np.ndarray, " channels"]
    """Each channel's usual size."""
    scan: Scan


def gram(fields: Fields) -> Float[np.ndarray, "directions directions"]:
    """The covariance of dipoles all over the head, each counted alike. Its trace is 1."""
    unit = (fields / np.linalg.norm(fields, axis=(1, 2), keepdims=True)).reshape(-1, fields.shape[-1])
    return (unit.T @ unit).astype(float) / len(fields)


def thinned(fields: Fields) -> Fields:
    return evenly(fields, ROUGH_NODES)


def make_scan(whitener: Float[np.ndarray, "rank channels"], node_fields: Fields, n_directions: int) -> Scan:
    values, vectors = np.linalg.eigh(gram(apply(whitener, node_fields[::3])))
    basis = vectors[:, ::-1][:, : min(n_directions, np.sum(values > 1e-7 * values[-1]))].T
    rotation = basis @ whitener
    lost = float(values[: -len(basis)].clip(0).sum())
    return Scan(rotation, orthonormal(apply(rotation, node_fields)), basis, lost)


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


def without_sources(
    samples: Float[np.ndarray, "directions samples"], fields: Fields, n_slow: int = 1, fewest: int = 0
) -> tuple[Float[np.ndarray, "directions samples"], Float[np.ndarray, " directions"]]:
    """Project out the dipoles that stand out, greedily. Also the share of each direction that is left.

    They are sought in the `n_slow` slowest cosines, and the first `fewest` go whether or not they stand out.
    Unlike `unexplained`, it must leave noise alone, so it tests each dipole and refines it between nodes.
    """
    n_visible = min(N_VISIBLE, len(samples))
    patterns, sizes, _ = np.linalg.svd(dct(samples, norm="ortho")[:, :n_slow], full_matrices=False)
    whole = rest = patterns * sizes / max(sizes[0], np.finfo(float).tiny)
    removed = chosen = np.zeros((len(samples), 0))

    def removing(added: np.ndarray) -> tuple[np.ndarray, float]:
        """All that is removed with these patterns too, and their power per dimension over what is left's."""
        vectors, sizes, _ = np.linalg.svd(np.c_[removed, added], full_matrices=False)
        more = vectors[:, sizes > 1e-3]
        left = whole - more @ (more.T @ whole)
        gained = (np.sum(rest**2) - np.sum(left**2)) / max(more.shape[1] - removed.shape[1], 1)
        if (n_free := n_visible - np.sum(more[:n_visible] ** 2)) < 0.5:  # nothing is left to stand out from
            return more, 0.0
        usual = np.sum(left[:n_visible] ** 2) / n_free
        return more, gained / (usual + np.finfo(float).eps)

    for index in range(min(MOST_SOURCES, len(samples) // 7)):
        best = fields[np.argsort(-explained_power(fields, rest[:, :N_PATTERNS]).sum(axis=1))[:N_NEIGHBOURS]]
        more, ratio = removing(best[0].T)
        # The first of several equal sources does not stand out from the others, but the last does.
        if ratio > STANDS_OUT or index < fewest:
            # The source lies between nodes. Its field is the strongest pattern in the span of the best few.
            span = removing(best.reshape(-1, len(samples)).T)[0]
            patterns = np.linalg.svd(span.T @ rest[:, :N_PATTERNS], full_matrices=False)[0]
            chosen = more = removing(span @ patterns[:, :2])[0]
        removed, rest = more, whole - more @ (more.T @ whole)
    return samples - chosen @ (chosen.T @ samples), 1 - np.sum(chosen**2, axis=1)
