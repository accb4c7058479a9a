"""Several dipoles and their number, by default and with no misfit: on the phantom and on simulations."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import averages, scenarios, scoring
from experiments.benchmarks.scenarios import Case
from experiments.config import Config, Count
from experiments.runner import main


class Sources(Config):
    n_runs: Count
    people: bool
    """Whether to list the firm sources of people's averages too."""


def _at_peak(cases: list[Case], **options: Any) -> dict[str, float]:
    right, errors = [], []
    for case in cases:
        result = scoring.track(case, **options)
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


def _simulated(cases: list[Case], **options: Any) -> dict[str, float]:
    right, scores, swaps = [], [], 0
    for case in cases:
        result, signal = scoring.track(case, **options), case.evoked.times >= 0
        right.append(np.mean((result.p_count.argmax(axis=1) == case.on.sum(axis=1))[signal]))
        scores.append(scoring.score(result, case))
        swaps += any(len(set(columns) - {-1}) > 1 for columns in scoring.match(result, case).T)
    return {"right_count": float(np.mean(right)), "runs_with_a_swap": swaps} | scoring.figures(
        scoring.pooled(scores)
    )


def _both_ways(measure: Callable[..., dict[str, float]], cases: list[Case]) -> dict[str, Any]:
    return {"default": measure(cases), "exact": measure(cases, priors=scoring.EXACT)}


def run(config: Sources, folder: Path) -> dict[str, Any]:
    rng, runs = np.random.default_rng(config.seed), range(config.n_runs)
    results: dict[str, Any] = {
        "phantom": {"single": _both_ways(_at_peak, scenarios.phantom()[: config.n_runs])}
    }
    for n, shifted in ((2, False), (2, True), (3, False), (3, True)):
        sums = [scenarios.phantom_sum(rng, n, shifted) for _ in runs]
        results["phantom"][f"{n} {'shifted' if shifted else 'in phase'}"] = _both_ways(_at_peak, sums)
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
        f"{name}, {colour}": _both_ways(_simulated, [scenarios.several(rng, name, colour) for _ in runs])
        for name in ("bilateral", "moving", "staggered")
        for colour in scenarios.COLOURS[:2]
    }
    if config.people:
        people = averages.audvis() | {"CTF somatosensory": averages.somatosensory()}
        results["people"] = {name: average.firm() for name, average in people.items()}
    return results


if __name__ == "__main__":
    main(Sources, run)
