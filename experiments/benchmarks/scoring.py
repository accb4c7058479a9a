"""Running the tracker and its peer on a case, and scoring both against the truth."""

import warnings
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import megjax
from experiments.benchmarks.scenarios import Case
from megjax.results.track import DipoleTrack

CHI2_95 = float(chi2.ppf(0.95, 3))
EXACT = megjax.Priors(misfit=0)


class Score(NamedTuple):
    """One value for each sample at which a source is on."""

    error_mm: Float[np.ndarray, " n"]
    radius_mm: Float[np.ndarray, " n"]
    """The mean of the 95% ellipsoid's three semi-axes."""
    level: Float[np.ndarray, " n"]
    """The credible level of the smallest ellipsoid that holds the truth."""
    moment_level: Float[np.ndarray, " n"]


def track(case: Case, **options: Any) -> DipoleTrack:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return megjax.track_dipoles(case.evoked, case.cov, case.bem, verbose="error", **options)


def mean_radii(covs: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, " n"]:
    return np.sqrt(CHI2_95 * np.linalg.eigvalsh(covs)).mean(axis=1)


def _level(errors: Float[np.ndarray, "n k"], covs: Float[np.ndarray, "n k k"], dof: int) -> np.ndarray:
    return chi2.cdf(np.sum(errors * np.linalg.solve(covs, errors[..., None])[..., 0], axis=1), dof)


def match(result: DipoleTrack, case: Case) -> Int[np.ndarray, "samples sources"]:
    """The column that stands for each source at each sample; -1 if the source is off or none is on for it."""
    columns = np.full(case.on.shape, -1)
    for t in np.flatnonzero(case.on.any(axis=1)):
        sources, found = np.flatnonzero(case.on[t]), np.flatnonzero(result.p_active[t] >= 0.5)
        pairs = linear_sum_assignment(
            np.linalg.norm(case.positions[t, sources, None] - result.pos[t, found], axis=-1)
        )
        columns[t, sources[pairs[0]]] = found[pairs[1]]
    return columns


def score(result: DipoleTrack, case: Case) -> Score:
    """Score every sample of every source that is on.

    One that is missed is scored as if at the sphere's centre, with a region as wide, which does not hold it.
    """
    columns = match(result, case)
    true, is_found = np.nonzero(columns >= 0), columns[case.on] >= 0
    found = true[0], columns[true]
    errors, covs = result.pos[found] - case.positions[true], result.pos_cov[found]
    from_centre = 1e3 * np.linalg.norm(case.positions[case.on] - case.bem["r0"], axis=1)
    scores = Score(from_centre, from_centre.copy(), *np.ones((2, len(is_found))))
    scores.error_mm[is_found] = 1e3 * np.linalg.norm(errors, axis=1)
    scores.radius_mm[is_found] = 1e3 * mean_radii(covs)
    scores.level[is_found] = _level(errors, covs, 3)
    scores.moment_level[is_found] = _level(
        result.moment[found] - case.moments[true], result.moment_cov[found], 3
    )
    return scores


def fit_dipole(case: Case, samples: np.ndarray, trans: Any = None) -> mne.Dipole:
    """MNE's fit at some samples, with the covariance at the average's level."""
    evoked = mne.EvokedArray(case.evoked.data[:, samples], case.evoked.info, verbose="error")
    cov = case.cov.copy()
    cov["data"] = cov.data / case.evoked.nave
    return mne.fit_dipole(evoked, cov, case.bem, trans, verbose="error")[0]


def figures(score: Score) -> dict[str, float]:
    return {
        "holds": float(np.mean(score.level < 0.95)),
        "median_radius_mm": float(np.median(score.radius_mm)),
        "median_radius_over_error": float(np.median(score.radius_mm) / np.median(score.error_mm)),
        "mean_error_mm": float(score.error_mm.mean()),
        "moment_holds": float(np.mean(score.moment_level < 0.95)),
    }
