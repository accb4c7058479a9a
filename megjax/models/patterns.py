"""The tracker's posterior for fields that have no time course: a component's map, or a rhythm's patterns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.models.tracker.layout import Layout
from megjax.models.tracker.model.density import head_error, make_model
from megjax.models.tracker.sampler.sampling import sample
from megjax.models.tracker.summary.sources import alternatives, find_sources
from megjax.models.tracker.window import Tracker


class Located(NamedTuple):
    """Named sources come first, and then the likeliest. Lengths are in mm."""

    position: Float[Array, "sources 3"]
    cov: Float[Array, "sources 3 3"]
    """With the head model's error."""
    probability: Float[Array, " sources"]
    together: Float[Array, "sources sources"]
    """The share of one's draws that have the other."""
    alternative: Int[Array, " sources"]
    disagreement: Float[Array, " sources"]
    label: Int[Array, " sources"]


def locate(
    key: PRNGKeyArray, tracker: Tracker, fields: Float[Array, "basis directions"], layout: Layout
) -> Located:
    """The sources of some fields whose noise is white. A field of zeros is padding."""
    head, beliefs, squares = tracker.head, tracker.beliefs, jnp.sum(fields**2, axis=1)
    powers = jnp.where(squares > 0, jnp.maximum(squares - jnp.sum(head.present), squares / 4), 0)
    model = make_model(head, tracker.prior, powers, beliefs)
    draws = sample(key, model, fields, layout.n_particles, layout.schedule)
    sources = find_sources(model, draws, layout.n_slots)
    by_group = jnp.mean(sources.is_there.reshape(layout.schedule.n_groups, -1, layout.n_slots), axis=1)
    shared = head_error(beliefs, sources.position) + 1e-4
    return Located(
        position=sources.position,
        cov=sources.cov + shared[:, None, None] * jnp.eye(3, dtype=fields.dtype),
        probability=sources.probability,
        together=sources.together,
        alternative=alternatives(sources)[0],
        disagreement=jnp.ptp(by_group, axis=0),
        label=sources.label,
    )
