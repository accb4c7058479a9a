"""The tracker's fitted path beside paths drawn from the filter, for patches that travel and that do not."""

from pathlib import Path
from typing import Any

import numpy as np

import megjax
from experiments.benchmarks import lifelike
from experiments.config import Config, Count
from experiments.runner import main
from megjax.arrays import on_host
from megjax.models.tracker.summary.sources import leaves_region
from megjax.results.sources import find_sources

N_PATHS, FARTHEST = 64, 30.0  # mm from a patch, within which a row stands for it
LOUD = 0.1  # of a patch's greatest power, from which its place is scored
MISSED = {"fitted_moving": False, "drawn_moving": False, "fitted_mm": FARTHEST, "drawn_mm": FARTHEST}


class Paths(Config):
    n_seeds: Count


def _judge(track: megjax.DipoleTrack, true: lifelike.TrueSource) -> dict[str, Any]:
    """Drawn paths are called moving if 95% of them leave the source's region."""
    table = track.sources().query("firm")
    distances = np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]] - 1e3 * true.centre[true.peak], axis=1)
    if not (distances < FARTHEST).any():
        return MISSED
    number = int(table.index[distances.argmin()])
    source, drawn = find_sources(track)[number - 1], track.paths(number, n_paths=N_PATHS)
    samples = np.searchsorted(track.times, drawn.query("path == 1")["time_ms"] / 1e3).clip(
        max=len(track.times) - 1
    )
    powers, paths = (
        np.sum(true.field**2, axis=0),
        drawn[["x_mm", "y_mm", "z_mm"]].to_numpy().reshape(N_PATHS, -1, 3),
    )
    loud, truth = powers[samples] > LOUD * powers[samples].max(), 1e3 * true.centre[samples]
    with on_host():
        leaves = leaves_region(paths, loud[None], 1e6 * track.pos_cov[source.peak, source.column][None])
    nearest = np.abs(source.samples[:, None] - samples).argmin(axis=0)
    fitted = 1e3 * track.pos[source.samples[nearest], source.columns[nearest]]
    return {
        "fitted_moving": table.loc[number, "motion"] == "moving",
        "drawn_moving": np.mean(leaves) >= 0.95,
        "fitted_mm": np.linalg.norm(fitted - truth, axis=1)[loud].mean(),
        "drawn_mm": np.linalg.norm(paths.mean(axis=0) - truth, axis=1)[loud].mean(),
    }


def run(config: Paths, folder: Path) -> dict[str, Any]:
    rows: dict[bool, list[dict[str, Any]]] = {True: [], False: []}
    for seed in range(config.seed, config.seed + config.n_seeds):
        for story in ("travel", lifelike.STORIES[seed % 3]):
            case = lifelike.simulate(seed, story)
            track = megjax.track_dipoles(case.evoked, case.cov, case.sphere, verbose="error")
            for true in case.sources:
                rows[true.travels].append(_judge(track, true))
    return {
        name: {"patches": len(own)} | {key: np.mean([row[key] for row in own]) for key in MISSED}
        for name, own in (("travel", rows[True]), ("still", rows[False]))
    }


if __name__ == "__main__":
    main(Paths, run)
