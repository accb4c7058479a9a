"""EEG, alone and with MEG, and dipoles kept on the cortex: on the lifelike simulation, and on people."""

import time
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np

import megjax
from experiments.benchmarks import averages
from experiments.benchmarks.lifelike import simulate
from experiments.benchmarks.lifelike_rows import Row, measure
from experiments.config import Config
from experiments.runner import main

HALF_WINDOW = 0.01  # s either side of a source's peak, which `fit_dipole` averages
REPEATS = 1, 9  # of an average, end to end. The difference in time leaves out what a call costs once.
N_TIMINGS = 3


class Eeg(Config):
    lifelike: dict[str, Row] = {}  # noqa: RUF012
    others: list[Literal["people", "speed"]] = []  # noqa: RUF012


def _people() -> dict[str, Any]:
    found = averages.p3() | averages.audvis("eeg") | {"Left Auditory, 55 trials": averages.textbook("eeg")}
    results = averages.agreement(found, halves=False)
    for name, own in results["each"].items():
        if own["firm"]:
            peak = max(own["firm"], key=lambda row: row["amplitude_nAm"])["peak_ms"] / 1e3
            end = min(peak + HALF_WINDOW, found[name].evoked.times[-1])
            own["fit_dipole"] = {"peak_ms": 1e3 * peak, "mm": found[name].expert(peak - HALF_WINDOW, end)}
    return results


def _ms_a_sample(seed: int, ch_type: Literal["meg", "eeg"]) -> float:
    case, seconds = simulate(seed, "pair", eeg=True, skull=0.7), []
    for repeats in REPEATS:
        data, timings = np.tile(case.evoked.data, repeats), []
        evoked = mne.EvokedArray(
            data, case.evoked.info, case.evoked.tmin, nave=case.evoked.nave, verbose="error"
        )
        for _ in range(N_TIMINGS):  # The first compiles.
            start = time.perf_counter()
            megjax.track_dipoles(evoked, case.cov, case.sphere, ch_type=ch_type, verbose="error")
            timings.append(time.perf_counter() - start)
        seconds.append(min(timings))
    return 1e3 * (seconds[1] - seconds[0]) / ((REPEATS[1] - REPEATS[0]) * len(case.evoked.times))


def run(config: Eeg, folder: Path) -> dict[str, Any]:
    rows = {name: measure(row, config.seed, eeg=True) for name, row in config.lifelike.items()}
    results: dict[str, Any] = {"lifelike": rows}
    if "people" in config.others:
        results["people"] = _people()
    if "speed" in config.others:
        results["ms_a_sample"] = {
            "meg": _ms_a_sample(config.seed, "meg"),
            "eeg": _ms_a_sample(config.seed, "eeg"),
        }
    return results


if __name__ == "__main__":
    main(Eeg, run)
