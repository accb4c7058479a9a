"""Births and deaths, which the filter leaves to the window's sampler.

Each block, the residual's leading time course is scanned. If a dipole fits it better than chance or misfit
would allow, that dipole joins the particles at once, so that it drags no other source, and the sampler is
asked. Its answer comes some blocks later. It says which sources there are, and how likely each is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.arrays import einsum, fold_in, pick, sigmoid, xp
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Schedule
from megjax.models.tracker.algebra import ratio, squared_distances, total, trace
from megjax.models.tracker.filter.slots import (
    NEVER,
    VERDICT,
    Books,
    Question,
    Recent,
    Slots,
    in_slots,
    open_slots,
    room,
)
from megjax.models.tracker.model.background import Background
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import log_odds_of_response, loudest
from megjax.models.tracker.model.head import look_up, mirrored
from megjax.models.tracker.model.marks import density_of_responses
from megjax.models.tracker.model.parameters import least_misfit
from megjax.models.tracker.model.scene import LOUDEST, Scene, model_of
from megjax.models.tracker.reduction.bands import band_shares
from megjax.models.tracker.reduction.basis import find_basis
from megjax.models.tracker.sampler.sampling import reach
from megjax.models.tracker.summary.sources import Sources, find_sources
from megjax.models.tracker.window import OF_SUMMARY, Tracker, reduce_columns, sample_fields
from megjax.models.verdict import FIRM_PROBABILITY, SURE

UNSEEN = 0.9  # the most probability that a new source has while the residual asks for more: it is not firm
N_WATCHED = 3  # blocks. A new source is watched so long before the sampler is asked.
REFUSAL, FORGETTING = 2.0, 0.99  # by which a refusal raises the bar, and by which each block lowers it
OF_QUESTIONS = 2**30  # folded into the key, past the numbers of the blocks


class Hint(NamedTuple):
    """What the residual asks for."""

    asks: Bool[Array, ""]
    loudness: Scalar
    """Over the least that can ask."""
    power: Scalar
    noise: Scalar
    """Along its pattern, by which the `power` is divided."""
    places: Float[Array, "2 3"]
    """Of a dipole, and its mirror image."""
    n_dipoles: Index
    """2 for a pair, and 0 for a nuisance pattern."""
    residuals: Float[Array, "blocks cosines directions"]
    """Less the time course and the pattern that ask, which must not ask again."""
    unexplained: Scalar
    """The power of that course in the last block, if it is more than chance."""


def _log_odds(scene: Scene, loud: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    density, loud = density_of_responses(scene.beliefs, scene.prior), loud / (1 + scene.beliefs.noise_doubt)
    return log_odds_of_response(scene.chance, density, loud).clip(-SURE, SURE).astype(density.dtype)


def listen(tracker: Tracker, recent: Recent, bar: Scalar) -> Hint:
    (head, beliefs, _, excess, chance), present = tracker.scene, recent.present
    scale = jnp.max(jnp.abs(recent.columns), initial=LOUDEST) / LOUDEST
    basis = find_basis(head, tracker.timing, recent.residuals / scale, present, 1, 1)
    # The sources' misfit keeps their time, so it goes with all the data's power along this course.
    along = jnp.sum(einsum("bc,bcd->d", basis.analysis[0], recent.columns / scale) ** 2)
    powers = jnp.stack(
        [along, total((recent.columns - recent.residuals).reshape(present.size, -1) ** 2) / scale**2]
    )
    beliefs = beliefs._replace(misfit=jnp.maximum(beliefs.misfit, tracker.effort.least_misfit))
    least = least_misfit(head, beliefs, powers)[0] + chance.level

    def scan() -> tuple[Scalar, Scalar, Index]:
        # XLA takes four times as long over one field as over two.
        of_fields = basis._replace(columns=None, present=None)  # type: ignore[arg-type]
        twice = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), of_fields)
        background = Background(band_shares(tracker.bands, twice) / scale**2, excess, twice.widths)
        loud, noise, rows = loudest(head, background, twice.fields, nuisances=True)
        return loud[0].astype(least.dtype), noise[0].astype(least.dtype), rows[0].astype(jnp.int32)

    is_worth_it = 2 * (jnp.sum(basis.fields**2) - jnp.sum(head.present)) > least
    loud, noise, row = jax.lax.cond(is_worth_it, scan, lambda: (0 * least, 0 * least + 1, jnp.int32(0)))
    log_odds, loudness = jnp.where(is_worth_it, _log_odds(tracker.scene, loud), -SURE), loud / least
    asks, place = (log_odds > 0) & (loudness > bar), pick(head.grid.position, row)
    rest = recent.residuals - asks * scale * basis.synthesis[0, ..., None] * basis.fields[0]
    pattern = asks * ratio(basis.fields[0], jnp.linalg.norm(basis.fields[0]))
    return Hint(
        asks=asks,
        loudness=loudness,
        power=loud,
        noise=noise,
        places=jnp.stack([place, mirrored(head, place)]),
        n_dipoles=jnp.where(pick(head.grid.pattern, row) < 0, 1 + pick(head.grid.paired, row), 0),
        residuals=rest - einsum("bcd,d->bc", rest, pattern)[..., None] * pattern,
        unexplained=(log_odds > 0)
        * scale**2
        * basis.powers[0]
        * jnp.sum(basis.analysis[0, -1] * basis.synthesis[0, -1]).clip(0),
    )


def heed(beliefs: Beliefs, books: Books, hint: Hint) -> Books:
    """Give the hinted dipoles a slot each, unless a source is there already."""
    turn, squares = room(books.slots), squared_distances(books.slots.position, hint.places)
    is_taken = jnp.any(books.slots.alive[:, None] & (squares < (beliefs.width / 2) ** 2), axis=0)
    chosen = hint.asks & (turn < hint.n_dipoles) & ~jnp.where(turn == 0, is_taken[0], is_taken[1])
    slots = open_slots(
        books.slots, chosen, jnp.where(turn[:, None] == 0, hint.places[0], hint.places[1]), books.clock
    )
    news = {"loudness": hint.power, "noise": hint.noise}
    return books._replace(
        slots=in_slots(chosen, slots._replace(**news), slots),
        asked=jnp.where(hint.asks, jnp.maximum(books.asked, hint.loudness), books.asked),
        bar=1 + FORGETTING * (books.bar - 1),
    )


def weigh_unseen(scene: Scene, slots: Slots, heard: Float[Array, " slots"], hint: Hint, now: Index) -> Slots:
    """Until the sampler has seen a source, its probability is that its loudness so far is more than chance.

    `heard` is the χ² that this block adds to the noise's.
    """
    loudness = slots.loudness + (slots.born < now) * (slots.odds_on > 0) * heard / slots.noise
    log_odds = _log_odds(scene, loudness)
    most = jnp.where(hint.asks | (now - slots.born < N_WATCHED - 1), UNSEEN, 1)
    unseen = slots._replace(
        loudness=loudness, log_odds=log_odds, probability=jnp.minimum(sigmoid(log_odds), most)
    )
    return in_slots(slots.alive & (slots.judged == NEVER), unseen, slots)


def wants_answer(scene: Scene, books: Books, window: int) -> Bool[Array, ""]:
    """Whether a source is new or in doubt, has been off for a whole `window`, or has met another."""
    slots, now, beliefs = books.slots, books.clock, scene.beliefs
    alive, is_named = slots.alive, slots.label > 0
    age, age_judged = now - slots.since, slots.judged - slots.since
    # Twice the data may settle a doubt, and a full window may show more than its first blocks did.
    in_doubt = (slots.probability < FIRM_PROBABILITY) & (age >= 2 * age_judged)
    in_doubt = (slots.odds_on > 0) & (in_doubt | ((age >= window) & (age_judged < window)))
    is_due = now - slots.judged >= window
    is_gone = (now - slots.last_on >= window) & ~is_named & (jnp.sum(alive) > beliefs.fewest)
    near = alive & (squared_distances(slots.position, slots.position) < (beliefs.width / 2) ** 2)
    asks = (age >= N_WATCHED - 1) & (
        (slots.judged == NEVER) | in_doubt | (is_due & (is_gone | (jnp.sum(near, 1) > 1)))
    )
    required = jnp.sum(scene.prior.places.required * (1 + scene.prior.places.paired))
    lacks = (jnp.sum(alive & is_named) < required) | (jnp.sum(alive) < beliefs.fewest)
    has_no_slot = (books.asked > 0) & ~jnp.any(alive & (slots.judged == NEVER))
    return (books.question.posed == NEVER) & (
        jnp.any(alive & asks) | has_no_slot | (lacks & (now % window == window - 1))
    )


def pose(scene: Scene, books: Books, recent: Recent) -> Question:
    """The sampler's sources are still. So a known one's earlier fields are moved to where it lately was."""
    (n_blocks, n_slots, _), slots = recent.places.shape, books.slots
    is_known = slots.alive & (slots.judged != NEVER)
    lead = look_up(scene.head, recent.places.reshape(-1, 3))
    lead = lead.reshape(n_blocks, n_slots, 3, -1)
    moments = (
        recent.moments * (is_known & (np.arange(n_blocks) < n_blocks - N_WATCHED)[:, None])[:, None, :, None]
    )
    return Question(
        columns=recent.columns + einsum("bcki,bkid->bcd", moments, lead[-N_WATCHED] - lead),
        present=recent.present,
        places=jnp.where(is_known[:, None], recent.places[-N_WATCHED], slots.position),
        posed=books.clock,
    )


def answer(
    tracker: Tracker,
    schedule: Schedule,
    key: PRNGKeyArray,
    question: Question,
    *,
    n_basis: int,
    sizes: tuple[int, int, int],
    sharing: tuple = (),
) -> Sources:
    scale = jnp.max(jnp.abs(question.columns), initial=LOUDEST) / LOUDEST
    fields = reduce_columns(tracker, question.columns / scale, question.present, scale, n_basis)[0]
    done = sample_fields(tracker.scene, schedule, key, fields, sizes=sizes, sharing=sharing)
    return find_sources(fold_in(key, OF_SUMMARY), model_of(tracker.scene, fields), fields.values, done)


def adopt(scene: Scene, books: Books, found: Sources) -> Books:
    """Take an answer. A source and a slot are the same if each is the other's nearest."""
    slots, question, now = books.slots, books.question, books.clock
    is_given = (np.arange(len(found.label)) < scene.beliefs.fewest) | (found.label > 0)
    listed = (found.probability >= 0.5) | (is_given & (found.fitted > 0))
    was_asked = slots.alive & (slots.born <= question.posed)
    places = xp.where(was_asked[:, None], question.places, slots.position)
    squares = xp.where(slots.alive[:, None] & listed, squared_distances(places, found.position), xp.inf)
    same = (squares == xp.min(squares, axis=0)) & (squares == xp.min(squares, axis=1, keepdims=True))
    same &= squares < reach(scene.head, scene.beliefs) ** 2
    is_kept, is_new = xp.any(same, axis=1), listed & ~xp.any(same, axis=0)
    dies = was_asked & ~is_kept
    slots = slots._replace(born=xp.where(dies, NEVER, slots.born))
    # One that is off but still there must not give way to one that may be off too.
    turn = room(slots._replace(odds_on=xp.where(is_kept, 0, slots.odds_on)))
    takes = is_new & (turn[:, None] == xp.cumsum(is_new) - 1) & (turn < len(turn))[:, None]
    own, is_born = xp.argmax(same | takes, axis=1), xp.any(takes, axis=1)
    verdicts = {name: getattr(found, name)[own] for name in VERDICT}
    is_news = xp.any(is_born | (is_kept & (slots.judged == NEVER)))
    slots = open_slots(slots, is_born, found.position[own], now)
    # Beside a new source, or without an old one, the others may lie elsewhere.
    is_changed = xp.any(is_born | (dies & (books.slots.odds_on > 0)))
    is_off = xp.sum((found.position[own] - places) ** 2, axis=1) > 2 * trace(found.cov[own] + slots.cov)
    is_moved = is_kept & was_asked & (is_changed | (is_off & (slots.judged == NEVER)))
    gone_since = (slots.position - places) * (slots.judged != NEVER)[:, None]
    slots = in_slots(
        is_moved, slots._replace(position=found.position[own] + gone_since, fresh=np.True_), slots
    )
    judged = slots._replace(judged=question.posed, anchor=found.position[own], **verdicts)
    return books._replace(
        slots=in_slots(is_kept | is_born, judged, slots),
        nuisances=found.nuisances,
        question=question._replace(posed=xp.full_like(question.posed, NEVER)),
        asked=books.asked * xp.any(slots.alive & ~is_kept & ~is_born),
        bar=xp.where(is_news, books.bar, xp.maximum(books.bar, REFUSAL * books.asked)),
    )
