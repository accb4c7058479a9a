"""Long recordings through the command, and live tracking, on 306 channels at 1 kHz."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import mne
import numpy as np
from pydantic import Field

import megjax
from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.child import run_python
from experiments.config import Config
from experiments.runner import main
from megjax.results.joining import Joiner

BLOCK = 10  # samples
Seconds = Annotated[int, Field(ge=1, le=3600)]


class Streaming(Config):
    short_seconds: Seconds
    long_seconds: Seconds
    live_seconds: Seconds


def _long(rng: np.random.Generator, seconds: int, folder: Path) -> dict[str, float]:
    """Time the whole command on a source that drifts and starts over, with new noise every second."""
    info, cov, colouring = scenarios.helmet()
    signal = scenarios.standard(rng, "drifting", None, n=900).evoked.data
    data = np.empty((len(signal), 1000 * seconds))
    for start in range(0, data.shape[1], 1000):
        data[:, start : start + 1000] = signal + colouring @ rng.standard_normal(signal.shape) / np.sqrt(20)
    raw_path, cov_path, out = folder / "long_raw.fif", folder / "long-cov.fif", folder / f"out-{seconds}"
    mne.io.RawArray(data, info, verbose="error").save(raw_path, overwrite=True, verbose="error")
    mne.Covariance(cov.data / 20, cov.ch_names, [], cov["projs"], cov.nfree).save(
        cov_path, overwrite=True, verbose="error"
    )
    options = ["--origin-mm", "0", "0", "40", "--quiet", f"--out={out}", f"--cov={cov_path}"]
    usage = run_python("-W", "ignore", "-m", "megjax", "track", str(raw_path), *options)
    return {
        "seconds": usage.seconds,
        "peak_gb": usage.peak_gb,
        "report_mb": (out / "report.html").stat().st_size / 1e6,
    }


def _live(case: scenarios.Case) -> dict[str, float]:
    """Feed blocks as fast as they are taken, and work out the delays had they come at their true pace.

    A sample's delay runs from the arrival of its block to the return of the call that finishes it.
    """
    cov = case.cov.copy()
    cov["data"] = cov.data / case.evoked.nave
    joiner, costs, answered = Joiner(), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        tracker = megjax.OnlineTracker(case.evoked.info, cov, case.bem, verbose="error")
        for start in range(0, len(case.evoked.times), BLOCK):
            began = time.perf_counter()
            part = tracker.update(case.evoked.data[:, start : start + BLOCK])
            costs.append(time.perf_counter() - began)
            answered.append(len(part.times))
            joiner.add(part)
        joiner.add(tracker.finish())
    opening, period = int(np.flatnonzero(answered)[0]), BLOCK / scenarios.SFREQ
    returns = np.zeros(len(costs))
    for call in range(opening + 1, len(costs)):
        returns[call] = max(returns[call - 1], call * period) + costs[call]
    delays = np.repeat(returns, answered) - period * (np.arange(sum(answered)) // BLOCK)
    delays = delays[sum(answered[: opening + 1]) :]
    return {
        "times_real_time": period / float(np.mean(costs[opening + 1 :])),
        "median_delay_ms": 1e3 * float(np.median(delays)),
        "p99_delay_ms": 1e3 * float(np.quantile(delays, 0.99)),
        "opening_seconds": costs[opening],
    } | scoring.figures(scoring.score(joiner.whole(), case))


def run(config: Streaming, folder: Path) -> dict[str, Any]:
    rng = np.random.default_rng(config.seed)
    # A drift of 25 mm every 200 ms, to and fro, as in the standard simulation.
    there = scenarios.course(rng, "drifting", scenarios.N_SIGNAL)
    offsets = np.resize(np.vstack([there, there[::-1]]), (1000 * config.live_seconds, 3))
    case = scenarios.simulated(
        rng, offsets[:, None], scenarios.waxing(rng, len(offsets))[:, None], "white", 20
    )
    three = scenarios.several(rng, "together", n=1000 * config.live_seconds)
    live = {"one source that moves": _live(case), "three still sources": _live(three)}
    with tempfile.TemporaryDirectory() as scratch:
        long = {
            seconds: _long(rng, seconds, Path(scratch))
            for seconds in (config.short_seconds, config.long_seconds)
        }
    return {"live": live, "long": long}


if __name__ == "__main__":
    main(Streaming, run)
