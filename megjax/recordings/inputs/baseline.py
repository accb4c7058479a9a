"""Which samples are said to hold only noise."""

from typing import Literal

import numpy as np

from megjax.feedback.problems import InputError
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES

Baseline = tuple[float | None, float | None] | Literal["auto"] | None
LEAST_SHARE = 0.25  # of a baseline that must lie outside the window, for that part to serve alone


def corrected_over(recording: Recording) -> range:
    """The samples whose mean MNE removed. They may have been cropped away since."""
    ends = getattr(recording.inst, "baseline", None)
    if ends is None:
        return range(0)
    first, last = (
        default if end is None else round((end - recording.first_time) * recording.info["sfreq"])
        for end, default in zip(ends, (0, recording.n_times - 1), strict=True)
    )
    return range(first, last + 1)


def baseline_samples(recording: Recording, baseline: Baseline, window: range) -> range | None:
    """The user's stretch; or else the recording's own baseline, or all before time 0, outside the window."""
    if baseline is None:
        return None
    if isinstance(baseline, str) and baseline == "auto":
        return _automatic(recording, window)
    if isinstance(baseline, str) or np.asarray(baseline, object).shape != (2,):
        raise InputError(f"baseline must be 'auto', None or two times in s, got {baseline!r}.")
    samples = recording.window(*baseline, "baseline")
    if len(samples) < FEWEST_SAMPLES:
        raise InputError(f"The baseline has {len(samples)} samples. Widen it to at least {FEWEST_SAMPLES}.")
    return samples


def _automatic(recording: Recording, window: range) -> range | None:
    zero = int(np.ceil(-recording.first_time * recording.info["sfreq"] - 1e-6))
    own = corrected_over(recording)
    # A mean over the whole epoch, or over both sides of time 0, does not say that the later part is quiet.
    stop = own.stop if own.start > max(zero, 0) else min(own.stop, zero)
    for start, stop in ((max(own.start, 0), stop), (0, zero)):  # noqa: B020
        samples = range(recording.n_times)[start : max(stop, 0)]
        if len(samples) >= FEWEST_SAMPLES:
            before, after = range(samples.start, window.start), range(window.stop, samples.stop)
            outside = max(before[: len(samples)], after[-len(samples) :], key=len)
            return outside if len(outside) >= max(FEWEST_SAMPLES, LEAST_SHARE * len(samples)) else samples
    return None
