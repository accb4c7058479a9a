"""Whether each peak gets its own row and place: in a simulated somatosensory response, and in people."""

import time
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import mne
import numpy as np
from jaxtyping import Float

import megjax
from experiments.benchmarks import lifelike, lifelike_head, resting, scenarios
from experiments.benchmarks.lifelike_background import background
from experiments.config import Config, Count
from experiments.runner import main

TIMES = np.arange(-100, 101) / 1e3
LATENCIES, WIDTHS, MOMENTS = np.array([[0.021, 0.036], [0.003, 0.006], [18e-9, -45e-9]])  # s, s and A·m
N_TRIALS, NEAR = 600, 4.0  # and mm
PLACE = ["x_mm", "y_mm", "z_mm"]
WAVES = {"N1": (70, 140), "P2": (140, 260)}  # ms

Part = Literal["early", "resting", "oddball"]


class Peaks(Config):
    parts: list[Part] = list(get_args(Part))  # noqa: RUF012
    n_runs: Count = 20


class TwoWaves(NamedTuple):
    evoked: mne.Evoked
    cov: mne.Covariance
    places: Float[np.ndarray, "2 3"]
    """mm."""


def two_waves(seed: int, apart: float = 0.009) -> TwoWaves:
    """Two points of the lifelike cortex that MEG sees, in its skull. The noise has no memory."""
    rng, points, gain = (
        np.random.default_rng([seed, 31]),
        lifelike_head.cortex().positions,
        lifelike_head.gain(),
    )
    model, info = background(), lifelike_head.sensors()
    sizes = np.linalg.norm(gain @ model.whitener.T, axis=1)
    seen = np.flatnonzero((sizes > np.median(sizes)) & (points[:, 2] > 0.07))
    first = rng.choice(seen)
    both = [first, seen[np.abs(np.linalg.norm(points[seen] - points[first], axis=1) - apart).argmin()]]
    waves = MOMENTS[:, None] * np.exp(-0.5 * ((TIMES - LATENCIES[:, None]) / WIDTHS[:, None]) ** 2)
    noise = model.cov @ model.whitener.T @ rng.standard_normal((len(model.cov), len(TIMES)))
    data = gain[both].T @ waves + noise / np.sqrt(N_TRIALS)
    evoked = mne.EvokedArray(data, info, TIMES[0], nave=N_TRIALS, baseline=(None, 0), verbose="error")
    return TwoWaves(evoked, lifelike.as_covariance(model.cov, info), 1e3 * points[both])


def _early(config: Peaks, apart: float) -> dict[str, Any]:
    """A peak with no row has an infinite error."""
    errors, holds, moved, extra, seconds = [], [], [], [], []
    for seed in range(config.seed, config.seed + config.n_runs):
        case = two_waves(seed, apart)
        track = megjax.track_dipoles(case.evoked, case.cov, lifelike_head.sphere(), verbose="error")
        start, table = time.perf_counter(), track.peaks()
        seconds.append(time.perf_counter() - start)
        rows = [table[abs(table["peak_ms"] - 1e3 * latency) <= 3][:1] for latency in LATENCIES]
        errors.append(
            [
                np.linalg.norm(row[PLACE] - place, axis=1).min(initial=np.inf)
                for row, place in zip(rows, case.places, strict=True)
            ]
        )
        holds += [(error < row["radius_mm"]).any() for row, error in zip(rows, errors[-1], strict=True)]
        moved.append(
            all(map(len, rows)) and track.compare_peaks(*(row.index[0] for row in rows)).p_moved >= 0.95
        )
        extra.append(len(table) - sum(map(len, rows)))
    return {
        "early_within_4_mm": np.mean(np.array(errors)[:, 0] < NEAR),
        "median_errors_mm": np.median(errors, axis=0),
        "within_the_radius": np.mean(holds),
        "called_apart": np.mean(moved),
        "other_rows_a_run": np.mean(extra),
        "median_seconds": np.median(seconds),
    }


def _resting(config: Peaks) -> dict[str, Any]:
    """The peaks of a dipole that stays where it is, in the EEG of people who were not tuned on."""
    rows = []
    for number, path in enumerate(resting.recordings(1)):
        for run in range(2):
            epochs, place = resting.plant(path, config.seed + 100 * number + run, 60e-9)
            track = megjax.track_dipoles(epochs, verbose="error")
            if len(table := track.peaks()):
                own = table.query(
                    f"source == {np.linalg.norm(track.sources()[PLACE] - place, axis=1).argmin() + 1}"
                )
                rows += own.assign(error=np.linalg.norm(own[PLACE] - place, axis=1)).to_dict("records")
    return {
        "peaks": len(rows),
        "within_the_radius": np.mean([row["error"] < row["radius_mm"] for row in rows]),
        "median_error_mm": np.median([row["error"] for row in rows]),
        "median_radius_mm": np.median([row["radius_mm"] for row in rows]),
        "called_apart": sum(row["p_moved"] >= 0.95 for row in rows),
    }


def _oddball() -> dict[str, Any]:
    """An N1 is negative at the vertex, so its current flows down, and a P2's flows up."""
    found = []
    for path in sorted((scenarios.data_folder() / "eeg/oddball").glob("adult*-ave.fif")):
        table = megjax.track_dipoles(path, condition="standard", tmax=0.35, verbose="error").peaks()
        upward = table["moment_nAm"] * table["ori_z"] > 0
        found.append(
            [
                (table["peak_ms"].between(*span) & (upward == (name == "P2"))).any()
                for name, span in WAVES.items()
            ]
        )
    return dict(zip(WAVES, np.sum(found, axis=0), strict=True)) | {
        "both": np.all(found, axis=1).sum(),
        "adults": len(found),
    }


def run(config: Peaks, folder: Path) -> dict[str, Any]:
    measures = {
        "early": lambda: {"9 mm apart": _early(config, 0.009), "at one place": _early(config, 0)},
        "resting": lambda: _resting(config),
        "oddball": _oddball,
    }
    return {part: measures[part]() for part in config.parts}


if __name__ == "__main__":
    main(Peaks, run)
