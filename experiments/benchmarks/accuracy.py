"""The tracker's error beside mne.fit_dipole's, and what the table of the lead field costs in accuracy."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

import megjax
from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.lifelike_scoring import fit_columns
from experiments.benchmarks.scenarios import Case
from experiments.config import Config, Count
from experiments.runner import main
from megjax.feedback.problems import Remarks
from megjax.forward.table import interpolate
from megjax.recordings.head.geometry import head_model
from megjax.recordings.head.lead_field import tabulate
from megjax.recordings.head.simulation import mne_lead_field

NEAR = (
    0.013  # m: a little over an edge of the BEM of audvis. That near its surface, MNE's own field is rough.
)
MEAN_OVER = 0.01  # s
TRACKERS: dict[str, dict[str, Any]] = {"default": {}, "exact": {"priors": scoring.EXACT}}


class Accuracy(Config):
    n_runs: Count
    """Of each course of the standard simulation."""
    peer_every: Count
    """mne.fit_dipole fits one sample in so many."""
    n_table_points: Count
    bem: bool


def _peer_errors(case: Case, first: int, every: int) -> dict[str, np.ndarray]:
    """mm, of `mne.fit_dipole` on single samples, on short means, and on the whole window's main pattern."""
    on = np.flatnonzero(case.on[:, 0])
    data, true = case.evoked.copy().apply_baseline(verbose="error").data[:, on], case.positions[on, 0]
    whitener = mne.cov.compute_whitener(case.cov, case.evoked.info, pca=True, verbose="error")[0]
    course = np.linalg.svd(whitener @ data, full_matrices=False)[2][0]
    blocks = (np.arange(len(on)) / (MEAN_OVER * case.evoked.info["sfreq"])).astype(int)
    means = np.transpose([data[:, blocks == block].mean(axis=1) for block in np.unique(blocks)])
    columns = [data[:, first::every], means, data @ course[:, None]]
    fitted = fit_columns(np.hstack(columns), case.evoked.info, case.cov, case.bem)
    of_samples, of_means, of_window = np.split(fitted, np.cumsum([part.shape[1] for part in columns[:-1]]))
    errors = {
        "every_sample": of_samples - true[first::every],
        "10_ms_means": of_means[blocks] - true,
        "whole_window": of_window - true,
    }
    return {f"fit_dipole_{name}_mm": 1e3 * np.linalg.norm(error, axis=1) for name, error in errors.items()}


def _errors(cases: list[Case], peer_every: int) -> dict[str, float]:
    """The mean of each method."""
    runs = []
    for run, case in enumerate(cases):
        own = {
            name: scoring.score(scoring.track(case, **options), case) for name, options in TRACKERS.items()
        }
        runs.append(
            {f"{name}_mm": score.error_mm for name, score in own.items()}
            | _peer_errors(case, run % peer_every, peer_every)
        )
    return {name: float(np.mean([run[name].mean() for run in runs])) for name in runs[0]}


def _table(rng: np.random.Generator, n: int, bem: Any, trans: Any) -> dict[str, Any]:
    """The table's error in the field, and in the position that the tracker fits to a field without noise."""
    info, cov, _ = scenarios.helmet()
    head = head_model(info, bem, trans, False, Remarks())
    points = head.origin + rng.uniform([-0.09, -0.1, 0], [0.09, 0.1, 0.09], (50 * n, 3))
    radii = np.linalg.norm(points - head.origin, axis=1)
    points = points[(head.depth(points) > 0.001) & (radii > 0.03) & (radii < 0.085)][:n]
    whitener = mne.cov.compute_whitener(cov, info, pca=True, verbose="error")[0]
    table = tabulate(info, head).table
    misfits, shifts = [], []
    for point, exact in zip(points, mne_lead_field(info, bem, points, trans), strict=True):
        error = np.asarray(interpolate(table, 1e3 * point)[0]) - exact
        misfits.append(np.linalg.norm(error @ whitener.T) / np.linalg.norm(exact @ whitener.T))
        field = 1e-6 * scenarios.tangential(rng, (point - head.origin)[None]) @ exact
        evoked = mne.EvokedArray(np.tile(field.T, 50), info, nave=20, verbose="error")
        fitted = megjax.track_dipoles(
            evoked, cov, bem, trans, n_dipoles=1, priors=scoring.EXACT, verbose="error"
        )
        shifts.append(1e3 * np.linalg.norm(fitted.pos[25, 0] - point))
    quantiles, is_near = [0.5, 0.9, 1], head.surface_depth(points) < (0 if head.bem is None else NEAR)
    return {"quantiles": quantiles} | {
        name: {
            "points": int(chosen.sum()),
            "field": np.quantile(np.compress(chosen, misfits), quantiles),
            "shift_mm": np.quantile(np.compress(chosen, shifts), quantiles),
        }
        for name, chosen in (("inside", ~is_near), ("near_the_mesh", is_near))
        if chosen.any()
    }


def run(config: Accuracy, folder: Path) -> dict[str, Any]:
    rng, data = np.random.default_rng(config.seed), scenarios.data_folder() / "neuromag"
    heads = {"sphere": (scenarios.sphere(), None)}
    if config.bem:
        bem = mne.read_bem_solution(data / "audvis-bem-sol.fif", verbose="error")
        trans = mne.read_trans(data / "audvis-trans.fif", verbose="error")
        heads["bem"] = (bem, trans if trans.from_str == "head" else mne.transforms.invert_transform(trans))
    standard = {
        kind: [scenarios.standard(rng, kind) for _ in range(config.n_runs)] for kind in scenarios.COURSES
    }
    return {
        "phantom": _errors(scenarios.phantom()[: config.n_runs], config.peer_every),
        "standard": {kind: _errors(cases, 4 * config.peer_every) for kind, cases in standard.items()},
        "table": {name: _table(rng, config.n_table_points, *head) for name, head in heads.items()},
    }


if __name__ == "__main__":
    main(Accuracy, run)
