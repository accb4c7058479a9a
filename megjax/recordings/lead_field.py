"""The table of a head's lead field under a helmet: from Sarvas's formula, or from MNE for a BEM."""

from dataclasses import dataclass

import jax
import mne
import numpy as np
from jaxtyping import Bool, Float
from mne.utils import logger

from megjax.forward.sphere import Coils, sphere_lead_field
from megjax.forward.table import Table
from megjax.problems import InputError
from megjax.recordings import cache
from megjax.recordings.geometry import HeadModel
from megjax.recordings.mne_private import coil_geometry

SPACING = 0.005  # m
GROUP_SIZE = 8  # coil points: most coils have 8, 12 or 16
NODES_PER_BATCH = 128  # keeps the sphere's intermediate arrays in the processor's cache
TRUSTED_DEPTH = 0.005  # m: nearer to its surface a BEM's field shows the mesh, so it is extrapolated


@dataclass(frozen=True)
class LeadField:
    """Tables on one grid, with lengths in mm."""

    names: list[str]
    table: Table
    """T/(A·m) or T/m/(A·m), as (3, channels)."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the region where dipoles can be."""

    @property
    def grid(self) -> Float[np.ndarray, "x y z 3"]:
        return np.asarray(
            self.table.corner + self.table.spacing * np.moveaxis(np.indices(self.depth.shape), 0, -1)
        )

    def coarse(self) -> Bool[np.ndarray, "x y z"]:
        """Every second node along each axis, inside the head."""
        return (self.depth > 0) & (np.indices(self.depth.shape) % 2 == 0).all(axis=0)


def coils_of(info: mne.Info) -> Coils:
    """The MEG sensors of `info` in the head frame, with any compensation, for `sphere_lead_field`."""
    try:
        coils, combination = coil_geometry(info)
    except RuntimeError as error:
        raise InputError(
            f"MNE cannot model these sensors ({error}). Set each channel's coil_type to one that it knows, "
            "or describe yours with mne.use_coil_def."
        ) from error
    points, normals, owners = [], [], []
    for index, (coil_points, coil_normals) in enumerate(coils):
        padding = ((0, -len(coil_points) % GROUP_SIZE), (0, 0))
        points.append(np.pad(coil_points, padding, "edge").reshape(-1, GROUP_SIZE, 3))
        normals.append(np.pad(coil_normals, padding).reshape(-1, GROUP_SIZE, 3))
        owners += [index] * len(points[-1])
    arrays = np.vstack(points).T, np.vstack(normals).T, combination.T[owners]
    return Coils._make(map(np.ascontiguousarray, arrays))


def tabulate(info: mne.Info, head: HeadModel) -> LeadField:
    """The lead field of every MEG channel of `info`, on all the cells that reach into the head."""
    # The grid straddles the origin, where a sphere's lead field vanishes and has no direction.
    low = np.floor((head.surface.min(axis=0) - head.origin) / SPACING) - 1.5
    shape = np.ceil((head.surface.max(axis=0) - head.origin) / SPACING - low).astype(int) + 2
    grid = head.origin + SPACING * (low + np.moveaxis(np.indices(shape), 0, -1))
    depth = head.depth(grid.reshape(-1, 3)).reshape(shape)
    needed = depth > -SPACING * np.sqrt(3)
    rows = np.where(needed, np.cumsum(needed).reshape(shape) - 1, 0).astype(np.int32)
    coils = coils_of(info)

    def compute() -> np.ndarray:
        values = _sphere_values(grid[needed], head.origin, coils)
        if head.bem is not None:
            logger.info(
                "Tabulating the BEM's lead field. This takes up to a minute, once for each head position."
            )
            _correct_to_bem(values, grid[needed], needed, rows, info, head)
        return values

    identity = [grid[0, 0, 0], needed, *map(np.asarray, coils)]
    if head.bem is not None:
        identity += [
            head.surface,
            head.bem["solution"][::16],
            *(surface["rr"] for surface in head.bem["surfs"]),
        ]
    values = cache.cached(cache.fingerprint(identity), compute)
    names = [info.ch_names[pick] for pick in mne.pick_types(info, meg=True, ref_meg=False, exclude=())]
    return LeadField(
        names, Table._make([1e3 * grid[0, 0, 0], np.array(1e3 * SPACING), rows, values]), 1e3 * depth
    )


_sphere_batch = jax.jit(jax.vmap(sphere_lead_field, (0, None, None)))


def _sphere_values(
    nodes: Float[np.ndarray, "nodes 3"], origin: Float[np.ndarray, " 3"], coils: Coils
) -> Float[np.ndarray, "nodes 3 channels"]:
    coils = jax.device_put(coils)
    values = np.empty((len(nodes), 3, coils.mixing.shape[1]), np.float32)
    for start in range(0, len(nodes), NODES_PER_BATCH):
        batch = np.minimum(np.arange(start, start + NODES_PER_BATCH), len(nodes) - 1)
        values[batch] = _sphere_batch(nodes[batch], origin, coils)
    # A node outside the head can fall on a coil, or right behind one, where the formula is singular.
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def _correct_to_bem(
    values: Float[np.ndarray, "nodes 3 channels"],
    nodes: Float[np.ndarray, "nodes 3"],
    needed: Bool[np.ndarray, "x y z"],
    rows: np.ndarray,
    info: mne.Info,
    head: HeadModel,
) -> None:
    """Add the BEM's difference from the sphere. It is smooth, so it extrapolates well past the skull."""
    inside = np.flatnonzero(head.surface_depth(nodes) > TRUSTED_DEPTH)
    in_mri = mne.transforms.apply_trans(mne.transforms.invert_transform(head.mri_to_head), nodes[inside])
    with mne.use_log_level("error"):
        sources = mne.setup_volume_source_space(
            pos={"rr": in_mri, "nn": np.tile([0.0, 0, 1], (len(inside), 1))}
        )
        forward = mne.make_forward_solution(
            info, head.mri_to_head, sources, head.bem, eeg=False, ignore_ref=not info.compensation_grade
        )
    inside = inside[forward["src"][0]["vertno"]]
    difference = np.zeros_like(values)
    difference[inside] = forward["sol"]["data"].T.reshape(len(inside), 3, -1) - values[inside]
    known = np.zeros(len(values) + 1, bool)
    known[inside] = True
    padded = np.pad(np.where(needed, rows, -1), 2, constant_values=-1)
    cells = np.argwhere(needed) + 2
    for _ in range(4):  # layers: the needed nodes reach under three cells past the trusted ones
        unknown = np.flatnonzero(~known[:-1])
        votes = np.zeros(len(unknown))
        for step in np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]):
            near, far = (padded[tuple((cells[unknown] + k * step).T)] for k in (1, 2))
            lined_up = known[near] & known[far]
            difference[unknown[lined_up]] += 2 * difference[near[lined_up]] - difference[far[lined_up]]
            votes += lined_up
        difference[unknown] /= np.maximum(votes, 1)[:, None, None]
        known[unknown] = votes > 0
    values += difference
