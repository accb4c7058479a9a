"""The tracker's model for one recording: the user's priors per block, and the tables on the devices."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.feedback.problems import InputError
from megjax.forward.table import Table, stencil
from megjax.inference.mapping import replicate
from megjax.models.tracker.layout import FILTER, FULL, QUICK, Layout
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import Grid, Head, make_head
from megjax.models.tracker.model.prior import Places, Prior, anywhere, make_prior
from megjax.models.tracker.reduction.bands import Bands, make_bands
from megjax.models.tracker.reduction.timing import Timing, make_timing
from megjax.models.tracker.window import Tracker
from megjax.recordings.head.lead_field import LeadField
from megjax.recordings.inputs import channels
from megjax.recordings.noise.bands import EDGES
from megjax.recordings.preparation import Prepared
from megjax.tracking.engine.blocks import Blocks
from megjax.tracking.engine.compiling import compiled
from megjax.tracking.options.settings import Priors, Settings

SKULL_BLUR = 2**0.5  # of electrodes alone, over MEG
# mm along each axis, for a misfit of 1: how far a head model shifts an EEG source and leaves no residual.
# A head is round only above, so a sphere's shift goes with the height over its origin, in mm.
HEIGHTS, EEG_SHIFTS_IN_SPHERE, EEG_SHIFTS_IN_BEM = (-5.0, 25.0), (20.0, 12.5), (5.0, 5.0)
# mm along each axis. Potentials are taken as linear in the skull's log conductivity, which shifts even an
# exact source by about twice this, at a factor of 1.5 either way.
EEG_SHIFT_OF_CURVATURE = 0.5
USUAL_WINDOW = 1.0  # s. The birth rate times this is the number of sources expected, however long the window.
RUNNING_WINDOW = 0.1  # s, likewise. A filter is sampled at every step, and has many chances to split one.
LONGEST_LAG = 60  # blocks, of a filter: later data than that add nothing to a position
FEW_DIRECTIONS = 64  # as many as a usual cap of electrodes has
# Arrays are padded to multiples of these, so that most heads and rates share one compilation.
ROWS, GRID, NODES, NUISANCES, SAMPLES = 40_960, 48, 2048, 384, 10

_stencil = jax.jit(stencil)


def smoother_layout(settings: Settings, method: str, n_blocks: int) -> Layout:
    """The sampler takes all of so many blocks at once. The fast way goes through them window by window."""
    return (FULL.holding(n_blocks) if method == "smc" else QUICK).with_particles(settings.n_particles)


def filter_layout(settings: Settings, lag: int = 0) -> Layout:
    """Of a filter that answers within `lag` blocks."""
    lag = min(lag, LONGEST_LAG)
    layout = FILTER._replace(
        window=FILTER.window + lag, lag=lag, n_slots=max(FILTER.n_slots, settings.n_slots + 1)
    )
    return layout.with_particles(settings.n_particles)


@dataclass(frozen=True)
class Plan:
    """All that stays fixed while a recording is tracked."""

    prepared: Prepared
    settings: Settings
    layout: Layout
    tracker: Tracker
    """On the devices."""
    blocks: Blocks
    directions: Float[np.ndarray, "directions channels"]
    """Takes samples to the tracker's directions."""
    colouring: Float[np.ndarray, "channels directions"]
    """Takes fields back, with the projectors applied."""
    moment_unit: float
    """A·m, of the posterior's moments."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the head and the user's region."""
    description: dict[str, Any]
    """The result's `settings`."""


def _beliefs(
    prepared: Prepared, settings: Settings, layout: Layout, seconds: float, moment_unit: float
) -> Beliefs:
    priors, given = settings.priors, settings.n_dipoles != "auto"
    jumps = priors.motion != "still" and priors.jump_rate > 0
    rates = (
        (priors.jump_rate, priors.jump_rate) if given and jumps else (priors.birth_rate, 1 / priors.lifetime)
    )
    errors = np.full(2, np.hypot(settings.head_error_mm, 1e3 * prepared.head.spacing_error))
    if not len(channels.coils(prepared.info)):
        shifts = EEG_SHIFTS_IN_SPHERE if prepared.head.is_sphere else EEG_SHIFTS_IN_BEM
        errors = np.sqrt(errors**2 + (priors.misfit * np.array(shifts)) ** 2 + EEG_SHIFT_OF_CURVATURE**2)
    beliefs = Beliefs(
        misfit=float(priors.misfit),
        at_once=settings.n_slots,
        fewest=settings.n_slots * given,
        most=settings.n_slots if given and not jumps else Beliefs().most,
        p_birth=-np.expm1(-rates[0] * seconds),
        p_end=-np.expm1(-rates[1] * seconds),
        may_move=priors.motion != "still",
        must_move=priors.motion == "moving",
        moment=(priors.moment or 0.0) / moment_unit,
        rate=float(
            priors.birth_rate * (RUNNING_WINDOW if layout.running else USUAL_WINDOW) * settings.others
        ),
        noise_doubt=prepared.noise.doubt,
        head_error=tuple(errors),
        error_heights=tuple(1e3 * prepared.head.origin[2] + np.array(HEIGHTS)),
    )
    return Beliefs._make(
        np.asarray(value, np.int32 if isinstance(value, int) and not isinstance(value, bool) else None)
        for value in beliefs
    )


def _region(lead_field: LeadField, priors: Priors) -> tuple[Places, Float[np.ndarray, "x y z"]]:
    """The user's region, and how deep each node lies in it and the head."""
    if priors.center is None or priors.radius is None:
        return anywhere(), lead_field.depth
    centre, radius = 1e3 * np.array(priors.center), 1e3 * priors.radius
    depth = np.minimum(lead_field.depth, radius - np.linalg.norm(lead_field.grid - centre, axis=-1))
    if np.sum(depth > 0) < 4:
        raise InputError(
            f"The region of radius {priors.radius} m about {priors.center} m holds next to none of the head. "
            "Give its center in m and the head frame, or widen it."
        )
    ball: dict[str, Any] = {"centres": centre[None, None], "radius": np.array([radius])}
    return anywhere()._replace(**ball), depth


def _padded(array: Any, *multiples: int, **how: Any) -> Any:
    widths = [(0, -length % multiple) for length, multiple in zip(array.shape, multiples, strict=False)]
    return array.__array_namespace__().pad(array, widths + [(0, 0)] * (array.ndim - len(widths)), **how)


@compiled(kept=(Head, Table, Grid))
def _padded_head(
    table: Table, depth: Float[Array, "x y z"], nodes: Float[Array, "nodes 3"], **options: Any
) -> Head:
    depths = table._replace(
        rows=jnp.arange(depth.size, dtype=jnp.int32).reshape(depth.shape), values=depth.ravel()
    )
    head = make_head(table, depths, nodes, **options)
    return head._replace(fields=head.fields._replace(values=_padded(head.fields.values, ROWS)))


@compiled("n_slots", kept=(Prior, Places))
def prior_of(head: Head, beliefs: Beliefs, region: Places, named: Places, *, n_slots: int) -> Prior:
    return make_prior(head, beliefs, n_slots, region=region, named=named)


def _head(prepared: Prepared, whitener: Float[np.ndarray, "directions channels"], priors: Priors) -> Head:
    lead_field, n = prepared.lead_field, len(prepared.lead_field.names)
    table, coarse = lead_field.table, lead_field.coarse()
    spread = np.linspace(0, coarse.sum() - 1, NODES).round().astype(int)
    nodes, slopes = lead_field.grid[coarse][spread], lead_field.skull_slopes
    # Each channel in the lead field's order, and last a uniform field.
    nuisances = np.zeros((n + 1, 3, n), np.float32)
    nuisances[np.arange(n), 0, np.arange(n)] = 1
    nuisances[n] = lead_field.uniform
    return _padded_head(
        table._replace(rows=_padded(np.asarray(table.rows), GRID, GRID, GRID, mode="edge")),
        _padded(lead_field.depth, GRID, GRID, GRID, constant_values=-table.spacing),
        nodes,
        whitener=whitener,
        rivals=_padded(nuisances, NUISANCES),
        orientation=None if priors.orientation is None else np.array(priors.orientation),
        skull_slopes=None if slopes is None else (nodes, slopes[spread]),
        blur=1.0 if len(channels.coils(prepared.info)) else SKULL_BLUR,
        midline=1e3 * prepared.head.origin[0],
    )


def _timing(prepared: Prepared, priors: Priors, layout: Layout, blocks: Blocks) -> tuple[Timing, float]:
    """For samples that are divided by the size returned."""
    size, seconds = blocks.size, blocks.size / prepared.info["sfreq"]
    autocovariance = prepared.noise.spectrum.autocovariance(layout.window * size)
    timing = make_timing(
        layout.window,
        size,
        autocovariance=autocovariance / autocovariance[0],
        offset_variance=prepared.noise.offset_variance / autocovariance[0],
        speed=1e3 * priors.speed * seconds,
        diffusion=1e3 * priors.diffusion * seconds**0.5,
        n_filled=None if layout.running else blocks.n_blocks,
    )
    basis: Any = np.pad(timing.basis, ((0, 0), (0, -size % SAMPLES)))
    return timing._replace(basis=basis), autocovariance[0] ** 0.5


def _bands(
    prepared: Prepared, timing: Timing, size: int, turn: Float[np.ndarray, "directions rows"]
) -> Bands:
    """`turn` takes the noise model's leading directions to the tracker's."""
    noise, n = prepared.noise, turn.shape[1]
    autocovariance = noise.spectrum.autocovariance(timing.modes.shape[1] * size)
    return make_bands(
        timing,
        size,
        (autocovariance + noise.offset_variance) / autocovariance[0],
        np.array(EDGES) / prepared.info["sfreq"],
        turn @ noise.excess[:, :n, :n] @ turn.T,
    )


def make_plan(prepared: Prepared, settings: Settings, layout: Layout, blocks: Blocks, **facts: Any) -> Plan:
    """Turn the priors into a model of this recording. The `facts` are recorded with its settings."""
    noise, lead_field, seconds = prepared.noise, prepared.lead_field, blocks.size / prepared.info["sfreq"]
    region, depth = _region(lead_field, settings.priors)
    timing, noise_size = _timing(prepared, settings.priors, layout, blocks)
    is_small = lead_field.skull_slopes is not None and len(noise.whitener) <= FEW_DIRECTIONS
    rows = noise.directions[: FEW_DIRECTIONS if is_small else None]
    # Single precision could not hold the squares of a whitener in any unit.
    scale = np.abs(rows).max()
    whitener = np.zeros((len(rows), len(lead_field.names)))
    whitener[:, prepared.columns] = rows / scale
    head = _head(prepared, whitener, settings.priors)
    directions = np.asarray(head.directions, float)[:, prepared.columns] * scale / noise_size
    moment_unit = noise_size / scale
    beliefs = _beliefs(prepared, settings, layout, seconds, moment_unit)
    turn = np.linalg.lstsq(rows.T, directions.T * noise_size, rcond=None)[0].T
    # The directions and the channels that were used differ from one recording to the next.
    head = head._replace(directions=head.directions[:, :0])
    prior = prior_of(head, beliefs, region, settings.places, n_slots=layout.n_slots)
    tracker = Tracker(head, timing, beliefs, prior, _bands(prepared, timing, blocks.size, turn))
    return Plan(
        prepared=prepared,
        settings=settings,
        layout=layout,
        tracker=replicate(
            tracker if len(settings.devices) == 1 else jax.device_get(tracker), settings.devices
        ),
        blocks=blocks,
        directions=directions,
        colouring=_colouring(prepared, directions),
        moment_unit=moment_unit,
        depth=depth,
        description={
            **settings.describe(),
            "n_particles": layout.n_particles,
            "smooth": layout.lag > 0,
            "lag_s": layout.lag * seconds,
            "block_s": seconds,
            "window_s": layout.window * seconds,
            "head_model": prepared.head.description["kind"],
            "head": prepared.head.description,
            **facts,
        },
    )


def with_counts(plan: Plan, fewest: int, most: int) -> Plan:
    """The plan with other limits on the number of sources in a window."""
    tracker, settings = plan.tracker, plan.settings
    limits = replicate({"fewest": np.int32(fewest), "most": np.int32(most)}, settings.devices)
    beliefs, region = (
        tracker.beliefs._replace(**limits),
        _region(plan.prepared.lead_field, settings.priors)[0],
    )
    prior = prior_of(tracker.head, beliefs, region, settings.places, n_slots=plan.layout.n_slots)
    return replace(plan, tracker=tracker._replace(beliefs=beliefs, prior=prior))


def lead_at(prepared: Prepared, places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 4 3 channels"]:
    """The lead field at places in mm, and its slopes per mm along x, y and z."""
    table = prepared.lead_field.table
    values, found = np.asarray(table.values), np.zeros((len(places), 4, 3, len(prepared.columns)))
    grid = table._replace(values=None)  # type: ignore[arg-type]
    for index, place in enumerate(places):
        rows, weights = map(np.asarray, _stencil(grid, place))
        found[index] = np.tensordot(weights.astype(float), values[rows], 1)[..., prepared.columns]
    return found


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
