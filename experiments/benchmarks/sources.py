"""Several dipoles and their number, with default settings: on the phantom, on simulations and on people."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

import megjax
from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.scenarios import Case
from experiments.config import Config, Count
from experiments.runner import main
from megjax.results.track import DipoleTrack


class Sources(Config):
    n_runs: Count
    people: bool


def _at_peak(cases: list[Case]) -> dict[str, float]:
    right, errors = [], []
    for case in cases:
        result = scoring.track(case)
        magnetometers = case.evoked.get_data("mag")
        peak = np.argmax(np.sum(magnetometers**2, axis=0) * case.on[:, 0])
        right.append(np.argmax(result.p_count[peak]) == case.on.shape[1])
        errors.append(scoring.score(result, case).error_mm.mean())
    return {"right_count": float(np.mean(right)), "mean_error_mm": float(np.mean(errors))}


def _silent(cases: list[Case], **options: Any) -> float:
    """The share of samples in which no dipole is the likeliest count."""
    return float(
        np.mean([np.mean(scoring.track(case, **options).p_count.argmax(axis=1) == 0) for case in cases])
    )


def _simulated(cases: list[Case]) -> dict[str, float]:
    right, scores, swaps = [], [], 0
    for case in cases:
        result, signal = scoring.track(case), case.evoked.times >= 0
        right.append(np.mean((result.p_count.argmax(axis=1) == case.on.sum(axis=1))[signal]))
        scores.append(scoring.score(result, case))
        swaps += any(len(set(columns) - {-1}) > 1 for columns in scoring.match(result, case).T)
    return {"right_count": float(np.mean(right)), "runs_with_a_swap": swaps} | scoring.figures(
        scoring.pooled(scores)
    )


def _beside_peer(result: DipoleTrack, case: Case, time: float) -> dict[str, Any]:
    sample = np.argmin(np.abs(case.evoked.times - time))
    peer, on = scoring.fit_dipole(case, np.array([sample])), result.p_active[sample] >= 0.5
    radii = scoring.mean_radii(result.pos_cov[sample, on])
    return {
        "time_s": time,
        "tracker": {"mm": 1e3 * result.pos[sample, on], "radius_mm": 1e3 * radii, "gof": result.gof[sample]},
        "fit_dipole": {"mm": 1e3 * peer.pos[0], "gof": peer.gof[0]},
        "sources": result.sources().to_dict("records"),
    }


def _people() -> dict[str, Any]:
    conditions, cov = scenarios.audvis()
    found, nothing = {}, np.zeros((2, 0, 1, 3))
    for name in ("Left Auditory", "Right Auditory"):
        case = Case(
            conditions[name].copy().apply_baseline(verbose="error"), cov, scenarios.sphere(), *nothing
        )
        found[name] = _beside_peer(scoring.track(case), case, 0.09)
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_ctf(scenarios.data_folder() / "ctf" / "somMDYO-18av.ds", preload=True)
        average, plus_minus = (
            mne.EvokedArray(half, raw.info, -0.0496) for half in np.split(raw.get_data(), 2, axis=1)
        )
        variances = plus_minus.data.var(axis=1)
        cov = mne.Covariance(variances, raw.ch_names, [], [], len(plus_minus.times))
        case = Case(average.apply_baseline(), cov, scenarios.sphere(), *nothing)
        result = megjax.track_dipoles(average, None, case.bem, noise=plus_minus)
    return found | {"CTF somatosensory": _beside_peer(result, case, 0.0416)}


def run(config: Sources, folder: Path) -> dict[str, Any]:
    rng, runs = np.random.default_rng(config.seed), range(config.n_runs)
    results: dict[str, Any] = {"phantom": {"single": _at_peak(scenarios.phantom()[: config.n_runs])}}
    for n, shifted in ((2, False), (2, True), (3, False), (3, True)):
        sums = [scenarios.phantom_sum(rng, n, shifted) for _ in runs]
        results["phantom"][f"{n} {'shifted' if shifted else 'in phase'}"] = _at_peak(sums)
    baselines = {"phantom": scenarios.phantom()[: config.n_runs]}
    conditions, cov = scenarios.audvis()
    baselines["audvis"] = [
        Case(evoked, cov, scenarios.sphere(), *np.zeros((2, 0, 1, 3))) for evoked in conditions.values()
    ]
    results["no_dipole"] = {name: _silent(cases, tmax=-0.011) for name, cases in baselines.items()}
    for colour in scenarios.COLOURS:
        offsets = np.tile(scenarios.place(rng), (scenarios.N_SIGNAL, 1, 1))
        noises = [scenarios.simulated(rng, offsets, 0 * offsets[..., 0], colour, 20) for _ in runs]
        results["no_dipole"][colour] = _silent(noises)
    results["simulated"] = {
        f"{name}, {colour}": _simulated([scenarios.several(rng, name, colour) for _ in runs])
        for name in ("bilateral", "moving", "staggered")
        for colour in scenarios.COLOURS[:2]
    }
    return results | ({"people": _people()} if config.people else {})


if __name__ == "__main__":
    main(Sources, run)
