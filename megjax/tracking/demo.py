"""The demo: a recording whose sources are known, tracked as any other would be."""

from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from scipy.signal import butter, sosfiltfilt
from scipy.stats import chi2

from megjax.recordings.head.simulation import canonical_helmet, mne_field, mne_lead_field
from megjax.results.track import DipoleTrack
from megjax.runtime.atomic import writing

ORIGIN_MM = (0.0, 0.0, 40.0)
N_TRIALS = 40
SENSOR_NOISE = {"mag": 8e-14, "grad": 3e-12}  # T and T/m, in one trial
N_BACKGROUND, BACKGROUND_MOMENT = 300, 2e-9  # dipoles of the brain's own noise, and each one's size in A·m
LOW_PASS = 40.0  # Hz
RECORDING, COVARIANCE = "demo-ave.fif", "demo-cov.fif"


class Truth(NamedTuple):
    positions: Float[np.ndarray, "samples dipoles 3"]
    moments: Float[np.ndarray, "samples dipoles 3"]


def simulate(folder: Path, seed: int) -> Truth:
    """Write FIF files of a source that drifts 30 mm on the left, and a still one that joins on the right."""
    rng, info, origin = np.random.default_rng(seed), canonical_helmet(), 1e-3 * np.array(ORIGIN_MM)
    sphere = mne.make_sphere_model(origin, None, verbose="error")
    times = np.arange(-100, 301) / info["sfreq"]
    progress = np.clip((times - 0.02) / 0.2, 0, 1)[:, None]
    drifting = np.array([-0.052, -0.012, 0.030]) + progress * np.array([0.008, 0.027, 0.010])
    offsets = np.stack([drifting, np.broadcast_to([0.050, -0.020, 0.025], drifting.shape)], axis=1)
    directions = np.cross(offsets, [[0, 1, 0], [0, 0, 1]])
    phases = np.clip((times[:, None] - [0.02, 0.12]) / [0.2, 0.16], 0, 1)
    sizes = np.array([30e-9, 25e-9]) * np.sqrt(np.maximum(np.sin(np.pi * phases), 0)) * (phases < 1)
    truth = Truth(origin + offsets, directions * (sizes / np.linalg.norm(directions, axis=-1))[..., None])

    places = rng.standard_normal((N_BACKGROUND, 3))
    places *= rng.uniform(0.04, 0.07, (N_BACKGROUND, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    background = BACKGROUND_MOMENT * mne_lead_field(info, sphere, origin + places).reshape(-1, info["nchan"])
    cov = background.T @ background + np.diag([SENSOR_NOISE[kind] ** 2 for kind in info.get_channel_types()])
    slow = sosfiltfilt(
        butter(4, LOW_PASS, fs=info["sfreq"], output="sos"), rng.standard_normal((len(cov), 1000))
    )
    noise = np.linalg.cholesky(cov) @ slow[:, 300 : 300 + len(times)] / slow[:, 300:-300].std()
    data = mne_field(info, sphere, *truth) + noise / np.sqrt(N_TRIALS)
    with mne.use_log_level("error"), writing(folder):
        mne.EvokedArray(data, info, times[0], "demo", N_TRIALS).save(Path(folder, RECORDING))
        mne.Covariance(cov, info.ch_names, [], [], 100_000).save(Path(folder, COVARIANCE))
    return truth


def verdict(track: DipoleTrack, truth: Truth) -> list[str]:
    """A sentence for each true source, on how well it was tracked."""
    lines = []
    for source, on in enumerate(np.linalg.norm(truth.moments, axis=-1).T > 0):
        errors = track.pos[on] - truth.positions[on, source, None]
        column = np.argmin(np.linalg.norm(errors, axis=-1).mean(axis=0))
        found = track.p_active[on, column] >= 0.5
        if not found.any():
            lines.append(f"Source {source + 1} was not found.")
            continue
        errors, cov = errors[found, column], track.pos_cov[on, column][found]
        held = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(cov), errors) < chi2.ppf(0.95, 3)
        lines.append(
            f"Source {source + 1}: mean error {1e3 * np.linalg.norm(errors, axis=1).mean():.1f} mm. Found in "
            f"{found.mean():.0%} of its samples; the 95% region holds it in {held.mean():.0%} of those."
        )
    return lines
