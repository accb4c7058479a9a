"""Whether the story is true of a person: on the lifelike simulation, and on people's averages."""

from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np

from experiments.benchmarks import averages, scenarios
from experiments.benchmarks.averages import Average, Rows, place
from experiments.benchmarks.lifelike_rows import Row, measure
from experiments.config import Config, Count
from experiments.runner import main

AUDITORY = {"left": (0.09, 0.11, -1), "right": (0.075, 0.095, 1)}  # s, s and the side, of an expert's fit
VISUAL_MM, VISUAL_WINDOW = np.array([-22, -59, 69]), (0.08, 0.1)


class People(Config):
    lifelike: dict[str, Row] = {}  # noqa: RUF012
    real: list[Literal["textbook", "visual", "agreement"]] = []  # noqa: RUF012
    n_seeds: Count = 5


def _nearest(rows: Rows, target: np.ndarray) -> dict[str, Any]:
    distances = [float(np.linalg.norm(place(row) - target)) for row in rows]
    return (
        rows[int(np.argmin(distances))] | {"distance_mm": min(distances)} if rows else {"distance_mm": np.inf}
    )


def _auditory(average: Average, n_seeds: int) -> dict[str, Any]:
    expert = {side: average.expert(*window) for side, window in AUDITORY.items()}
    runs = [average.firm(seed=seed) for seed in range(n_seeds)]
    return {
        "n_firm": [len(rows) for rows in runs],
        **{
            f"{side}_from_expert_mm": [_nearest(rows, fitted)["distance_mm"] for rows in runs]
            for side, fitted in expert.items()
        },
        "largest_nAm": max((row["amplitude_nAm"] for rows in runs for row in rows), default=0.0),
        "expert_mm": expert,
        "firm_at_seed_0": runs[0],
    }


def _textbook(n_seeds: int) -> dict[str, Any]:
    average, folder = averages.textbook(), scenarios.data_folder() / "neuromag"
    bem = mne.read_bem_solution(folder / "audvis-bem-sol.fif", verbose="error")
    heads = {
        "fitted sphere": average,
        "sphere at (0, 0, 40) mm": average._replace(bem=scenarios.sphere()),
        "BEM": average._replace(bem=bem, trans=mne.read_trans(folder / "audvis-trans.fif")),
    }
    return {name: _auditory(head, n_seeds) for name, head in heads.items()}


def _visual(n_seeds: int) -> dict[str, Any]:
    average = averages.audvis()["Right visual"]
    return {
        "fit_dipole_mm": average.expert(*VISUAL_WINDOW),
        "nearest_firm": [_nearest(average.firm(seed=seed), VISUAL_MM) for seed in range(n_seeds)],
    }


def run(config: People, folder: Path) -> dict[str, Any]:
    results: dict[str, Any] = {
        "lifelike": {name: measure(row, config.seed) for name, row in config.lifelike.items()}
    }
    if "textbook" in config.real:
        results["textbook"] = _textbook(config.n_seeds)
    if "visual" in config.real:
        results["visual"] = _visual(config.n_seeds)
    if "agreement" in config.real:
        others = {
            "Left Auditory, 55 trials": averages.textbook(),
            "CTF somatosensory": averages.somatosensory(),
        }
        results["agreement"] = averages.agreement(averages.audvis() | others, halves=True)
    return results


if __name__ == "__main__":
    main(People, run)
