"""The sources' waveforms, as MNE objects like the recording that they are read from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError, Remarks
from megjax.files import Instance, PathLike, as_instance
from megjax.results.fields import Fields
from megjax.results.unmixing import Choice, Unmixing, unmix

SAMPLES_AT_ONCE = 5000  # of all channels: about 12 MB
FILE_NAMES = {"average": "waveforms-ave.fif", "raw": "waveforms_raw.fif"}

Reader = Callable[[range], Float[np.ndarray, "channels samples"]]


def waveforms(track: Fields, source: Instance | PathLike, choice: Choice) -> Instance:
    """`DipoleTrack.waveforms`."""
    inst = as_instance(source)
    if isinstance(inst, mne.Evoked) and inst.kind != "average":
        raise InputError(
            "This Evoked is a standard error, which does not add up as fields do. Give the epochs."
        )
    unmixing = unmix(track, inst.info, Remarks(), choice)
    weights, picks, info = unmixing.weights, unmixing.picks, _info(unmixing, inst.info)
    if isinstance(inst, mne.Evoked):
        return _evoked(weights @ inst.data[picks], info, inst, 0)
    if isinstance(inst, mne.BaseEpochs):
        return _epochs(inst, unmixing, info)
    pieces = [
        weights @ inst.get_data(picks, piece.start, piece.stop, verbose="error")
        for piece in _pieces(range(inst.n_times))
    ]
    return _annotated(mne.io.RawArray(np.hstack(pieces), info, inst.first_samp, verbose="error"), inst)


def write_waveforms(
    track: Fields, like: Instance, window: range, read: Reader, folder: Path, remarks: Remarks
) -> Path:
    """Write the waveforms of the tracked window of a recording, holding a few seconds of it at a time.

    `read` gives the samples of the track's channels as the tracker saw them.
    """
    unmixing = unmix(track, track.info, remarks)
    info = _info(unmixing, like.info)

    def unmixed(samples: range) -> Float[np.ndarray, "sources samples"]:
        return np.hstack([unmixing.weights @ read(piece)[unmixing.picks] for piece in _pieces(samples)])

    if isinstance(like, mne.Evoked):
        path = folder / FILE_NAMES["average"]
        _evoked(unmixed(window), info, like, window.start).save(path, verbose="error")
    else:
        path = folder / FILE_NAMES["raw"]
        raw = _annotated(_ComputedRaw(info, like.first_samp, like.last_samp, unmixed), like)
        first, last = np.array([window[0], window[-1]]) / info["sfreq"]
        raw.save(
            path, tmin=first, tmax=last, buffer_size_sec=SAMPLES_AT_ONCE / info["sfreq"], verbose="error"
        )
    return path


def _pieces(samples: range) -> list[range]:
    return [samples[start : start + SAMPLES_AT_ONCE] for start in range(0, len(samples), SAMPLES_AT_ONCE)]


def _info(unmixing: Unmixing, like: mne.Info) -> mne.Info:
    """A dipole channel for each source.

    Its place and unit are left as MNE makes them: its plots fail on a dipole channel that has a place, and
    `set_channel_types` on one whose unit is stated.
    """
    info = mne.create_info([f"S{number}" for number in unmixing.numbers], like["sfreq"], "dipole")
    return mne.Info(
        dict(info) | {name: like[name] for name in ("highpass", "lowpass", "line_freq", "meas_date")}
    )


def _evoked(
    data: Float[np.ndarray, "sources samples"], info: mne.Info, like: mne.Evoked, first: int
) -> mne.Evoked:
    evoked = mne.EvokedArray(data, info, comment=like.comment, nave=like.nave, verbose="error")
    evoked.shift_time(like.times[first], relative=False)  # The constructor would round it to a whole sample.
    evoked.baseline = like.baseline if len(evoked.times) == len(like.times) else None
    return evoked


def _epochs(epochs: mne.BaseEpochs, unmixing: Unmixing, info: mne.Info) -> mne.EpochsArray:
    if not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs):
        raise InputError("The epochs have no trials left. Reject fewer of them.")
    step = max(SAMPLES_AT_ONCE // len(epochs.times), 1)
    batches = (
        epochs.get_data(unmixing.picks, slice(start, start + step), verbose="error")
        for start in range(0, len(epochs), step)
    )
    result = mne.EpochsArray(
        np.concatenate([unmixing.weights @ batch for batch in batches]),
        info,
        events=epochs.events.copy(),
        event_id=dict(epochs.event_id),
        on_missing="ignore",
        metadata=None if epochs.metadata is None else epochs.metadata.copy(),
        selection=epochs.selection.copy(),
        drop_log=epochs.drop_log,
        raw_sfreq=getattr(epochs, "_raw_sfreq", None),  # The events count samples at this rate.
        verbose="error",
    )
    result.shift_time(epochs.times[0], relative=False)
    result.baseline = epochs.baseline
    return result


def _annotated(raw: mne.io.BaseRaw, like: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """With the annotations of another at the same times, but for the channels that they name."""
    given = like.annotations
    # Without a date, `set_annotations` counts from the first sample, though `annotations` counts from zero.
    onsets = given.onset - (like.first_time if given.orig_time is None else 0)
    copied = mne.Annotations(onsets, given.duration, given.description, given.orig_time, extras=given.extras)
    return raw.set_annotations(copied, emit_warning=False, verbose="error")


class _ComputedRaw(mne.io.BaseRaw):
    """A raw recording whose samples are computed as MNE asks for them, so that saving it takes no memory."""

    def __init__(self, info: mne.Info, first_samp: int, last_samp: int, compute: Reader) -> None:
        extras = {"compute": compute, "first_samp": first_samp}
        super().__init__(
            info, first_samps=[first_samp], last_samps=[last_samp], raw_extras=[extras], verbose="error"
        )

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """The one method that MNE asks of a subclass. There is no calibration or projector to apply."""
        extras = self._raw_extras[fi]
        data[:] = extras["compute"](range(start - extras["first_samp"], stop - extras["first_samp"]))[idx]
