"""The tracker's time and memory beside mne.fit_dipole's, on 306 channels at 1 kHz."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.child import run_python
from experiments.config import Config, Count
from experiments.runner import main

# Importing megjax, and so JAX, is inside the time. Reading the recording is not.
FIRST_CALL = """
import sys, time, mne
evoked, cov = mne.read_evokeds(sys.argv[1], 0, verbose="error"), mne.read_cov(sys.argv[2], verbose="error")
sphere = mne.make_sphere_model((0, 0, 0.04), None, verbose="error")
for seed in range(2):
    start = time.perf_counter()
    import megjax
    megjax.track_dipoles(evoked, cov, sphere, n_dipoles={count!r}, seed=seed, verbose="error")
    print(time.perf_counter() - start)
"""


class Speed(Config):
    n_samples: Count
    """Of a whole call."""
    n_peer_samples: Count
    n_repeats: Count


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def run(config: Speed, folder: Path) -> dict[str, Any]:
    rng, n = np.random.default_rng(config.seed), config.n_samples
    one = scenarios.standard(rng, "drifting", n=2 * n)
    three = scenarios.several(rng, "together", n=2 * n)
    trackers = {
        "1": partial(scoring.track, one, n_dipoles=1),
        "auto": partial(scoring.track, one),
        "auto, three sources": partial(scoring.track, three),
    }
    peer_samples = scenarios.N_BASELINE + np.arange(config.n_peer_samples + 1)
    turns: dict[str, list[float]] = {name: [] for name in [*trackers, "fit_dipole", "fit_dipole's set-up"]}
    for call in trackers.values():
        call(tmax=0)
    for _ in range(config.n_repeats):
        set_up, whole = (
            _seconds(partial(scoring.fit_dipole, one, part)) for part in (peer_samples[:1], peer_samples)
        )
        turns["fit_dipole"].append((whole - set_up) / config.n_peer_samples)
        turns["fit_dipole's set-up"].append(set_up)
        for name, call in trackers.items():
            short, long = (_seconds(partial(call, tmax=(k * n - 1) / scenarios.SFREQ)) for k in (1, 2))
            turns[name].append((long - short) / n)
    medians = {name: float(np.median(times)) for name, times in turns.items()}
    peer_call = medians.pop("fit_dipole's set-up") + n * medians["fit_dipole"]
    per_sample = {
        name: {"ms": 1e3 * cost, "times_faster": medians["fit_dipole"] / cost}
        for name, cost in medians.items()
    }

    calls: dict[str, Any] = {"fit_dipole_seconds": peer_call}
    with tempfile.TemporaryDirectory() as scratch:
        paths = [str(Path(scratch, name)) for name in ("one-ave.fif", "one-cov.fif")]
        one.evoked.copy().crop(None, one.evoked.times[n - 1]).save(paths[0], verbose="error")
        one.cov.save(paths[1], verbose="error")
        for count in (1, "auto"):
            usage = run_python("-W", "ignore", "-c", FIRST_CALL.format(count=count), *paths)
            first, second = map(float, usage.output.split())
            calls[str(count)] = {
                "first_seconds": first,
                "second_seconds": second,
                "first_times_faster": peer_call / first,
                "peak_gb": usage.peak_gb,
            }
    return {"one_more_sample": per_sample, "whole_call": calls}


if __name__ == "__main__":
    main(Speed, run)
