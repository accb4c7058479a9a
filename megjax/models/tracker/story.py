"""A story of one window: which sources there are, where, and on what paths. And the priors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.head import Head, look_up
from megjax.models.tracker.likelihood import Parameters

OFF, RIVAL, STILL, MOVING = range(4)


class Beliefs(NamedTuple):
    """The priors. They are numbers, not shapes, so changing them compiles nothing."""

    misfit: float | Scalar = 0.4
    """How far the data may be from point dipoles, as a share of the field's size.

    0 says that they are exact.
    """
    at_once: int | Index = 5
    """How many dipoles may be on at one time."""
    fewest: int | Index = 0
    """How many sources a window must have. With `at_once` the same, that is the number of dipoles."""
    most: int | Index = 99
    """How many it may have, one after another."""
    p_birth: float | Scalar = 0.02
    """That a source comes on in a block."""
    p_end: float | Scalar = 0.033
    may_move: bool | Bool[Array, ""] = True
    must_move: bool | Bool[Array, ""] = False
    moment: float | Scalar = 0.0
    """The standard deviation of each component, in the lead field's unit. 0 leaves it to the data."""
    weak_moment: float | Scalar = 0.0
    """In that unit too: in a person, a weaker source is not told from the activity all around it."""
    huge_moment: float | Scalar = 1e30
    """A stronger one is an artefact."""


class Paths(NamedTuple):
    """How sources move. All is zero for one that does not."""

    offsets: Float[Array, "slots blocks 3"]
    """From the source's position."""
    covs: Float[Array, "slots blocks 3 3"]
    wakes: Float[Array, "slots courses directions"]
    """What the motion adds to the field that the source would have if it stood still."""
    log_priors: Float[Array, " slots"]


class Story(NamedTuple):
    kinds: Int[Array, " slots"]
    """OFF, RIVAL, STILL or MOVING."""
    rivals: Int[Array, " slots"]
    """Which of the head's, in a slot of that kind."""
    parameters: Parameters
    paths: Paths

    @property
    def dipoles(self) -> Bool[Array, " slots"]:
        return self.kinds >= STILL


def no_story(head: Head, n_slots: int, n_blocks: int, n_courses: int) -> Story:
    real = head.nodes.dtype
    parameters = Parameters(
        positions=jnp.tile(head.nodes[0], (n_slots, 1)),
        spreads=jnp.tile(jnp.eye(3, dtype=real), (n_slots, 1, 1)) / 3,
        sizes=jnp.ones((n_courses, n_slots), real),
        noise=jnp.ones(n_courses, real),
        misfit=jnp.ones(n_courses, real),
        skull=jnp.zeros((), real),
    )
    paths = Paths(
        offsets=jnp.zeros((n_slots, n_blocks, 3), real),
        covs=jnp.zeros((n_slots, n_blocks, 3, 3), real),
        wakes=jnp.zeros((n_slots, n_courses, len(head.present)), real),
        log_priors=jnp.zeros(n_slots, real),
    )
    return Story(jnp.zeros(n_slots, jnp.int32), jnp.zeros(n_slots, jnp.int32), parameters, paths)


def fields_of(head: Head, story: Story, parameters: Parameters) -> Float[Array, "slots 4 3 directions"]:
    """Each slot's lead field and its slopes. A rival has no slopes, and a slot that is off has nothing."""
    fields = look_up(head, parameters.positions, parameters.skull, slopes=True)
    patterns = head.rivals[story.rivals] * (story.kinds == RIVAL)[:, None, None]
    return jnp.where(
        story.dipoles[:, None, None, None],
        fields,
        jnp.pad(patterns[:, None], ((0, 0), (0, 3), (0, 0), (0, 0))),
    )


def paths_of(story: Story) -> Float[Array, "slots blocks 3"]:
    return story.parameters.positions[:, None] + story.paths.offsets * (story.kinds == MOVING)[:, None, None]


def wakes_of(story: Story) -> Float[Array, "courses directions"]:
    return jnp.sum(story.paths.wakes * (story.kinds == MOVING)[:, None, None], axis=0)


def known_sizes(courses: Courses, parameters: Parameters) -> Float[Array, "courses slots"]:
    """A size of 0 is not known yet, and may be as large as the course."""
    return jnp.where(parameters.sizes > 0, parameters.sizes, 2 * courses.powers[:, None])


def column_weights(head: Head, courses: Courses, parameters: Parameters) -> Float[Array, " directions"]:
    """One weighting for all columns, under the misfit of an average course."""
    misfit = jnp.sum(parameters.misfit * courses.used) / len(courses.used)
    return head.present / (1 + misfit * head.misfit_shape)
