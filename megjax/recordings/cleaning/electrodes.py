"""Finding electrodes that look sound, and disagree with their neighbours.

The skull makes potentials smooth, so the other electrodes predict each one, and the difference of any two.
The same comparison of the measured with the predicted shows every fault:

- An electrode that is the other way up is reversed, and one of another size is wrongly scaled.
- Two whose difference is the other way up are swapped, and two with next to no difference are bridged.

An electrode that is merely noisy follows its prediction neither way, and is left to the covariance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.forward.scanning import Fields, apply
from megjax.recordings.cleaning.scan import Matrix, gram

FAULTS = ("they seem bridged", "it seems reversed", "they seem swapped", "it seems wrongly scaled")

ROUGHNESS = 0.02  # of an electrode's variance that its neighbours cannot predict
FEWEST_ELECTRODES, FEWEST_SAMPLES = 16, 50  # with fewer, chance and the gaps between electrodes rule
MOST_SAMPLES = 4000  # more add nothing
MOST_FAULTY = 0.25  # share of the electrodes: beyond it their positions are wrong, and not they
N_NEIGHBOURS = 8
FEWEST_PATTERNS, FAINTEST = 10, 1e-3  # so many must have this share of the second strongest's power
SMOOTH = 0.5  # the median electrode's correlation with its prediction. People have 0.6 to 0.95.
# Each limit below lies beyond the extreme of 36 people's sound recordings, with 28 to 256 electrodes.
OPPOSED, FOLLOWS = 0.45, 0.7  # correlations of the measured with the predicted
RESCALED = 2.0  # times the predicted size, either way
MISFIT = 4.0  # times the power of a usual electrode's error
MENDED = 0.45  # share of the power of each one's error that is left, if two are swapped back
ECHO = 1.5  # times the error that its worst neighbour would give it
BRIDGED = 0.06  # the power of a difference, over that of usual neighbours as far apart

Samples = Float[np.ndarray, "electrodes samples"]


def smoothness(fields: Fields) -> Matrix:
    """The inverse covariance of the potentials of dipoles all over the head. It ignores the reference."""
    centring = np.eye(n := fields.shape[-1]) - 1 / n
    return np.linalg.pinv(gram(apply(centring, fields)) + ROUGHNESS / n * centring, 1e-6, hermitian=True)


class Agreement(NamedTuple):
    """Entry (i, i) is of electrode i, and entry (i, j) of its difference from electrode j."""

    correlations: Float[np.ndarray, "electrodes electrodes"]
    """Of the measured with the predicted."""
    gains: Float[np.ndarray, "electrodes electrodes"]
    """The size of the measured, over that of the predicted."""
    misfits: Float[np.ndarray, "electrodes electrodes"]
    """The power of the prediction's error, over that of a usual electrode's."""


def _contrasts(matrix: Matrix) -> Matrix:
    """The quadratic form of each electrode, on the diagonal, and of each difference."""
    own = np.diag(matrix)
    return own[:, None] + own - matrix - matrix.T + np.diag(own)


def agreement(cov: Matrix, precision: Matrix) -> Agreement:
    """Compare what has this covariance with what `smoothness` predicts of it."""
    weights = _contrasts(precision)
    scales = (2 - np.eye(len(cov))) / weights
    measured, errors = _contrasts(cov), _contrasts(precision @ cov @ precision)
    shared = scales * _contrasts(precision @ cov)
    predicted = measured - 2 * shared + scales**2 * errors
    tiny = 1e-12 * measured.max()
    measured, predicted = measured.clip(tiny), predicted.clip(tiny)
    return Agreement(
        (measured - shared) / np.sqrt(measured * predicted),
        np.sqrt(measured / predicted),
        errors / weights / np.median(np.diag(errors / weights)),
    )


def _after_swaps(cov: Matrix, precision: Matrix) -> Matrix:
    """Entry (i, j) is the share of the power of electrode i's error that is left if it swaps with j."""
    shared, errors = precision @ cov, np.sum(precision @ cov * precision, axis=1, keepdims=True)
    pulls = np.diag(precision)[:, None] - precision
    return 1 + pulls * (pulls * _contrasts(cov) - 2 * (np.diag(shared)[:, None] - shared)) / errors


def _levelled(samples: Samples) -> Matrix | None:
    """The covariance with its strongest pattern cut down to the next. None if there are too few others."""
    cov = np.cov(samples)
    sizes = np.sqrt(np.diag(cov) + 0.01 * np.median(np.diag(cov)))  # the reference electrode has none
    if not sizes.all():
        return None
    values, vectors = np.linalg.eigh(cov / np.outer(sizes, sizes))
    if not values[-FEWEST_PATTERNS] > max(FAINTEST * values[-2], 1e-10 * values[-1]):
        return None
    patterns = sizes[:, None] * vectors
    return patterns * values.clip(0, values[-2]) @ patterns.T


def _own_noise(cov: Matrix, precision: Matrix) -> Float[np.ndarray, " electrodes"]:
    """The size of what no sum of each electrode's neighbours gives, over the usual. No source adds to it."""
    nearness = np.abs(precision) + np.diag(np.full(len(cov), np.inf))
    groups = np.argsort(-nearness, axis=1)[:, : 1 + N_NEIGHBOURS]
    local = (cov + 1e-9 * np.median(np.diag(cov)) * np.eye(len(cov)))[groups[:, :, None], groups[:, None]]
    sizes = np.linalg.inv(local)[:, 0, 0] ** -0.5
    return sizes / np.median(sizes)


def _signs(samples: Samples, precision: Matrix) -> tuple[Bool[np.ndarray, "faults n n"], Matrix]:
    """Which electrodes and pairs show each of the `FAULTS`, and their misfits."""
    is_one = np.eye(len(samples), dtype=bool)
    if (cov := _levelled(samples)) is None:
        return np.zeros((len(FAULTS), *is_one.shape), bool), np.zeros(is_one.shape)
    correlations, gains, misfits = agreement(cov, precision)
    expected = _contrasts(np.linalg.pinv(precision, 1e-9, hermitian=True))
    distances = np.where(is_one, np.inf, _contrasts(cov) / expected)
    # A faulty electrode spoils its neighbours' predictions. Their errors are then echoes of its own.
    own, weights = np.diag(misfits), np.diag(precision)
    alone = is_one & (own > ECHO * np.max(~is_one * precision**2 / np.outer(weights, weights) * own, axis=1))
    large = (gains > RESCALED) & (own > 2 * MISFIT) & (_own_noise(cov, precision) > RESCALED)
    small = (gains < 1 / RESCALED) & (own > MISFIT / 2)
    bridged = (distances < BRIDGED * np.median(distances.min(axis=1))) & (gains < 1 / RESCALED)
    # One that copies its neighbours, as after interpolation, has not another's signal.
    is_mended = (_after_swaps(cov, precision) < MENDED) & ~bridged.any(axis=1, keepdims=True)
    signs = [
        bridged,
        alone & (correlations < -OPPOSED) & (own > MISFIT),
        is_mended & is_mended.T & (misfits > MISFIT),
        alone & (correlations > FOLLOWS) & (large | small),
    ]
    return np.array(signs) & (np.median(np.diag(correlations)) > SMOOTH), misfits


def find_faults(samples: Samples, fields: Fields) -> list[tuple[list[int], str]]:
    """Each fault's electrodes, and what they seem to be. `fields` are of dipoles all over the head."""
    found: list[tuple[list[int], str]] = []
    kept, samples = np.arange(len(samples)), samples[:, :: samples.shape[1] // MOST_SAMPLES + 1]
    if samples.shape[1] < FEWEST_SAMPLES:
        return found
    while len(kept) >= max(FEWEST_ELECTRODES, (1 - MOST_FAULTY) * len(samples)):
        precision = smoothness(fields[..., kept])
        signs, misfits = _signs(samples[kept], precision)
        if signs.any():
            # A fault is there from the start, unlike a shallow source's response. None looks like a swap.
            early = _signs(samples[kept, : samples.shape[1] // 3], precision)[0]
            early[FAULTS.index("they seem swapped")] = True
            signs &= early
        if not signs.any():
            break
        fault, *pair = np.unravel_index(np.argmax(signs * misfits), signs.shape)
        found.append((kept[np.unique(pair)].tolist(), FAULTS[fault]))
        kept = np.delete(kept, pair)
    return found
