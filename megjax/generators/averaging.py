"""The mean of a pattern's events, in every channel and at the recording's own rate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from megjax.generators.patterns import BEFORE, Series
from megjax.generators.screening import SEPARATION, SPAN
from megjax.generators.stream import Stream, filled
from megjax.models.timeseries import spread

MOST_AVERAGED = 100  # events. By then the head model's error is all that is left.


class Average(NamedTuple):
    data: Float[np.ndarray, "channels lags"]
    """With its peak in the middle."""
    n_averaged: int
    n_baseline: int
    """The samples before the event whose mean was subtracted."""
    peaks: Int[np.ndarray, " events"]
    """The sample at which each event peaks, averaged or not."""
    sizes: Float[np.ndarray, " events"]
    """Each event's, over the mean's. Negative where it has the other sign."""


def average_events(stream: Stream, series: Series) -> Average:
    """Average events from all over the recording, each turned to the commoner sign."""
    reach, slack = round(SPAN * stream.sfreq), round(SEPARATION / 2 * stream.sfreq)
    peaks = np.round(series.steps * stream.factor).astype(int)
    chosen, half = spread(len(peaks), MOST_AVERAGED), reach + slack
    mean = np.zeros((stream.directions.shape[1], 2 * half + 1))
    for peak, sign in zip(peaks[chosen], np.sign(series.strengths[chosen]), strict=True):
        mean += sign / len(chosen) * filled(stream.channels(peak - half, peak + half + 1))[0]
    n_baseline = half - round(BEFORE * stream.sfreq)
    mean -= mean[:, :n_baseline].mean(axis=1, keepdims=True)
    # The filters' peak can lie beside the field's.
    start = int(np.sum((stream.directions @ mean[:, reach:-reach]) ** 2, axis=0).argmax())
    return Average(
        data=mean[:, start : start + 2 * reach + 1],
        n_averaged=len(chosen),
        n_baseline=n_baseline,
        peaks=np.clip(peaks + start - slack, 0, stream.n_samples - 1),
        sizes=series.strengths / np.abs(series.strengths[chosen]).mean(),
    )
