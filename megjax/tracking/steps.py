"""The tracker's three compiled steps. Each takes one block, so no length of input compiles anything new.

Arrays that differ between trials have a leading axis of trials. One trial's particles are shared among the
devices; several trials are shared among them instead.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from megjax.forward.table import Table, interpolate
from megjax.inference.filtering import Filter, FilterInfo, FilterState, History, run_filter
from megjax.inference.mapping import everywhere, mapper
from megjax.inference.smoothing import Paths, backward_step
from megjax.models.tracker.backward import tracker_kernel
from megjax.models.tracker.dynamics import Dynamics
from megjax.models.tracker.likelihood import Head, Linearised, Window, evaluate, linearise
from megjax.models.tracker.proposal import Observation, tracker_filter
from megjax.tracking.compiling import compiled

N_DRAWS = 128
N_CANDIDATES = 3
SLOTS_AT_ONCE = 4096  # particles × dipoles on a device: their lead fields and slopes then take about 200 MB


class Layout(NamedTuple):
    """The sizes and devices that a compiled step is made for."""

    n_slots: int
    n_particles: int
    n_trials: int
    devices: tuple[Any, ...]


class Measured(NamedTuple):
    likelihood: Linearised
    residual: Float[Array, "columns directions"]
    lead: Float[Array, "dipoles 3 channels"]
    """The physical lead field."""
    slopes: Float[Array, "dipoles 3 3 channels"]


def _sampler(layout: Layout, head: Head, dynamics: Dynamics) -> Filter:
    devices = layout.devices if layout.n_trials == 1 and len(layout.devices) > 1 else None
    map_particles = mapper(devices, SLOTS_AT_ONCE // layout.n_slots)
    return tracker_filter(head, dynamics, layout.n_slots, layout.n_particles, map_particles)


def _each_trial(layout: Layout, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    if layout.n_trials == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], args)))
    at_once = max(SLOTS_AT_ONCE // (layout.n_slots * layout.n_particles), 1)
    return mapper(layout.devices if len(layout.devices) > 1 else None, at_once)(function)(*args)


def _step(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile a function of a layout, for that layout's devices."""

    @wraps(function)
    def placed(layout: Layout, *args: PyTree) -> PyTree:
        run = partial(function, layout)
        return (everywhere(run, layout.devices) if len(layout.devices) > 1 else run)(*args)

    return compiled("layout")(placed)


def _key(seed: Int[Array, " 2"], purpose: int) -> PRNGKeyArray:
    """The user's seed and the trial's number are the two words of a key."""
    return jax.random.wrap_key_data(seed ^ jnp.array([purpose << 31, 0], jnp.uint32), impl="threefry2x32")


@compiled("layout")
def start(layout: Layout, head: Head, dynamics: Dynamics, seeds: Int[Array, "trials 2"]) -> FilterState:
    """The filter before any block."""
    return jax.vmap(lambda seed: _sampler(layout._replace(devices=()), head, dynamics).init(_key(seed, 0)))(
        seeds
    )


@_step
def forward(
    layout: Layout,
    head: Head,
    dynamics: Dynamics,
    seeds: Int[Array, "trials 2"],
    states: FilterState,
    observations: Observation,
) -> tuple[FilterState, FilterInfo]:
    """Filter one block."""

    def advance(seed: Array, state: FilterState, observation: Observation) -> tuple[FilterState, FilterInfo]:
        one_step = jax.tree.map(lambda leaf: leaf[None], observation)
        sampler = _sampler(layout, head, dynamics)
        state, info = run_filter(_key(seed, 0), sampler, one_step, state=state, collect=lambda _, info: info)
        return state, jax.tree.map(lambda leaf: leaf[0], info)

    return _each_trial(layout, advance, seeds, states, observations)


@_step
def backward(
    layout: Layout,
    head: Head,
    dynamics: Dynamics,
    seeds: Int[Array, "trials 2"],
    paths: Paths,
    states: FilterState,
    infos: FilterInfo,
    is_last: Bool[Array, ""],
) -> Paths:
    """Extend the drawn paths back by one block, or start them there."""

    def retreat(seed: Array, paths: Paths, state: FilterState, info: FilterInfo) -> Paths:
        key = jax.random.fold_in(_key(seed, 1), state.t)
        population = History(state.particles, state.log_weights, info)
        return backward_step(
            key, tracker_kernel(head, dynamics), paths, population, state.t - 1, is_last, N_CANDIDATES
        )

    return _each_trial(layout, retreat, seeds, paths, states, infos)


@compiled()
def measure(
    head: Head,
    lead_field: Table,
    positions: Float[Array, "dipoles 3"],
    on: Bool[Array, " dipoles"],
    window: Window,
) -> Measured:
    """What a summary needs to know at the reported positions."""
    lead, slopes = jax.vmap(interpolate, (None, 0))(lead_field, positions)
    return Measured(
        linearise(head, positions, on, window), evaluate(head, positions, on, window)[1], lead, slopes
    )
