"""Null averages: real trials with half their signs flipped. They have a person's noise, and no response."""

from functools import cache
from typing import Any, Literal

import mne
import numpy as np

from experiments.benchmarks.scenarios import data_folder

Recorded = Literal["eeg", "eeg, filtered", "eeg, long baseline", "meg"]
Given = Literal["trials", "covariance", "average"]
MEG_TRIAL = 0.5  # s, of which the first two fifths are its baseline


@cache
def trials(recorded: Recorded) -> mne.BaseEpochs:
    """One person's 80 EEG trials, or 5 s of another's ongoing MEG cut into trials."""
    with mne.use_log_level("error"):
        if recorded == "meg":
            raw = mne.io.read_raw_fif(data_folder() / "neuromag/ongoing_raw.fif").pick("meg")
            epochs = mne.make_fixed_length_epochs(raw, MEG_TRIAL, preload=True)
            return epochs.shift_time(-0.4 * MEG_TRIAL).apply_baseline()
        epochs = mne.read_epochs(data_folder() / "eeg/visual-epo.fif").pick("eeg")
        if recorded == "eeg, filtered":
            epochs.filter(1, 30, method="iir")
        return epochs.crop(-1 if recorded == "eeg, long baseline" else -0.3, 0.6).apply_baseline()


def null_trials(recorded: Recorded, seed: int) -> mne.BaseEpochs:
    epochs, rng = trials(recorded), np.random.default_rng([seed, 21])
    n = len(epochs) // 2 * 2
    signs = rng.permutation(np.resize([1.0, -1.0], n))[:, None, None]
    data = signs * epochs.get_data()[rng.permutation(len(epochs))[:n]]
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, baseline=(None, 0), verbose="error")


def arguments(epochs: mne.BaseEpochs, given: Given) -> tuple[Any, ...]:
    """For `track_dipoles`, by what the user has kept of these trials."""
    if given == "trials":
        return (epochs,)
    if given == "average":
        return (epochs.average(),)
    if "eeg" not in epochs:  # so few trials would give no covariance of 306 channels
        return epochs.average(), data_folder() / "neuromag/audvis_40hz-cov.fif"
    return epochs.average(), mne.compute_covariance(epochs, tmax=0, verbose="error")
