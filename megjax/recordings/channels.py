"""Which channels are used."""

from collections.abc import Sequence
from typing import Literal

import mne
import numpy as np

from megjax.channel_names import locate
from megjax.problems import InputError, Remarks, listed

FEWEST_CHANNELS = 8  # a dipole has five unknowns

ChannelType = Literal["meg", "mag", "grad", "eeg", "all"]


def require(names: Sequence[str], among: Sequence[str], what: str) -> list[int]:
    """Where each name is in `among`, the channels of `what`. All must be there."""
    indices = locate(names, among)
    lacking = [name for name, index in zip(names, indices, strict=True) if index is None]
    if len(lacking) == len(names):
        raise InputError(
            f"{what} has none of the recording's MEG channels: it has {listed(among, 3)}, and the recording "
            f"{listed(names, 3)}. It seems to be from another system. Compute it from this one."
        )
    if lacking:
        raise InputError(
            f"{what} lacks {len(lacking)} of the recording's channels ({listed(lacking)}). "
            "Compute it from the same recording, or mark these channels bad."
        )
    return [index for index in indices if index is not None]


def is_placed(channel: dict) -> bool:
    """Whether a channel has a position and a direction."""
    return bool(np.isfinite(channel["loc"]).all() and channel["loc"][9:].any())


def usable(
    info: mne.Info, bads: Sequence[str], ch_type: str | None, label: str, remarks: Remarks
) -> list[str]:
    """The names of the good MEG channels."""
    ch_type = None if ch_type == "meg" else ch_type
    if ch_type not in (None, "mag", "grad"):
        raise InputError(f"The sensor type must be 'mag' or 'grad', got {ch_type!r}.")
    meg = mne.pick_types(info, meg=ch_type or True, ref_meg=False, exclude=())
    if not len(meg):
        present = ", ".join(sorted(set(info.get_channel_types())))
        raise InputError(
            f"{label} has no {ch_type or 'MEG'} channels, only {present}. "
            "Give an MEG recording, and a sensor type that it has."
        )
    types = np.array(info.get_channel_types())
    if others := sorted(set(np.delete(types, meg)) - {"ref_meg"}):
        remarks.note(f"Left out the channels of type {', '.join(others)}.")
    if "ref_meg" in types:
        grade = info.compensation_grade
        use = f"enter the lead field, for compensation grade {grade}" if grade else "are left out"
        remarks.note(f"The {np.sum(types == 'ref_meg')} reference channels {use}.")
    names = [info.ch_names[pick] for pick in meg]
    bad = {names[index] for index in locate([*info["bads"], *bads], names) if index is not None}
    if bad:
        remarks.note(f"Left out {len(bad)} channels marked bad: {listed(sorted(bad), 12)}.")
    unplaced = {info.ch_names[pick] for pick in meg if not is_placed(info["chs"][pick])} - bad
    if unplaced and len(unplaced | bad) < len(names):
        remarks.warn(f"Left out {listed(sorted(unplaced))}, which have no position. Mark them bad.")
    return enough([name for name in names if name not in bad | unplaced], label)


def enough(names: list[str], label: str) -> list[str]:
    """The names, if they suffice to place a dipole."""
    if len(names) < FEWEST_CHANNELS:
        raise InputError(
            f"{label} has {len(names)} good MEG channels with a position, and at least {FEWEST_CHANNELS} are "
            "needed. Check which are marked bad, and that the file holds the sensors' geometry."
        )
    return names
