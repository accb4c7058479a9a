"""The tracker's error beside mne.fit_dipole's, and what the table of the lead field costs in accuracy."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

import megjax
from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.scenarios import Case
from experiments.config import Config, Count
from experiments.runner import main
from megjax.forward.table import interpolate
from megjax.problems import Remarks
from megjax.recordings.geometry import head_model
from megjax.recordings.lead_field import tabulate
from megjax.recordings.simulation import mne_lead_field

NEAR = (
    0.013  # m: a little over an edge of the BEM of audvis. That near its surface, MNE's own field is rough.
)


class Accuracy(Config):
    n_runs: Count
    """Of each course of the standard simulation."""
    peer_every: Count
    """mne.fit_dipole fits one sample in so many."""
    n_table_points: Count
    bem: bool


def _errors(cases: list[Case], peer_every: int) -> dict[str, float]:
    errors = {
        f"{count}_mm": scoring.pooled(
            [scoring.score(scoring.track(case, n_dipoles=count), case) for case in cases]
        )
        for count in (1, "auto")
    }
    samples = [
        np.flatnonzero(case.on[:, 0])[run % peer_every :: peer_every] for run, case in enumerate(cases)
    ]
    errors["fit_dipole_mm"] = scoring.pooled(list(map(scoring.score_peer, cases, samples)))
    return {name: float(score.error_mm.mean()) for name, score in errors.items()}


def _visual(bem: Any, trans: Any) -> dict[str, Any]:
    conditions, cov = scenarios.audvis()
    evoked = conditions["Right visual"]
    samples = np.flatnonzero((evoked.times >= 0.08) & (evoked.times <= 0.1))
    case = Case(
        evoked.copy().apply_baseline(verbose="error"), cov, bem, *np.zeros((2, len(evoked.times), 1, 3))
    )
    peer = np.median(scoring.fit_dipole(case, samples, trans).pos, axis=0)
    tracks = [
        scoring.track(case._replace(evoked=evoked), trans=trans, n_dipoles=1, seed=seed) for seed in range(10)
    ]
    own = np.median([track.pos[samples, 0] for track in tracks], axis=1)
    return {
        "tracker_mm": 1e3 * own[0],
        "fit_dipole_mm": 1e3 * peer,
        "apart_mm_by_seed": 1e3 * np.linalg.norm(own - peer, axis=1),
    }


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
        fitted = megjax.track_dipoles(evoked, cov, bem, trans, n_dipoles=1, verbose="error")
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
    standard = [scenarios.standard(rng, kind) for kind in scenarios.COURSES for _ in range(config.n_runs)]
    return {
        "phantom": _errors(scenarios.phantom()[: config.n_runs], config.peer_every),
        "standard": _errors(standard, 4 * config.peer_every),
        "right_visual": {name: _visual(*head) for name, head in heads.items()},
        "table": {name: _table(rng, config.n_table_points, *head) for name, head in heads.items()},
    }


if __name__ == "__main__":
    main(Accuracy, run)
