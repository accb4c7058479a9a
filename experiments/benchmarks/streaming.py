"""Long recordings through the command, and live tracking, on 306 channels at 1 kHz."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Annotated, Any
from unittest.mock import patch

import jax
import mne
import numpy as np
from pydantic import Field

import megjax
from experiments.benchmarks import scenarios, scoring
from experiments.benchmarks.child import run_python
from experiments.config import Config, Count
from experiments.runner import main
from megjax.recordings.head.simulation import mne_field
from megjax.results.joining import Joiner
from megjax.tracking.engine.filtering import Filtering

BLOCK = 10  # samples
NEAR = 0.01  # m, within which a new source counts as found
Seconds = Annotated[int, Field(ge=1, le=3600)]


class Streaming(Config):
    short_seconds: Seconds
    long_seconds: Seconds
    live_seconds: Seconds
    n_newcomers: Count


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
    in_step: list[float] = []
    asked: list[None] = []
    advance, answer = Filtering._advance, Filtering._answer

    def timed(*arguments: Any) -> Any:
        began, result = time.perf_counter(), advance(*arguments)
        in_step.append(jax.block_until_ready(result) and time.perf_counter() - began)
        return result

    def counted(*arguments: Any) -> Any:
        asked.extend([None] * (not arguments[1].rehearsal))
        return answer(*arguments)

    with warnings.catch_warnings(), patch.multiple(Filtering, _advance=timed, _answer=counted):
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
        "p99_update_ms": 1e3 * float(np.quantile(costs[opening + 1 :], 0.99)),
        "share_in_python": 1 - sum(in_step[-len(costs[opening + 1 :]) // 2 :]) / sum(costs[opening + 1 :]),
        "questions": len(asked),
        "median_delay_ms": 1e3 * float(np.median(delays)),
        "p99_delay_ms": 1e3 * float(np.quantile(delays, 0.99)),
        "opening_seconds": costs[opening],
    } | scoring.figures(scoring.score(joiner.whole(), case))


def _newcomer(rng: np.random.Generator) -> dict[str, float]:
    """A third source joins two. Later, the three channels that see most of the first turn to NaN."""
    onset, failure = 700 + rng.integers(20), 1400
    offsets = scenarios.apart(rng, ["still"] * 3, 2000)
    sizes = np.stack([scenarios.waxing(rng, 2000) for _ in range(3)], axis=1)
    sizes[:onset, 2] = 0
    case = scenarios.simulated(rng, offsets, sizes, "white", 20, n_baseline=0)
    cov, data, true = case.cov.copy(), case.evoked.data.copy(), case.positions[0]
    cov["data"] = cov.data / case.evoked.nave
    field = mne_field(case.evoked.info, case.bem, case.positions[:1, :1], case.moments[:1, :1])[:, 0]
    data[np.argsort(np.abs(field) / np.sqrt(np.diag(cov.data)))[-3:], failure:] = np.nan
    track = megjax.OnlineTracker(case.evoked.info, cov, case.bem, verbose="error").update(data)
    distances = np.where(
        track.p_active[..., None] >= 0.5, np.linalg.norm(track.pos[:, :, None] - true, axis=3), np.inf
    )
    found = np.flatnonzero(distances[onset:, :, 2].min(axis=1) < NEAR)
    n_on = np.sum(track.p_active >= 0.5, axis=1)
    return {
        # A block is returned when its last sample has come.
        "found_after_ms": found[0] + -(onset + found[0] + 1) % 20 + 1 if len(found) else np.inf,
        "splits": bool(np.median(n_on[failure:]) > np.median(n_on[failure - 200 : failure])),
    }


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
    return {"live": live, "newcomers": [_newcomer(rng) for _ in range(config.n_newcomers)], "long": long}


if __name__ == "__main__":
    main(Streaming, run)
