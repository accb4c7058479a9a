"""The gain of each source's waveform, and how much of another leaks into it, beside an LCMV beamformer.

Both methods are linear, so each is applied to every source's own field without noise. A gain is relative to
the patch's net moment across the sphere's radius, which is the part that MEG sees.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import mne
import numpy as np
from jaxtyping import Float
from pydantic import Field
from scipy.optimize import linear_sum_assignment

import megjax
from experiments.benchmarks.lifelike_recordings import Trials, simulate_trials
from experiments.benchmarks.lifelike_rows import forward_at
from experiments.benchmarks.lifelike_scoring import FARTHEST_MATCH
from experiments.config import Config, Count, Section
from experiments.runner import main

GAINS, MOST_LEAK = (0.85, 1.15), 0.1
ACTIVE = 0.05, 0.3  # s, of the beamformer's data covariance

Unmix = Callable[[mne.Evoked], Float[np.ndarray, "sources samples"]]


class Row(Section):
    runs: Count
    story: Literal["pair", "relay"]
    trials: Count = 200
    shared: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The correlation of the two sources' sizes over the trials."""


class Waveforms(Config):
    rows: dict[str, Row]


def _centres(trials: Trials) -> Float[np.ndarray, "sources 3"]:
    return np.array([source.centre[source.peak] for source in trials.average.sources])


def _ours(trials: Trials) -> Unmix:
    """The waveform of the firm source nearest to each true one, or zero if that was missed."""
    case = trials.average
    track = megjax.track_dipoles(case.evoked, case.cov, case.sphere, verbose="error")
    table = track.sources()
    places = table[table["firm"]][["x_mm", "y_mm", "z_mm"]].to_numpy() / 1e3
    distances = np.linalg.norm(_centres(trials)[:, None] - places, axis=-1)
    choice, pairs = np.zeros(distances.shape), linear_sum_assignment(distances)
    choice[pairs] = distances[pairs] < FARTHEST_MATCH
    return lambda evoked: choice @ (track.waveforms(evoked).data if len(places) else evoked.data[:0])


def _lcmv(trials: Trials) -> Unmix:
    """Told the true places, with unit gain."""
    case = trials.average
    filters = mne.beamformer.make_lcmv(
        case.evoked.info,
        forward_at(_centres(trials), case.evoked.info, case.sphere),
        mne.compute_covariance(trials.epochs, tmin=ACTIVE[0], tmax=ACTIVE[1], rank="full"),
        noise_cov=case.cov,
        pick_ori="max-power",
        weight_norm=None,
        reduce_rank=True,
    )
    return lambda evoked: mne.beamformer.apply_lcmv(evoked, filters).data


def _response(trials: Trials, unmix: Unmix) -> Float[np.ndarray, "waveforms sources"]:
    case, sizes = trials.average, []
    for source in case.sources:
        radius = source.centre[source.peak] - case.sphere["r0"]
        sizes.append(np.linalg.norm(np.cross(source.moment[source.peak], radius / np.linalg.norm(radius))))
    fields = np.transpose([source.field[:, source.peak] for source in case.sources])
    return np.abs(unmix(mne.EvokedArray(fields, case.evoked.info))) / sizes


def _figures(responses: Float[np.ndarray, "runs 2 2"]) -> dict[str, Any]:
    gains, leaks = responses[:, [0, 1], [0, 1]], responses[:, [0, 1], [1, 0]]
    leaks = np.where(gains > 0, leaks, np.inf)
    return {
        "missed": np.mean(gains == 0),
        "gain_10_50_90": np.percentile(gains, [10, 50, 90]),
        "gain_in_range": np.mean((gains >= GAINS[0]) & (gains <= GAINS[1])),
        "median_leak": np.median(leaks),
        "leak_in_range": np.mean(leaks <= MOST_LEAK),
    }


def _measure(row: Row, first_seed: int) -> dict[str, Any]:
    methods, responses = {"megjax": _ours, "lcmv": _lcmv}, []
    for seed in range(first_seed, first_seed + row.runs):
        trials = simulate_trials(seed, row.story, row.trials, row.shared)
        responses.append([_response(trials, method(trials)) for method in methods.values()])
    return {name: _figures(np.array(responses)[:, index]) for index, name in enumerate(methods)}


def run(config: Waveforms, folder: Path) -> dict[str, Any]:
    with mne.use_log_level("error"):
        return {"rows": {name: _measure(row, config.seed) for name, row in config.rows.items()}}


if __name__ == "__main__":
    main(Waveforms, run)
