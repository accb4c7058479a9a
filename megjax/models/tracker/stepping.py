"""The tracker through a recording: each step takes some blocks into a window, and names its sources.

A smoother's windows are long, and each is sampled afresh from the prior, so they are sampled side by side.
An average fits in one. A filter's window moves on by one block, so it goes on from its last particles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.filtering import FilterState
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index
from megjax.models.tracker.layout import Layout
from megjax.models.tracker.model.density import Configuration, make_model, sample_prior
from megjax.models.tracker.model.prior import SINGLE
from megjax.models.tracker.summary.identity import Register, assign_dipoles, name_sources, no_register
from megjax.models.tracker.summary.posterior import Posterior, to_posterior
from megjax.models.tracker.window import Tracker, Window, fit_window

N_DIPOLES = 8

Blocks = Float[Array, "window samples directions"]


class Intake(NamedTuple):
    """A step's observation. With nothing new and nothing due, the step does nothing."""

    blocks: Float[Array, "intake samples directions"]
    """NaN where missing. Only the first `n_new` count."""
    n_new: Index
    first: Index
    """The blocks of the window whose results are due."""
    stop: Index


class Memory(NamedTuple):
    """What a step hands on."""

    blocks: Float[Array, "window samples directions"]
    particles: Configuration | None
    """A filter's."""
    register: Register


class Report(NamedTuple):
    """What a step gives: the posterior in its whole window, of which only the blocks that were due hold."""

    posterior: Posterior
    served: Int[Array, "blocks dipoles"]
    """Which of the window's sources each dipole serves, or -1."""
    deviations: Float[Array, "draws sources 3"]
    """Of each one's place from its position, whitened by the Cholesky factor of its covariance."""
    thresholds: Float[Array, "draws sources"]
    """A source is on in a draw while its chance of being on, given that it is there, is above this."""
    nuisances: Int[Array, " nuisances"]
    """The patterns that were set aside, or -1."""
    numbers: Float[Array, " slots+1"]
    """The share of the draws with each number of dipoles."""


def first_state(key: PRNGKeyArray, tracker: Tracker, layout: Layout) -> FilterState:
    """Before any block. Its particles are a `Memory`."""
    particles, real = None, tracker.head.nodes.dtype
    if layout.running:
        model = make_model(tracker.head, tracker.prior, jnp.ones(layout.n_basis, real))
        particles = jax.vmap(sample_prior, (0, None))(jax.random.split(key, layout.n_particles), model)
    shape = layout.window, tracker.timing.basis.shape[1], len(tracker.head.present)
    memory = Memory(jnp.full(shape, jnp.nan, real), particles, no_register(N_DIPOLES, real))
    return FilterState(memory, jnp.zeros(1, real), jnp.zeros((), real), jnp.zeros((), jnp.int32))


def _slid(blocks: Blocks, intake: Intake) -> Blocks:
    return jax.lax.dynamic_slice_in_dim(jnp.concatenate([blocks, intake.blocks]), intake.n_new, len(blocks))


def _record(
    tracker: Tracker, layout: Layout, state: FilterState, intake: Intake, window: Window
) -> tuple[FilterState, Report]:
    """Tell the window's sources from the earlier ones, and give each a dipole."""
    (head, _, beliefs, prior), (sources, timeline, signals, scale, on, shown) = tracker[:4], window[:6]
    due = (np.arange(layout.window) >= intake.first) & (np.arange(layout.window) < intake.stop)
    covs = timeline.cov[:, None] + timeline.placed.path_cov
    register, names = name_sources(state.particles.register, timeline.placed.path, covs, shown & due[:, None])
    register, served = assign_dipoles(register, names, shown, intake.first, intake.stop, beliefs.at_once)
    posterior = to_posterior(
        head._replace(unit=head.unit * scale),
        beliefs,
        sources,
        timeline,
        signals,
        on=on,
        shown=shown,
        names=names,
        served=served,
        log_cost=prior.log_volume[SINGLE] - prior.log_rate[SINGLE],
        ess=window.ess,
        n_groups=layout.schedule.n_groups,
    )
    posterior = posterior._replace(
        power=scale**2 * posterior.power,
        unexplained=scale**2 * posterior.unexplained,
        explained=scale * posterior.explained,
    )
    # Windows overlap, so each counts for its new blocks alone.
    share = jnp.minimum(intake.n_new / jnp.maximum(window.n_blocks, 1), 1).astype(scale.dtype)
    state = FilterState(
        Memory(_slid(state.particles.blocks, intake), window.particles, register),
        state.log_weights,
        state.log_evidence + share * window.log_evidence,
        state.t + 1,
    )
    return state, Report(posterior, served, *window.deviations, sources.nuisances, window.numbers)


def _unless_idle(intake: Intake, work: Callable[[], tuple[Any, Any]], kept: Any = None) -> tuple[Any, Any]:
    """The two results of the work, or else `kept` and zeros."""
    # Tracing is a third of a first call, so the work is traced once, for its shapes and for the branch.
    traced = jax.jit(work)
    shapes, busy = jax.eval_shape(traced)[1], (intake.n_new > 0) | (intake.stop > intake.first)
    return jax.lax.cond(busy, traced, lambda: (kept, jax.tree.map(jnp.zeros_like, shapes)))


def take_steps(
    key: PRNGKeyArray,
    tracker: Tracker,
    layout: Layout,
    state: FilterState,
    intakes: Intake,
    *,
    collect: Callable[[Report], PyTree],
    map_windows: Mapper,
    map_particles: Mapper = jax.vmap,
) -> tuple[FilterState, PyTree]:
    """The last state, and what is collected of each step. Any idle steps come last.

    A step's key comes from its index, so the result does not depend on where the recording was cut.
    """

    def fit(t: Index, blocks: Blocks, start: Configuration | None) -> Window:
        return fit_window(jax.random.fold_in(key, t + 1), tracker, layout, blocks, start, map_particles)

    def fit_alone(t: Index, blocks: Blocks, intake: Intake) -> Window:
        return _unless_idle(intake, lambda: (None, fit(t, blocks, None)))[1]

    def step(state: FilterState, given: tuple[Intake, Window | None]) -> tuple[FilterState, PyTree]:
        (intake, fitted), memory = given, state.particles

        def work() -> tuple[FilterState, PyTree]:
            window = fitted or fit(state.t, _slid(memory.blocks, intake), memory.particles)
            after, report = _record(tracker, layout, state, intake, window)
            return after, collect(report)

        return _unless_idle(intake, work, state)

    windows = None
    if not layout.running:
        blocks = jax.lax.scan(lambda *both: (_slid(*both),) * 2, state.particles.blocks, intakes)[1]
        windows = map_windows(fit_alone)(state.t + jnp.arange(len(blocks), dtype=jnp.int32), blocks, intakes)
    return jax.lax.scan(step, state, (intakes, windows))
