"""The tracker's model for one recording: the user's priors per block, and the tables on the devices."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.forward.table import Table
from megjax.inference.mapping import replicate
from megjax.models.tracker.dynamics import Dynamics
from megjax.models.tracker.head import tracker_head
from megjax.models.tracker.likelihood import Head
from megjax.problems import InputError
from megjax.recordings.lead_field import LeadField
from megjax.recordings.preparation import NANO, Prepared
from megjax.tracking.compiling import compiled
from megjax.tracking.settings import Priors, Settings
from megjax.tracking.temporal import Temporal, temporal_model

BIRTH_SPREAD = 6.0  # mm: birthplaces are 10 mm apart, and Gaussians this wide sum to a flat prior
STILL_STEP = 0.003  # mm a block: keeps a still dipole's covariance positive in single precision
GLIDE_MEMORY = 0.25  # s over which a velocity is forgotten
GLIDE_ROUGHNESS = 0.1  # a glider's random step, relative to its steady one
P_PACES = {"auto": (0.35, 0.55, 0.1), "still": (1.0, 0.0, 0.0), "moving": (0.0, 0.8, 0.2)}
REDRAW_RATE = 0.5  # per second, of a dipole's pace
P_FIRST_BIRTH = 0.3  # a window may open on sources that are already on
GUIDE_BLOCKS = 8
LAG_BLOCKS = 50
STRIDE_BLOCKS = 200
KERNEL_REACH = 50  # earlier blocks that `inflation` remembers


class Schedule(NamedTuple):
    """When a block's result is given, in blocks."""

    stride: int
    """How many are finished at once."""
    lag: int
    """How many more the filter has seen by then."""
    ahead: int
    """How many more again have guided it."""
    behind: int


def schedule_for(settings: Settings, smooth: bool, lag: int | None = None) -> Schedule:
    """For a filter, a smoother of whole recordings, or one that must answer within about `lag` blocks."""
    if not smooth or lag == 0:
        return Schedule(1, 0, 0, GUIDE_BLOCKS - 1)
    if lag is not None:
        ahead = min(GUIDE_BLOCKS - 1, lag // 2)
        return Schedule(max(lag // 4, 1), lag - ahead, ahead, GUIDE_BLOCKS - 1 - ahead)
    # A dipole that can never jump must be placed by the signal, however late that starts.
    stuck = settings.n_dipoles != "auto" and not _jump_rate(settings.priors)
    return Schedule(STRIDE_BLOCKS, LAG_BLOCKS, STRIDE_BLOCKS if stuck else GUIDE_BLOCKS - 1, 0)


@dataclass(frozen=True)
class Plan:
    """All that stays fixed while a recording is tracked."""

    prepared: Prepared
    settings: Settings
    schedule: Schedule
    temporal: Temporal
    head: Head
    dynamics: Dynamics
    lead_field: Table
    """As `prepared` has it, on the devices."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the head and the user's region."""
    scan: Float[np.ndarray, "3 leading nodes"]
    """The head's `node_fields`, on the host."""
    orientations: Float[np.ndarray, "3 3"]
    prior_mean: Float[np.ndarray, " 3"]
    prior_cov: Float[np.ndarray, "3 3"]
    host_dynamics: Dynamics

    @property
    def block_size(self) -> int:
        return self.temporal.basis.shape[1]


def _jump_rate(priors: Priors) -> float:
    return 0.0 if priors.motion == "still" else priors.jump_rate


def _dynamics(settings: Settings, seconds: float) -> Dynamics:
    """The priors for a block of so many seconds. The paces are still, gliding and wandering."""
    priors = settings.priors

    def chance(rate: float) -> float:
        return float(-np.expm1(-rate * seconds))

    events = (chance(_jump_rate(priors)), 1.0, 1.0)
    if settings.n_dipoles == "auto":
        events = (chance(1 / priors.lifetime), chance(priors.birth_rate), P_FIRST_BIRTH)
    glide, walk = (1e3 * priors.speed * seconds) ** 2, (1e3 * priors.diffusion) ** 2 * seconds
    walks = STILL_STEP**2 + np.array([0, GLIDE_ROUGHNESS**2 * glide, walk])
    speeds = (STILL_STEP / 10) ** 2 + np.array([0, glide, 0])
    motion = (walks, speeds, 1 - chance(1 / GLIDE_MEMORY), P_PACES[priors.motion], chance(REDRAW_RATE))
    numbers: list[Any] = [
        np.asarray(number) for number in (np.int32(settings.n_slots), *events, BIRTH_SPREAD**2, *motion)
    ]
    return Dynamics(*numbers)


def _region(lead_field: LeadField, priors: Priors) -> tuple[np.ndarray, Float[np.ndarray, "nodes 3"]]:
    """The depth at every node, and the birthplaces."""
    grid, depth = lead_field.grid, lead_field.depth
    if priors.center is not None and priors.radius is not None:
        depth = np.minimum(
            depth, 1e3 * priors.radius - np.linalg.norm(grid - 1e3 * np.array(priors.center), axis=-1)
        )
    margin = 0.01  # mm, so that rounding leaves no birthplace outside
    for chosen in (lead_field.coarse() & (depth > margin), depth > margin):
        if chosen.sum() >= 4:
            return depth, grid[chosen]
    raise InputError(
        f"The region of radius {priors.radius} m about {priors.center} m holds next to none of the head. "
        "Give its center in m and the head frame, or widen it."
    )


_tracker_head = compiled("levelled")(tracker_head)


def make_plan(prepared: Prepared, settings: Settings, schedule: Schedule) -> Plan:
    """Turn the priors into a model of this recording."""
    priors, noise, lead_field = settings.priors, prepared.noise, prepared.lead_field
    block_size = settings.block_size(prepared.info["sfreq"])
    seconds = block_size / prepared.info["sfreq"]
    temporal = temporal_model(noise, block_size, KERNEL_REACH + schedule.stride + schedule.lag)
    depth, nodes = _region(lead_field, priors)
    orientations = np.eye(3)
    if priors.orientation is not None:
        orientations = np.outer(priors.orientation, priors.orientation) / np.sum(
            np.square(priors.orientation)
        )
    whitener = np.zeros((len(noise.directions), len(lead_field.names)))
    # Without a prior moment the scale is levelled away, so it need only keep the numbers near 1.
    unit = (
        NANO / prepared.typical_gain * np.sqrt(noise.sample_variance)
        if priors.moment is None
        else priors.moment
    )
    whitener[:, prepared.columns] = noise.directions * unit * temporal.basis[0].sum()
    depths = Table._make([*lead_field.table[:2], np.arange(depth.size).reshape(depth.shape), depth.ravel()])
    host_dynamics = _dynamics(settings, seconds)

    arrays = (
        lead_field.table,
        depths,
        nodes,
        whitener,
        orientations,
        host_dynamics,
    )
    table, *placed, dynamics = replicate(arrays, settings.devices)
    head = _tracker_head(table, *placed, levelled=priors.moment is None)
    scan = np.stack(np.split(np.asarray(head.node_fields), 3, axis=1))
    prior_cov = np.cov(nodes.T, bias=True) + BIRTH_SPREAD**2 * np.eye(3)
    return Plan(
        *(prepared, settings, schedule, temporal, head, dynamics, table, depth, scan),
        *(orientations, nodes.mean(axis=0), prior_cov, host_dynamics),
    )
