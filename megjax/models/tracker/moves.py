"""The changes to a story that the search tries. Each gives only a start: `refit` does the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from megjax.inference.model import Index
from megjax.models.tracker.algebra import einsum, smoothed, times
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.fitting import Fit
from megjax.models.tracker.head import Head, inside
from megjax.models.tracker.story import OFF, RIVAL, STILL, Story, paths_of

NEAREST_BIRTH = 10.0  # mm from a source: nearer, a birth would only mend that one's fit
REACH = 40.0  # mm within which two sources might be one


class Change(NamedTuple):
    story: Story
    path: Float[Array, "blocks 3"]
    """A first guess, where a source is to move."""


def _weights(head: Head, fit: Fit) -> Float[Array, "courses directions"]:
    noise, misfit = fit.story.parameters.noise, fit.story.parameters.misfit
    return head.present / (noise[:, None] + misfit[:, None] * head.misfit_shape)


def rival_gains(head: Head, fit: Fit) -> Float[Array, " rivals"]:
    """The log-likelihood that each rival would gain on the course that suits it best."""
    weights, story = _weights(head, fit), fit.story
    matches = einsum("jd,nid->jni", weights * fit.residual, head.rivals) ** 2
    gains = jnp.max(
        jnp.sum(matches / (einsum("jd,nid->jni", weights, head.rivals**2) + 1e-20), axis=2), axis=0
    )
    taken = jnp.any((story.rivals == jnp.arange(len(gains))[:, None]) & (story.kinds == RIVAL), axis=1)
    return jnp.where(taken, 0, 0.5 * gains)


def _with(story: Story, slot: Index, kind: int, position: Float[Array, "3"]) -> Story:
    positions, spreads = story.parameters[:2]
    parameters = story.parameters._replace(
        positions=positions.at[slot].set(position),
        spreads=spreads.at[slot].set(jnp.eye(3, dtype=spreads.dtype) / 3),
        sizes=story.parameters.sizes.at[:, slot].set(0),
    )
    return story._replace(kinds=story.kinds.at[slot].set(kind), parameters=parameters)


def _free_slot(story: Story) -> Index:
    return jnp.argmax(story.kinds == OFF)


def add_rival(story: Story, rival: Index) -> Story:
    slot = _free_slot(story)
    story = _with(story, slot, RIVAL, story.parameters.positions[slot])
    return story._replace(rivals=story.rivals.at[slot].set(rival.astype(story.rivals.dtype)))


def add_dipole(head: Head, fit: Fit, least: Float[Array, " courses"], beside: Bool[Array, " slots"]) -> Story:
    """A birth where a scan of the residual peaks: anywhere, or within reach of the source `beside`."""
    story, n = fit.story, len(head.node_fields)
    noise, misfit = story.parameters.noise, story.parameters.misfit
    # Sources in phase make each other's misfit seem large, which would hide them all from the scan.
    weights = (head.present / (noise[:, None] + jnp.minimum(misfit, least)[:, None] * head.misfit_shape))[
        :, :n
    ]
    matches = einsum("jd,dn->jn", weights * fit.residual[:, :n], head.node_fields)
    powers = jnp.sum(matches.reshape(len(noise), 3, -1) ** 2, axis=1) / einsum(
        "jd,dn->jn", weights, head.node_powers
    )
    scores = jnp.sum(powers - 2 * jnp.log1p(powers), axis=0)
    squares = sum((head.nodes[:, axis] - story.parameters.positions[:, axis, None]) ** 2 for axis in range(3))
    crowded = jnp.any(story.dipoles[:, None] & (squares < NEAREST_BIRTH**2), axis=0)
    far = jnp.any(beside[:, None] & (squares > REACH**2), axis=0)
    born = head.nodes[jnp.argmax(scores - 1e6 * crowded - 1e6 * far)]
    return _with(story, _free_slot(story), STILL, born)


def _powers(courses: Courses, fit: Fit) -> Float[Array, "blocks slots"]:
    """Each source's power over time."""
    moments = einsum("jbc,jki->bkci", courses.synthesis, fit.moments)
    gram = einsum("kid,kjd->kij", fit.lead, fit.lead)
    return smoothed(jnp.maximum(jnp.sum(times(moments, gram) * moments, axis=(2, 3)), 0), 1)


def part(head: Head, courses: Courses, fit: Fit, slot: Index) -> Story:
    """Two still sources for one that moves: where it is early and where it is late."""
    story, powers = fit.story, _powers(courses, fit)[:, slot] + 1e-9
    early = jnp.cumsum(powers) < 0.5 * jnp.sum(powers)
    halves = jnp.stack([early, ~early]) * powers + 1e-9
    places = einsum("hb,bi->hi", halves / jnp.sum(halves, axis=1, keepdims=True), paths_of(story)[slot])
    places = inside(head, places, jnp.tile(story.parameters.positions[slot], (2, 1)))
    return _with(_with(story, slot, STILL, places[0]), _free_slot(story), STILL, places[1])


def neighbours(story: Story) -> tuple[Bool[Array, "slots slots"], Bool[Array, "slots slots"]]:
    """For each source, the nearest other within reach, and all those."""
    positions, slots = story.parameters.positions, jnp.arange(len(story.kinds))
    squares = jnp.sum((positions[:, None] - positions) ** 2, axis=-1)
    near = story.dipoles & story.dipoles[:, None] & (slots != slots[:, None]) & (squares < REACH**2)
    return near & (slots == jnp.argmin(jnp.where(near, squares, jnp.inf), axis=1)[:, None]), near


def merge(head: Head, courses: Courses, fit: Fit, slot: Index, absorbed: Bool[Array, " slots"]) -> Change:
    """One source for several, on a path that is at each while that one is strongest."""
    story = fit.story
    members = absorbed.at[slot].set(True)
    powers = _powers(courses, fit) * members
    powers += 1e-2 * jnp.mean(powers, axis=0) + 1e-9 * members
    path = jnp.sum((powers / jnp.sum(powers, axis=1, keepdims=True)).T[..., None] * paths_of(story), axis=0)
    path = inside(head, path, paths_of(story)[slot])
    merged = _with(story, slot, STILL, path[jnp.argmax(jnp.sum(powers, axis=1))])
    return Change(merged._replace(kinds=jnp.where(absorbed, OFF, merged.kinds)), path)
