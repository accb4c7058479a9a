"""A whole study: the sources that people share, the honesty of its intervals and tests, and its cost.

"simulated" draws the posteriors around a known truth, and so measures the pooling and the tests alone.
"planted" runs the tracker and the source model, on a known source in resting EEG.
"oddball", "further_person" and "ten_times" run the tracker, on the EEG of the oddball study.
"""

import resource
import shutil
import sys
import time
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

import megjax
from experiments.benchmarks.made_up_study import PLACES, PREVALENCES, made_up_study
from experiments.benchmarks.planted_study import run_study
from experiments.benchmarks.scenarios import data_folder
from experiments.config import Config, Count
from experiments.runner import main
from megjax.feedback.verbosity import log_level
from megjax.runtime.atomic import temporary_folder
from megjax.runtime.threads import one_blas_thread
from megjax.study.call import track_study
from megjax.study.planning import Design
from megjax.study.result import Study
from megjax.study.sharing import share
from megjax.study.tables import MNI, tabulate

HESCHL = {"left": (-45, -22, 10), "right": (45, -22, 10)}  # mm in MNI space
FOUND = 12.0  # mm from the true place: half as much again as people's scatter along an axis
CONDITION, TMAX = "standard", 0.25


class StudyConfig(Config):
    n_studies: Count = 20
    n_people: Count = 12
    n_planted: Count = 10
    n_in_group: Count = 16
    """Of the oddball study."""
    rows: list[Literal["simulated", "tracked", "planted"]] = []  # noqa: RUF012


def _nearest(group: pd.DataFrame, place: Any) -> dict[str, Any]:
    distances = np.linalg.norm(group[list(MNI)].to_numpy(float) - place, axis=1)
    if not len(distances):
        return {"distance_mm": np.inf}
    return group.iloc[distances.argmin()].to_dict() | {"distance_mm": distances.min()}


def _simulated(config: StudyConfig) -> dict[str, Any]:
    rows, claims, extras = [], [], []
    for seed in range(config.seed, config.seed + config.n_studies):
        fits = made_up_study(seed, config.n_people, groups=("first", "second")).fits
        study = tabulate(share(fits, np.random.default_rng(seed)), pd.DataFrame(), Design(), seed)
        nearest = [_nearest(study.group, place) for place in PLACES]
        found = [row | {"true": true} for row, true in zip(nearest, PREVALENCES, strict=True)]
        rows += (found := [row for row in found if row["distance_mm"] < FOUND])
        extras.append(len(study.group) - len(found))
        claims.append(study.tests["significant"].any())
    return {
        "posteriors": "simulated",
        "found": len(rows) / (len(PLACES) * config.n_studies),
        "median_error_mm": np.median([row["distance_mm"] for row in rows]),
        "median_scatter_mm": np.median([row["scatter_mm"] for row in rows]),
        "interval_holds": np.mean([r["prevalence_low"] <= r["true"] <= r["prevalence_high"] for r in rows]),
        "other_sources_in_a_study": np.mean(extras),
        "studies_with_a_false_claim": np.mean(claims),
    }


def _timed(files: list[Path], out: Path, **options: Any) -> tuple[Study, dict[str, float]]:
    """The memory is the process's peak so far."""
    start = time.perf_counter()
    study = track_study(files, out, conditions=CONDITION, tmax=TMAX, verbose="error", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return study, {"people": len(files), "seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}


def _alone(file: Path, report: Path, seed: int) -> tuple[float, float]:
    """The seconds of `track_dipoles`, and of its report."""
    start = time.perf_counter()
    track = megjax.track_dipoles(file, condition=CONDITION, tmax=TMAX, seed=seed, verbose="error")
    middle = time.perf_counter()
    megjax.save_report(track, report, overwrite=True)
    return middle - start, time.perf_counter() - middle


def _tracked(config: StudyConfig, scratch: Path, folder: Path) -> dict[str, Any]:
    """Each person is fitted once: a later study finds the earlier ones' fits done."""
    home, seed = data_folder() / "eeg" / "oddball", config.seed
    files = {name: sorted(home.glob(f"{name}*-ave.fif"))[: config.n_in_group] for name in ("child", "adult")}
    everyone = files["child"] + files["adult"]
    few = everyone[::10][: max(len(everyone) // 10, 1)]
    _alone(few[0], scratch / "alone.html", seed)  # It compiles.
    out = scratch / "study"
    small = _timed(few, out, seed=seed)[1]
    fit, report = np.mean([_alone(file, scratch / "alone.html", seed) for file in few], axis=0)
    both, large = _timed(everyone, out, seed=seed, groups={"adults": "adult*", "children": "child*"})
    large["seconds"] += small["seconds"]  # It kept those fits.
    for name in ("group.csv", "subgroups.csv", "tests.csv"):
        shutil.copy(out / name, folder)
    oddball: dict[str, Any] = {"differences": both.tests.query("significant").to_dict("records")}
    for name, own in files.items():
        group = _timed(own, out, seed=seed)[0].group
        oddball[name] = {side: _nearest(group, place) for side, place in HESCHL.items()}
        oddball[name]["sources"] = group.to_dict("records")
    further = (large["seconds"] - small["seconds"]) / (len(everyone) - len(few))
    return {
        "oddball": {"posteriors": "tracked"} | oddball,
        "further_person": {
            "posteriors": "tracked",
            "seconds": further,
            "warm_fit_seconds": fit,
            "report_seconds": report,
            "less_report_over_fit": (further - report) / fit,
        },
        "ten_times": {"posteriors": "tracked, and compiled beforehand", "few": small, "many": large}
        | {f"{name}_ratio": large[name] / small[name] for name in small},
    }


def run(config: StudyConfig, folder: Path) -> dict[str, Any]:
    results: dict[str, Any] = {}
    if "tracked" in config.rows:
        with temporary_folder() as scratch:
            results |= _tracked(config, scratch, folder)
    if "planted" in config.rows:
        with log_level("error"), one_blas_thread():
            runs = pd.DataFrame(map(run_study, range(config.seed, config.seed + config.n_planted)))
        results["planted"] = {"each": runs.to_dict("records"), "mean": runs.astype(float).mean().to_dict()}
    if "simulated" in config.rows:
        results["simulated"] = _simulated(config)
    return results


if __name__ == "__main__":
    main(StudyConfig, run)
