"""How often the credible regions hold the truth, and how often stillness is told from drift."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.scenarios import Case
from experiments.benchmarks.scoring import Score
from experiments.config import Config, Count
from experiments.runner import main, write_table

METHODS = ("smoother", "filter", "fit_dipole")


class Calibration(Config):
    n_runs: Count
    trials: list[Count]
    colours: list[scenarios.Colour]
    real_baselines: bool


def _row(make: Callable[[np.random.Generator, int], Case], seed: list[int], n_runs: int) -> tuple[dict, dict]:
    """The figures and scores of independent runs. The peer fits one random sample of each."""
    scores: dict[str, list[Score]] = {method: [] for method in METHODS}
    moving = []
    for run in range(n_runs):
        rng = np.random.default_rng([*seed, run])
        case = make(rng, run)
        smoothed = scoring.track(case, n_dipoles=1, seed=run)
        moving.append(smoothed.log_evidence_moving[0] > smoothed.log_evidence_still[0])
        scores["smoother"].append(scoring.score(smoothed, case))
        scores["filter"].append(scoring.score(scoring.track(case, n_dipoles=1, seed=run, smooth=False), case))
        scores["fit_dipole"].append(scoring.score_peer(case, rng.choice(np.flatnonzero(case.on[:, 0]), 1)))
    pooled = {method: scoring.pooled(scores[method]) for method in METHODS}
    figures = {
        f"{method}_{name}": value
        for method in METHODS
        for name, value in scoring.figures(pooled[method]).items()
    }
    return figures | {"called_moving": np.mean(moving)}, pooled


def _plot(curves: list[dict[str, Score]], path: Path) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = [(method, "level", f"Position: {method}") for method in METHODS]
    nominal = np.linspace(0, 1, 41)
    for axes, (method, field, title) in zip(
        figure.subplots(1, 4, sharey=True),
        [*panels, ("smoother", "moment_level", "Moment: smoother")],
        strict=True,
    ):
        for curve in curves:
            levels = getattr(curve[method], field)
            axes.plot(
                nominal, np.mean(levels[:, None] <= nominal, axis=0), color="C0", alpha=0.4, linewidth=1
            )
        axes.plot([0, 1], [0, 1], "k--", linewidth=1)
        axes.set(title=title, xlabel="Nominal coverage", aspect="equal")
    figure.axes[0].set_ylabel("Actual coverage (a line for each row)")
    figure.savefig(path, dpi=90)


def _standard(rng: np.random.Generator, run: int, *, noise: Any, source: Any, trials: int) -> Case:
    return scenarios.standard(rng, source, noise, trials)


def _real(rng: np.random.Generator, run: int, *, noise: str, source: str, trials: None) -> Case:
    return scenarios.on_real_baseline(rng, noise, run)


def run(config: Calibration, folder: Path) -> dict[str, Any]:
    grid: list[tuple] = [
        (_standard, *row) for row in itertools.product(config.colours, scenarios.COURSES, config.trials)
    ]
    grid += [(_real, name, "still", None) for name in ("phantom", "audvis") if config.real_baselines]
    rows, curves = [], []
    for index, (make, *values) in enumerate(tqdm(grid, disable=None)):
        labels = dict(zip(("noise", "source", "trials"), values, strict=True))
        figures, scores = _row(partial(make, **labels), [config.seed, index], config.n_runs)
        rows.append(labels | figures)
        curves.append(scores)
    write_table(folder / "calibration.csv", rows)
    _plot(curves, folder / "calibration.png")
    return {"rows": rows}


if __name__ == "__main__":
    main(Calibration, run)
