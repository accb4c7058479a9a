"""Studies whose posteriors are drawn around a known truth, with no tracker."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.study.findings import Findings
from megjax.study.sharing import Fit

PLACES = np.array([[-45.0, -22, 10], [45, -22, 10], [-38, -25, 58]])  # mm in MNI space
PREVALENCES = (0.9, 0.9, 0.7)
SCATTER = 8.0  # mm along each axis
DOUBT = 2.0, 14.0  # mm along a region's axes, from good MEG to sparse EEG
N_OWN, N_SPURIOUS = 1.0, 1.0  # on average: a person's unshared sources, and a fit's unlikely rows
TIMES = np.arange(0, 0.25, 0.004)


class Truth(NamedTuple):
    fits: list[Fit]
    has: Bool[np.ndarray, "people sources"]


def findings(
    place: Float[np.ndarray, "rows 3"],
    cov: Float[np.ndarray, "rows 3 3"],
    probability: Float[np.ndarray, " rows"],
    peak_moment: Float[np.ndarray, "rows 3"],
    peak: Float[np.ndarray, " rows"],
) -> Findings:
    """Each row's time course is a bump."""
    n, course = len(place), np.exp(-0.5 * ((TIMES - peak[:, None]) / 0.025) ** 2)
    columns = {
        "probability": probability,
        "radius_mm": 2.8 * np.linalg.det(cov) ** (1 / 6),
        "amplitude_nAm": np.linalg.norm(peak_moment, axis=1),
        "peak_ms": 1e3 * peak,
        "name": np.full(n, ""),
        "row": np.arange(1, n + 1),
    }
    return Findings(TIMES, place, cov, course[..., None] * peak_moment[:, None], columns, False, [])


def _anywhere(rng: np.random.Generator, mean_number: float) -> Float[np.ndarray, "n 3"]:
    directions = rng.standard_normal((rng.poisson(mean_number), 3))
    radii = rng.random((len(directions), 1)) ** (1 / 3) / np.linalg.norm(directions, axis=1, keepdims=True)
    return [0, -18, 12] + directions * radii * [68, 85, 65]


def made_up_study(
    seed: int,
    n_people: int = 12,
    prevalences: tuple[float, ...] = PREVALENCES,
    conditions: tuple[str, ...] = ("A", "B"),
    groups: tuple[str, ...] = ("",),
) -> Truth:
    """Conditions and groups differ by chance alone."""
    rng, fits = np.random.default_rng(seed), []
    has = rng.random((n_people, len(PLACES))) < prevalences
    for person in range(n_people):
        shared = (PLACES + SCATTER * rng.standard_normal(PLACES.shape))[has[person]]
        true = np.vstack([shared, _anywhere(rng, N_OWN)])
        moments = rng.normal([0, 0, 30], 6, true.shape)
        peaks = rng.normal(0.11, 0.01, len(true))
        for condition in conditions:
            n = len(spurious := _anywhere(rng, N_SPURIOUS))
            centres = np.vstack([true, spurious])
            turns = np.linalg.qr(rng.standard_normal((len(centres), 3, 3)))[0]
            roots = turns * np.exp(rng.uniform(np.log(DOUBT[0]), np.log(DOUBT[1]), (len(centres), 1, 3)))
            order = rng.permutation(len(centres))
            rows = (
                centres + np.einsum("rij,rj->ri", roots, rng.standard_normal(centres.shape)),
                roots @ roots.mT,
                np.r_[0.2 + 0.8 * rng.beta(4, 1, len(true)), 0.2 + 0.8 * rng.beta(1, 4, n)],
                np.vstack([moments, np.zeros((n, 3))]) + rng.normal(0, 3, centres.shape),
                np.r_[peaks, np.full(n, 0.11)] + rng.normal(0, 0.005, len(centres)),
            )
            found = findings(*(values[order] for values in rows))
            fits.append(Fit(f"{person:03}", groups[person % len(groups)], condition, found))
    return Truth(fits, has)
