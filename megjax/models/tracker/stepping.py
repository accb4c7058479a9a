"""The tracker as a filter: each step takes some blocks into a window, and samples that window's posterior.

A smoother's windows are long, and each is sampled afresh from the prior. An average fits in one. A filter's
window moves on by one block, so it goes on from its last particles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.inference.filtering import Filter, FilterState
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Schedule
from megjax.models.tracker.basis import find_basis
from megjax.models.tracker.beliefs import Beliefs
from megjax.models.tracker.head import Head
from megjax.models.tracker.identity import Register, assign_dipoles, name_sources, no_register
from megjax.models.tracker.model import SKULL_DOUBT, Configuration, make_model, sample_prior
from megjax.models.tracker.posterior import Posterior, choose, deviations, to_posterior
from megjax.models.tracker.prior import SINGLE, Prior, count_sources
from megjax.models.tracker.sampling import log_evidence_of_noise, sample
from megjax.models.tracker.sources import find_sources
from megjax.models.tracker.timeline import fit_signals, follow_sources
from megjax.models.tracker.timing import Timing
from megjax.models.verdict import LISTED

N_DIPOLES = 8
LOUDEST = 100.0  # times the noise. Past that, the table's error hides the noise, and rounding would too.
LEAST_RUNNING_MISFIT = 0.25  # a filter has too few moves in a step to follow a sharper posterior
LONGEST_WINDOW = 400  # blocks. Its cost grows as the cube.


class Layout(NamedTuple):
    """The sizes that are compiled in, and when a block's result is given."""

    window: int
    """In blocks, as the next two are."""
    advance: int
    lag: int
    """How many later ones a block's window holds, at least."""
    n_slots: int
    """For a window's dipoles and nuisance components."""
    n_basis: int
    n_iterations: int
    """Of the power method for each basis function, and of the fit of a path."""
    n_particles: int
    schedule: Schedule
    least_listed: float
    """The probability from which a source is in the result."""

    @property
    def running(self) -> bool:
        return self.advance == 1

    @property
    def intake(self) -> int:
        """The most blocks that a step takes."""
        return 1 if self.running else self.window

    def with_particles(self, n: int | None) -> "Layout":
        """About so many, in whole groups."""
        groups = self.schedule.n_groups
        return self if n is None else self._replace(n_particles=groups * -(-n // groups))

    def holding(self, n_blocks: int) -> "Layout":
        """With a window that takes all of so many blocks, if there is one. Few sizes are compiled."""
        window = int(min(self.window * 2 ** max(np.ceil(np.log2(n_blocks / self.window)), 0), LONGEST_WINDOW))
        return self._replace(
            window=window,
            advance=window - 2 * self.lag,
            n_basis=self.n_basis * (1 + (window > 2 * self.window)),
        )


FULL = Layout(
    100,
    80,
    10,
    n_slots=10,
    n_basis=8,
    n_iterations=8,
    n_particles=128,
    schedule=Schedule(),
    least_listed=LISTED,
)
QUICK = FULL._replace(
    n_particles=16, schedule=Schedule(1, growth=1.65, n_settling=3, n_kept=4, thinning=1), least_listed=0.5
)
FILTER = Layout(
    20,
    1,
    0,
    n_slots=6,
    n_basis=4,
    n_iterations=3,
    n_particles=8,
    schedule=Schedule(1, n_moves=1, n_settling=0, n_kept=1, thinning=1),
    least_listed=0.5,
)


class Tracker(NamedTuple):
    """All that stays the same from window to window."""

    head: Head
    timing: Timing
    beliefs: Beliefs
    prior: Prior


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


def schedule(
    layout: Layout, n_taken: int, n_given: int, n_waiting: int, ended: bool
) -> tuple[int, int, int] | None:
    """The next step's `n_new`, `first` and `stop`, once enough blocks are waiting or the data have ended."""
    wanted = layout.advance if n_taken else layout.intake
    # A smoother's full window may be the last, and would then be sampled twice.
    if n_waiting >= wanted + (not layout.running):
        n_new, lag = wanted, layout.lag
    elif ended and n_taken + n_waiting > n_given:
        n_new, lag = n_waiting, 0
    else:
        return None
    stop = layout.window - lag
    return n_new, stop - max(n_taken + n_new - lag - n_given, 0), stop


def quietened(head: Head, blocks: Float[Array, "*shape"]) -> tuple[Head, Float[Array, "*shape"], Scalar]:
    """The head and the blocks, as if the noise were no fainter than `LOUDEST` allows, and by how much."""
    scale = jnp.nanmax(jnp.abs(blocks), initial=LOUDEST) / LOUDEST
    return head._replace(unit=head.unit * scale), blocks / scale, scale


def tracker_filter(tracker: Tracker, layout: Layout, map_particles: Mapper = jax.vmap) -> Filter:
    """A filter of `Intake`s, for `run_filter`. Its steps give a `Report`."""
    _, timing, beliefs, prior = tracker
    real = tracker.head.nodes.dtype

    def init(key: PRNGKeyArray) -> FilterState:
        particles = None
        if layout.running:
            model = make_model(tracker.head, prior, jnp.ones(layout.n_basis, real))
            particles = jax.vmap(sample_prior, (0, None))(jax.random.split(key, layout.n_particles), model)
        shape = layout.window, timing.basis.shape[1], len(tracker.head.present)
        memory = Memory(jnp.full(shape, jnp.nan, real), particles, no_register(N_DIPOLES, real))
        return FilterState(memory, jnp.zeros(1, real), jnp.zeros((), real), jnp.zeros((), jnp.int32))

    def work(key: PRNGKeyArray, state: FilterState, intake: Intake) -> tuple[FilterState, Report]:
        memory, (key, last_key) = state.particles, jax.random.split(key)
        both = jnp.concatenate([memory.blocks, intake.blocks])
        blocks = jax.lax.dynamic_slice_in_dim(both, intake.n_new, layout.window)
        head, scaled, scale = quietened(tracker.head, blocks)
        sampled = beliefs._replace(misfit=jnp.maximum(beliefs.misfit, LEAST_RUNNING_MISFIT * layout.running))
        basis = find_basis(head, timing, scaled, layout.n_basis, layout.n_iterations)
        model = make_model(head, prior, basis.powers * basis.used, sampled)
        draws = sample(
            key,
            model,
            basis.fields,
            layout.n_particles,
            layout.schedule,
            start=memory.particles,
            map_particles=map_particles,
        )

        sources = find_sources(model, draws, layout.n_slots, sampled)
        p, skull = sources.probability, SKULL_DOUBT * jnp.mean(draws.configurations.skull)
        is_given = (np.arange(layout.n_slots) < beliefs.fewest) | (sources.label > 0)
        listed = (p >= layout.least_listed) | (is_given & (sources.fitted > 0))
        timeline = follow_sources(
            head,
            timing,
            beliefs,
            prior.places,
            basis,
            sources,
            skull,
            listed,
            layout.n_particles,
            layout.n_iterations,
        )
        on, shown = choose(beliefs, sources, timeline, listed, p)
        explaining = shown & ((p >= 0.5) | (beliefs.fewest > 0))
        signals = fit_signals(head, timing, beliefs, basis, sources, timeline, scaled, on | shown, explaining)

        due = (np.arange(layout.window) >= intake.first) & (np.arange(layout.window) < intake.stop)
        covs = timeline.cov[:, None] + timeline.placed.path_cov
        register, names = name_sources(memory.register, timeline.placed.path, covs, shown & due[:, None])
        register, served = assign_dipoles(register, names, shown, intake.first, intake.stop, beliefs.at_once)
        posterior = to_posterior(
            head,
            beliefs,
            sources,
            timeline,
            signals,
            on=on,
            shown=shown,
            names=names,
            served=served,
            log_cost=prior.log_volume[SINGLE] - prior.log_rate[SINGLE],
            ess=draws.ess,
            n_groups=layout.schedule.n_groups,
        )
        posterior = posterior._replace(
            power=scale**2 * posterior.power,
            unexplained=scale**2 * posterior.unexplained,
            explained=scale * posterior.explained,
        )

        particles = None
        if layout.running:  # Particles from another window give no evidence, so it is the sources' own.
            particles = jax.tree.map(
                lambda leaf: leaf[layout.schedule.n_kept - 1 :: layout.schedule.n_kept], draws.configurations
            )
            log_evidence = jnp.sum(timeline.placed.gain)
        else:
            log_evidence = jax.nn.logsumexp(draws.log_evidences) - float(np.log(layout.schedule.n_groups))
            log_evidence -= log_evidence_of_noise(model, basis.fields)
        # Windows overlap, so each counts for its new blocks alone.
        share = jnp.minimum(intake.n_new / jnp.maximum(jnp.sum(basis.present[:, 0]), 1), 1).astype(real)
        state = FilterState(
            Memory(blocks, particles, register),
            state.log_weights,
            state.log_evidence + share * log_evidence,
            state.t + 1,
        )
        counts = jax.vmap(count_sources)(draws.configurations.components)
        numbers = jnp.mean(counts[:, None] == np.arange(layout.n_slots + 1), axis=0, dtype=real)
        spread = deviations(last_key, beliefs, sources, timeline, layout.n_particles)
        return state, Report(posterior, served, *spread, sources.nuisances, numbers)

    def step(key: PRNGKeyArray, state: FilterState, intake: Intake) -> tuple[FilterState, Report]:
        # Tracing is a third of a first call, so the work is traced once, for its shapes and for the branch.
        traced = jax.jit(work)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, key, state, intake)[1])
        busy = (intake.n_new > 0) | (intake.stop > intake.first)
        return jax.lax.cond(busy, traced, lambda _, state, __: (state, nothing), key, state, intake)

    return Filter(init, step)
