"""Epochs in which single channels were rejected trial by trial, and set to NaN."""

import mne
import numpy as np

from megjax.feedback.problems import Remarks

MOST_REJECTED = 0.5  # share of a trial's channels, or of a channel's trials. Past it the whole one is faulty.


def with_rejected_channels(epochs: mne.BaseEpochs, remarks: Remarks) -> mne.BaseEpochs:
    """The epochs, or a copy whose average is each channel's over its own good trials, and has their scatter.

    With n trials, of which m are good in a channel and have the mean a, a good x becomes a + (x - a) n / m,
    and a rejected one a. Their average's variance, judged by their scatter, is then that of m trials.
    """
    data = epochs.get_data(copy=False)
    rejected = ~np.isfinite(data.sum(axis=2))
    # Samples that most channels lack are a gap in the trial.
    is_whole = rejected.mean(axis=1) < MOST_REJECTED
    rejected = rejected[is_whole]
    mended = rejected.any(axis=0) & (rejected.sum(axis=0) < MOST_REJECTED * len(rejected))
    if not mended.any():
        return epochs
    epochs = epochs.copy()
    for channel in np.flatnonzero(mended):
        trials, good = data[is_whole, channel], ~rejected[:, channel, None]
        mean = np.mean(trials, axis=0, where=good)
        epochs.get_data(copy=False)[is_whole, channel] = mean + np.where(good, trials - mean, 0) / good.mean()
    remarks.note(
        f"{mended.sum()} channels are NaN in some trials, {rejected[:, mended].mean():.0%} on average. Each "
        "was averaged over its own good trials."
    )
    return epochs
