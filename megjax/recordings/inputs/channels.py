"""Which channels are used."""

from collections.abc import Sequence
from typing import Literal, get_args

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.io.constants import FIFF

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import locate

FEWEST_CHANNELS = 8  # a dipole has five unknowns

ChannelType = Literal["meg", "mag", "grad", "eeg", "all"]
ASK_FOR_MONTAGE = (
    "Name the cap's montage (--montage biosemi64; in Python, inst.set_montage), or give the digitised one."
)


def require(names: Sequence[str], among: Sequence[str], what: str) -> list[int]:
    """Where each name is in `among`, the channels of `what`. All must be there."""
    indices = locate(names, among)
    lacking = [name for name, index in zip(names, indices, strict=True) if index is None]
    if len(lacking) == len(names):
        raise InputError(
            f"{what} has none of the recording's channels: it has {listed(among, 3)}, and the recording "
            f"{listed(names, 3)}. It seems to be from another system, or of other sensors. "
            "Compute it from this recording."
        )
    if lacking:
        raise InputError(
            f"{what} lacks {len(lacking)} of the recording's channels ({listed(lacking)}). "
            "Compute it from the same recording, or mark these channels bad."
        )
    return [index for index in indices if index is not None]


def coils(info: mne.Info) -> Int[np.ndarray, " n"]:
    """Where the MEG channels are, good or bad, without the references."""
    return np.flatnonzero([channel["kind"] == FIFF.FIFFV_MEG_CH for channel in info["chs"]])


def electrodes(info: mne.Info) -> Int[np.ndarray, " n"]:
    """Where the EEG channels are, good or bad. A bipolar or a Laplacian one is no electrode's potential."""
    derived = (FIFF.FIFFV_COIL_EEG_BIPOLAR, FIFF.FIFFV_COIL_EEG_CSD)
    is_electrode = [ch["kind"] == FIFF.FIFFV_EEG_CH and ch["coil_type"] not in derived for ch in info["chs"]]
    return np.flatnonzero(is_electrode)


def type_medians(values: Float[np.ndarray, " channels"], types: np.ndarray) -> Float[np.ndarray, " channels"]:
    """For each channel, the median over its sensor type."""
    kinds, index = np.unique(types, return_inverse=True)
    return np.array([np.median(values[types == kind]) for kind in kinds])[index]


def is_placed(channel: dict) -> bool:
    """Whether an electrode has a position, or a coil a position and a direction."""
    if channel["kind"] == FIFF.FIFFV_EEG_CH:
        return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())
    return bool(np.isfinite(channel["loc"]).all() and channel["loc"][9:].any())


def of_type(info: mne.Info, ch_type: str | None, label: str) -> Int[np.ndarray, " n"]:
    """Where the channels that `ch_type` asks for are, good or bad."""
    if ch_type not in (None, *get_args(ChannelType)):
        raise InputError(f"ch_type must be 'meg', 'mag', 'grad', 'eeg' or 'all', got {ch_type!r}.")
    meg, eeg = coils(info), electrodes(info)
    if ch_type in ("mag", "grad"):
        picks = mne.pick_types(info, meg=ch_type, ref_meg=False, exclude=())
    else:
        picks = {None: meg if len(meg) else eeg, "meg": meg, "eeg": eeg, "all": np.union1d(meg, eeg)}[ch_type]
    if len(picks):
        return picks
    types = set(info.get_channel_types())
    if ch_type in (None, "eeg", "all") and types & {"eeg", "csd"}:
        raise InputError(
            f"The EEG of {label} is bipolar or a current source density, not the electrodes' potentials. "
            "Give the recording from before that step, with any common reference."
        )
    wanted = {None: "MEG or EEG", "all": "MEG or EEG", "meg": "MEG", "eeg": "EEG"}.get(ch_type, ch_type)
    raise InputError(
        f"{label} has no {wanted} channels, only {', '.join(sorted(types))}. "
        "Give an MEG or EEG recording, and a sensor type that it has."
    )


def usable(
    info: mne.Info, bads: Sequence[str], ch_type: str | None, label: str, remarks: Remarks
) -> list[str]:
    """The names of the good channels of this type."""
    picks = of_type(info, ch_type, label)
    types = np.array(info.get_channel_types())
    if others := sorted(set(np.delete(types, picks)) - {"ref_meg"} - set(types[picks])):
        remarks.note(f"Left out the channels of type {', '.join(others)}.")
    eeg = picks[types[picks] == "eeg"]
    if 0 < len(eeg) < np.sum(types == "eeg"):
        remarks.note(f"Left out {np.sum(types == 'eeg') - len(eeg)} bipolar EEG channels.")
    if len(eeg) and not any(is_placed(info["chs"][pick]) for pick in eeg):
        raise InputError(f"The electrodes of {label} have no positions. {ASK_FOR_MONTAGE}")
    if "ref_meg" in types and len(eeg) < len(picks):
        grade = info.compensation_grade
        use = f"enter the lead field, for compensation grade {grade}" if grade else "are left out"
        remarks.note(f"The {np.sum(types == 'ref_meg')} reference channels {use}.")
    names = [info.ch_names[pick] for pick in picks]
    bad = {names[index] for index in locate([*info["bads"], *bads], names) if index is not None}
    if bad:
        remarks.note(f"Left out {len(bad)} channels marked bad: {listed(sorted(bad), 12)}.")
    unplaced = {info.ch_names[pick] for pick in picks if not is_placed(info["chs"][pick])} - bad
    if unplaced and len(unplaced | bad) < len(names):
        remarks.warn(f"Left out {listed(sorted(unplaced))}, which have no position. Mark them bad.")
    return enough([name for name in names if name not in bad | unplaced], label)


def enough(names: list[str], label: str) -> list[str]:
    """The names, if they suffice to place a dipole."""
    if len(names) < FEWEST_CHANNELS:
        raise InputError(
            f"{label} has {len(names)} good channels with a position, and at least {FEWEST_CHANNELS} are "
            "needed. Check which are marked bad, and that the file holds the sensors' geometry."
        )
    return names
