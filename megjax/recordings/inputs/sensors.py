"""Where the sensors are: the coils, through the head position, and the electrodes."""

from collections.abc import Iterable

import mne
import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.inputs import channels

# MNE's coil types in an adult's cryogenic helmet: Neuromag-122; Vectorview, 4D, CTF and KIT; KRISS and
# Compumedics. The others are OPMs, points and infants' systems, whose wall is thin.
HELMET_COILS = (range(2, 3), range(3000, 7000), range(9000, 9200))


def sensor_info(
    info: mne.Info, names: list[str], device_frame: bool, label: str, remarks: Remarks
) -> mne.Info:
    """A copy of `info` with just what the forward model needs: every placed channel, good or bad, of the
    kinds (MEG, EEG) that are among `names`."""
    used = set(names)
    coils, electrodes = (
        list(picks) if any(info.ch_names[pick] in used for pick in picks) else []
        for picks in (channels.coils(info), channels.electrodes(info))
    )
    if coils and (grade := info.compensation_grade):
        needed = {name for comp in info["comps"] for name in comp["data"]["col_names"]}
        if not needed or not needed <= set(info.ch_names):
            raise InputError(
                f"{label} has compensation grade {grade}, but its reference channels were dropped, so its "
                "lead field is unknown. Keep them when picking, as in inst.pick(['meg', 'ref_meg']), or call "
                "apply_gradient_compensation(0) before you drop them."
            )
        coils = list(mne.pick_types(info, meg=True, ref_meg=True, exclude=()))
    picks = [pick for pick in sorted(coils + electrodes) if channels.is_placed(info["chs"][pick])]
    info = mne.pick_info(info, picks, verbose="error")
    if device_frame and electrodes:
        raise InputError(
            "Electrodes are in the head frame, so they cannot be used in the device's. Leave out "
            "--device-frame (in Python, device_frame), or use MEG alone."
        )
    if device_frame:
        info["dev_head_t"] = mne.Transform("meg", "head")
        remarks.note("Positions are in the device's frame, as asked, not the head's.")
    elif coils and info["dev_head_t"] is None:
        raise InputError(
            f"{label} has no head position (dev_head_t). Copy it from a recording of the same sitting, or "
            "ask for positions in the device's frame (--device-frame; in Python, device_frame=True)."
        )
    elif coils and not np.isfinite(info["dev_head_t"]["trans"]).all():
        raise InputError(
            f"The head position (dev_head_t) of {label} is NaN, as after a failed fit of the head coils. "
            "Copy it from a recording of the same sitting."
        )
    elif coils and np.array_equal(info["dev_head_t"]["trans"], np.eye(4)):
        remarks.warn(
            "The head position (dev_head_t) is exactly the identity, which often means that none was "
            "measured. If so, positions are in the device's frame, not the head's."
        )
    return info


def positions(info: mne.Info, picks: Iterable[int]) -> Float[np.ndarray, "picks 3"]:
    """As the header has them: coils in the device's frame, and electrodes in the head's."""
    return np.array([info["chs"][pick]["loc"][:3] for pick in picks], float).reshape(-1, 3)


def coil_positions(info: mne.Info) -> Float[np.ndarray, "coils 3"]:
    """Of the MEG channels, in the head frame."""
    places = positions(info, channels.coils(info))
    return mne.transforms.apply_trans(info["dev_head_t"], places) if len(places) else places


def electrode_positions(info: mne.Info) -> Float[np.ndarray, "electrodes 3"]:
    """In the head frame."""
    return positions(info, channels.electrodes(info))


def in_dewar(info: mne.Info) -> bool:
    """Whether the coils are behind the thick wall of an adult's cryogenic helmet, and not on the scalp."""
    kinds = [int(info["chs"][pick]["coil_type"]) & 0xFFFF for pick in channels.coils(info)]  # less the grade
    return all(any(kind in family for family in HELMET_COILS) for kind in kinds)
