"""A lead field that the user brings as an `mne.Forward`: its checks, and its values between its points."""

from dataclasses import dataclass

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.channel_names import locate, locate_electrodes
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import coil_positions, electrode_positions

FEWEST_POINTS = 20
WIDEST_SPACING = 0.021  # m: a lead field cannot be told between points that are further apart
FINEST_SPACING = 0.003  # m: closer points add nothing to a table every 5 mm
SMOOTH_OVER = 0.04  # m, the kriging kernel's length: about the distance from the cortex to the sensors
FREE_NEIGHBOURS, FIXED_NEIGHBOURS = 32, 64  # a point of fixed orientation tells a third as much
FREE_NUGGET, FIXED_NUGGET = 1e-6, 1e-4  # of the kernel's variance: a numerical model is a little rough
NODES_PER_BATCH = 512
COILS_MOVED, ELECTRODES_MOVED = 0.003, 0.010  # m, in the median: more shifts sources by their usual error
USUAL_GAIN = {"mag": 3e-6, "grad": 7e-5, "eeg": 40.0}  # T, T/m and V for 1 A·m, as a root mean square
WRONG_UNIT = 100  # times the usual gain, either way


@dataclass(frozen=True)
class Solution:
    """A forward solution at the channels in use, in m and the head frame."""

    points: Float[np.ndarray, "points 3"]
    normals: Float[np.ndarray, "points 3"] | None
    """The fixed orientations, or None if they are free."""
    gain: Float[np.ndarray, "points orientations channels"]
    """Along x, y and z, or along the normal. The MEG channels come first, and then the electrodes."""
    spacing: float
    """The median distance from a point to its nearest neighbour."""

    def at(self, nodes: Float[np.ndarray, "nodes 3"]) -> Float[np.ndarray, "nodes 3 channels"]:
        """The lead field along x, y and z, by kriging from each node's nearest points.

        A point of fixed orientation measures one component. The cortex folds, so its neighbours measure the
        others. A component that none of them measures is zero.
        """
        n_near = min(FREE_NEIGHBOURS if self.normals is None else FIXED_NEIGHBOURS, len(self.points))
        tree, gain = KDTree(self.points), self.gain.reshape(len(self.points), -1)
        values = np.empty((len(nodes), 3, self.gain.shape[-1]), np.float32)
        for start in range(0, len(nodes), NODES_PER_BATCH):
            batch = slice(start, start + NODES_PER_BATCH)
            distances, near = tree.query(nodes[batch], n_near)
            offsets = self.points[near] - nodes[batch, None]
            squares = distances**2
            among = _kernel(squares[:, None] + squares[..., None] - 2 * offsets @ offsets.mT)
            toward, nugget = _kernel(squares)[..., None], FREE_NUGGET
            if self.normals is not None:
                normals, nugget = self.normals[near], FIXED_NUGGET
                among, toward = among * (normals @ normals.mT), toward * normals
            weights = np.linalg.solve(among + nugget * np.eye(n_near), toward).mT
            columns = np.broadcast_to(near[:, None], weights.shape).ravel()
            blend = csr_array(
                (weights.astype(np.float32).ravel(), columns, np.arange(0, weights.size + 1, n_near)),
                shape=(weights.size // n_near, len(gain)),
            )
            values[batch] = (blend @ gain).reshape(values[batch].shape)
        return values


def _kernel(squared_distances: np.ndarray) -> np.ndarray:
    """The inverse multiquadric, which falls off as a field does."""
    return 1 / np.sqrt(1 + squared_distances / SMOOTH_OVER**2)


def _rows(info: mne.Info, forward: mne.Forward) -> dict[int, int]:
    """The row of the gain for each coil and electrode of `info` that has one, the coils first."""
    theirs = forward["sol"]["row_names"]
    rows: dict[int, int] = {}
    for picks, match in ((channels.coils(info), locate), (channels.electrodes(info), locate_electrodes)):
        found = match([info.ch_names[pick] for pick in picks], theirs)
        rows |= {int(pick): row for pick, row in zip(picks, found, strict=True) if row is not None}
    return rows


def _their_sensors(forward: mne.Forward, rows: list[int]) -> dict:
    """As much of an Info as tells where these rows' sensors are."""
    by_name = {channel["ch_name"]: channel for channel in forward["info"]["chs"]}
    chs = [by_name[forward["sol"]["row_names"][row]] for row in rows]
    return {"chs": chs, "dev_head_t": forward["info"].get("dev_head_t")}


def default_type(info: mne.Info, forward: mne.Forward) -> str | None:
    """The sensors to use if the user chose none: MEG, unless the solution is for the electrodes alone."""
    picks = list(_rows(info, forward))
    return "eeg" if picks and not np.isin(picks, channels.coils(info)).any() else None


def with_its_geometry(info: mne.Info, forward: mne.Forward, remarks: Remarks) -> mne.Info:
    """A copy of `info`, with the solution's electrode places and head position where it has none."""
    info, rows = info.copy(), _rows(info, forward)
    theirs = _their_sensors(forward, list(rows.values()))
    for pick, channel in zip(rows, theirs["chs"], strict=True):
        if channel["kind"] == FIFF.FIFFV_EEG_CH and not channels.is_placed(info["chs"][pick]):
            info["chs"][pick]["loc"][:3] = channel["loc"][:3]
            remarks.note("Electrodes without a position are where the forward solution has them.")
    if info["dev_head_t"] is None and np.isin(channels.coils(info), list(rows)).any():
        info["dev_head_t"] = theirs["dev_head_t"]
        remarks.note("The head position is the forward solution's, since the recording has none.")
    return info


def shared_channels(
    info: mne.Info, names: list[str], forward: mne.Forward, label: str, remarks: Remarks
) -> tuple[mne.Info, list[str]]:
    """`info` and the good channels' `names`, without those that the solution lacks."""
    rows, gain = _rows(info, forward), forward["sol"]["data"]
    # A point at the sphere's centre has NaN in every row. A channel that failed has it at most points.
    is_void = {
        pick: 2 * np.isfinite(gain[row]).sum() < gain.shape[1] or not np.nan_to_num(gain[row]).any()
        for pick, row in rows.items()
    }
    void = [info.ch_names[pick] for pick in rows if is_void[pick] and info.ch_names[pick] in names]
    if len(void) < len(names) / 2:
        rows, names = (
            {pick: row for pick, row in rows.items() if not is_void[pick]},
            [name for name in names if name not in void],
        )
        if void:
            remarks.warn(
                f"Left out {listed(void)}: the forward solution is zero or NaN there. Compute it "
                "again, or mark them bad."
            )
    known = {info.ch_names[pick] for pick in rows}
    lacking = [name for name in names if name not in known]
    if len(names) - len(lacking) < channels.FEWEST_CHANNELS:
        raise InputError(
            f"The forward solution has {len(names) - len(lacking)} of the {len(names)} channels in use: it "
            f"has {listed(forward['sol']['row_names'], 3)}, and the recording {listed(names, 3)}. Give one "
            f"that was made for the sensors of {label}, or rename the channels to match."
        )
    if lacking:
        remarks.warn(
            f"Left out {len(lacking)} channels that the forward solution lacks: {listed(lacking)}. Compute "
            "it for all the channels, or mark these bad."
        )
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=())
    info = mne.pick_info(info, sorted([*rows, *references]), verbose="error")
    return info, [name for name in names if name in known]


def solution_for(info: mne.Info, forward: mne.Forward, remarks: Remarks) -> Solution:
    """The solution at every coil and electrode of `info`, checked against them."""
    rows = list(_rows(info, forward).values())
    _check_sensors(info, _their_sensors(forward, rows), remarks)
    points, axes = np.asarray(forward["source_rr"], float), np.asarray(forward["source_nn"], float)
    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        points = mne.transforms.apply_trans(forward["mri_head_t"], points)
        axes = mne.transforms.apply_trans(forward["mri_head_t"], axes, move=False)
    gain = forward["sol"]["data"]
    if gain.shape[1] not in (len(points), 3 * len(points)) or len(axes) != gain.shape[1]:
        raise InputError(
            f"The forward solution has {gain.shape[1]} columns and {len(axes)} orientations for "
            f"{len(points)} points. It needs one of each for a point, or three."
        )
    gain = gain[rows].astype(np.float32).T.reshape(len(points), -1, len(rows))
    kept = np.flatnonzero(np.isfinite(gain).all(axis=(1, 2)) & np.isfinite(points).all(axis=1))
    spacing = _spacing(points[kept])
    if spacing < FINEST_SPACING:
        kept = kept[np.unique(np.floor(points[kept] / FINEST_SPACING), axis=0, return_index=True)[1]]
    is_free, gain = gain.shape[1] == 3, gain[kept]
    if is_free:  # on a surface, each point may have axes of its own
        gain = axes.reshape(-1, 3, 3)[kept].mT.astype(np.float32) @ gain
    _check_unit(info, gain, remarks)
    return Solution(points[kept], None if is_free else axes[kept], gain, spacing)


def _spacing(points: Float[np.ndarray, "points 3"]) -> float:
    points = np.unique(points, axis=0)
    if len(points) and np.abs(points).max() > 0.5:
        raise InputError(
            f"The forward solution's points lie up to {np.abs(points).max():.3g} m from the origin, so "
            "their unit is wrong. Give them in m."
        )
    spacing = np.median(KDTree(points).query(points, 2)[0][:, 1]) if len(points) >= FEWEST_POINTS else np.inf
    if spacing > WIDEST_SPACING:
        raise InputError(
            f"The forward solution's {len(points)} points with a finite field are too few or too far apart "
            "to tell the field between them. Compute it on a grid or a cortex, with points up to 10 mm apart."
        )
    return float(spacing)


def _check_sensors(info: mne.Info, theirs: dict, remarks: Remarks) -> None:
    grades = {int(theirs["chs"][pick]["coil_type"]) >> 16 for pick in channels.coils(theirs)}
    if grades and grades != {info.compensation_grade or 0}:
        raise InputError(
            f"The forward solution is for compensation grade {max(grades)}, and the data have grade "
            f"{info.compensation_grade}. Match them with apply_gradient_compensation({max(grades)})."
        )
    for what, positions, limit in (
        ("MEG sensors", coil_positions, COILS_MOVED),
        ("electrodes", electrode_positions, ELECTRODES_MOVED),
    ):
        own, other = positions(info), positions(theirs)
        if len(own) and own.shape == other.shape and other.any():
            gap = np.median(np.linalg.norm(own - other, axis=1))
            if gap > limit:
                remarks.warn(
                    f"The forward solution has the {what} about {1e3 * gap:.0f} mm from where the recording "
                    "has them, so sources may be misplaced by as much. Compute it for this recording."
                )


def _check_unit(
    info: mne.Info, gain: Float[np.ndarray, "points orientations channels"], remarks: Remarks
) -> None:
    types = np.array(info.get_channel_types())[[*channels.coils(info), *channels.electrodes(info)]]
    for kind in np.unique(types):
        ratio = np.median(gain[..., types == kind].std(axis=(1, 2), dtype=float)) / USUAL_GAIN[kind]
        if not ratio:
            raise InputError(f"The forward solution is zero at the {kind} channels. Compute it again.")
        if not 1 / WRONG_UNIT < ratio < WRONG_UNIT:
            remarks.warn(
                f"The forward solution's {kind} gain is {ratio:.1g} times a head's usual one, so moments "
                "will be wrong. Give it in T, T/m or V for 1 A·m."
            )
