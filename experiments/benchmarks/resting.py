"""Trials at random times of people's resting EEG, with or without a dipole from another person's head."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.ndimage import uniform_filter1d

from experiments.benchmarks import lifelike_head, other_heads
from experiments.benchmarks.scenarios import data_folder
from experiments.benchmarks.varied import draw_waveform
from megjax.anatomy.template import fit_template
from megjax.forward.layers import Points, potentials
from megjax.forward.scanning import apply, explained_power, orthonormal
from megjax.recordings.inputs.sensors import electrode_positions

N_TRIALS, SPAN, BAND = 60, (-0.2, 0.4), (0.5, 40.0)  # s and Hz
N_PLACES = 600  # on the cortex, at which dipoles are planted and scanned
SMOOTHING = 0.03  # s, of the sign-flip test
N_FLIPS = 99


class Planted(NamedTuple):
    epochs: mne.BaseEpochs
    place: Float[np.ndarray, " 3"]
    """mm, in the recording's head frame."""


def recordings(half: int) -> list[Path]:
    """Half 0 is 7 people, on whom the model was tuned. Half 1 is the 8 others."""
    folder = data_folder() / "eeg"
    dense = sorted(folder.glob("rest64/*_raw.fif"))
    return sorted(folder.glob("rest19/*_raw.fif"))[half::2] + (dense[2:] if half else dense[:2])


@cache
def raw_of(path: Path) -> mne.io.BaseRaw:
    with mne.use_log_level("error"):
        return mne.io.read_raw_fif(path, preload=True).pick("eeg").filter(*BAND)


@cache
def dipoles(cap: Path) -> tuple[Points, Points, Float[np.ndarray, "places 3 channels"]]:
    """The places, normals and lead fields of a cortex in the sample subject's head, under a folder's cap."""
    info, cortex = raw_of(min(cap.glob("*_raw.fif"))).info, lifelike_head.cortex()
    (layers, to_sample), own = other_heads.sample_head(), fit_template(other_heads.digitised("sample"))
    matrix = np.linalg.solve(own.to_template, fit_template(info).to_template)
    chosen = np.random.default_rng(0).choice(len(cortex.positions), N_PLACES, replace=False)
    places = other_heads.within_skull(layers, apply_trans(to_sample, cortex.positions[chosen]))
    lead = potentials(layers, (0.3, 0.006, 0.3), apply_trans(matrix, electrode_positions(info)), places)
    return apply_trans(np.linalg.inv(matrix), places), cortex.normals[chosen], lead


def plant(path: Path, seed: int, moment: float) -> Planted:
    """The `moment` is the peak's, in A·m. The seed alone sets the trials, the place and the waveform."""
    rng, raw, (places, normals, lead) = np.random.default_rng([seed, 30]), raw_of(path), dipoles(path.parent)
    margin = round(raw.info["sfreq"])
    starts = np.linspace(margin, raw.n_times - 2 * margin, N_TRIALS) + rng.uniform(0, margin / 3, N_TRIALS)
    events = np.c_[raw.first_samp + starts, np.zeros(N_TRIALS), np.ones(N_TRIALS)].astype(int)
    with mne.use_log_level("error"):
        epochs, at = mne.Epochs(raw, events, None, *SPAN, preload=True), rng.integers(N_PLACES)
        signal = moment * np.outer(normals[at] @ lead[at], draw_waveform(rng, epochs.times))
        epochs.apply_function(lambda data: data + signal, channel_wise=False)
    return Planted(epochs, 1e3 * places[at])


def sign_flip_p(path: Path, epochs: mne.BaseEpochs) -> float:
    """The p-value of the greatest power that one dipole explains after time 0, against random signs.

    It scans the true head, which favours it.
    """
    trials = uniform_filter1d(epochs.get_data(), round(SMOOTHING * epochs.info["sfreq"]))[
        ..., epochs.times >= 0
    ]
    trials -= trials.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(np.einsum("nct,ndt->cd", trials, trials))
    whitener = (vectors / np.sqrt(np.abs(values)))[:, values > 1e-6 * values[-1]].T
    bases = orthonormal(apply(whitener, dipoles(path.parent)[2]))
    signs = np.r_[np.ones((1, len(trials))), np.random.default_rng(0).choice([-1, 1], (N_FLIPS, len(trials)))]
    greatest = np.array(
        [explained_power(bases, whitener @ average).max() for average in np.tensordot(signs, trials, 1)]
    )
    return float(np.mean(greatest >= greatest[0]))
