"""The changes to a story that the search tries. Each gives only a start: `refit` does the rest."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index
from megjax.models.tracker.algebra import einsum, nth, pick, ratio, smoothed, times
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.fitting import Fit
from megjax.models.tracker.head import Head
from megjax.models.tracker.story import OFF, RIVAL, STILL, Story, paths_of

NEAREST_BIRTH = 10.0  # mm from a source: nearer, a birth would only mend that one's fit
# The log-likelihood that a first look must promise, for a refit.
WORTH_A_RIVAL, WORTH_A_BIRTH = 8.0, 9.0
REACH = 40.0  # mm within which two sources might be one


class Change(NamedTuple):
    """What a move makes of each slot."""

    kinds: Int[Array, " slots"]
    positions: Float[Array, "slots 3"]
    rivals: Int[Array, " slots"]
    fresh: Bool[Array, " slots"]
    """Nothing is known yet of its size and orientation."""


def unchanged(story: Story) -> Change:
    return Change(story.kinds, story.parameters.positions, story.rivals, jnp.zeros(len(story.kinds), bool))


def apply(story: Story, change: Change) -> Story:
    spreads, sizes = story.parameters.spreads, story.parameters.sizes
    parameters = story.parameters._replace(
        positions=change.positions,
        spreads=jnp.where(change.fresh[:, None, None], np.eye(3, dtype=spreads.dtype) / 3, spreads),
        sizes=jnp.where(change.fresh, 0, sizes),
    )
    return story._replace(kinds=change.kinds, rivals=change.rivals, parameters=parameters)


def _placed(change: Change, slots: Bool[Array, " slots"], position: Float[Array, "3"]) -> Change:
    return change._replace(
        kinds=jnp.where(slots, STILL, change.kinds),
        positions=jnp.where(slots[:, None], position, change.positions),
        fresh=change.fresh | slots,
    )


def _free_slot(story: Story) -> Bool[Array, " slots"]:
    return np.arange(len(story.kinds)) == nth(story.kinds == OFF, 0)


def add_rival(head: Head, fit: Fit) -> tuple[Change, Bool[Array, ""]]:
    """The rival that gains most on any one course, and whether that is worth a refit."""
    story, free = fit.story, _free_slot(fit.story)
    weights = head.present / (
        story.parameters.noise[:, None] + story.parameters.misfit[:, None] * head.misfit_shape
    )
    patterns = head.rivals.reshape(-1, len(head.present))
    matches = ratio(
        einsum("nd,jd->nj", patterns, weights * fit.residual) ** 2, einsum("nd,jd->nj", patterns**2, weights)
    )
    gains = 0.5 * jnp.max(matches[0::3] + matches[1::3] + matches[2::3], axis=1)
    taken = jnp.any((story.rivals == np.arange(len(gains))[:, None]) & (story.kinds == RIVAL), axis=1)
    gains = jnp.where(taken, 0, gains)
    change = unchanged(story)._replace(
        kinds=jnp.where(free, RIVAL, story.kinds),
        rivals=jnp.where(free, jnp.argmax(gains).astype(jnp.int32), story.rivals),
        fresh=free,
    )
    return change, jnp.max(gains) > WORTH_A_RIVAL


def add_dipole(
    head: Head,
    story: Story,
    residual: Float[Array, "courses directions"],
    least: Float[Array, " courses"],
    beside: Bool[Array, " slots"],
) -> tuple[Change, Bool[Array, ""]]:
    """A birth where a scan of the residual peaks: anywhere or `beside` a source, and whether it may pay."""
    n, (positions, _, _, noise, misfit, _) = len(head.node_fields), story.parameters
    # Sources in phase make each other's misfit seem large, which would hide them all from the scan.
    weights = head.present[:n] / (
        noise[:, None] + jnp.minimum(misfit, least)[:, None] * head.misfit_shape[:n]
    )
    matches = einsum("jd,dn->jn", weights * residual[:, :n], head.node_fields).reshape(len(noise), 3, -1)
    powers = sum(matches[:, k] ** 2 for k in range(3)) / einsum("jd,dn->jn", weights, head.node_powers)
    squares = sum((head.nodes[:, axis] - positions[:, axis, None]) ** 2 for axis in range(3))
    barred = (story.dipoles[:, None] & (squares < NEAREST_BIRTH**2)) | (
        beside[:, None] & (squares > REACH**2)
    )
    terms = jnp.concatenate([powers - 2 * jnp.log1p(powers), -1e6 * barred.astype(noise.dtype)])
    # As a product this sum is ten times faster on a CPU.
    scores = einsum("j,jn->n", np.full(len(terms), 0.5, noise.dtype), terms)
    change = _placed(unchanged(story), _free_slot(story), pick(head.nodes, jnp.argmax(scores)))
    return change, (jnp.max(scores) > WORTH_A_BIRTH) | jnp.any(beside)


def powers_over_time(courses: Courses, fit: Fit) -> Float[Array, "slots blocks"]:
    gram = jnp.sum(fit.lead[:, None] * fit.lead[:, :, None], axis=3)
    moments = einsum("jbc,jki->kbci", courses.synthesis, fit.moments)
    return smoothed(jnp.maximum(jnp.sum(times(moments, gram[:, None]) * moments, axis=(2, 3)), 0).T, 1).T


def part(story: Story, powers: Float[Array, "slots blocks"], slot: Index) -> Change:
    """Two still sources for one that moves: where it is early and where it is late."""
    own = pick(powers, slot) + 1e-9
    early = jnp.sum(np.tri(len(own), dtype=own.dtype) * own, axis=1) < 0.5 * jnp.sum(own)
    halves = jnp.stack([early, ~early]) * own + 1e-9
    places = einsum("hb,bi->hi", halves, pick(paths_of(story), slot)) / jnp.sum(halves, axis=1, keepdims=True)
    return _placed(
        _placed(unchanged(story), np.arange(len(powers)) == slot, places[0]), _free_slot(story), places[1]
    )


def neighbours(story: Story) -> tuple[Bool[Array, "slots slots"], Bool[Array, "slots slots"]]:
    """For each source, the nearest other within reach, and all those."""
    positions, others = story.parameters.positions, ~np.eye(len(story.kinds), dtype=bool)
    squares = sum((positions[:, None, axis] - positions[:, axis]) ** 2 for axis in range(3))
    near = story.dipoles & story.dipoles[:, None] & others & (squares < REACH**2)
    return near & (squares <= jnp.min(jnp.where(near, squares, jnp.inf), axis=1, keepdims=True)), near


def merge(
    story: Story, powers: Float[Array, "slots blocks"], slot: Index, absorbed: Bool[Array, " slots"]
) -> tuple[Change, Float[Array, "blocks 3"]]:
    """One source for several, and a first guess at its path: at each, while that one is strongest."""
    own = np.arange(len(powers)) == slot
    powers = (powers + 1e-2 * jnp.mean(powers, axis=1, keepdims=True) + 1e-9) * (own | absorbed)[:, None]
    totals = jnp.sum(powers, axis=0)
    path = jnp.sum(powers[..., None] * paths_of(story), axis=0) / totals[:, None]
    change = _placed(unchanged(story), own, pick(path, jnp.argmax(totals)))
    return change._replace(kinds=jnp.where(absorbed, OFF, change.kinds)), path
