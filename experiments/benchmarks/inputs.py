"""Runs whose head positions differ, and how often two swapped leads are named."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

import megjax
from experiments.benchmarks import scenarios
from experiments.config import Config, Count
from experiments.runner import main
from megjax.anatomy.frames import head_to_mri
from megjax.feedback.verbosity import log_level
from megjax.files import as_conductor
from megjax.files.channel_names import projector
from megjax.recordings.head.simulation import mne_lead_field
from megjax.recordings.inputs.sensors import electrode_positions
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request

SHIFT, TURN = 0.01, np.radians(8)
MOMENT, N_TRIALS = 40e-9, 100  # in each run
TIMES = np.arange(-200, 200) / scenarios.SFREQ
CAPS = {"oddball": "oddball/*", "tones": "tones/*", "rest19": "rest19/*", "rest64": "rest64/*"}
N_PEOPLE = 6


class Inputs(Config):
    n_runs: Count
    n_swaps: Count
    """Of each kind, in each person."""


def _direction(rng: np.random.Generator) -> Float[np.ndarray, " 3"]:
    return (vector := rng.standard_normal(3)) / np.linalg.norm(vector)


def _moved(rng: np.random.Generator) -> dict[str, Any]:
    """A dipole in a person's BEM, in two runs. Each way of fitting them has the same noise."""
    info, cov, colouring = scenarios.helmet()
    data = scenarios.data_folder() / "neuromag"
    bem, trans = as_conductor(data / "audvis-bem-sol.fif"), head_to_mri(data / "audvis-trans.fif")
    offset, move = 0.9 * scenarios.place(rng), np.eye(4)
    move[:3] = np.c_[Rotation.from_rotvec(TURN * _direction(rng)).as_matrix(), SHIFT * _direction(rng)]
    (there := info.copy())["dev_head_t"] = mne.Transform("meg", "head", move @ info["dev_head_t"]["trans"])
    true, moment = scenarios.ORIGIN + offset, MOMENT * scenarios.tangential(rng, offset[None])[0]
    wave, kept = np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2), projector(info["projs"], info.ch_names)
    here, away = (
        np.outer(kept @ (moment @ mne_lead_field(one, bem, true[None], trans)[0]), wave)
        for one in (info, there)
    )
    noises = colouring @ rng.standard_normal((2, *here.shape)) / np.sqrt(N_TRIALS)

    others: list[int] = []

    def fitted(field: np.ndarray, header: mne.Info) -> tuple[np.ndarray, float]:
        parts = (here + noises[0], info), (field + noises[1], header)
        runs = [mne.EvokedArray(own, one, TIMES[0], "tone", N_TRIALS) for own, one in parts]
        table = megjax.track_dipoles(runs, cov, bem, trans).sources()
        if table.empty:
            return np.full(3, np.inf), 0.0
        row = table.loc[(table["probability"] * table["amplitude_nAm"]).idxmax()]
        others.append(int(np.sum(table["probability"] >= 0.5)) - 1)
        return row[["x_mm", "y_mm", "z_mm"]].to_numpy(float), row["radius_mm"]

    (still, _), (joined, radius), (ignored, _) = fitted(here, info), fitted(away, there), fitted(away, info)
    return {
        "joined_mm": np.linalg.norm(joined - still),
        "ignored_mm": np.linalg.norm(ignored - still),
        "other_likely_rows": others,
        "holds": np.linalg.norm(joined - 1e3 * true) < radius,
    }


def _is_named(inst: Any, first: int, second: int) -> bool:
    order = [{first: second, second: first}.get(k, k) for k in range(len(inst.ch_names))]
    request = open_request(
        inst.copy().apply_function(lambda data: data[order], channel_wise=False), Options()
    )
    used = request.prepare(will_sample=False).info.ch_names
    return inst.ch_names[first] not in used and inst.ch_names[second] not in used


def _swapped(rng: np.random.Generator, pattern: str, n_swaps: int) -> dict[str, float]:
    files, named = sorted((scenarios.data_folder() / "eeg").glob(pattern)), []
    for file in files[:: len(files) // N_PEOPLE]:
        inst = (
            mne.read_evokeds(file, 0)
            if "-ave" in file.name
            else mne.io.read_raw(file).crop(0, 20).load_data()
        )
        places = electrode_positions(inst.pick("eeg").info)
        for first in rng.choice(len(places), n_swaps, replace=False):
            others = np.argsort(np.linalg.norm(places - places[first], axis=1))
            named.append([_is_named(inst, first, second) for second in (others[1], rng.choice(others[7:]))])
    return {"swaps": len(named)} | dict(zip(("neighbours", "far apart"), np.mean(named, axis=0), strict=True))


def run(config: Inputs, folder: Path) -> dict[str, Any]:
    rng = np.random.default_rng(config.seed)
    with log_level("error"):
        return {
            "runs": [_moved(rng) for _ in range(config.n_runs)],
            "swapped": {cap: _swapped(rng, pattern, config.n_swaps) for cap, pattern in CAPS.items()},
        }


if __name__ == "__main__":
    main(Inputs, run)
