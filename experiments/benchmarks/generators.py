"""The generators of ongoing activity with simulated spikes, beside a kurtosis beamformer and `fit_dipole`."""

import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from pydantic import Field
from scipy.optimize import linear_sum_assignment

import megjax
from experiments.benchmarks import lifelike_head
from experiments.benchmarks.kurtosis import kurtosis_beamformer
from experiments.benchmarks.lifelike_recordings import Ongoing, on_real_background, simulate_ongoing
from experiments.benchmarks.lifelike_scoring import FARTHEST_MATCH, fit_columns
from experiments.config import Config, Count, Section
from experiments.runner import main
from megjax.models.verdict import CHI2_95

IN_BRAIN = "sharp", "faint", "slow"  # the kinds that count. They are listed first.
TOLERANCE = 0.05  # s between an event and the spike that it stands for
HALF_WINDOW, BASELINE = 0.01, (-0.35, -0.15)  # s, of the true spikes' mean that `fit_dipole` gets


class Row(Section):
    runs: Count
    patches: list[Annotated[int, Field(ge=0, le=5)]] = [0, 1, 2, 3]  # noqa: RUF012
    """How many spike, in turn."""
    seconds: Annotated[int, Field(ge=5, le=1200)] = 30
    artefacts: bool = False
    real: bool = False
    """The 5 s of ongoing_raw.fif, with their own heartbeats and blinks, in place of the two keys above."""
    kurtosis_runs: Annotated[int, Field(ge=0)] = 0
    """On how many of the first runs the beamformer is tried, at some seconds each."""


class Generators(Config):
    rows: dict[str, Row]


class Tally(NamedTuple):
    """One run of one method."""

    n_reported: int
    errors_mm: list[float]
    """For each patch. Infinite if it was missed."""
    holds: list[bool]
    n_spikes: int
    n_found: int
    n_false: int
    minutes: float


def _tally(
    case: Ongoing,
    places: Float[np.ndarray, "found 3"],
    events: list[np.ndarray],
    covs: np.ndarray | None = None,
) -> Tally:
    """A spike is found if its own patch's generator has an event at it. Every other event is false."""
    sfreq, offsets = case.raw.info["sfreq"], case.centres[:, None] - places
    distances = np.linalg.norm(offsets, axis=-1)
    errors, holds, n_found = [np.inf] * len(offsets), [False] * len(offsets), 0
    for true, found in zip(*linear_sum_assignment(distances), strict=True):
        if distances[true, found] < FARTHEST_MATCH:
            errors[true], offset = 1e3 * distances[true, found], offsets[true, found]
            holds[true] = covs is not None and offset @ np.linalg.solve(covs[found], offset) < CHI2_95
            n_found += np.sum(  # type: ignore[assignment]
                np.any(np.abs(case.spikes[true][:, None] - events[found]) < TOLERANCE * sfreq, axis=1)
            )
    return Tally(
        n_reported=len(places),
        errors_mm=errors,
        holds=holds,
        n_spikes=sum(map(len, case.spikes)),
        n_found=n_found,
        n_false=sum(map(len, events)) - n_found,
        minutes=case.raw.n_times / sfreq / 60,
    )


def _figures(tallies: list[Tally]) -> dict[str, float]:
    errors = [error for tally in tallies for error in tally.errors_mm]
    right = [tally.n_reported == len(tally.errors_mm) and np.inf not in tally.errors_mm for tally in tallies]
    figures = {
        "count_right": float(np.mean(right)),
        "false_events_a_minute": sum(tally.n_false for tally in tallies)
        / sum(tally.minutes for tally in tallies),
    }
    if errors:
        figures["spikes_found"] = sum(tally.n_found for tally in tallies) / sum(
            tally.n_spikes for tally in tallies
        )
        figures["median_error_mm"] = float(np.median(errors))
    return figures


def _true_means(case: Ongoing) -> list[Float[np.ndarray, " channels"]]:
    def mean(peak: int, start: float, stop: float) -> np.ndarray:
        first, last = peak + np.round(np.array([start, stop]) * case.raw.info["sfreq"]).astype(int)
        return case.raw.get_data(start=first, stop=last + 1).mean(axis=1)

    return [
        np.mean([mean(peak, -HALF_WINDOW, HALF_WINDOW) - mean(peak, *BASELINE) for peak in peaks], axis=0)
        for peaks in case.spikes
    ]


def _measure(row: Row, first_seed: int) -> dict[str, Any]:
    """megjax gets no covariance. The peers get that of the background, and the beamformer the true count."""
    sphere, ours, theirs, speeds, n_firm = lifelike_head.sphere(), [], [], [], []
    means: list[np.ndarray] = []
    centres: list[np.ndarray] = []
    for index in range(row.runs):
        seed, n = first_seed + index, row.patches[index % len(row.patches)]
        case = (
            on_real_background(seed, n) if row.real else simulate_ongoing(seed, n, row.seconds, row.artefacts)
        )
        start = time.perf_counter()
        track = megjax.track_dipoles(case.raw, None, sphere, verbose="error")
        speeds.append(case.raw.times[-1] / (time.perf_counter() - start))
        table, marks = track.generators().query("kind in @IN_BRAIN"), track.to_annotations()
        samples = case.raw.time_as_index(marks.onset, use_rounding=True, origin=marks.orig_time)
        events = [samples[marks.description == f"generator {number}"] for number in table["generator"]]
        places = table[["x_mm", "y_mm", "z_mm"]].to_numpy() / 1e3
        ours.append(_tally(case, places, events, track.recurrence.get("pos_cov")))
        n_firm += [] if n else [int(track.sources()["firm"].sum())]
        means, centres = means + _true_means(case), centres + list(case.centres)
        if index < row.kurtosis_runs and n:
            theirs.append(_tally(case, *kurtosis_beamformer(case.raw, case.cov, sphere, n)))
    results: dict[str, Any] = {
        "megjax": _figures(ours),
        "without_spikes": {
            "generators": [tally.n_reported for tally in ours if not tally.errors_mm],
            "firm_sources": n_firm,
        },
        "times_real_time": {"median": np.median(speeds), "slowest": min(speeds)},
    }
    if means:
        fitted = fit_columns(np.transpose(means), case.raw.info, case.cov, sphere)
        results["fit_dipole_median_error_mm"] = 1e3 * np.median(np.linalg.norm(fitted - centres, axis=1))
        results["megjax"]["holds"] = np.mean([flag for tally in ours for flag in tally.holds])
    return results | ({"kurtosis": _figures(theirs)} if theirs else {})


def run(config: Generators, folder: Path) -> dict[str, Any]:
    with mne.use_log_level("error"):
        return {"rows": {name: _measure(row, config.seed) for name, row in config.rows.items()}}


if __name__ == "__main__":
    main(Generators, run)
