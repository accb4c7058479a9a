"""Where the sensors are: coils through the head position, and electrodes from the file or a montage."""

import re
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float

from megjax import files
from megjax.problems import InputError, Remarks, listed
from megjax.recordings.inputs import channels

# What recorders add to an electrode's name, as in "EEG Fp1-REF" and "Fc5."
DECORATION = re.compile(r"^eeg[ _-]*(?=[a-z])|-(ref|le|ar|avg)$|\.+$| ")


def with_montage(info: mne.Info, montage: str, label: str, remarks: Remarks) -> mne.Info:
    """A copy of `info` whose electrodes are where the montage has them."""
    places = files.as_montage(montage)
    known = {DECORATION.sub("", name.lower()): name for name in places.ch_names}
    electrodes = [info.ch_names[pick] for pick in channels.electrodes(info)]
    own = {known.get(DECORATION.sub("", name.lower())): name for name in reversed(electrodes)}
    own.pop(None, None)
    if not own:
        raise InputError(
            f"The montage {montage} has none of the electrodes of {label}: it has "
            f"{listed(places.ch_names, 3)}, and the recording {listed(electrodes, 3)}. Choose the montage "
            "of your cap."
        )
    given = places.get_positions()
    given["ch_pos"] = {name: given["ch_pos"][theirs] for theirs, name in own.items()}
    info = info.copy()
    for pick in channels.electrodes(info):
        info["chs"][pick]["loc"][:] = np.nan  # MNE would look for the old reference among the new places
    placed = info.copy().set_montage(
        mne.channels.make_dig_montage(**given), on_missing="ignore", verbose="error"
    )
    if len(channels.coils(info)) and info["dig"]:  # the person's own head shape stays
        for pick in channels.electrodes(info):
            info["chs"][pick].update(placed["chs"][pick])
    else:
        info = placed
    remarks.note(f"Placed {len(own)} electrodes by the montage {Path(montage).name}.")
    return info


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


def coil_positions(info: mne.Info) -> Float[np.ndarray, "coils 3"]:
    """Of the MEG channels, in the head frame."""
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in channels.coils(info)]).reshape(-1, 3)
    return mne.transforms.apply_trans(info["dev_head_t"], positions) if len(positions) else positions


def electrode_positions(info: mne.Info) -> Float[np.ndarray, "electrodes 3"]:
    """In the head frame."""
    return np.array([info["chs"][pick]["loc"][:3] for pick in channels.electrodes(info)], float).reshape(
        -1, 3
    )


def in_dewar(info: mne.Info) -> bool:
    """Whether the coils are behind the thick wall of an adult's cryogenic helmet, and not on the scalp.

    Those are Neuromag-122's type, and the types of Vectorview, 4D, CTF and KIT. The high bits hold a grade.
    """
    kinds = [int(info["chs"][pick]["coil_type"]) & 0xFFFF for pick in channels.coils(info)]
    return all(kind == 2 or 3000 <= kind < 7000 for kind in kinds)
