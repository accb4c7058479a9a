"""How often the credible regions hold the truth, and how often stillness is told from drift."""

import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import mne
import numpy as np
from matplotlib.figure import Figure
from pydantic import Field
from tqdm import tqdm

from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.scenarios import Case
from experiments.benchmarks.scoring import Score
from experiments.config import Config, Count
from experiments.runner import main, write_table
from megjax.runtime.threads import one_blas_thread

TRACKERS: dict[str, dict[str, Any]] = {
    "default": {},
    "exact": {"priors": scoring.EXACT},
    "exact_filter": {"priors": scoring.EXACT, "smooth": False},
}
PANELS = (
    ("default", "level", "Position: default"),
    ("exact", "level", "Position: misfit=0"),
    ("fit_dipole", "level", "Position: fit_dipole"),
    ("exact", "moment_level", "Moment: misfit=0"),
)
NanoAmpereMetres = Annotated[float, Field(gt=0, le=1e4)]


class Calibration(Config):
    n_runs: Count
    trials: list[Count]
    colours: list[scenarios.Colour]
    phantom_moments: list[NanoAmpereMetres]
    """Of the source that is added to the real baselines, with a row for each."""
    audvis_moments: list[NanoAmpereMetres]
    n_processes: Annotated[int, Field(ge=1, le=64)]


class Row(NamedTuple):
    noise: Any
    source: scenarios.Course
    trials: int | None
    moment_nAm: float


def _case(seed: int, index: int, row: Row, run: int) -> Case:
    """Every run has its own source and noise. Rows share the sources, which are slow to simulate."""
    rng = np.random.default_rng([seed, index, run])
    if row.trials is None:
        return scenarios.on_real_baseline(rng, row.noise, 1e-9 * row.moment_nAm, run)
    return scenarios.with_noise(rng, scenarios.standard_source(seed, row.source, run), row.noise, row.trials)


def _peer(cases: list[Case], rng: np.random.Generator) -> Score:
    """Fit one random sample of each run, all in one call: each is scaled to the noise of a single trial."""
    picked = []
    for case in cases:
        sample, scale = rng.choice(np.flatnonzero(case.on[:, 0])), np.sqrt(case.evoked.nave)
        picked.append(
            (scale * case.evoked.data[:, sample], case.positions[sample], scale * case.moments[sample])
        )
    data, positions, moments = map(np.stack, zip(*picked, strict=True))
    evoked = mne.EvokedArray(data.T, cases[0].evoked.info, verbose="error")
    joined = cases[0]._replace(evoked=evoked, positions=positions, moments=moments)
    return scoring.score_peer(joined, np.arange(len(cases)))


def _measure(config: Calibration, index: int, row: Row) -> tuple[dict[str, Any], dict[str, Score]]:
    """A row's figures and scores."""
    with one_blas_thread():
        cases = [_case(config.seed, index, row, run) for run in range(config.n_runs)]
        pooled = {"fit_dipole": _peer(cases, np.random.default_rng([config.seed, index]))}
        figures = row._asdict()
        for name, options in TRACKERS.items():
            tracks = [scoring.track(case, n_dipoles=1, seed=run, **options) for run, case in enumerate(cases)]
            pooled[name] = scoring.pooled(list(map(scoring.score, tracks, cases)))
            moving = [(track.sources()["motion"] == "moving").any() for track in tracks]
            figures[f"{name}_called_moving"] = np.mean(moving)
    for method, score in pooled.items():
        figures |= {f"{method}_{name}": value for name, value in scoring.figures(score).items()}
    return figures, pooled


def _plot(curves: list[dict[str, Score]], path: Path) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    nominal = np.linspace(0, 1, 41)
    for axes, (method, field, title) in zip(figure.subplots(1, 4, sharey=True), PANELS, strict=True):
        for curve in curves:
            levels = getattr(curve[method], field)
            axes.plot(
                nominal, np.mean(levels[:, None] <= nominal, axis=0), color="C0", alpha=0.4, linewidth=1
            )
        axes.plot([0, 1], [0, 1], "k--", linewidth=1)
        axes.set(title=title, xlabel="Nominal coverage")
    figure.axes[0].set_ylabel("Actual coverage (a line for each row)")
    figure.savefig(path, dpi=90)


def run(config: Calibration, folder: Path) -> dict[str, Any]:
    scenarios.data_folder()
    simulated = itertools.product(config.colours, scenarios.COURSES, config.trials)
    grid = [Row(*labels, round(1e9 * scenarios.MOMENT)) for labels in simulated]
    grid += [Row("phantom", "still", None, moment) for moment in config.phantom_moments]
    grid += [Row("audvis", "still", None, moment) for moment in config.audvis_moments]
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that the processes can share a GPU
    with ProcessPoolExecutor(config.n_processes, multiprocessing.get_context("spawn")) as pool:
        done = list(tqdm(pool.map(partial(_measure, config), itertools.count(), grid), total=len(grid)))
    rows = [figures for figures, _ in done]
    write_table(folder / "calibration.csv", rows)
    _plot([scores for _, scores in done], folder / "calibration.png")
    return {"rows": rows}


if __name__ == "__main__":
    main(Calibration, run)
