"""Several conditions of one session: checking that they are, and pooling them for their noise."""

from collections.abc import Mapping
from copy import deepcopy

import mne
import numpy as np

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import projector
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.runs import head_movement
from megjax.recordings.inputs.sensors import positions

SAME_PLACE = 2e-4  # m. A larger difference would pass for a shift of the sources.
SAME_FILTER = 0.01  # relative, in each edge


def _difference(first: Recording, second: Recording, names: list[str]) -> str | None:
    """What keeps these from being one session, with the remedy."""
    infos = first.info, second.info
    if lacking := [name for name in names if name not in second.info.ch_names]:
        return f"other sensors: one lacks {listed(lacking)}. Give both the same channels."
    places = [np.nan_to_num(positions(info, map(info.ch_names.index, names))) for info in infos]
    if (apart := np.linalg.norm(places[1] - places[0], axis=1).max()) > SAME_PLACE:
        return f"sensors up to {1e3 * apart:.1f} mm apart. Give conditions of one session, with one montage."
    has_coils = bool({first.info.ch_names[pick] for pick in channels.coils(first.info)} & set(names))
    if has_coils and (moved := head_movement([info["dev_head_t"] for info in infos])) > SAME_PLACE:
        return (
            f"head positions {1e3 * moved:.1f} mm apart, which would pass for a shift of the sources. Bring "
            "them to one, with mne.preprocessing.maxwell_filter(destination=…)."
        )
    if has_coils and infos[0].compensation_grade != infos[1].compensation_grade:
        return "other compensation grades. Match them with apply_gradient_compensation."
    times = first.inst.times, second.inst.times
    if len(times[0]) != len(times[1]) or np.abs(times[1] - times[0]).max() > 0.1 / infos[0]["sfreq"]:
        return "other times or sampling rates. Crop and resample them alike."
    edges = [[info["highpass"] or 0, info["lowpass"] or 0] for info in infos]
    if not np.allclose(edges[0], edges[1], rtol=SAME_FILTER):
        return "other filters, which would pass for a change of size or latency. Filter them alike."
    return None


def shared_info(infos: Mapping[str, mne.Info], remarks: Remarks) -> mne.Info:
    """The first, with the channels that all have, and the bad channels and projectors of any."""
    first, every = next(iter(infos.values())), infos.values()
    names = [name for name in first.ch_names if all(name in own.ch_names for own in every)]
    info = mne.pick_info(first, [first.ch_names.index(name) for name in names], verbose="error")
    info["bads"] = [name for name in names if any(name in own["bads"] for own in every)]
    for label, other in infos.items():
        own, kept = projector(other["projs"], names), projector(info["projs"], names)
        if np.abs(kept - kept @ own).max() > 1e-3:
            for proj in map(deepcopy, other["projs"]):
                proj.update(active=False, desc=f"{proj['desc']} ({label})")
                info["projs"].append(proj)
            remarks.note(f"The projectors of {label} are applied to all.")
    return info


def pool(
    recordings: Mapping[str, Recording], ch_type: str | None, remarks: Remarks
) -> mne.Evoked | mne.BaseEpochs:
    """All the conditions' good trials, or else their average, with the bad channels and projectors of all."""
    for name, recording in recordings.items():
        if recording.is_raw:
            raise InputError(f"Condition {name!r} is a raw recording. Give an average or epochs.")
    (label, first), *others = recordings.items()

    def used(own: Recording) -> list[str]:
        return [own.info.ch_names[k] for k in channels.of_type(own.info, ch_type, own.label)]

    names = used(first)
    for name, other in others:
        if text := _difference(first, other, names) or _difference(other, first, used(other)):
            raise InputError(f"Conditions {label!r} and {name!r} have {text}")
    every = list(recordings.values())
    infos = {f"condition {name!r}": own.info for name, own in recordings.items()}
    shared = (info := shared_info(infos, remarks)).ch_names
    baseline = first.inst.baseline
    if any(own.inst.baseline != baseline for own in every):
        raise InputError("The conditions have other baseline corrections. Give all the same apply_baseline.")
    if all(own.averaged for own in every):
        trials = [own.averaged[0].get_data(shared)[own.averaged[1]] for own in every if own.averaged]
        pooled = mne.EpochsArray(
            np.concatenate(trials), info, tmin=first.first_time, proj=False, verbose="error"
        )
    else:
        counts = [own.nave for own in every]
        data = np.average([own.inst.get_data(shared) for own in every], axis=0, weights=counts)
        pooled = mne.EvokedArray(data, info, first.first_time, nave=1, verbose="error")
        pooled.nave = sum(counts)
    pooled.baseline = baseline
    return pooled
