"""Placing electrodes by a montage, and checking that their places agree with their names."""

from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF

from megjax.anatomy.layouts import TEN_FIVE, Match, angle, layout, match_layout
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import differences, electrode_key, locate, locate_electrodes
from megjax.files.positions import FIDUCIALS, USUAL_RADIUS, as_montage, set_positions
from megjax.forward.ball import fit_ball
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import positions

MISPLACED = 0.045  # m from where its name says, on an adult's head: two steps of the 10-10 system, nearly
SHUFFLED = 0.025  # m, the median misfit of a cap whose names say nothing of its places
SHIFTED = 0.03  # m from the head frame's origin. Templates differ by 20 mm, and a sphere's centre by over 40.
FEWEST_FOR_SHAPE = 30  # electrodes that show a head's shape without their names
TOO_WIDE = 1.08  # a cap's width over its length. A head's is 0.75 to 0.95.
RESCALED_WITHIN = 1e-6  # m of MNE's default head size, which a measured head does not hit
FIDUCIAL_SIDES = {"nasion": (0, 1, 0), "lpa": (-1, 0, 0), "rpa": (1, 0, 0)}
SET_MONTAGE = "Give the positions with their fiducials, or name the cap's standard montage."


def with_montage(
    info: mne.Info, source: str, label: str, remarks: Remarks, fits_mri: Callable[[mne.Info], bool]
) -> mne.Info:
    """A copy of `info` with electrodes by the montage: in the head frame, or as it `fits_mri`."""
    given = as_montage(source, remarks).get_positions()
    theirs, places = list(given["ch_pos"]), list(given["ch_pos"].values())
    info = _without_differences(info, {*layout(TEN_FIVE), *map(electrode_key, theirs)}, label, remarks)
    names = [info.ch_names[pick] for pick in channels.electrodes(info)]
    found = zip(names, locate_electrodes(names, theirs), strict=True)
    given["ch_pos"] = {name: places[index] for name, index in found if index is not None}
    if not given["ch_pos"]:
        raise InputError(
            f"The montage {source} has none of the electrodes of {label}: it has {listed(theirs, 3)}, and "
            f"the recording {listed(names, 3)}. Choose the montage of your cap, or rename the channels."
        )
    info, placed = info.copy(), info.copy()
    set_positions(placed, mne.channels.make_dig_montage(**given))
    match = match_layout(theirs, np.array(places)) if Path(source).expanduser().is_file() else None
    if match is not None and np.median(match.misfits) < SHUFFLED:
        is_shifted = given["nasion"] is None and np.linalg.norm(match.shift()) > SHIFTED
        if (match.is_turned or is_shifted) and not fits_mri(placed):
            given = _in_head_frame(given, match, Path(source).name, remarks)
            set_positions(placed, mne.channels.make_dig_montage(**given))
    if len(channels.coils(info)) and info["dig"]:  # the person's own head shape stays
        for pick in channels.electrodes(info):
            info["chs"][pick].update(placed["chs"][pick])
    else:
        info = placed
    remarks.note(f"Placed {len(given['ch_pos'])} electrodes by the montage {Path(source).name}.")
    return info


def checked_cap(
    info: mne.Info, bads: Sequence[str], label: str, remarks: Remarks, *, may_turn: bool, fits_mri: bool
) -> mne.Info:
    """`info`, or a copy in which the electrodes agree with their names. Those that cannot are marked bad.

    A cap in other axes is refused unless it `may_turn`: a head model or a transform may be in either. But
    if those show that it `fits_mri`, its frame is theirs.
    """
    info = _without_differences(info, set(layout(TEN_FIVE)), label, remarks)
    placed = [pick for pick in channels.electrodes(info) if channels.is_placed(info["chs"][pick])]
    marked = set(locate([*info["bads"], *bads], info.ch_names))
    good = [pick for pick in placed if pick not in marked]
    if len(good) < channels.FEWEST_CHANNELS:
        return info
    names, places = [info.ch_names[pick] for pick in good], positions(info, good)
    _check_size(info, positions(info, placed), remarks)
    if (match := match_layout(names, places)) is None:
        _check_axes(places, remarks)
        return info
    if (typical := np.median(match.misfits)) > SHUFFLED:
        raise InputError(
            f"The electrodes of {label} are not where their names say: in any axes, half are "
            f"{1e3 * typical:.0f} mm or more from their places in the 10-10 system. Check that the names and "
            "the positions are in one order, or name the cap's standard montage."
        )
    if not 0.5 < match.size < 3:  # another unit, which the head model refuses
        return info
    info = info.copy()
    is_turned = match.is_turned and not fits_mri
    if is_turned and not may_turn:
        raise InputError(
            f"By their names, the electrodes of {label} are in other axes than the head frame's: "
            f"{_axes_text(match)}. The head model, the transform or the MEG may be in either. {SET_MONTAGE}"
        )
    if is_turned:
        shape = [point["r"] for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_EXTRA]
        given = {
            "ch_pos": {info.ch_names[pick]: info["chs"][pick]["loc"][:3] for pick in placed},
            "hsp": np.array(shape) if shape else None,
        }
        set_positions(info, mne.channels.make_dig_montage(**_in_head_frame(given, match, label, remarks)))
    elif not fits_mri and (shift := np.linalg.norm(match.shift())) > SHIFTED:
        remarks.warn(
            f"By the electrodes' names, the origin of their positions is {1e3 * shift:.0f} mm from the head "
            "frame's, which is between the ears. Sources are given in the electrodes' frame, and MNI "
            f"coordinates from a template may be wrong or absent. {SET_MONTAGE}"
        )
    if misplaced := [names[pick] for pick in match.picks[match.misfits > MISPLACED]]:
        info["bads"] = [*info["bads"], *misplaced]
        remarks.warn(
            f"Left out {listed(misplaced, 12)}, whose positions are over {1e3 * MISPLACED:.0f} mm from where "
            "their names say. Check for swapped rows or a slip in digitising, or mark them bad."
        )
    return info


def _without_differences(info: mne.Info, known: set[str], label: str, remarks: Remarks) -> mne.Info:
    """`info`, or a copy in which the channels that are named as bipolar are typed so."""
    names = [info.ch_names[pick] for pick in channels.electrodes(info)]
    if not (pairs := differences(names, known)):
        return info
    if 2 * len(pairs) > len(names):
        raise InputError(
            f"By their names, the channels of {label} are differences between pairs of electrodes "
            f"({listed(pairs, 3)}), as in a bipolar montage or with each side against its own ear. Export "
            "the recording with one common reference, whichever that is."
        )
    info = info.copy()
    for name in pairs:
        info["chs"][info.ch_names.index(name)]["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
    remarks.warn(
        f"Left out {listed(pairs)}: by their names they are bipolar, or have a reference of their own. "
        "Export them with the common reference to use them."
    )
    return info


def _axes_text(match: Match) -> str:
    right, nose, top = (
        "+-"[int(row[np.abs(row).argmax()] < 0)] + "xyz"[np.abs(row).argmax()] for row in match.turn
    )
    if (right, nose, top) == ("+x", "+y", "+z"):
        return f"they are tilted by {np.degrees(angle(match.turn)):.0f} degrees, as in an MRI's frame"
    return f"the right ear is nearest to {right}, the nose to {nose} and the top to {top}, not +x, +y and +z"


def _in_head_frame(given: dict, match: Match, label: str, remarks: Remarks) -> dict:
    """The arguments of `make_dig_montage`, turned and shifted as the names say. The head keeps its size."""
    axes, shift = match.axes(), match.shift()
    shift = shift * (np.linalg.norm(shift) > SHIFTED)
    moved = {
        "ch_pos": {name: axes @ at + shift for name, at in given["ch_pos"].items()},
        "coord_frame": "head",
    }
    if given.get("hsp") is not None:
        moved["hsp"] = given["hsp"] @ axes.T + shift
    fiducials = {name: axes @ given[name] + shift for name in FIDUCIALS if given.get(name) is not None}
    if all(at @ FIDUCIAL_SIDES[name] > 0.9 * np.linalg.norm(at) for name, at in fiducials.items()):
        moved |= fiducials
    faults = [f"are in other axes: {_axes_text(match)}"] * match.is_turned
    if shift.any():
        faults.append(f"have their origin {1e3 * np.linalg.norm(shift):.0f} mm from the head frame's")
    remarks.warn(
        f"By their names, the electrodes of {label} {'; and '.join(faults)}. They were moved to the head "
        f"frame, in which the sources are given. That is approximate. {SET_MONTAGE}"
    )
    return moved


def _check_size(info: mne.Info, places: Float[np.ndarray, "electrodes 3"], remarks: Remarks) -> None:
    """By default, `read_custom_montage` scales a file so that its median point is 95 mm from the origin."""
    kinds = (FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_POINT_EEG)
    digitised = [point["r"] for point in info["dig"] or () if point["kind"] in kinds and np.any(point["r"])]
    for points in (places, np.reshape(digitised, (-1, 3))):
        distances = np.linalg.norm(points, axis=1)
        is_round = not len(points) or np.ptp(distances) < 0.1 * USUAL_RADIUS  # a template, which has no size
        if not is_round and abs(np.median(distances) - USUAL_RADIUS) < RESCALED_WITHIN:
            remarks.warn(
                "The electrodes' median distance from the origin is exactly 95 mm, as after "
                "mne.channels.read_custom_montage has rescaled them. If they were digitised, the head has "
                "the wrong size and sources are misplaced: read them with head_size=None."
            )


def _check_axes(places: Float[np.ndarray, "electrodes 3"], remarks: Remarks) -> None:
    """Without standard names only the cap's shape tells its axes: it is open below, and longer than wide."""
    spread = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    places = places[spread < 2 * np.median(spread)]  # a stray one is named by the head model
    if len(places) < FEWEST_FOR_SHAPE:
        return
    centre = fit_ball(places).origin
    radius, top = np.median(np.linalg.norm(places - centre, axis=1)), places.mean(axis=0) - centre
    if np.linalg.norm(top) > 0.6 * radius:  # a patch, which may be anywhere
        return
    width, length, _ = np.ptp(np.quantile(places, [0.02, 0.98], axis=0), axis=0)
    if np.linalg.norm(top) > 0.15 * radius and top[2] < 0.5 * np.linalg.norm(top):
        fault = "the cap's top is not toward +z"
    elif width > TOO_WIDE * length:
        fault = "the cap is longer along x than along y, as if the nose were along x"
    else:
        return
    remarks.warn(
        f"The electrodes seem to be in other axes than the head frame's: {fault}. Their names do not tell "
        f"which, so sources are given in those axes, and MNI coordinates may be wrong. {SET_MONTAGE}"
    )
