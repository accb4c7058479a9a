"""The search for the story with the most evidence.

It tries one change at a time, refits all the sources, and keeps the change if the evidence rises. It ends
when no change pays, so every source has been judged over its whole life, against the best story without it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from megjax.inference.model import Index, Scalar
from megjax.models.tracker import moves
from megjax.models.tracker.algebra import nth, pick, select
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.fitting import Fit, refit
from megjax.models.tracker.head import Head
from megjax.models.tracker.misfit import least_misfit
from megjax.models.tracker.motion import glide
from megjax.models.tracker.prior import PLAIN_GAIN
from megjax.models.tracker.story import MOVING, OFF, RIVAL, STILL, Beliefs, Story, paths_of
from megjax.models.tracker.timing import Timing

# Changes to the whole story. The first two are always kept. Sources in phase look like misfit to each other,
# so a birth that does not pay is followed by more.
REFRESH, SETTLE, INTERFERE, BIRTH, FOLLOW = range(5)
# Changes to one source.
END, SPLIT, HOLD, GLIDE, JOIN, GATHER = range(5, 11)
N_FOLLOWERS = 4
OPENING = (SETTLE, INTERFERE, BIRTH, *[FOLLOW] * N_FOLLOWERS)
OF_A_SOURCE = (END, JOIN, GATHER, GLIDE, HOLD, SPLIT)

WORTH_A_CHANGE = 0.5  # log evidence. It keeps the search from going round in circles.
# The courses were chosen to make something stand out. In noise alone that adds up to so much log evidence.
BY_CHOICE = 4.0
# Of the way to a source that is left out, that another may go. Any further, it would just take that one's
# place, and a strong source would get the odds of its weakest neighbour.
TOWARD_THE_GAP = 0.6
DISPLACED = 10.0  # mm
WORTH_FOLLOWING = 50.0  # power left unexplained beyond twice the least misfit


class Verdict(NamedTuple):
    """The best story, and how its sources fared when last put to the test. NaN where they never were."""

    fit: Fit
    log_odds: Float[Array, " slots"]
    """Of the story over the best without that source."""
    log_odds_moving: Float[Array, " slots"]
    """Of the best story in which it moves, over the best with still sources there."""


class Progress(NamedTuple):
    """Where a search stopped, for the next window to go on from."""

    pointer: Index
    gains: Float[Array, " moves"]
    """What each move changed the evidence by."""


class _Searching(NamedTuple):
    fit: Fit
    last: Fit
    """The last story tried."""
    progress: Progress
    tried: Bool[Array, " moves"]
    eager: Bool[Array, ""]
    """The opening moves go first."""
    budget: Index
    move: Index


def _schedule(n_slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The kind and the slot of every move."""
    slots = np.arange(n_slots)
    kinds = np.r_[np.full(n_slots, REFRESH), OPENING, np.repeat(OF_A_SOURCE, n_slots)]
    return kinds.astype(np.int32), np.r_[slots, [0] * len(OPENING), np.tile(slots, len(OF_A_SOURCE))].astype(
        np.int32
    )


def no_progress(n_slots: int, real: jnp.dtype) -> Progress:
    return Progress(jnp.int32(0), jnp.full(len(_schedule(n_slots)[0]), jnp.nan, real))


def _possible(head: Head, courses: Courses, beliefs: Beliefs, state: _Searching) -> Bool[Array, " moves"]:
    """Which moves make sense now."""
    story, last = state.fit.story, state.last.story
    n, moving = jnp.sum(story.dipoles), story.kinds == MOVING
    room = jnp.any(story.kinds == OFF)
    may_grow = room & (n < beliefs.most)
    nearest, near = moves.neighbours(story)
    spare = n - beliefs.fewest
    excess = jnp.sum(jnp.maximum(last.parameters.misfit - 2 * least_misfit(head, courses, beliefs.misfit), 0))
    following = (
        jnp.any(last.kinds == OFF) & (jnp.sum(last.dipoles) < beliefs.most) & (excess > WORTH_FOLLOWING)
    )
    following &= state.eager & (jnp.sum(last.dipoles) > n)
    by_kind = {
        REFRESH: moving | (story.dipoles & beliefs.must_move),
        END: (story.kinds == RIVAL) | story.dipoles,
        JOIN: jnp.any(jnp.tril(nearest), axis=1) | jnp.any(nearest & ~nearest.T, axis=1),
        GATHER: (jnp.sum(near, axis=1) > 1) & (jnp.sum(near, axis=1) <= spare) & beliefs.may_move,
        GLIDE: (story.kinds == STILL) & beliefs.may_move,
        HOLD: moving,
        SPLIT: story.dipoles & may_grow,
    }
    by_kind[JOIN] &= (spare > 0) & beliefs.may_move
    opening = [True, room, may_grow, *[following] * N_FOLLOWERS]
    return jnp.concatenate([by_kind[REFRESH], jnp.array(opening), *(by_kind[kind] for kind in OF_A_SOURCE)])


def _changed(
    head: Head,
    timing: Timing,
    courses: Courses,
    beliefs: Beliefs,
    state: _Searching,
    kind: Index,
    slot: Index,
) -> tuple[Story, Bool[Array, ""]]:
    """The story after a move, and whether it is worth its refit."""
    fit, story = state.fit, state.fit.story
    own = np.arange(len(story.kinds)) == slot
    base, residual = select(kind == FOLLOW, (state.last.story, state.last.residual), (story, fit.residual))
    parting = (kind == SPLIT) & (pick(story.kinds, slot) == MOVING)
    gliding, path, yes = (kind == REFRESH) | (kind >= GLIDE), pick(paths_of(story), slot), np.True_

    def recast() -> tuple[moves.Change, Array, Array]:
        kinds = jnp.where(own & (kind == END), OFF, jnp.where(own & (kind == HOLD), STILL, story.kinds))
        return moves.unchanged(story)._replace(kinds=kinds), jnp.asarray(yes), path

    def rival() -> tuple[moves.Change, Array, Array]:
        return *moves.add_rival(head, fit), path

    def born() -> tuple[moves.Change, Array, Array]:
        least = least_misfit(head, courses, beliefs.misfit)
        return *moves.add_dipole(head, base, residual, least, own & (kind == SPLIT)), path

    def regrouped() -> tuple[moves.Change, Array, Array]:
        nearest, near = moves.neighbours(story)
        powers = moves.powers_over_time(courses, fit)
        merged, guess = moves.merge(
            story, powers, slot, pick((nearest & (kind == JOIN)) | (near & (kind == GATHER)), slot)
        )
        return select(parting, moves.part(story, powers, slot), merged), jnp.asarray(yes), guess

    is_birth = (kind == BIRTH) | (kind == FOLLOW) | (kind == SPLIT)
    branch = jnp.where(parting | (kind >= GLIDE), 3, 2 * is_birth + (kind == INTERFERE))
    change, worth, path = jax.lax.switch(branch, [recast, rival, born, regrouped])
    changed = moves.apply(base, change)
    return jax.lax.cond(
        gliding, lambda: glide(head, timing, courses, changed, fit.lead, slot, path), lambda: changed
    ), worth


def _gain_needed(before: Story, after: Story) -> Scalar:
    """A source too weak to be shown may stay, as it spares the others some misfit: unless it displaces one.

    Then either could stand in for the other, and neither would be shown.
    """
    shifts = jnp.linalg.norm(after.parameters.positions - before.parameters.positions, axis=1)
    displaces = jnp.any(before.dipoles & after.dipoles & (shifts > DISPLACED))
    return WORTH_A_CHANGE + BY_CHOICE * displaces * (jnp.sum(after.dipoles) - jnp.sum(before.dipoles))


def search(
    head: Head,
    timing: Timing,
    courses: Courses,
    beliefs: Beliefs,
    fit: Fit,
    progress: Progress,
    budget: Index,
    settled: float,
) -> tuple[Fit, Progress]:
    """Refit a story to this window, and then try at most `budget` changes that do not pay.

    The `fit` may be another window's: only its story and lead fields are read.
    """
    story = fit.story
    kinds, slots = _schedule(len(story.kinds))
    index, forced, opening = np.arange(len(kinds)), kinds <= SETTLE, kinds <= FOLLOW

    def of_moves(flags: Bool[Array, " slots"]) -> Bool[Array, " moves"]:
        return jnp.any((slots[:, None] == np.arange(len(flags))) & flags, axis=1)

    def shortfall(story: Story) -> Index:
        return jnp.maximum(beliefs.fewest - jnp.sum(story.dipoles), 0)

    def with_next_move(state: _Searching) -> _Searching:
        open_ = _possible(head, courses, beliefs, state) & ~state.tried & (forced | (state.budget > 0))
        first = opening & (state.eager | forced)
        order = jnp.where(first, index - len(index), (index - state.progress.pointer) % len(index))
        move = jnp.argmin(jnp.where(open_, order, len(index))).astype(jnp.int32)
        return state._replace(move=jnp.where(jnp.any(open_), move, -1))

    def attempt(state: _Searching) -> _Searching:
        fit, move = state.fit, state.move
        kind, slot = pick(jnp.asarray(kinds), move), pick(jnp.asarray(slots), move)
        changed, worth = _changed(head, timing, courses, beliefs, state, kind, slot)
        lack = shortfall(changed) - shortfall(fit.story)
        certain = (kind <= SETTLE) | (lack < 0)
        to_beat = jnp.where(certain | (kind == END), -jnp.inf, fit.log_evidence)
        places = fit.story.parameters.positions
        apart = jnp.linalg.norm(places - pick(places, slot), axis=1, keepdims=True)
        leaves_a_gap = (kind == END) & pick(fit.story.dipoles, slot)
        reach = jnp.where(leaves_a_gap, TOWARD_THE_GAP * apart + 1e-3, jnp.inf)
        last = jax.lax.cond(
            (kind != REFRESH) & (worth | certain),
            lambda: refit(head, courses, changed, jnp.asarray(beliefs.misfit), to_beat, settled, reach),
            lambda: fit._replace(story=select(kind == REFRESH, changed, fit.story)),
        )
        gain = last.log_evidence - fit.log_evidence
        pays = ((gain > _gain_needed(fit.story, last.story)) & (lack <= 0)) | (certain & (kind > SETTLE))
        kept = pays & (kind > SETTLE)
        renewed = of_moves(last.story.kinds != fit.story.kinds) & kept
        # A change of kind makes the opposite move's gain known.
        undoes = (slots == slot) & jnp.where(kind == HOLD, kinds == GLIDE, (kinds == HOLD) & (kind >= GLIDE))
        undoes |= (kinds == END) & ~of_moves(fit.story.dipoles)
        # The odds are the data's. Still sources within one patch speak against motion too, if they do firmly
        # better.
        crowded = last.crowding - fit.crowding
        plain = gain + crowded
        parted = jnp.minimum(gain + jnp.maximum(crowded - PLAIN_GAIN, 0), 0)
        gains = jnp.where(index == move, jnp.where(kind == SPLIT, parted, plain), state.progress.gains)
        gains = jnp.where(renewed & (undoes | (kinds != END)), jnp.where(undoes, -plain, jnp.nan), gains)
        return with_next_move(
            _Searching(
                fit=select(kept | (kind <= SETTLE), last, fit),
                last=last,
                progress=Progress(jnp.where(kind > FOLLOW, move + 1, state.progress.pointer), gains),
                tried=jnp.where(kept, forced, state.tried | (index == move)),
                eager=(kind <= FOLLOW) & (state.eager | kept | (kind == BIRTH)),
                budget=state.budget - (worth & (kind > SETTLE) & ~(kept & (kind <= FOLLOW))),
                move=move,
            )
        )

    refreshed = (story.kinds == MOVING) | (story.dipoles & beliefs.must_move)
    start = _Searching(
        fit=fit,
        last=fit,
        progress=progress,
        tried=jnp.zeros(len(kinds), bool),
        eager=jnp.array(True),
        budget=budget,
        move=nth(refreshed, 0),  # with none to refresh, this is SETTLE
    )
    state = jax.lax.while_loop(lambda state: state.move >= 0, attempt, start)
    return state.fit, state.progress


def verdict(fit: Fit, progress: Progress) -> Verdict:
    """Read the odds from the moves that did not pay."""
    kinds, _ = _schedule(len(fit.story.kinds))
    gain = dict(
        zip(OF_A_SOURCE, progress.gains[np.argmax(kinds == END) :].reshape(len(OF_A_SOURCE), -1), strict=True)
    )
    moving = fit.story.kinds == MOVING
    return Verdict(
        fit=fit,
        log_odds=-gain[END] - BY_CHOICE,
        log_odds_moving=jnp.where(moving, -jnp.fmax(gain[HOLD], gain[SPLIT]), gain[GLIDE]),
    )
