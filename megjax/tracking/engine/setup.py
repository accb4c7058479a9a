"""The sampler's scene for some sensors and a user's priors. It has no axis of time.

Its arrays are padded, so that one compiled sampler serves every helmet, and one every small cap.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from megjax.anatomy.grey_matter import GreyMatter, grey_matter_of
from megjax.arrays import padded
from megjax.feedback.problems import InputError
from megjax.forward.table import Table
from megjax.inference.mapping import replicate
from megjax.models.tracker.layout import QUICK, Layout
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import Chance, no_chance
from megjax.models.tracker.model.head import N_DIRECTIONS, Head, make_head
from megjax.models.tracker.model.prior import Places, anywhere, make_prior, with_counts
from megjax.models.tracker.model.scene import LOUDEST, Fields, Scene
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.head.lead_field import SPACING, LeadField
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs import channels
from megjax.recordings.noise.bands import EDGES
from megjax.runtime import programs
from megjax.tracking.engine.runner import Runner, as_arrays, in_numpy, is_tiled, key_of
from megjax.tracking.options.named import MOST_NAMED, N_BALLS
from megjax.tracking.options.settings import Priors, Settings

SKULL_BLUR = 2**0.5  # of electrodes alone, over MEG
# How far a head model shifts an EEG source and leaves no residual, in mm along each axis at the usual misfit,
# and the two heights over its origin, in mm, of those figures. `make template` measures the first two rows.
EEG_SHIFTS = {
    "sphere": ((8.0, 5.0), (-5.0, 25.0)),
    "template": ((6.0, 3.5), (15.0, 35.0)),
    **dict.fromkeys(("BEM", "forward solution"), ((2.0, 2.0), (0.0, 1.0))),
}
# mm along each axis. Potentials are taken as linear in the skull's log conductivity, which shifts even an
# exact source by about twice this, at a factor of 1.5 either way.
EEG_SHIFT_OF_CURVATURE = 0.5
USUAL_WINDOW = 1.0  # s. The birth rate times this is the number of sources expected, however long the window.
RUNNING_WINDOW = 0.1  # s, likewise. A filter is sampled at every step, and has many chances to split one.
QUICKEST_JUMP = 0.01  # s. A shorter window is one moment, in which a given dipole has one place.
FEW_DIRECTIONS = 64  # as many as a usual cap of electrodes has
ROWS, GRID, NODES, NUISANCES = 40_960, 48, 2048, 384  # Arrays are padded to multiples of these.
N_BANDS = len(EDGES) - 1


@dataclass(frozen=True)
class Setup:
    scene: Scene
    """On the devices."""
    directions: Float[np.ndarray, "directions channels"]
    """Takes samples to the tracker's directions."""
    turn: Float[np.ndarray, "directions rows"]
    """The same, from the rows that it was made with."""
    moment_unit: float
    """A·m, of the posterior's moments."""
    depth: Float[np.ndarray, "x y z"]
    """mm inside the head and the user's region."""
    description: dict[str, Any]
    """Of the anatomical prior and the head model's error, for a result's `settings`."""


def _as_arrays(beliefs: Beliefs) -> Beliefs:
    return Beliefs._make(np.asarray(value, np.int32 if type(value) is int else None) for value in beliefs)


def _no_chance() -> Chance:
    return in_numpy(no_chance, real=float)


def _head_errors(sensors: SensorArray, settings: Settings) -> Float[np.ndarray, "2"]:
    """mm along each axis, low in the head and high."""
    head = sensors.sensing.head
    errors = np.full(2, np.hypot(settings.head_error_mm, 1e3 * head.spacing_error))
    if len(channels.coils(sensors.info)):
        return errors
    shifts = np.array(EEG_SHIFTS[head.description["kind"]][0]) * settings.priors.misfit / Priors.misfit
    return np.sqrt(errors**2 + shifts**2 + EEG_SHIFT_OF_CURVATURE**2)


def _grey_matter(sensors: SensorArray, settings: Settings) -> tuple[GreyMatter | None, dict[str, Any]]:
    """Its error includes the head model's, since the sampler's places are where that model sees sources."""
    sensing, errors = (
        sensors.sensing,
        np.hypot(_head_errors(sensors, settings), Beliefs().shift * settings.priors.misfit),
    )
    description: dict[str, Any] = {"shift_mm": errors.tolist()}
    grey = sensing.cortex or (grey_matter_of(sensing.anatomy) if settings.priors.grey_matter else None)
    if grey is not None:
        grey = grey._replace(error=float(np.hypot(grey.error, 1e-3 * errors.mean())))
        description["anatomical_prior"] = {"from": grey.title, "blur_mm": 1e3 * grey.error}
    return grey, description


def _beliefs(
    sensors: SensorArray,
    settings: Settings,
    layout: Layout,
    seconds: float,
    n_blocks: int,
    moment_unit: float,
) -> Beliefs:
    head, priors, given = sensors.sensing.head, settings.priors, settings.n_dipoles != "auto"
    jumps = priors.motion != "still" and priors.jump_rate > 0 and not 0 < n_blocks * seconds < QUICKEST_JUMP
    rates = (
        (priors.jump_rate, priors.jump_rate) if given and jumps else (priors.birth_rate, 1 / priors.lifetime)
    )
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
        head_error=tuple(_head_errors(sensors, settings)),
        error_heights=tuple(1e3 * head.origin[2] + np.array(EEG_SHIFTS[head.description["kind"]][1])),
    )
    return _as_arrays(beliefs)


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


def _padded_head(
    table: Table, depth: Float[np.ndarray, "x y z"], nodes: Float[np.ndarray, "nodes 3"], **options: Any
) -> tuple[Head, Float[np.ndarray, "directions channels"]]:
    """The head, and apart from it its `directions`, whose shape follows the channels."""
    if (density := options.pop("density", None)) is not None:
        options["anatomy"] = padded(density, GRID, GRID, GRID, mode="edge").ravel()
    depth = padded(depth, GRID, GRID, GRID, constant_values=-table.spacing)
    table = table._replace(rows=padded(table.rows, GRID, GRID, GRID, mode="edge"))
    depths = Table._make(
        [*table[:2], np.arange(depth.size, dtype=np.int32).reshape(depth.shape), depth.ravel()]
    )
    head = in_numpy(make_head, table, depths, nodes, **options)
    fields = head.fields._replace(values=padded(head.fields.values, ROWS))
    return head._replace(fields=fields, directions=head.directions[:, :0]), head.directions


def _head(
    sensors: SensorArray,
    whitener: Float[np.ndarray, "directions channels"],
    priors: Priors,
    grey: GreyMatter | None,
) -> tuple[Head, Float[np.ndarray, "directions channels"]]:
    lead_field, n = sensors.lead_field, len(sensors.lead_field.names)
    coarse = lead_field.coarse()
    spread = np.linspace(0, coarse.sum() - 1, NODES).round().astype(int)
    nodes, slopes = lead_field.grid[coarse][spread], lead_field.skull_slopes
    # Each channel in the lead field's order, and last a uniform field.
    nuisances = np.zeros((n + 1, 3, n), np.float32)
    nuisances[np.arange(n), 0, np.arange(n)] = 1
    nuisances[n] = lead_field.uniform
    return _padded_head(
        lead_field.table,
        lead_field.depth,
        nodes,
        whitener=whitener,
        rivals=padded(nuisances, NUISANCES),
        orientation=None if priors.orientation is None else np.array(priors.orientation),
        skull_slopes=None if slopes is None else (nodes, slopes[spread]),
        density=grey and grey.on_grid(1e-3 * lead_field.grid[0, 0, 0], SPACING, lead_field.depth > 0),
        blur=1.0 if len(channels.coils(sensors.info)) else SKULL_BLUR,
        midline=1e3 * sensors.sensing.head.origin[0],
    )


def _is_small_cap(sensing: Sensing) -> bool:
    """The reference takes one direction."""
    return not len(channels.coils(sensing.info)) and len(sensing.names) <= FEW_DIRECTIONS + 1


def make_setup(
    sensors: SensorArray,
    settings: Settings,
    layout: Layout,
    rows: Float[np.ndarray, "rows channels"],
    *,
    seconds: float = 0.0,
    n_blocks: int = 0,
    excess: Float[np.ndarray, "bands rows rows"] | None = None,
) -> Setup:
    """The `rows` take a sample to white noise, and the first of them see the brain best.

    A recording also has `n_blocks` of so many `seconds`, and its noise model's `excess`.
    """
    region, depth = _region(sensors.lead_field, settings.priors)
    rows = padded(rows, N_DIRECTIONS)[
        : FEW_DIRECTIONS if _is_small_cap(sensors.sensing) else max(len(rows), N_DIRECTIONS)
    ]
    # Single precision could not hold the squares of a whitener in any unit.
    scale = np.abs(rows).max()
    whitener = np.zeros((len(rows), len(sensors.lead_field.names)))
    whitener[:, sensors.columns] = rows / scale
    grey, description = _grey_matter(sensors, settings)
    head, directions = _head(sensors, whitener, settings.priors, grey)
    directions = directions.astype(float)[:, sensors.columns] * scale
    turn, turned = (
        np.linalg.lstsq(rows.T, directions.T)[0].T,
        np.zeros((N_BANDS, len(directions), len(directions))),
    )
    if excess is not None:
        turned = turn @ excess[:, : len(rows), : len(rows)] @ turn.T
    beliefs = _beliefs(sensors, settings, layout, seconds, n_blocks, 1 / scale)
    prior = in_numpy(make_prior, head, beliefs, n_slots=layout.n_slots, region=region, named=settings.places)
    scene = replicate(Scene._make([head, beliefs, prior, turned, _no_chance()]), settings.devices)
    return Setup(scene, directions, turn, 1 / scale, depth, description)


def with_limits(setup: Setup, settings: Settings, fewest: int, most: int) -> Setup:
    """With other limits on the number of sources in a window."""
    scene, beliefs = setup.scene, setup.scene.beliefs._replace(fewest=np.int32(fewest), most=np.int32(most))  # type: ignore[arg-type]
    prior = in_numpy(with_counts, scene.prior, beliefs)
    beliefs, prior = replicate((beliefs, prior), settings.devices)
    return replace(setup, scene=scene._replace(beliefs=beliefs, prior=prior))


def without_time(values: Float[np.ndarray, "n directions"], scene: Scene, layout: Layout) -> Fields:
    """Some fields whose noise is white, such as a map's."""
    values = padded(values / max(np.abs(values).max() / LOUDEST, 1), layout.n_basis)
    squares, blank = np.sum(values**2, axis=1), np.zeros((layout.n_basis, N_BANDS))
    powers = np.maximum(squares - np.sum(np.asarray(scene.head.present)), squares / 4)
    return as_arrays(Fields._make([values, powers, blank, blank[:, 0], 1.0, scene.beliefs.misfit]))


def expect_sampler(sensing: Sensing, settings: Settings) -> None:
    """Start to load or compile the sampler, while the recording is prepared."""
    n_directions = FEW_DIRECTIONS if _is_small_cap(sensing) else N_DIRECTIONS
    if is_tiled(settings.devices):
        _rehearse_once(n_directions, settings.devices, jax.enable_x64.value)


@lru_cache(8)
def _rehearse_once(n_directions: int, devices: tuple[Any, ...], _x64: bool) -> None:
    def rehearse() -> None:
        runner, ones = Runner(devices, 1, rehearsal=True), np.ones((3, 3, 3))
        table = Table._make([np.zeros(3), np.ones(()), np.zeros((3, 3, 3), np.int32), np.ones((1, 3, 1))])
        options = {"whitener": np.ones((n_directions, 1)), "rivals": np.ones((NUISANCES, 3, 1))}
        head, beliefs = _padded_head(table, ones, np.ones((NODES, 3)), **options)[0], _as_arrays(Beliefs())
        prior = in_numpy(make_prior, head, beliefs, named=anywhere(MOST_NAMED, N_BALLS))
        scene = Scene(head, beliefs, prior, np.ones((N_BANDS, n_directions, n_directions)), _no_chance())  # type: ignore[arg-type]
        runner.sample(scene, QUICK, [key_of(0)], [without_time(np.ones((1, n_directions)), scene, QUICK)])

    programs.rehearse(rehearse)
