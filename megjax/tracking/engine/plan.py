"""The tracker's model for one recording: its scene, and its noise and blocks in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.generators.screening import SPAN
from megjax.inference.mapping import replicate
from megjax.models.timeseries import spread
from megjax.models.tracker.layout import FILTER, FILTER_PARTICLES, FULL, QUICK, Layout
from megjax.models.tracker.model.chance import N_NULLS, Chance
from megjax.models.tracker.reduction.bands import Bands, make_bands
from megjax.models.tracker.reduction.basis import to_columns
from megjax.models.tracker.reduction.timing import Timing, make_timing
from megjax.models.tracker.window import Tracker, measure_chance
from megjax.recordings.noise.bands import EDGES
from megjax.recordings.noise.nulls import draw_nulls
from megjax.recordings.preparation import Prepared
from megjax.tracking.engine.blocks import Blocks
from megjax.tracking.engine.runner import as_arrays, in_numpy
from megjax.tracking.engine.setup import Setup, make_setup
from megjax.tracking.options.settings import Settings

LONGEST_LAG = 60  # blocks, of a filter: later data than that add nothing to a position
SAMPLES = 10  # A block is padded to a multiple of these, so that most rates share their programs.


def smoother_layout(settings: Settings, method: str, n_blocks: int) -> Layout:
    """The sampler takes all of so many blocks at once. The fast way goes through them window by window."""
    return (FULL.holding(n_blocks) if method == "smc" else QUICK).with_particles(settings.n_particles)


def filter_layout(settings: Settings, lag: int = 0) -> Layout:
    """Of a filter that answers within `lag` blocks."""
    return FILTER._replace(lag=min(lag, LONGEST_LAG), n_slots=max(FILTER.n_slots, settings.n_slots + 1))


@dataclass(frozen=True)
class Plan:
    """All that stays fixed while a recording is tracked."""

    prepared: Prepared
    settings: Settings
    layout: Layout
    setup: Setup
    timing: Timing
    """On the devices, as the next is."""
    bands: Bands
    blocks: Blocks
    colouring: Float[np.ndarray, "channels directions"]
    """Takes fields back, with the projectors applied."""
    description: dict[str, Any]
    """The result's `settings`."""

    @cached_property
    def whitener(self) -> Float[np.ndarray, "rank channels"]:
        """A result's, in single precision."""
        return self.result_whitener.astype(np.float32)

    @cached_property
    def result_whitener(self) -> Float[np.ndarray, "rank channels"]:
        """It leaves a sample's noise with variance 1."""
        return self.prepared.noise.whitener / np.sqrt(self.prepared.noise.sample_variance)

    @cached_property
    def set_aside(self) -> tuple[Float[np.ndarray, "channels n"], Float[np.ndarray, "n channels"]]:
        """The factors of what the projectors take from a sample. They are far smaller than their product."""
        sizes = np.linalg.norm(self.result_whitener, axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max())[:, None]
        taken = sizes * (np.eye(len(sizes)) - self.prepared.noise.projector) / sizes.T
        left, values, right = np.linalg.svd(taken)
        return (left * values)[:, values > 1e-9] / sizes, right[values > 1e-9] * sizes.T

    @property
    def tracker(self) -> Tracker:
        return Tracker(self.setup.scene, self.timing, self.bands, as_arrays(self.layout.effort))


def make_plan(
    prepared: Prepared,
    settings: Settings,
    layout: Layout,
    blocks: Blocks,
    *,
    n_copies: int = 1,
    events: Sequence[int] = (),
    **facts: Any,
) -> Plan:
    """Turn the priors into a model of this recording. The `facts` are recorded with its settings.

    The window may hold several copies of the blocks, end to end, whose noise is independent. `events`
    are the samples of a raw recording that are known to be no part of its background.
    """
    noise, priors, size, sfreq = prepared.noise, settings.priors, blocks.size, prepared.info["sfreq"]
    autocovariance, seconds = noise.spectrum.autocovariance(layout.window * size), size / sfreq
    memory, offset_variance = autocovariance / autocovariance[0], noise.offset_variance / autocovariance[0]
    rows = noise.directions / autocovariance[0] ** 0.5
    setup = make_setup(
        prepared.sensors,
        settings,
        layout,
        rows,
        seconds=seconds,
        n_blocks=blocks.n_blocks,
        excess=noise.excess,
    )
    timing = make_timing(
        layout.window,
        size,
        autocovariance=memory,
        offset_variance=offset_variance,
        speed=1e3 * priors.speed * seconds,
        diffusion=1e3 * priors.diffusion * seconds**0.5,
        n_filled=None if layout.running else blocks.n_blocks,
    )
    timing = timing._replace(basis=np.pad(timing.basis, ((0, 0), (0, -size % SAMPLES))))  # type: ignore[arg-type]
    bands = make_bands(timing, size, memory + offset_variance, np.array(EDGES) / sfreq)
    plan = Plan(
        prepared=prepared,
        settings=settings,
        layout=layout,
        setup=setup,
        timing=replicate(_tiled(timing, blocks.n_blocks, n_copies), settings.devices),
        bands=replicate(bands, settings.devices),
        blocks=blocks,
        colouring=_colouring(prepared, setup.directions),
        description={
            **settings.describe(),
            "n_particles": (settings.n_particles or FILTER_PARTICLES)
            if layout.running
            else layout.n_particles,
            "smooth": layout.lag > 0,
            "lag_s": layout.lag * seconds,
            "block_s": seconds,
            "window_s": layout.window * seconds,
            "head_model": prepared.head.description["kind"],
            "head": prepared.head.description,
            **setup.description,
            **facts,
        },
    )
    chance = _chance(plan, n_copies, autocovariance[0], events)
    scene = setup.scene._replace(chance=replicate(chance, settings.devices))
    description = plan.description | {
        "chance": {name: float(value) for name, value in chance._asdict().items()}
    }
    return replace(plan, setup=replace(setup, scene=scene), description=description)


def _tiled(timing: Timing, n_blocks: int, n_copies: int) -> Timing:
    if n_copies == 1:
        return timing
    own = len(timing.basis) * n_blocks
    tiled: dict[str, Any] = {
        name: np.pad(np.kron(np.eye(n_copies), matrix[-own:, -own:]), (len(matrix) - n_copies * own, 0))
        for name, matrix in (("cov", timing.cov), ("whitener", timing.whitener))
    }
    return timing._replace(**tiled)


def in_window(
    plan: Plan, samples: Float[np.ndarray, "*batch directions samples"]
) -> Float[np.ndarray, "*batch window block directions"]:
    """Samples that begin with a block, as the last blocks of a window."""
    size, n_samples = plan.blocks.size, samples.shape[-1]
    blocks = np.full(
        (*samples.shape[:-2], plan.layout.window * size, samples.shape[-2]), np.nan, samples.dtype
    )
    blocks[..., n_samples // -size * size :, :][..., :n_samples, :] = samples.mT
    blocks = blocks.reshape(*samples.shape[:-2], plan.layout.window, size, -1)
    return np.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + [(0, plan.timing.basis.shape[1] - size), (0, 0)])


def _own_windows(plan: Plan, events: Sequence[int]) -> Float[np.ndarray, "nulls directions samples"] | None:
    """Windows from all over a recording that is its own background, if it has enough.

    The noise model leaves out what is loud. These keep it, since bursts, blinks and bad stretches are just
    what chance gives.
    """
    prepared, n = plan.prepared, plan.layout.window * plan.blocks.size
    starts = np.arange(0, prepared.trends.recording.n_times - n + 1, n)
    if prepared.noise.description["level_and_memory_from"] != "ongoing data":
        return None
    windows, reach = [], SPAN * prepared.info["sfreq"]
    for start in starts[spread(len(starts), 4 * N_NULLS)].tolist():
        samples, near = (
            plan.setup.directions @ prepared.read(range(start, start + n))[0],
            np.subtract(events, start),
        )
        samples[
            :, (np.abs(np.arange(n)[:, None] - near[np.abs(near) < 2 * n + reach]) < reach).any(axis=1)
        ] = np.nan
        windows += [samples.astype(np.float32)] * bool(np.isfinite(samples[0]).mean() > 0.5)
    return np.array(windows) if 2 * len(windows) >= N_NULLS else None


def _chance(plan: Plan, n_copies: int, variance: float, events: Sequence[int]) -> Chance:
    """What this recording's nulls give in a window. `variance` is a sample's, in the noise's directions."""
    noise, layout, (size, origin, window, _, n_blocks) = plan.prepared.noise, plan.layout, plan.blocks
    is_whole, rng = (
        0 < n_blocks <= layout.window and not layout.running,
        np.random.default_rng(plan.settings.seed),
    )
    n_samples = len(window) if is_whole else layout.window * size
    ends = (window.start - origin, origin + n_blocks * size - window.stop) if is_whole else (0, 0)
    own = None if is_whole else _own_windows(plan, events)
    copies = [] if own is None else [own]
    for _ in range(n_copies - len(copies)):
        nulls = draw_nulls(
            noise.quiet, noise.spectrum, noise.offset_variance, n_samples, plan.prepared.info["sfreq"], rng
        )
        turn = plan.setup.turn[:, : nulls.shape[1]] / variance**0.5
        nulls = turn.astype(np.float32) @ nulls[:, : turn.shape[1]].astype(np.float32)
        copies.append(np.pad(nulls, ((0, 0), (0, 0), ends), constant_values=np.nan))
    tracker = as_arrays(plan.tracker)
    columns = in_numpy(to_columns, tracker.timing, in_window(plan, np.concatenate(copies, axis=-1)))
    return in_numpy(
        measure_chance, tracker, *columns, noise.quiet.doubt, noise.quiet.tail, n_basis=layout.n_basis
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
