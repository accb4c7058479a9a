"""The tracker as a filter: each step takes some blocks into a window, and finds that window's story.

A smoother's windows are long and overlap little, so each is searched afresh. A filter's window moves on by
one block, so it carries its story along and tries only a few changes to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.inference.filtering import Filter, FilterState
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.activity import find_activity, lead_over_time
from megjax.models.tracker.algebra import select
from megjax.models.tracker.courses import Courses, find_courses
from megjax.models.tracker.fitting import Fit, blank_fit
from megjax.models.tracker.head import Head
from megjax.models.tracker.identity import Register, assign_dipoles, name_sources, no_register
from megjax.models.tracker.misfit import SURELY_SEEN, allowed_misfit, noise_evidence, share_left
from megjax.models.tracker.moments import fit_moments
from megjax.models.tracker.posterior import Posterior, choose, to_posterior
from megjax.models.tracker.regions import find_regions
from megjax.models.tracker.search import Progress, no_progress, search, verdict
from megjax.models.tracker.story import RIVAL, Beliefs, Story, no_story, paths_of
from megjax.models.tracker.timing import Timing

N_DIPOLES = 8
LOUDEST = 100.0  # times the noise. Past that, the table's error hides the noise, and rounding would too.
STRICT = 1 / 16  # of the misfit, in the search that asks whether the data are exact
FINEST = 0.04  # the least misfit in a search: no path is fitted more closely
ASKING, SEARCHING, PLACING = range(3)
BUDGETS, RUNNING_BUDGETS = (20, 150, 0), (3, 2, 0)  # changes that may fail, in each of those stages
STEPS_BETWEEN_ASKING = 3
NEARLY_EXACT = 0.4  # of the misfit: a filter that allows less need not ask
RELAXING = 1.3  # the most by which the misfit that a filter allows grows in a step


class Layout(NamedTuple):
    """The sizes that are compiled in, and when a block's result is given."""

    window: int
    """In blocks, as the next two are."""
    advance: int
    lag: int
    """How many later ones a block's window holds, at least."""
    n_slots: int
    """For a window's sources and rivals."""
    n_courses: int
    n_iterations: int
    """Of the power method, for each course. Any orthonormal courses are valid, so it need not converge."""
    settled: float
    """The log evidence that a step of a refit must gain, for another to follow."""
    n_particles: int = 128

    @property
    def running(self) -> bool:
        return self.advance == 1

    @property
    def intake(self) -> int:
        """The most blocks that a step takes."""
        return 1 if self.running else self.window


SMOOTHER = Layout(window=100, advance=80, lag=10, n_slots=10, n_courses=10, n_iterations=8, settled=0.1)
FILTER = Layout(window=20, advance=1, lag=0, n_slots=6, n_courses=6, n_iterations=4, settled=0.5)


class Model(NamedTuple):
    head: Head
    timing: Timing
    beliefs: Beliefs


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
    story: Story
    lead: Float[Array, "slots 3 directions"]
    progress: Progress
    allowed: Scalar
    names: Int[Array, " slots"]
    register: Register


class Report(NamedTuple):
    """What a step gives: the posterior in its whole window, of which only the blocks that were due hold."""

    posterior: Posterior
    rivals: Int[Array, " slots"]
    """Those that were set aside, or -1."""


def schedule(
    layout: Layout, n_taken: int, n_given: int, n_waiting: int, ended: bool
) -> tuple[int, int, int] | None:
    """The next step's `n_new`, `first` and `stop`, once enough blocks are waiting or the data have ended."""
    wanted = layout.advance if n_taken else layout.intake
    # A smoother's full window may be the last, and would then be searched twice.
    if n_waiting >= wanted + (not layout.running):
        n_new, lag = wanted, layout.lag
    elif ended and n_taken + n_waiting > n_given:
        n_new, lag = n_waiting, 0
    else:
        return None
    stop = layout.window - lag
    return n_new, stop - max(n_taken + n_new - lag - n_given, 0), stop


def _moved_on(story: Story, n_new: Index) -> Story:
    """A path is held where it ended, until it is fitted again."""
    n_blocks = story.paths.offsets.shape[1]
    offsets = story.paths.offsets[:, jnp.minimum(jnp.arange(n_blocks) + n_new, n_blocks - 1)]
    # The courses are new, so nothing is known of any source's size in them.
    parameters = story.parameters._replace(sizes=jnp.zeros_like(story.parameters.sizes))
    return story._replace(parameters=parameters, paths=story.paths._replace(offsets=offsets))


class _Judged(NamedTuple):
    fit: Fit
    progress: Progress
    allowed: Scalar
    """The misfit that the story is judged under."""
    log_evidence: Scalar


def _judge(model: Model, layout: Layout, courses: Courses, memory: Memory, t: Index) -> _Judged:
    """Ask whether dipoles fit exactly, search for the story, and refit it under the misfit seen alone.

    The last places its sources best. A filter asks only now and then, and else goes by its last window.
    """
    head, timing, beliefs = model
    misfit = jnp.asarray(beliefs.misfit, courses.fields.dtype)
    allowed = jnp.minimum(memory.allowed, misfit)
    asks = allowed**2 * jnp.max(courses.powers) > SURELY_SEEN
    if layout.running:
        asks &= (t % STEPS_BETWEEN_ASKING == 0) & (allowed > NEARLY_EXACT * misfit)
    budgets = jnp.array(RUNNING_BUDGETS if layout.running else BUDGETS)
    start = _Judged(
        fit=blank_fit(memory.story, courses)._replace(lead=memory.lead),
        progress=memory.progress,
        allowed=allowed,
        log_evidence=0 * misfit,
    )

    def run(stage: Index, before: _Judged) -> _Judged:
        searched = jnp.where(stage == ASKING, STRICT * misfit, jnp.maximum(before.allowed, FINEST))
        staged = beliefs._replace(
            misfit=jnp.where(stage == PLACING, 0, searched),
            # A spare dipole would fit noise, and earn its count a lower misfit than the right count gets.
            fewest=beliefs.fewest * (stage != ASKING),
            may_move=beliefs.may_move & (stage != ASKING),
            must_move=beliefs.must_move & (stage == PLACING),
        )
        fit, progress = search(
            head, timing, courses, staged, before.fit, before.progress, budgets[stage], layout.settled
        )
        seen = allowed_misfit(courses, fit.seen, before.allowed)
        after = _Judged(
            fit=fit,
            progress=progress,
            allowed=jnp.where(stage == ASKING, seen, before.allowed),
            log_evidence=jnp.where(stage == SEARCHING, fit.log_evidence, before.log_evidence),
        )
        # A filter has no time to prune what a strict search added.
        return select(layout.running & (stage == ASKING), before._replace(allowed=after.allowed), after)

    judged = jax.lax.fori_loop(jnp.where(asks, ASKING, SEARCHING), PLACING + 1, run, start)
    return judged._replace(log_evidence=judged.log_evidence - noise_evidence(head, courses, judged.allowed))


def tracker_filter(model: Model, layout: Layout, map_particles: Mapper = jax.vmap) -> Filter:
    """A filter of `Intake`s, for `run_filter`. Its steps give a `Report`."""
    head, timing, beliefs = model
    real = head.nodes.dtype

    def no_memory() -> Memory:
        return Memory(
            blocks=jnp.full((layout.window, timing.basis.shape[1], len(head.present)), jnp.nan, real),
            story=no_story(head, layout.n_slots, layout.window, layout.n_courses),
            lead=jnp.zeros((layout.n_slots, 3, len(head.present)), real),
            progress=no_progress(layout.n_slots, real),
            allowed=jnp.ones((), real),
            names=jnp.zeros(layout.n_slots, jnp.int32),
            register=no_register(N_DIPOLES, real),
        )

    def init(key: PRNGKeyArray) -> FilterState:
        return FilterState(no_memory(), jnp.zeros(1, real), jnp.zeros((), real), jnp.zeros((), jnp.int32))

    def work(key: PRNGKeyArray, state: FilterState, intake: Intake) -> tuple[FilterState, Report]:
        memory = state.particles
        both = jnp.concatenate([memory.blocks, intake.blocks])
        blocks = jax.lax.dynamic_slice_in_dim(both, intake.n_new, layout.window)
        scale = jnp.nanmax(jnp.abs(blocks), initial=LOUDEST) / LOUDEST
        head, scaled = model.head._replace(unit=model.head.unit * scale), blocks / scale
        memory = memory._replace(story=_moved_on(memory.story, intake.n_new))
        if not layout.running:
            memory = no_memory()._replace(register=memory.register)
        courses = find_courses(head, timing, scaled, layout.n_courses, layout.n_iterations)
        fit, progress, allowed, log_evidence = _judge(model, layout, courses, memory, state.t)
        judged = verdict(fit, progress)
        next_allowed = allowed_misfit(courses, fit.seen, RELAXING * jnp.maximum(allowed, FINEST))

        story = fit.story
        paths = paths_of(story)
        lead = lead_over_time(head, story, paths)
        regions = find_regions(key, head, fit, beliefs.misfit, layout.n_particles, map_particles)
        p_active, shown = choose(beliefs, judged, find_activity(head, beliefs, courses, story, lead))
        moments = fit_moments(
            head,
            beliefs,
            courses,
            fit,
            lead,
            scaled,
            timing.sample_variance,
            shown | (p_active >= 0.5),
            shown,
        )
        due = (jnp.arange(layout.window) >= intake.first) & (jnp.arange(layout.window) < intake.stop)
        register, names = name_sources(
            memory.register, paths, regions.covs, shown & due[:, None], memory.names
        )
        register, served = assign_dipoles(register, names, shown, intake.first, intake.stop, beliefs.at_once)
        posterior = to_posterior(
            head,
            beliefs,
            judged,
            allowed=allowed,
            left=share_left(courses, fit.seen),
            paths=paths,
            regions=regions,
            moments=moments,
            p_active=p_active,
            shown=shown,
            names=names,
            served=served,
            n_particles=layout.n_particles,
        )
        # Windows overlap, so each counts for its new blocks alone.
        share = jnp.minimum(intake.n_new / jnp.maximum(jnp.sum(courses.present[:, 0]), 1), 1).astype(real)
        state = FilterState(
            particles=Memory(blocks, story, fit.lead, progress, next_allowed, names, register),
            log_weights=state.log_weights,
            log_evidence=state.log_evidence + share * log_evidence,
            t=state.t + 1,
        )
        rivals = jnp.where(story.kinds == RIVAL, story.rivals, -1)
        posterior = posterior._replace(
            power=scale**2 * posterior.power,
            unexplained=scale**2 * posterior.unexplained,
            explained=scale * posterior.explained,
        )
        return state, Report(posterior, rivals)

    def step(key: PRNGKeyArray, state: FilterState, intake: Intake) -> tuple[FilterState, Report]:
        # Tracing is a third of a first call, so the work is traced once, for its shapes and for the branch.
        traced = jax.jit(work)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, key, state, intake)[1])
        busy = (intake.n_new > 0) | (intake.stop > intake.first)
        return jax.lax.cond(busy, traced, lambda _, state, __: (state, nothing), key, state, intake)

    return Filter(init, step)
