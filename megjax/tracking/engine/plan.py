"""The tracker's model for one recording: its scene, and its noise and blocks in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.inference.mapping import replicate
from megjax.models.tracker.layout import FILTER, FULL, QUICK, Layout
from megjax.models.tracker.reduction.bands import Bands, make_bands
from megjax.models.tracker.reduction.timing import Timing, make_timing
from megjax.models.tracker.window import Tracker
from megjax.recordings.noise.bands import EDGES
from megjax.recordings.preparation import Prepared
from megjax.tracking.engine.blocks import Blocks
from megjax.tracking.engine.runner import as_arrays
from megjax.tracking.engine.setup import Setup, make_setup
from megjax.tracking.options.settings import Settings

LONGEST_LAG = 60  # blocks, of a filter: later data than that add nothing to a position
SAMPLES = 10  # A block is padded to a multiple of these, so that most rates share their programs.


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
    setup: Setup
    timing: Timing
    """On the devices, as the next is."""
    bands: Bands
    blocks: Blocks
    colouring: Float[np.ndarray, "channels directions"]
    """Takes fields back, with the projectors applied."""
    description: dict[str, Any]
    """The result's `settings`."""

    @property
    def tracker(self) -> Tracker:
        return Tracker(self.setup.scene, self.timing, self.bands, as_arrays(self.layout.effort))


def make_plan(prepared: Prepared, settings: Settings, layout: Layout, blocks: Blocks, **facts: Any) -> Plan:
    """Turn the priors into a model of this recording. The `facts` are recorded with its settings."""
    noise, priors, size, sfreq = prepared.noise, settings.priors, blocks.size, prepared.info["sfreq"]
    autocovariance, seconds = noise.spectrum.autocovariance(layout.window * size), size / sfreq
    memory, offset_variance = autocovariance / autocovariance[0], noise.offset_variance / autocovariance[0]
    rows = noise.directions / autocovariance[0] ** 0.5
    setup = make_setup(
        prepared.sensors, settings, layout, rows, seconds=seconds, doubt=noise.doubt, excess=noise.excess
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
    return Plan(
        prepared=prepared,
        settings=settings,
        layout=layout,
        setup=setup,
        timing=replicate(timing, settings.devices),
        bands=replicate(bands, settings.devices),
        blocks=blocks,
        colouring=_colouring(prepared, setup.directions),
        description={
            **settings.describe(),
            "n_particles": layout.n_particles,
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
