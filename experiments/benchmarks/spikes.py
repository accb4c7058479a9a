"""Healthy people's raw EEG as it is, and with spikes from another person's head."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

import megjax
from experiments.benchmarks import resting
from experiments.config import Config, Count
from experiments.runner import main
from megjax.models.timeseries import noise_level

LONGEST = 60.0  # s of each recording
STANDING_OUT = 5.0, 9.0  # a spike's peak over the background's standard deviation, at its largest electrode
RATE = 6.0, 20.0  # a minute
RISE = 0.007, 0.018  # s: the standard deviation of a spike's first half. Its second is half as wide again.
PATCH = 0.015  # m: the radius of the cortex that fires
TRAVEL = 0.025, 0.04  # m between the patch of the rising phase and that of the peak, where they differ
TOLERANCE = 0.05  # s between an event and its spike
NEAR = 20.0  # mm


class Spikes(Config):
    half: int
    """0 is the people on whom the search was tuned, and 1 the others."""
    n_seeds: Count


class Spiking(NamedTuple):
    raw: mne.io.BaseRaw
    times: Float[np.ndarray, " spikes"]
    place: Float[np.ndarray, " 3"]
    """mm, at the peak."""
    onset: Float[np.ndarray, " 3"]


def recorded(path: Path) -> mne.io.BaseRaw:
    """Unfiltered."""
    raw = mne.io.read_raw_fif(path, verbose="error").pick("eeg")
    return raw.crop(0, min(raw.times[-1], LONGEST)).load_data(verbose="error")


def _lobe(lags: np.ndarray, rise: float, fall: float) -> np.ndarray:
    return np.exp(-0.5 * (lags / np.where(lags < 0, rise, fall)) ** 2)


def _patch(path: Path, at: int) -> Float[np.ndarray, " channels"]:
    """Its field against the average. All its current flows as at its centre."""
    places, normals, lead = resting.dipoles(path.parent)
    field = normals[at] @ lead[np.linalg.norm(places - places[at], axis=1) < PATCH].mean(axis=0)
    return field - field.mean()


def add_spikes(path: Path, seed: int, *, travels: bool = False) -> Spiking:
    """Each has an undershoot, and a slow wave from cortex nearby."""
    rng, raw, places = np.random.default_rng([seed, 32]), recorded(path), resting.dipoles(path.parent)[0]
    at = rng.integers(len(places))
    distances = np.linalg.norm(places - places[at], axis=1)
    first = rng.choice(np.flatnonzero((distances > TRAVEL[0]) & (distances < TRAVEL[1]))) if travels else at
    main_field, early, slow = (_patch(path, k) for k in (at, first, rng.choice(np.argsort(distances)[:4])))
    background = resting.raw_of(path).get_data()
    largest = np.abs(main_field).argmax()
    size = rng.uniform(*STANDING_OUT) * noise_level((background - background.mean(axis=0))[largest])
    n = round(rng.uniform(*RATE) * raw.times[-1] / 60)
    times = np.sort(rng.uniform(0, raw.times[-1] - n - 1, n)) + np.arange(1, n + 1)
    rise, undershoot, wave = rng.uniform(*RISE), rng.uniform(0.1, 0.5), rng.uniform(0.3, 0.7)
    slow *= np.sign(slow @ main_field) * np.linalg.norm(main_field) / np.linalg.norm(slow)
    early *= 0.7 * travels * np.sign(early @ main_field) * np.linalg.norm(main_field) / np.linalg.norm(early)
    added = np.zeros((len(main_field), raw.n_times))
    for time in times:
        lags, own = raw.times - time, rise * rng.uniform(0.85, 1.15)
        spike = _lobe(lags, own, 1.5 * own) - undershoot * _lobe(lags - 4.5 * own, 1.5 * own, 2 * own)
        event = np.outer(main_field, spike) + np.outer(slow, wave * _lobe(lags - 0.19, 0.05, 0.07))
        event += np.outer(early, _lobe(lags + 2 * own, own, own))
        added += rng.uniform(0.8, 1.2) * size / abs(main_field[largest]) * event
    raw.apply_function(lambda data: data + added, channel_wise=False)
    return Spiking(raw, times, 1e3 * places[at], 1e3 * places[first])


def _healthy(path: Path) -> dict[str, Any]:
    track = megjax.track_dipoles(raw := recorded(path), verbose="error")
    return {
        "firm_rows_a_minute": track.sources()["firm"].sum() * 60 / raw.times[-1],
        "generators": track.generators()["kind"].tolist(),
    }


def _spiking(case: Spiking) -> dict[str, Any]:
    """Only the first generator counts, and only if it is sharp."""
    track = megjax.track_dipoles(case.raw, verbose="error")
    table, events = track.generators(), track.events()
    if not len(table) or (first := table.iloc[0])["kind"] != "sharp":
        return {"found": 0.0, "error_mm": np.inf, "onset_error_mm": np.inf, "holds": False, "travels": False}
    own = events["time_s"][events["generator"] == 1].to_numpy()
    error = np.linalg.norm(first[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - case.place)
    return {
        "found": np.mean(np.abs(case.times[:, None] - own).min(axis=1) < TOLERANCE),
        "false_events": np.sum(np.abs(case.times[:, None] - own).min(axis=0) >= TOLERANCE),
        "error_mm": error,
        "onset_error_mm": np.linalg.norm(
            first[[f"rising_{axis}_mm" for axis in "xyz"]].to_numpy(float) - case.onset
        ),
        "holds": error < first["radius_mm"],
        "spread_mm": first["spread_mm"],
        "travels": first["p_travels"] >= 0.95,
    }


def _figures(runs: list[dict[str, Any]]) -> dict[str, Any]:
    shares = {name: np.mean([run[name] for run in runs]) for name in ("found", "holds", "travels")}
    errors = {name: np.median([run[name] for run in runs]) for name in ("error_mm", "onset_error_mm")}
    return {
        "first_and_near": np.mean([run["error_mm"] < NEAR for run in runs]),
        **shares,
        **errors,
        "runs": runs,
    }


def run(config: Spikes, folder: Path) -> dict[str, Any]:
    paths = resting.recordings(config.half)

    def cases(n_seeds: int, *, travels: bool) -> Iterator[Spiking]:
        for index, path in enumerate(paths * n_seeds):
            yield add_spikes(path, config.seed + index + 500 * travels, travels=travels)

    return {
        "healthy": {path.stem: _healthy(path) for path in paths},
        "spikes": _figures([_spiking(case) for case in cases(config.n_seeds, travels=False)]),
        "spikes that travel": _figures([_spiking(case) for case in cases(1, travels=True)]),
    }


if __name__ == "__main__":
    main(Spikes, run)
