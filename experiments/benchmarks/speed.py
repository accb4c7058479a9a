"""The tracker's time beside mne.fit_dipole's, on 306 channels."""

import cProfile
import pstats
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from experiments.benchmarks import averages, inner_loop, lifelike, scenarios, scoring, sesame
from experiments.benchmarks.scenarios import Case
from experiments.config import Config, Count
from experiments.runner import main
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.options.settings import OFFLINE

BLOCK = round(OFFLINE * scenarios.SFREQ)  # samples that share a position


class Speed(Config):
    n_samples: Count
    """Calls on so many and on twice as many differ by the cost of these samples."""
    n_peer_samples: Count
    n_repeats: Count
    particles: list[Count] = [256, 1024, 4096]  # noqa: RUF012


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _python_calls(call: Callable[[], Any]) -> int:
    with cProfile.Profile() as profile:
        call()
    return pstats.Stats(profile).total_calls  # type: ignore[attr-defined]


def _lifelike(seed: int, n: int) -> Case:
    """A cluttered pair of patches, again and again. It has no truth."""
    case = lifelike.simulate(seed, "pair")
    data = np.tile(case.evoked.data, n // len(case.evoked.times) + 2)
    evoked = mne.EvokedArray(data, case.evoked.info, case.evoked.tmin, nave=case.evoked.nave, verbose="error")
    return Case(evoked, case.cov, case.sphere, *np.zeros((2, 0, 1, 3)))


def _one_more_sample(config: Speed, cases: dict[str, Case]) -> dict[str, Any]:
    n, first = config.n_samples, next(iter(cases.values()))
    calls = {
        name: [partial(scoring.track, case, method="map", tmax=(k * n - 1) / scenarios.SFREQ) for k in (1, 2)]
        for name, case in cases.items()
    }
    samples = scenarios.N_BASELINE + np.arange(config.n_peer_samples + 1)
    peer = [partial(scoring.fit_dipole, first, part) for part in (samples[:1], samples)]
    turns: dict[str, list[float]] = {name: [] for name in [*calls, "fit_dipole"]}
    for short, long in calls.values():
        short(), long()
    for _ in range(config.n_repeats):
        with one_blas_thread():  # It is faster so.
            turns["fit_dipole"].append((_seconds(peer[1]) - _seconds(peer[0])) / config.n_peer_samples)
        for name, (short, long) in calls.items():
            turns[name].append((_seconds(long) - _seconds(short)) / n)
    ms = {name: 1e3 * float(np.median(times)) for name, times in turns.items()}
    results: dict[str, Any] = {"fit_dipole": {"ms": ms["fit_dipole"]}}
    for name, pair in calls.items():
        few, many = map(_python_calls, pair)
        results[name] = {
            "ms": ms[name],
            "times_faster": ms["fit_dipole"] / ms[name],
            "times_faster_a_position": ms["fit_dipole"] / ms[name] / BLOCK,
            "python_calls_a_block": (many - few) / (n / BLOCK),
            "python_calls_once": 2 * few - many,
        }
    return results


def _whole_posterior(config: Speed) -> dict[str, float]:
    """The textbook's average by default, warm, in the time that fit_dipole takes for a sample of it."""
    average, n = averages.textbook(), config.n_peer_samples
    sphere = mne.make_sphere_model("auto", "auto", average.evoked.info, verbose="error")
    late = average.evoked.copy().apply_baseline(verbose="error").crop(0.08)
    peer = [
        partial(
            mne.fit_dipole, late.copy().crop(None, late.times[last]), average.cov, sphere, verbose="error"
        )
        for last in (0, n)
    ]
    average.firm()
    ours, theirs = [], []
    for seed in range(config.seed, config.seed + 3 * config.n_repeats):  # The work depends on the seed.
        ours.append(_seconds(partial(average.firm, seed=seed)))
        with one_blas_thread():
            theirs.append((_seconds(peer[1]) - _seconds(peer[0])) / n)
    seconds, sample = float(np.median(ours)), float(np.median(theirs))
    return {"seconds": seconds, "slowest_seconds": max(ours), "in_samples_of_fit_dipole": seconds / sample}


def run(config: Speed, folder: Path) -> dict[str, Any]:
    rng, n = np.random.default_rng(config.seed), 2 * config.n_samples
    cases = {
        "one source that moves": scenarios.standard(rng, "drifting", n=n),
        "three still sources": scenarios.several(rng, "together", n=n),
        "lifelike pair": _lifelike(config.seed, n),
    }
    return {
        "one_more_sample": _one_more_sample(config, cases),
        "whole_posterior": _whole_posterior(config),
        "sesame": sesame.measure(averages.textbook(), config.seed) if find_spec("sesameeg") else None,
        "seconds_by_particles": inner_loop.seconds_by_particles(averages.textbook(), config.particles),
        "programs": inner_loop.programs(averages.textbook()),
    }


if __name__ == "__main__":
    main(Speed, run)
