"""One block of the tracker's filter: listen for a new source, move the particles, and keep the books."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from megjax.arrays import einsum, pick, put
from megjax.inference.filtering import FilterState, particle_filter
from megjax.inference.mapping import mapper
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import ratio, trace
from megjax.models.tracker.filter.counting import heed, listen, pose, wants_answer, weigh_unseen
from megjax.models.tracker.filter.guided import Sighting, cloud_of, predict, proposal, sight, stirred
from megjax.models.tracker.filter.model import BREADTH, Columns, Motion, paces_of, whiten
from megjax.models.tracker.filter.reading import Frame, read_frames
from megjax.models.tracker.filter.slots import NEVER, Books, Question, Recent, Slots, free_slots
from megjax.models.tracker.identity import Register, no_register
from megjax.models.tracker.model.parameters import LEAST_POWER, TABLE_ERROR, own_misfit
from megjax.models.tracker.model.scene import LOUDEST
from megjax.models.tracker.reduction.basis import to_columns
from megjax.models.tracker.stepping import N_DIPOLES, Report
from megjax.models.tracker.summary.activity import block_odds, next_odds
from megjax.models.tracker.summary.sources import N_NUISANCES
from megjax.models.tracker.window import Tracker

FIRST_SPREAD = 10.0  # mm: the spacing of the scan that places a new source
# A still source's step, over its region's standard deviation. It lets the source creep, and gives the
# smoother a density to draw by.
JITTER = 0.2
STILL = 0.7  # the prior share of the time for which a source stands
LATELY = 0.2  # the weight of a block in a source's running means
NEARLY_LINEAR, MOST_STEPS = 3.0, 4  # mm of a Gauss–Newton step that needs no other; and the most of those


class Carried(NamedTuple):
    """The filter's whole memory."""

    books: Books
    state: FilterState
    recent: Recent
    frames: Frame | None
    """Of the blocks that wait for later ones, along a leading axis."""
    register: Register


def begin(tracker: Tracker, *, n_slots: int, n_particles: int, lag: int = 0) -> Carried:
    """Before any block."""
    (n_cosines, n_samples), n_directions = tracker.timing.basis.shape, len(tracker.scene.head.present)
    window, real = len(tracker.timing.cov) // n_cosines, tracker.timing.cov.dtype
    columns, present = np.zeros((window, n_cosines, n_directions), real), np.zeros((window, n_cosines), bool)
    slots, zero, never = free_slots(n_slots, n_cosines, real), np.zeros((), real), np.int32(NEVER)
    question, nuisances = Question(columns, present, slots.position, never), np.full(N_NUISANCES, never)  # type: ignore[arg-type]
    log_weights = np.full(n_particles, -np.log(n_particles), real)
    state = FilterState._make([np.zeros((n_particles, 4 * n_slots), real), log_weights, zero, never + 1])
    paths = np.zeros((window, n_cosines, n_slots, 3), real), np.zeros((window, n_slots, 3), real)
    ancestors, steps = (
        np.arange(n_particles, dtype=np.int32),
        np.ones((n_slots, 1 + len(tracker.timing.paces)), real),
    )
    block = np.full((n_samples, n_directions), np.nan, real)
    frame = Frame._make([block, slots, nuisances, *state[:2], ancestors, steps, zero, zero, zero])
    return Carried(
        books=Books._make([slots, nuisances, question, zero, zero + 1, never + 1]),
        state=state,
        recent=Recent._make([columns, present, columns, *paths]),
        frames=jax.tree.map(lambda leaf: np.stack([leaf] * lag), frame) if lag else None,
        register=no_register(N_DIPOLES, real),
    )


def _orthonormal(rows: Float[Array, "n directions"]) -> Float[Array, "n directions"]:
    """Rows of zeros stay so."""

    def add(index: Index, found: Array) -> Array:
        row = pick(rows, index)
        rest = row - einsum("n,nd->d", einsum("nd,d->n", found, row), found)
        length = jnp.linalg.norm(rest)
        return put(found, index, ratio(rest, length * (length > 1e-3 * jnp.linalg.norm(row))))

    return jax.lax.fori_loop(0, len(rows) * jnp.any(rows != 0), add, jnp.zeros_like(rows))


def _motion(tracker: Tracker, books: Books, columns: Columns) -> Motion:
    """The sizes of the moments and of the misfit come from the block itself."""
    (head, beliefs), slots, paces, real = tracker.scene[:2], books.slots, tracker.timing.paces, columns.dtype
    power = jnp.maximum(jnp.max(jnp.sum(columns**2, axis=1)) - jnp.sum(head.present, dtype=real), 0)
    variances = (1 + (own_misfit(head, beliefs, power) + TABLE_ERROR**2 * power) * head.misfit_shape).astype(
        real
    )
    patterns = head.nuisances[books.nuisances] * (books.nuisances >= 0)[:, None, None]
    still = jnp.where(beliefs.must_move, 0, jnp.where(beliefs.may_move, STILL, 1)).astype(real)
    jitter = JITTER * jnp.sqrt(trace(slots.cov) / 3)
    return Motion(
        head=head,
        centres=slots.position,
        spreads=jnp.full_like(jitter, FIRST_SPREAD),
        powers=slots.alive * BREADTH * (power + LEAST_POWER),
        steps=jnp.hypot(jitter[:, None], jnp.pad(paces, (1, 0))),
        shares=jnp.append(still, jnp.full_like(paces, (1 - still) / len(paces))),
        p_change=jnp.asarray(beliefs.p_end, real).clip(1e-3, 0.5),
        variances=variances,
        fixed=_orthonormal(patterns.reshape(-1, len(variances)) * jax.lax.rsqrt(variances)),
        skull=(beliefs.skull_doubt * head.skull).astype(real),
    )


def _settle(
    motion: Motion, state: FilterState, fresh: Array, observation: Columns, start: Array, seen: Sighting
) -> Sighting:
    """Go on from a sighting that began at `start`, while a source is `fresh` or the steps are long."""
    centres, variances = predict(motion, state, fresh)

    def is_far(carry: tuple) -> Array:
        count, before, seen = carry
        lengths = jnp.linalg.norm(seen.places - before, axis=1) * (motion.powers > 0)
        return (count < MOST_STEPS) & (jnp.any(lengths > NEARLY_LINEAR) | (jnp.any(fresh) & (count == 0)))

    def go_on(carry: tuple) -> tuple:
        count, _, seen = carry
        places = jnp.where((fresh & (count == 0))[:, None], centres, seen.places)
        return count + 1, places, sight(motion, observation, places, centres, variances)

    return jax.lax.while_loop(is_far, go_on, (0, start, seen))[2]


def _updated(tracker: Tracker, books: Books, state: FilterState, seen: Sighting, present: Array) -> Slots:
    """The slots after a block."""
    slots, beliefs, weights = books.slots, tracker.scene.beliefs, jnp.exp(state.log_weights)
    noise = jnp.diagonal(tracker.timing.cov)[-len(present) :]
    excess = (seen.scores / jnp.clip(noise, 1e-3, 1)[:, None] - seen.freedom).T.clip(0) * present
    is_new = (slots.fresh & (jnp.sum(slots.gains, axis=1) == 0))[:, None]
    gains = jnp.where(is_new, excess, slots.gains)
    evidence = block_odds(seen.scores[None], seen.freedom[None], gains.T, noise, present[None])[0]
    odds_on = jnp.where(slots.alive, next_odds(beliefs, slots.odds_on) + evidence, -1).astype(gains.dtype)
    on = odds_on > 0
    share = jnp.where(is_new[:, 0], 1, LATELY * on * present[0])
    heard = share * ratio(
        *(jnp.sum(each, axis=1) for each in (excess, share[:, None] * excess + (1 - share[:, None]) * gains))
    )
    # So few particles show too small a spread, and miss its centre by as much again. The next block stirs
    # them to this wider spread, since the error stays in them.
    mean, cov = cloud_of(state)
    cov += (
        2
        * seen.covs
        * jnp.maximum(jnp.sum(weights**2), 1 - ratio(trace(cov), trace(seen.covs)))[:, None, None].clip(
            max=0.5
        )
    )
    p_moving = einsum("n,nk->k", weights, (paces_of(state.particles) > 0).astype(weights.dtype))
    least = 0.5 / len(weights)
    return slots._replace(
        since=jnp.where(on & (slots.odds_on <= 0) & (slots.probability < 0.5), books.clock, slots.since),
        last_on=jnp.where(on | ~present[0], books.clock, slots.last_on),
        position=mean,
        cov=jnp.where(slots.alive[:, None, None], cov + 1e-6 * np.eye(3, dtype=cov.dtype), slots.cov),
        lasting=slots.lasting + heard[:, None, None] * (seen.lasting - slots.lasting),
        gains=gains + share[:, None] * (excess - gains),
        odds_on=odds_on,
        log_odds_moving=jax.scipy.special.logit(p_moving.clip(least, 1 - least))
        + float(np.log(STILL / (1 - STILL))),
    )


def _pushed(ring: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda old, last: jnp.concatenate([old[1:], last[None]]), ring, new)


def advance(
    tracker: Tracker,
    carried: Carried,
    key: PRNGKeyArray,
    block: Float[Array, "samples directions"],
    *,
    sharing: tuple = (),
) -> tuple[Carried, Report]:
    """Take a block, and report on the oldest that waits. `sharing` is for the particles' `mapper`."""
    books, state, recent, frames, register = carried
    keys, (columns, present) = (
        jax.random.split(jax.random.fold_in(key, books.clock)),
        to_columns(tracker.timing, block),
    )
    scale = jnp.max(jnp.abs(columns), initial=LOUDEST) / LOUDEST
    observation = jnp.where(present[:, None], columns / scale, jnp.nan)

    motion = _motion(tracker, books, columns / scale)
    centres, variances = predict(motion, state, books.slots.fresh)
    seen = sight(motion, observation, centres, centres, variances)
    recent = _pushed(
        recent, Recent(columns, present, scale * seen.residual, scale * seen.moments, seen.places)
    )
    hint = listen(tracker, recent, books.bar)
    books = heed(tracker.scene.beliefs, books, hint)
    fresh, motion = books.slots.fresh, _motion(tracker, books, columns / scale)
    seen = _settle(motion, state, fresh, observation, centres, seen)

    def move() -> tuple[FilterState, Array, Scalar, Scalar]:
        guided = proposal(motion._replace(log_det=seen.log_det), seen, fresh)
        guided = stirred(
            guided, state, books.slots.cov, books.slots.alive & (books.slots.odds_on > 0) & ~fresh
        )
        sampler = particle_filter(guided, len(state.log_weights), map_particles=mapper(*sharing))
        moved, info = sampler.step(keys[0], state, observation)
        of_noise = jnp.sum(whiten(motion, columns / scale) ** 2) + jnp.sum(present) * jnp.sum(
            motion.head.present * jnp.log(2 * np.pi * motion.variances)
        )
        gain = jnp.where(info.failed, 0, info.log_increment + 0.5 * of_noise)
        return (
            moved._replace(log_evidence=state.log_evidence),
            info.ancestors,
            info.ess,
            gain.astype(info.ess.dtype),
        )

    everyone, zero = jnp.arange(len(state.log_weights), dtype=jnp.int32), jnp.zeros_like(scale)
    state, ancestors, ess, gain = jax.lax.cond(
        jnp.any(books.slots.alive), move, lambda: (state, everyone, zero + len(everyone), zero)
    )
    noise = jnp.diagonal(tracker.timing.cov)[-len(present) :].clip(1e-3, 1) * present
    heard = jnp.sum(seen.scores - noise[:, None] * seen.freedom, axis=0)
    slots = weigh_unseen(
        tracker.scene, _updated(tracker, books, state, seen, present), heard, hint, books.clock
    )
    is_young = slots.born == books.clock
    recent = recent._replace(
        residuals=hint.residuals,
        moments=put(recent.moments * ~is_young[:, None], len(recent.moments) - 1, scale * seen.moments),
        places=put(
            jnp.where(is_young[:, None], slots.position, recent.places),
            len(recent.places) - 1,
            slots.position,
        ),
    )
    unexplained = hint.unexplained * ~jnp.any(is_young)
    frame = Frame(
        block, slots, books.nuisances, state[0], state[1], ancestors, motion.steps, ess, gain, unexplained
    )
    every = (
        jax.tree.map(lambda leaf: leaf[None], frame)
        if frames is None
        else jax.tree.map(lambda old, last: jnp.concatenate([old, last[None]]), frames, frame)
    )
    register, report = read_frames(tracker, register, keys[1], motion, every, recent.places)

    books = books._replace(slots=slots._replace(fresh=jnp.zeros_like(fresh)))
    asks = wants_answer(tracker.scene, books, len(recent.places))
    question = jax.lax.cond(asks, lambda: pose(tracker.scene, books, recent), lambda: books.question)
    books = books._replace(question=question, clock=books.clock + 1)
    return Carried(books, state, recent, frames and _pushed(frames, frame), register), report
