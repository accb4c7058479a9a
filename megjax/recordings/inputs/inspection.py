"""One pass over the samples to be used, which sets aside all that is no recording, and says so."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from scipy.ndimage import binary_dilation

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.feedback.steps import Step
from megjax.models.timeseries import spans
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.faults import FEWEST_JUDGED, Constancy, Loudness, find_bad_trials, is_noise_free
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, enough_trials, survey, times_listed

NOISE_LABEL = "The noise recording"
SAMPLES_PER_READ = 8000
PIECE = 0.2  # s of a raw recording that are judged together for loudness
LOUD_STRETCH = 5.0  # times the usual amplitude: ongoing activity waxes and wanes more than trials differ
MOST_CONSTANT = 0.05  # share of a channel's samples: up to this, gaps cost less than losing the channel


def _reads(used: Sequence[range]) -> Iterator[range]:
    for samples in used:
        yield from (samples[k : k + SAMPLES_PER_READ] for k in range(0, len(samples), SAMPLES_PER_READ))


def _pieces(trials: Trials, length: int) -> Trials:
    """Each trial in pieces of one length. The last ends with the trial, so it may overlap."""
    starts = np.minimum(np.arange(0, trials.shape[-1], length), trials.shape[-1] - length)
    return np.stack([trial[:, start : start + length] for trial in trials for start in starts])


def _typical(recording: Recording, names: list[str], used: Sequence[range]) -> Trials:
    """Samples from all over the recording, or else the first that vary."""
    if not recording.is_raw:
        return recording.read(names, range(recording.n_times))
    found = survey(recording, names, range(recording.n_times), SAMPLES_PER_READ)[0]
    others = (recording.read(names, part) for part in _reads(used))
    return found if _varies(found) else next(filter(_varies, others), found)


def _varies(trials: Trials) -> bool:
    return any((np.abs(np.diff(trial)) > 0).any() for trial in trials)


def _check_not_constant(recording: Recording, typical: Trials, label: str) -> None:
    values = typical[np.isfinite(typical)]
    if not len(values) or _varies(typical):
        return
    # An average of a few samples, or of one steady pattern, is a field that can be fitted.
    if not np.ptp(values) or (recording.is_raw and recording.n_times >= FEWEST_SAMPLES):
        raise InputError(
            f"{label} is {'constant' if values.any() else 'zero'} in every channel, so it holds no "
            "signal. Check the step that wrote it, or choose other channels."
        )


def _without_constants(
    recording: Recording,
    names: list[str],
    constancy: Constancy,
    used: Sequence[range],
    remarks: Remarks,
    label: str,
) -> tuple[Recording, Bool[np.ndarray, " channels"]]:
    """The recording with gaps where it is constant, and which channels to keep."""
    n_constant, n_live = np.zeros(len(names)), 0
    found: list[tuple[int, ...]] = []  # of each constant stretch: its channel, trial, start and stop
    for part in _reads(used):
        wide, inner = recording.with_margin(part, constancy.reach)
        for trial in range(recording.n_trials):
            data = recording.read(names, wide, slice(trial, trial + 1))
            marks = constancy.marks(data)[0, :, inner]
            live = (~marks & np.isfinite(data[0, :, inner])).any(axis=0)
            n_constant += marks[:, live].sum(axis=1)
            n_live += live.sum()
            for channel in np.flatnonzero(marks.any(axis=1)):
                found += [(int(channel), trial, *ends) for ends in part.start + spans(marks[channel])]
    watched = n_constant <= MOST_CONSTANT * n_live
    flat, electrodes = ~watched & (n_constant == n_live), constancy.types == "eeg"
    # One flat electrode may be the reference, which the screening of channels can tell.
    kept = watched | (flat & electrodes & ((flat & electrodes).sum() == 1))
    for faulty, fault in ((flat & ~kept, "flat"), (~flat & ~kept, "flat for part of the time")):
        if faulty.any():
            whole = [kind for kind in np.unique(constancy.types) if faulty[constancy.types == kind].all()]
            named = listed(np.array(names)[faulty].tolist())
            named += f" (all {' and '.join(whole)} channels)" * bool(whole)
            place = " in the noise recording" * (label == NOISE_LABEL)
            remarks.warn(f"Left out {named}: {fault}{place}, but not marked bad. Mark such channels bad.")
    gaps = np.zeros((recording.n_trials, recording.n_times), bool)
    for trial, start, stop in {stretch[1:] for stretch in found if watched[stretch[0]]}:
        gaps[trial, start:stop] = True
    if trials := [str(trial) for trial in np.flatnonzero(gaps.any(axis=1))]:
        which = f" in trial {listed(trials, 30)}, counting from 0" * (recording.n_trials > 1)
        times = times_listed(recording, np.asarray(gaps.any(axis=0)))
        remarks.warn(
            f"{label} is constant from {times}{which}, as padding or a dropout is. That was treated as a "
            "gap. Annotate such stretches as bad, or crop them."
        )
    picks = np.array(channels.require(names, recording.info.ch_names, label))[watched].tolist()
    return replace(recording, constancy=(picks, constancy.of(watched)) if picks else None), kept


def _without_loud_stretches(
    recording: Recording, names: list[str], used: Sequence[range], remarks: Remarks, label: str
) -> Recording:
    length = max(round(PIECE * recording.info["sfreq"]), FEWEST_JUDGED)
    typical = survey(recording, names, range(recording.n_times), 2 * SAMPLES_PER_READ)[0]
    if typical.shape[-1] < length or not (usual := Loudness.like(_pieces(typical, length))):
        return recording
    loud = np.zeros(recording.n_times, bool)
    for part in _reads(used):
        start = max(min(part.start, part.stop - length), 0)
        data = recording.read(names, range(start, max(part.stop, start + length)))
        numbers = _pieces(start + np.arange(data.shape[-1])[None, None], length)
        loud[numbers[usual.exceeded(_pieces(data, length), LOUD_STRETCH)]] = True
    # A window that is mostly loud was chosen for it, as a seizure is.
    if not loud.any() or loud[used[0].start : used[0].stop].mean() > 0.5:
        return recording
    loud = binary_dilation(loud, iterations=length // 4)  # its ends may be too brief to make a piece loud
    remarks.warn(
        f"{label} is far louder from {times_listed(recording, loud)} than elsewhere, and unlike any few "
        "sources. That was treated as a gap. Annotate such stretches as bad."
    )
    return replace(recording, gaps=loud)


def inspect(
    recording: Recording,
    names: list[str],
    window: range,
    quiet: range | None,
    skip: Collection[Step],
    remarks: Remarks,
    label: str | None = None,
) -> tuple[Recording, list[str]]:
    """The recording with its faulty trials and stretches as gaps, and the channels that are not constant.

    The samples are judged as they were recorded, since a filter smears a fault.
    """
    label, keep_loud = label or recording.label, "bad_segments" in skip
    taps, recording = recording.taps, replace(recording, taps=None)
    used = [part for part in (window, quiet) if part] if recording.is_raw else [range(recording.n_times)]
    typical = _typical(recording, names, used)
    _check_not_constant(recording, typical, label)
    sfreq, picks = recording.info["sfreq"], channels.require(names, recording.info.ch_names, label)
    types = np.array(recording.info.get_channel_types())[picks]
    if recording.n_trials > 1:
        bad = find_bad_trials(typical, types, sfreq, quiet, keep_loud=keep_loud)
        if (lost := bad.loud | bad.empty).any():
            remarks.warn(
                f"{label} has bad trials: {bad._replace(broken=bad.broken & False).named()}. They were "
                "treated as gaps, and left out of the noise. Drop them from the epochs."
            )
            recording, typical = replace(recording, bad_trials=lost), typical[~lost]
    typical = enough_trials(typical)
    if not is_noise_free(typical):
        constancy = Constancy.like(typical, types, sfreq)
        recording, kept = _without_constants(recording, names, constancy, used, remarks, label)
        names = channels.enough(np.array(names)[kept].tolist(), label)
        if recording.is_raw and not keep_loud:
            recording = _without_loud_stretches(recording, names, used, remarks, label)
    return replace(recording, taps=taps), names
