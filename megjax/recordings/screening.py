"""Finding channels that are broken but not marked bad."""

import numpy as np
from jaxtyping import Bool, Float

from megjax.problems import Remarks, listed

WILD = 6.0  # times the usual noise of that sensor type, relative to what the covariance expects
LOUD = 5.0  # the same, where the covariance knows of it and so makes it harmless
RELATED = 0.9  # a brain source's strongest channel correlates at least this well with some other
FAINTLY_RELATED, FEWEST_RELATED = 0.5, 4  # and this well with so many; a fault can span a chip's 3 channels


def _relative(sizes: Float[np.ndarray, " channels"], types: np.ndarray) -> Float[np.ndarray, " channels"]:
    """Each size over the median of its sensor type; 0 if that is 0."""
    medians = np.array([np.median(sizes[types == kind]) for kind in np.unique(types)])
    usual = medians[np.unique(types, return_inverse=True)[1]]
    return np.divide(sizes, usual, out=np.zeros_like(sizes), where=usual > 0)


def sound_channels(
    names: list[str],
    types: np.ndarray,
    data: Float[np.ndarray, "channels samples"],
    expected_variances: Float[np.ndarray, " channels"] | None,
    remarks: Remarks,
    where: str = "",
) -> Bool[np.ndarray, " channels"]:
    """Which channels to keep. One that is empty, flat or wild would bend the fit, so it is named and goes."""

    def report(faulty: np.ndarray, fault: str, outcome: str = "Left out") -> None:
        if faulty.any():
            culprits = listed([name for name, is_faulty in zip(names, faulty, strict=True) if is_faulty])
            remarks.warn(f"{outcome} {culprits}: {fault}{where}, but not marked bad. Mark such channels bad.")

    known = np.isfinite(data)
    empty = known.sum(axis=1) < 0.5 * np.median(known.sum(axis=1))
    report(empty, "mostly NaN")
    data = np.nan_to_num(data[:, known[~empty].all(axis=0)])
    if data.shape[1] < 8:
        return ~empty
    data = data - data.mean(axis=1, keepdims=True)
    sizes = data.std(axis=1)
    flat = ~empty & (_relative(sizes, types) < 1e-6) & (np.median(sizes) > 0)
    if expected_variances is not None:
        flat |= ~empty & (expected_variances <= 0)
    report(flat, "flat")
    expected = 1 if expected_variances is None else np.sqrt(np.where(flat | empty, 1, expected_variances))
    wild = ~empty & ~flat & (_relative(sizes / expected, types) > WILD)
    if wild.any():
        unit = data / np.where(sizes > 0, sizes, 1)[:, None]
        correlations = np.abs(unit[wild] @ unit.T) / data.shape[1]
        correlations[np.arange(wild.sum()), np.flatnonzero(wild)] = 0
        # A projector copies a wild channel faintly to the others: they correlate, but are far smaller.
        comparable = _relative(sizes, types) > 0.25 * _relative(sizes, types)[wild, None]
        alone = np.max(correlations * comparable, axis=1) < RELATED
        wild[wild] = alone | (np.sum(correlations > FAINTLY_RELATED, axis=1) < FEWEST_RELATED)
    if expected_variances is None:
        report(wild, "far noisier than the others")
    else:
        report(wild, "far noisier than the covariance says")
        loud = ~wild & ~flat & ~empty & (_relative(np.asarray(expected), types) > LOUD)
        report(loud, "far noisier than the others", "The covariance gives little weight to")
    return ~(empty | flat | wild)
