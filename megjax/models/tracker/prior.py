"""The prior of a story: of its sources' places, and that two of them are not one patch of cortex."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import einsum, ratio
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.head import Head
from megjax.models.tracker.story import MOVING, RIVAL, Story, paths_of

SOURCE_COST = 3.0  # log evidence, for fitting a source's sizes and orientation
PATCH_WIDTH = 80.0  # mm, for a misfit of 1
NARROWEST_PATCH = 8.0  # mm: nearer than this, a second dipole only mends the first one's path
PLAIN_GAIN = 8.0  # log evidence by which one story is plainly better than another
CROWDING_COST = 160.0  # log evidence, for two sources in one place
MOTION_COST = 1.5  # log evidence that a path gains from the noise that the courses picked
LAPLACE = 1.5 * float(np.log(2 * np.pi))


def log_prior_of_places(head: Head, story: Story) -> Scalar:
    """A dipole may be anywhere, and a rival on any channel. It includes the constant of Laplace's method."""
    each = jnp.where(story.dipoles, LAPLACE - head.log_volume - SOURCE_COST, 0)
    n_rivals = jnp.sum(jnp.any(head.rivals[:, 0] != 0, axis=1), dtype=each.dtype)
    each -= (story.kinds == RIVAL) * (jnp.log(n_rivals + 1) + SOURCE_COST)
    return jnp.sum(each + jnp.where(story.kinds == MOVING, story.paths.log_priors - MOTION_COST, 0))


def crowding(
    courses: Courses, story: Story, moments: Float[Array, "courses slots 3"], misfit: Scalar
) -> Scalar:
    """The cost of dipoles within one patch's width while both are on, or within half of it in turn."""
    powers = jnp.sum(einsum("jb,jki->kbi", courses.synthesis[..., 0], moments) ** 2, axis=2)
    powers = ratio(powers, jnp.max(powers, axis=1, keepdims=True))
    powers = ratio(powers, jnp.linalg.norm(powers, axis=1, keepdims=True))
    both, paths = powers[:, None] * powers + 1e-9, paths_of(story)
    together = jnp.sum(both, axis=2)
    squares = (
        jnp.sum(both * sum((paths[:, None, :, k] - paths[..., k]) ** 2 for k in range(3)), axis=2) / together
    )
    widths = jnp.maximum(PATCH_WIDTH * misfit, NARROWEST_PATCH)
    overlap = jnp.maximum(1 - (squares / (widths * jnp.minimum(0.5 + together, 1)) ** 2) ** 2, 0)
    # Either of two neighbours could stand in for the other, so a slight gain would leave both in doubt.
    nearness = jnp.clip(3 - 2 * jnp.sqrt(squares) / widths, 0, 1)
    costs = CROWDING_COST * (0.25 + together) * overlap + PLAIN_GAIN * nearness * jnp.minimum(2 * together, 1)
    return jnp.sum(jnp.triu(costs * story.dipoles * story.dipoles[:, None], 1))
