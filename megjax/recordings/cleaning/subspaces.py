"""What cleaning did to the data in space, read from the directions that it left empty.

Interpolation, ICA and MaxFilter each leave weightings of the channels whose sum is zero, or nearly. The lead
field does not obey them, so a whitener that trusts such a direction is ruled by that error. An interpolated
channel is named and dropped, which undoes it exactly. ICA took some pattern out of every source, and which
is not recorded. So its likeliest patterns are projected out of the data and the lead field alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import eigh, qr

from megjax.forward.scanning import Fields, apply
from megjax.recordings.cleaning.outside import Family, leading
from megjax.recordings.cleaning.scan import Matrix, gram

CLIFF = 1e3  # a fall between neighbouring eigenvalues that marks the rank, if it ends at rounding error
ROUNDING = 1e-6  # relative to the largest, of a covariance stored in single precision
NEGLIGIBLE = 1e-14  # the same, in double precision
FAINT = 1e-2  # of the median eigenvalue. A sensor's own noise keeps every direction above about 3e-2.
GAP = 4.0  # between a few faint eigenvalues and the rest, if cleaning made them faint
SAMPLED = 0.8  # a rank above this share of the samples shows only how few they are
FEWEST_COMPONENTS = 40  # data of a lower rank, and under a third of their channels, are free of noise
OWN_SHARE = 0.3  # of an interpolated channel in the empty directions: 0.4 to 0.9, and others have under 0.3
OBEYED = 0.3  # the lead field's relative error under an interpolation
SENSOR_NOISE = 0.05  # beside the brain's, in a covariance that stands in for the one that ICA saw
AIMED = 2.0  # a weighting that passes a family this much better than the brain was made to catch it
MOST_PER_FAMILY, FEWEST_PER_FAMILY = 8, 3  # patterns: a tenth of the rank, within these

Features = Float[np.ndarray, "features channels"]


class Scatter(NamedTuple):
    """A sample covariance, and how many samples it is from."""

    matrix: Matrix
    n_samples: float
    is_given: bool = False
    """The user computed it."""

    def of(self, kept: Bool[np.ndarray, " channels"]) -> "Scatter":
        return self._replace(matrix=self.matrix[np.ix_(kept, kept)])

    def variances(self, rows: Features) -> Float[np.ndarray, " features"]:
        """Of these combinations of the channels."""
        return np.sum(rows @ self.matrix * rows, axis=1)

    @property
    def is_diagonal(self) -> bool:
        return not np.triu(self.matrix, 1).any()


class Split(NamedTuple):
    """Orthonormal combinations of some features."""

    values: Float[np.ndarray, " features"]
    """Their variances, falling."""
    vectors: Float[np.ndarray, "features features"]
    rank: int
    """The rest are empty."""
    fades: bool
    """Some that are not empty are faint, with no gap to say which."""

    @property
    def empty(self) -> Float[np.ndarray, "features empty"]:
        return self.vectors[:, self.rank :]


def split(features: Features, scatter: Scatter, *, exact: bool = False) -> Split:
    """Tell the empty directions from the others. Unless `exact`, a few that are nearly empty count too."""
    values, vectors = np.linalg.eigh(features @ scatter.matrix @ features.T)
    values, vectors, n = values[::-1], vectors[:, ::-1], len(values)
    if not values[0] > 0:
        return Split(values, vectors, n, False)
    values = np.maximum(values, max(NEGLIGIBLE * values[0], -2 * values[-1]))
    ranks, falls = np.arange(1, n), values[:-1] / values[1:]
    possible = (ranks >= min(FEWEST_COMPONENTS, max(n // 3, 3))) & (ranks < SAMPLED * scatter.n_samples)
    cliffs = ranks[possible & (falls > CLIFF) & (values[1:] < ROUNDING * values[0])]
    rank = int(cliffs[0]) if len(cliffs) else n
    faint = values < FAINT * np.median(values[:rank])
    gaps = ranks[possible & faint[1:] & ~faint[:-1] & (falls > GAP) & (ranks >= 0.75 * n)]
    if len(gaps) and not exact:
        rank = int(gaps[0])
    return Split(values, vectors, rank, bool(faint[:rank].any() or values[rank - 1] < 1e-10 * values[0]))


def interpolated(
    filters: Float[np.ndarray, "empty channels"],
    sizes: Float[np.ndarray, " channels"],
    fields: Fields,
    projector: Matrix,
) -> Bool[np.ndarray, " channels"]:
    """The channels that these empty weightings make from others, in a way that the brain's fields obey."""
    basis = np.linalg.qr((filters * sizes).T)[0]
    _, triangle, order = qr(basis.T, mode="economic", pivoting=True)
    candidates = order[: len(filters)][np.diag(triangle) ** 2 > OWN_SHARE]
    rules = basis[candidates] @ basis.T / np.sum(basis[candidates] ** 2, axis=1, keepdims=True)
    brain = gram(fields / sizes.astype(fields.dtype))
    readings = projector[candidates] * sizes / sizes[candidates, None]
    own = np.sum(readings @ brain * readings, axis=1)
    # A weighting is known only up to what the projectors removed, before or after the interpolation.
    values, vectors = np.linalg.eigh(projector)
    free = vectors[:, values < 0.5].T * sizes
    free /= np.linalg.norm(free, axis=1, keepdims=True)
    brain -= brain @ free.T @ np.linalg.pinv(free @ brain @ free.T) @ free @ brain
    errors = np.sqrt(np.abs(np.sum(rules @ brain * rules, axis=1)) / own)
    return np.isin(np.arange(len(sizes)), candidates[errors < OBEYED])


def without(patterns: Float[np.ndarray, "patterns features"], features: Features) -> Features:
    """The combinations of the features that these patterns do not reach."""
    taken = leading(patterns, len(patterns))
    return np.linalg.qr(taken.T, mode="complete")[0][:, len(taken) :].T @ features


def undo_ica(features: Features, found: Split, fields: Fields, before: Matrix | None) -> Features:
    """Features without the patterns that ICA probably removed. `before` is a covariance it did not touch.

    ICA's weighting for a pattern is about the pattern times the inverse covariance.
    """
    if before is None:
        cov = gram(apply(features, fields)) + SENSOR_NOISE / len(features) * np.eye(len(features))
    else:
        cov = features @ before @ features.T
    return without(found.empty.T @ cov, features)


def aimed_at(features: Features, found: Split, fields: Fields, family: Family) -> bool:
    """Whether some of the empty weightings were made to catch this family."""
    patterns = family.patterns @ features.T
    sizes = np.linalg.norm(patterns, axis=1)
    if not sizes.any():
        return False
    passed = patterns[sizes > 0] / sizes[sizes > 0, None] @ found.empty
    brain = found.empty.T @ gram(apply(features, fields)) @ found.empty
    brain += ROUNDING / len(features) * np.eye(len(brain))
    return bool(eigh(passed.T @ passed / len(passed), brain, eigvals_only=True)[-1] > AIMED)


def family_patterns(features: Features, families: Sequence[Family]) -> Float[np.ndarray, "patterns features"]:
    count = min(int(np.clip(len(features) // 10, FEWEST_PER_FAMILY, MOST_PER_FAMILY)), len(features) // 5)
    return np.vstack([leading(family.patterns @ features.T, count) for family in families])
