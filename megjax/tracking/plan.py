"""The tracker's model for one recording: the user's priors per block, and the tables on the devices."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.forward.table import Table
from megjax.inference.mapping import replicate
from megjax.models.tracker.head import Head, make_head
from megjax.models.tracker.stepping import FILTER, SMOOTHER, Layout, Model
from megjax.models.tracker.story import Beliefs
from megjax.models.tracker.timing import Timing, make_timing
from megjax.problems import InputError
from megjax.recordings.head.lead_field import LeadField
from megjax.recordings.inputs import channels
from megjax.recordings.preparation import Prepared
from megjax.tracking.compiling import compiled
from megjax.tracking.settings import Priors, Settings

WEAK_MOMENT = 5e-9  # A·m. Evoked sources have 10 to 100 nAm, and a cortex is never silent below this.
HUGE_MOMENT = 1.5e-6  # A·m: past the largest epileptic spikes
SKULL_BLUR = 2**0.5  # of electrodes alone, over MEG
# mm along each axis, for a misfit of 1: how far a head model shifts an EEG source and leaves no residual.
# A head is round only above, so a sphere's shift goes with the height over its origin, in mm.
HEIGHTS, EEG_SHIFTS_IN_SPHERE, EEG_SHIFTS_IN_BEM = (-5.0, 25.0), (20.0, 12.5), (5.0, 5.0)
# mm along each axis. Potentials are taken as linear in the skull's log conductivity, which shifts even an
# exact source by about twice this, at a factor of 1.5 either way.
EEG_SHIFT_OF_CURVATURE = 0.5
LONGEST_LAG = 60  # blocks, of a filter: later data than that add nothing to a position
FEW_DIRECTIONS = 64  # as many as a usual cap of electrodes has
# Arrays are padded to multiples of these, so that most heads and rates share one compilation.
ROWS, GRID, NODES, RIVALS, SAMPLES = 40_960, 48, 4096, 384, 10


def layout_for(settings: Settings, smooth: bool, lag: int = 0) -> Layout:
    """Of a smoother of whole recordings, or of a filter that answers within `lag` blocks."""
    if smooth:
        return SMOOTHER._replace(n_particles=settings.n_particles)
    lag = min(lag, LONGEST_LAG)
    return FILTER._replace(
        window=FILTER.window + lag,
        lag=lag,
        n_slots=max(FILTER.n_slots, settings.n_slots + 1),
        n_particles=settings.n_particles,
    )


@dataclass(frozen=True)
class Plan:
    """All that stays fixed while a recording is tracked."""

    prepared: Prepared
    settings: Settings
    layout: Layout
    model: Model
    """On the devices."""
    block_size: int
    directions: Float[np.ndarray, "directions channels"]
    """Takes samples to the tracker's directions."""
    colouring: Float[np.ndarray, "channels directions"]
    """Takes fields back, with the projectors applied."""
    moment_unit: float
    """A·m, of the posterior's moments."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the head and the user's region."""
    shifts: tuple[float, float]
    """That the head model gives a source, at the two `HEIGHTS`."""

    @property
    def block_seconds(self) -> float:
        return self.block_size / self.prepared.info["sfreq"]

    def head_error_cov(self, positions: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3 3"]:
        """mm²: what errors in the head's position and model add to the regions at these places, in mm."""
        shifts = np.interp(positions[..., 2] - 1e3 * self.prepared.head.origin[2], HEIGHTS, self.shifts)
        variances = self.settings.head_error_mm**2 + (self.settings.priors.misfit * shifts) ** 2
        return (variances + (shifts > 0) * EEG_SHIFT_OF_CURVATURE**2)[..., None, None] * np.eye(3)


def _beliefs(settings: Settings, seconds: float, moment_unit: float) -> Beliefs:
    priors, given = settings.priors, settings.n_dipoles != "auto"
    jumps = priors.motion != "still" and priors.jump_rate > 0
    rates = (
        (priors.jump_rate, priors.jump_rate) if given and jumps else (priors.birth_rate, 1 / priors.lifetime)
    )
    numbers: dict[str, Any] = {
        "misfit": float(priors.misfit),
        "at_once": np.int32(settings.n_slots),
        "fewest": np.int32(settings.n_slots * given),
        "most": np.int32(settings.n_slots if given and not jumps else Beliefs().most),
        "p_birth": -np.expm1(-rates[0] * seconds),
        "p_end": -np.expm1(-rates[1] * seconds),
        "may_move": priors.motion != "still",
        "must_move": priors.motion == "moving",
        "moment": (priors.moment or 0.0) / moment_unit,
        "weak_moment": min(WEAK_MOMENT, priors.moment or np.inf) / moment_unit,
        "huge_moment": max(HUGE_MOMENT, 5 * (priors.moment or 0)) / moment_unit,
    }
    return Beliefs._make(np.asarray(numbers[name]) for name in Beliefs._fields)


def _region(lead_field: LeadField, priors: Priors) -> tuple[np.ndarray, Float[np.ndarray, "nodes 3"]]:
    """The depth at every node, and the birthplaces."""
    grid, depth = lead_field.grid, lead_field.depth
    if priors.center is not None and priors.radius is not None:
        depth = np.minimum(
            depth, 1e3 * priors.radius - np.linalg.norm(grid - 1e3 * np.array(priors.center), axis=-1)
        )
    margin = 0.01  # mm, so that rounding leaves no birthplace outside
    for chosen, fewest in ((lead_field.coarse() & (depth > margin), 100), (depth > margin, 4)):
        if chosen.sum() >= fewest:
            return depth, grid[chosen]
    raise InputError(
        f"The region of radius {priors.radius} m about {priors.center} m holds next to none of the head. "
        "Give its center in m and the head frame, or widen it."
    )


def _padded(array: Array, *multiples: int, **how: Any) -> Array:
    widths = [(0, -length % multiple) for length, multiple in zip(array.shape, multiples, strict=False)]
    return jnp.pad(array, widths + [(0, 0)] * (array.ndim - len(widths)), **how)


@compiled(kept=(Head, Table))
def _padded_head(
    table: Table, depth: Float[Array, "x y z"], nodes: Float[Array, "nodes 3"], **options: Any
) -> Head:
    depth = _padded(depth, GRID, GRID, GRID, constant_values=-table.spacing)
    depths = table._replace(
        rows=jnp.arange(depth.size, dtype=jnp.int32).reshape(depth.shape), values=depth.ravel()
    )
    head = make_head(table, depths, nodes, **options)
    spread = np.linspace(0, len(nodes) - 1, len(nodes) + -len(nodes) % NODES).round().astype(np.int32)
    return head._replace(
        fields=head.fields._replace(
            rows=_padded(table.rows, GRID, GRID, GRID, mode="edge"), values=_padded(head.fields.values, ROWS)
        ),
        nodes=nodes[spread],
        node_fields=head.node_fields.reshape(-1, 3, len(nodes))[..., spread].reshape(
            len(head.node_fields), -1
        ),
        node_powers=head.node_powers[:, spread],
        rivals=_padded(head.rivals, RIVALS),
    )


def _rivals(lead_field: LeadField) -> Float[np.ndarray, "rivals 3 channels"]:
    """Each channel in the lead field's order, and last a uniform field."""
    n = len(lead_field.names)
    rivals = np.zeros((n + 1, 3, n), np.float32)
    rivals[np.arange(n), 0, np.arange(n)] = 1
    rivals[n] = lead_field.uniform
    return rivals


def _timing(
    prepared: Prepared, settings: Settings, layout: Layout, n_blocks: int | None
) -> tuple[Timing, float]:
    """For samples that are divided by the size returned."""
    size = settings.block_size(prepared.info["sfreq"])
    seconds, priors = size / prepared.info["sfreq"], settings.priors
    autocovariance = prepared.noise.spectrum.autocovariance(layout.window * size)
    timing = make_timing(
        layout.window,
        size,
        autocovariance=autocovariance / autocovariance[0],
        offset_variance=prepared.noise.offset_variance / autocovariance[0],
        speed=1e3 * priors.speed * seconds,
        diffusion=1e3 * priors.diffusion * seconds**0.5,
        n_filled=None if layout.running else n_blocks,
    )
    basis: Any = np.pad(timing.basis, ((0, 0), (0, -size % SAMPLES)))
    return timing._replace(basis=basis), autocovariance[0] ** 0.5


def make_plan(prepared: Prepared, settings: Settings, layout: Layout, n_blocks: int | None = None) -> Plan:
    """Turn the priors into a model of this recording, which is `n_blocks` long if that is known."""
    priors, noise, lead_field = settings.priors, prepared.noise, prepared.lead_field
    depth, nodes = _region(lead_field, priors)
    timing, noise_size = _timing(prepared, settings, layout, n_blocks)
    has_electrodes = lead_field.skull_slopes is not None
    only_electrodes = not len(channels.coils(prepared.info))
    shifts = EEG_SHIFTS_IN_SPHERE if prepared.head.bem is None else EEG_SHIFTS_IN_BEM
    rows = noise.directions[:FEW_DIRECTIONS]
    rows = rows if has_electrodes and len(noise.whitener) <= FEW_DIRECTIONS else noise.directions
    # Single precision could not hold the squares of a whitener in any unit.
    scale = np.abs(rows).max()
    whitener = np.zeros((len(rows), len(lead_field.names)))
    whitener[:, prepared.columns] = rows / scale
    head = _padded_head(
        lead_field.table,
        depth,
        nodes,
        whitener=whitener,
        rivals=_rivals(lead_field),
        orientation=None if priors.orientation is None else np.array(priors.orientation),
        skull_slopes=(lead_field.grid[lead_field.coarse()], lead_field.skull_slopes)
        if has_electrodes
        else None,
        blur=SKULL_BLUR if only_electrodes else 1.0,
    )
    directions = np.asarray(head.directions, float)[:, prepared.columns] * scale / noise_size
    moment_unit, block_size = noise_size / scale, settings.block_size(prepared.info["sfreq"])
    beliefs = _beliefs(settings, block_size / prepared.info["sfreq"], moment_unit)
    # The directions and the channels that were used differ from one recording to the next.
    model = Model(head._replace(directions=head.directions[:, :0]), timing, beliefs)
    return Plan(
        prepared=prepared,
        settings=settings,
        layout=layout,
        model=replicate(model if len(settings.devices) == 1 else jax.device_get(model), settings.devices),
        block_size=block_size,
        directions=directions,
        colouring=_colouring(prepared, directions),
        moment_unit=moment_unit,
        depth=depth,
        shifts=shifts if only_electrodes else (0.0, 0.0),
    )


def _colouring(prepared: Prepared, directions: Float[np.ndarray, "directions channels"]) -> np.ndarray:
    """The field in the directions' span that has these components, among those that the projectors leave."""
    noise = prepared.noise
    sizes = np.linalg.norm(noise.whitener, axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max(), where=sizes == 0, out=sizes)
    whitener = noise.whitener / sizes
    unwhitened = np.linalg.solve(whitener @ whitener.T, whitener).T / sizes[:, None]
    turn = directions @ unwhitened
    gram = turn @ turn.T
    return (
        noise.projector
        @ unwhitened
        @ np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), turn).T
    )
