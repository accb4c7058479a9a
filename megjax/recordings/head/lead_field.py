"""The table of a head's lead field at its coils and electrodes: from a sphere, a BEM or a given solution."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import mne
import numpy as np
from jaxtyping import Array, Bool, Float
from mne.io.constants import FIFF
from scipy.ndimage import binary_dilation, distance_transform_edt

from megjax.feedback.problems import InputError
from megjax.forward.ball import even_directions
from megjax.forward.potential import Equivalents, fit_equivalents, layer_gains, skull_slope, sphere_potential
from megjax.forward.sphere import Coils, sphere_lead_field
from megjax.forward.table import Table
from megjax.recordings.head.boundary_elements import correct_to_bem
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.mesh import bem_mesh
from megjax.recordings.head.mne_private import coil_definitions, coil_geometry
from megjax.recordings.head.region import Region
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import electrode_positions
from megjax.runtime import cache, code_version
from megjax.runtime.programs import Program

SPACING = 0.005  # m
GROUP_SIZE = 8  # coil points: most coils have 8, 12 or 16
NODES_PER_BATCH = 128  # keeps the sphere's intermediate arrays in the processor's cache
IN_MEMORY = 2  # tables, of about 120 MB each
ELECTRODES = 64  # that a program takes at once, so that one serves every cap
SHARPENING_RIDGE = 1e-5  # of the potentials' power: patterns that are weaker in a sphere say nothing of a BEM
# The brain, skull and scalp that are assumed of a given solution: relative radii, and S/m.
USUAL_LAYERS = np.array([[0.87, 0.92, 1.0], [0.3, 0.006, 0.3]])

Values = Float[np.ndarray, "nodes 3 channels"]


@dataclass(frozen=True)
class LeadField:
    """Tables on one grid, with lengths in mm."""

    names: list[str]
    """The MEG channels, and then the electrodes."""
    table: Table
    """T/(A·m), T/m/(A·m) or V/(A·m), as (3, channels). Potentials have no particular reference."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the region where dipoles can be."""
    uniform: Float[np.ndarray, "3 channels"]
    """Each channel's reading of a uniform field of 1 T along each axis, after any compensation."""
    skull_slopes: Float[np.ndarray, "coarse_nodes 3 channels"] | None
    """The table's derivative by the log of the skull's conductivity, at `coarse`. None without electrodes."""

    @property
    def grid(self) -> Float[np.ndarray, "x y z 3"]:
        return np.asarray(
            self.table.corner + self.table.spacing * np.moveaxis(np.indices(self.depth.shape), 0, -1)
        )

    def coarse(self) -> Bool[np.ndarray, "x y z"]:
        """Every second node along each axis, inside the head."""
        chosen = np.zeros(self.depth.shape, bool)
        chosen[::2, ::2, ::2] = self.depth[::2, ::2, ::2] > 0
        return chosen


_tables: dict[str, LeadField] = {}
_tables_lock = threading.Lock()


def coils_of(info: mne.Info) -> Coils:
    """The MEG sensors of `info` in the head frame, with any compensation, for `sphere_lead_field`."""
    try:
        coils, combination = coil_geometry(info)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"MNE cannot model these sensors ({error}). Set each channel's coil_type to one that it knows, "
            "or describe yours with mne.use_coil_def."
        ) from error
    points, normals, owners = [], [], []
    for index, (coil_points, coil_normals) in enumerate(coils):
        filled = np.arange(len(coil_points) + -len(coil_points) % GROUP_SIZE)
        own = np.minimum(filled, len(coil_points) - 1)
        points.append(coil_points[own].reshape(-1, GROUP_SIZE, 3))
        normals.append((coil_normals[own] * (own == filled)[:, None]).reshape(-1, GROUP_SIZE, 3))
        owners += [index] * len(points[-1])
    arrays = np.vstack(points).T, np.vstack(normals).T, combination.T[owners]
    return Coils._make(map(np.ascontiguousarray, arrays))


def tabulate(info: mne.Info, head: HeadModel) -> LeadField:
    """The lead field of every coil and electrode of `info`, on all the cells that reach into the head."""
    name = _fingerprint(info, head)
    with _tables_lock:
        found = _tables.pop(name, None)
        while len(_tables) >= IN_MEMORY:
            del _tables[next(iter(_tables))]
    if (found := found or cache.load("tables", name)) is None:
        layout = _lay_out(info, head)
        values = _values(layout, info, head)
        slopes = _skull_slopes(layout, values, info, head) if len(channels.electrodes(info)) else None
        found = replace(layout, table=layout.table._replace(values=values), skull_slopes=slopes)  # type: ignore[arg-type]
        cache.store("tables", name, found)
    with _tables_lock:
        _tables[name] = found
    return replace(found, names=_names(info))


def _names(info: mne.Info) -> list[str]:
    return [info.ch_names[pick] for pick in (*channels.coils(info), *channels.electrodes(info))]


def _fingerprint(info: mne.Info, head: HeadModel) -> str:
    """A name for all that decides the table."""
    parts: list[Any] = [
        code_version.digest(__name__, within=("megjax.forward", "megjax.recordings")),
        mne.__version__,
        head.origin,
        head.boundary.reach if isinstance(head.boundary, Region) else head.surface,
        electrode_positions(info),
        [(channel["kind"], channel["coil_type"]) for channel in info["chs"]],
    ]
    if len(channels.coils(info)):
        parts += [info["dev_head_t"]["trans"], np.frombuffer(coil_definitions(), np.uint8)]
        parts += [[channel["loc"] for channel in info["chs"] if channel["kind"] != FIFF.FIFFV_EEG_CH]]
    if info.compensation_grade:
        parts += [
            info.ch_names,
            *(comp["data"][key] for comp in info["comps"] for key in ("data", "col_names")),
        ]
    if head.shells is not None:
        parts += [head.shells["mu"], head.shells["lambda"]]
    if head.bem is not None:
        parts += [surface[key] for surface in head.bem["surfs"] for key in ("rr", "sigma")]
        parts += [
            head.placement.electrodes
            if head.placement
            else head.bem["solution"][:: max(len(head.bem["solution"]) // 16, 1)]
        ]
    if head.solution is not None:
        parts += [head.solution.points, head.solution.gain]
        parts += [] if head.solution.normals is None else [head.solution.normals]
    return cache.fingerprint(map(np.asarray, parts))


def _lay_out(info: mne.Info, head: HeadModel) -> LeadField:
    """All but the table's values and the skull's slopes."""
    # The grid straddles the origin, where a sphere's lead field vanishes and has no direction.
    low = np.floor((head.surface.min(axis=0) - head.origin) / SPACING) - 1.5
    shape = np.ceil((head.surface.max(axis=0) - head.origin) / SPACING - low).astype(int) + 2
    grid = head.origin + SPACING * (low + np.moveaxis(np.indices(shape), 0, -1))
    depth = 1e3 * head.depth(grid.reshape(-1, 3)).reshape(shape)
    needed = _needed(depth)
    # Any other node reads the nearest that has a row, so that no look-up returns a far place's field.
    nearest = distance_transform_edt(~needed, return_distances=False, return_indices=True)
    rows = (np.cumsum(needed, dtype=np.int32).reshape(shape) - 1)[tuple(nearest)]
    uniform = np.zeros((3, len(_names(info))))
    if n_coils := len(channels.coils(info)):
        coils = coils_of(info)
        uniform[:, :n_coils] = np.sum(coils.normals, axis=1) @ coils.mixing
    return LeadField(
        names=_names(info),
        table=Table._make([1e3 * grid[0, 0, 0], np.array(1e3 * SPACING), rows, None]),
        depth=depth,
        uniform=uniform,
        skull_slopes=None,
    )


def _needed(depth: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """The nodes that a look-up inside the region can read. `depth` is in mm."""
    return binary_dilation(depth > 0, np.ones((3, 3, 3), bool)) | (depth > -1e3 * SPACING * np.sqrt(3))


def _fields(origin: Float[Array, "3"], coils: Coils, node: Float[Array, "3"]) -> Float[Array, "3 channels"]:
    return sphere_lead_field(node, origin, coils)


def _cap_potentials(
    origin: Float[Array, "3"],
    electrodes: Float[Array, "3 n"],
    equivalents: Equivalents,
    node: Float[Array, "3"],
) -> Float[Array, "3 n"]:
    return sphere_potential(node, origin, electrodes, equivalents)


def _in_batches(function: Callable[..., Any], nodes: Float[np.ndarray, "nodes 3"], *arguments: Any) -> Values:
    program, arguments = (
        Program(function, tuple(jax.local_devices()[:1]), True, len(arguments)),
        jax.device_put(arguments),
    )
    padded = np.resize(nodes, (-(-len(nodes) // NODES_PER_BATCH), NODES_PER_BATCH, 3))
    values = np.concatenate([program(*arguments, batch) for batch in padded], dtype=np.float32)[: len(nodes)]
    # A node outside the head can fall on a sensor, or right behind one, where the formulas are singular.
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def _potentials(
    nodes: Float[np.ndarray, "nodes 3"],
    origin: Float[np.ndarray, " 3"],
    electrodes: Float[np.ndarray, "electrodes 3"],
    equivalents: Equivalents,
) -> Values:
    caps = np.resize(electrodes, (-(-len(electrodes) // ELECTRODES), ELECTRODES, 3))
    parts = [_in_batches(_cap_potentials, nodes, origin, cap.T, equivalents) for cap in caps]
    return np.concatenate(parts, axis=-1)[..., : len(electrodes)]


def _values(layout: LeadField, info: mne.Info, head: HeadModel) -> Values:
    needed = _needed(layout.depth)
    nodes, n_coils = 1e-3 * layout.grid[needed], len(channels.coils(info))
    if head.solution is not None:
        return head.solution.at(nodes)
    values = np.zeros((len(nodes), 3, len(layout.names)), np.float32)
    if n_coils:
        values[..., :n_coils] = _in_batches(_fields, nodes, head.origin, coils_of(info))
    if head.shells is not None:
        equivalents = Equivalents(scales=head.shells["mu"], weights=head.shells["lambda"])
        values[..., n_coils:] = _potentials(nodes, head.origin, electrode_positions(info), equivalents)
    if head.coils_have_bem:
        correct_to_bem(values, nodes, needed, info, head)
    elif head.bem is not None:
        correct_to_bem(
            values[..., n_coils:], nodes, needed, mne.pick_info(info, channels.electrodes(info)), head
        )
    return values


def _skull_slopes(layout: LeadField, values: Values, info: mne.Info, head: HeadModel) -> Values:
    electrodes = head.placement.electrodes if head.placement else electrode_positions(info)
    coarse = layout.coarse()
    slopes = np.zeros((coarse.sum(), 3, len(layout.names)), np.float32)
    if head.shells is not None:
        layers = np.array([(layer["rel_rad"], layer["sigma"]) for layer in head.shells["layers"]])
        nodes, slope = 1e-3 * layout.grid[coarse], skull_slope(*layers.T)
        slopes[..., -len(electrodes) :] = _potentials(nodes, head.origin, electrodes, slope)
    else:
        potentials = values[np.asarray(layout.table.rows)[coarse]][..., -len(electrodes) :]
        slopes[..., -len(electrodes) :] = potentials @ _sharpening(electrodes, head)
    return slopes


def _sharpening(
    electrodes: Float[np.ndarray, "electrodes 3"], head: HeadModel
) -> Float[np.ndarray, "electrodes electrodes"]:
    """The matrix that turns a head's potentials into their derivative by the skull's log conductivity.

    In a sphere a better conducting skull sharpens the map on the scalp, by one filter for every source. That
    filter is learnt in a sphere with a BEM's thicknesses, or usual ones, in the electrodes' directions.
    """
    radii, conductivities = USUAL_LAYERS
    if head.bem is not None:
        layers = head.bem["surfs"][::-1]
        offsets = [
            bem_mesh(head.bem, layer["id"], head.mri_to_head).surface - head.origin for layer in layers
        ]
        radii = np.array([np.linalg.norm(offset[offset[:, 2] > 0], axis=1).mean() for offset in offsets])
        radii, conductivities = radii / radii[-1], np.array([layer["sigma"] for layer in layers])
    directions = (electrodes - head.origin) / np.linalg.norm(electrodes - head.origin, axis=1, keepdims=True)
    sources = np.vstack(
        [share * radii[0] * even_directions(2 * NODES_PER_BATCH) for share in (0.4, 0.65, 0.8, 0.9)]
    )
    centring = np.eye(len(electrodes)) - 1 / len(electrodes)
    maps, slopes = (
        _potentials(sources, np.zeros(3), directions, equivalents).reshape(-1, len(electrodes)) @ centring
        for equivalents in (
            fit_equivalents(layer_gains(radii, conductivities), radii[0]),
            skull_slope(radii, conductivities),
        )
    )
    power = maps.T @ maps
    return np.linalg.solve(power + SHARPENING_RIDGE * np.trace(power) * np.eye(len(power)), maps.T @ slopes)
