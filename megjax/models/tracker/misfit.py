"""How much of a window is neither noise nor point dipoles: a patch's extent, the head's error, weak activity.

Each course has its own level of misfit. That is fitted to the residual, so a source must stand out from
whatever else is there. It has a floor that grows with the signal, since a further dipole can mimic much of
it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import ratio
from megjax.models.tracker.courses import FAINTEST, Courses
from megjax.models.tracker.head import Head

TABLE_ERROR = 0.005  # the least misfit: even exact data meet an interpolated lead field
CLUTTER = 0.25  # the share of the strongest course's misfit that may fall in any other
HIDDEN = 12.0  # misfit may be so many times what dipoles leave of it
UNSEEN = 50.0  # the power of misfit that noise would hide
SURELY_SEEN = 8 * UNSEEN  # the power that noise and spare dipoles together would not
CONVICTION = 30.0  # degrees of freedom of the belief that misfit is no larger than its floor


def least_misfit(head: Head, courses: Courses, misfit: float | Scalar) -> Float[Array, " courses"]:
    """A source's own misfit follows its course. That of weak activity elsewhere may follow any."""
    share = (misfit / head.blur**2) ** 2 + TABLE_ERROR**2
    return share * (courses.powers + CLUTTER * jnp.max(courses.powers))


def fit_levels(
    head: Head,
    noise: Float[Array, " courses"],
    misfit: Float[Array, " courses"],
    squares: Float[Array, "courses directions"],
    n_steps: int = 2,
) -> tuple[Float[Array, " courses"], Float[Array, " courses"]]:
    """The noise and misfit that suit these squared residuals, by reweighted least squares."""
    shape = head.misfit_shape

    def step(_: Index, levels: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, misfit = levels
        weights = head.present / (1 + (misfit / noise)[:, None] * shape) ** 2
        weights /= jnp.sum(weights, axis=1, keepdims=True)
        mean_shape, mean = jnp.sum(weights * shape, axis=1), jnp.sum(weights * squares, axis=1)
        centred = shape - mean_shape[:, None]
        slope = ratio(jnp.sum(weights * centred * squares, axis=1), jnp.sum(weights * centred**2, axis=1))
        noise = jnp.maximum(mean - jnp.maximum(slope, 0) * mean_shape, 1)
        misfit = jnp.sum(weights * shape * (squares - noise[:, None]), axis=1) / jnp.sum(
            weights * shape**2, axis=1
        )
        return noise, jnp.maximum(misfit, 0)

    return jax.lax.fori_loop(0, n_steps, step, (noise, misfit))


def share_left(courses: Courses, seen: Float[Array, " courses"]) -> Scalar:
    """The most misfit that the residual leaves room for, as a share of the strongest course's power."""
    return (jnp.sum(jnp.minimum(seen, courses.powers)) + UNSEEN) / jnp.max(courses.powers)


def allowed_misfit(courses: Courses, seen: Float[Array, " courses"], misfit: Scalar) -> Scalar:
    """The misfit to allow for. Data that dipoles fit far more closely than that are taken at their word."""
    left = jnp.sum(jnp.minimum(seen, courses.powers - FAINTEST))
    return jnp.minimum(misfit, jnp.sqrt((HIDDEN * left + SURELY_SEEN) / jnp.max(courses.powers)))


def log_prior_of_levels(
    head: Head,
    courses: Courses,
    noise: Float[Array, " courses"],
    levels: Float[Array, " courses"],
    least: Array,
) -> Scalar:
    """An inverse gamma about the floor.

    Without it, a few electrodes could never show that a signal is a dipole's.
    """
    hidden = noise * jnp.minimum(UNSEEN, jnp.sum(head.present))
    ratios = (jnp.clip(levels, least, jnp.maximum(courses.powers, least)) + hidden) / (least + hidden)
    return -0.5 * CONVICTION * jnp.sum(jnp.log(ratios) + 1 / ratios - 1, where=courses.used)


def noise_evidence(head: Head, courses: Courses, misfit: Scalar) -> Scalar:
    """The log evidence of the story with no source."""
    squares, counted = courses.fields**2, courses.used[:, None] & head.present
    noise, seen = fit_levels(head, jnp.ones_like(courses.powers), courses.powers, squares, 6)
    least = least_misfit(head, courses, misfit)
    variances = noise[:, None] + jnp.maximum(seen, least)[:, None] * head.misfit_shape
    deviance = jnp.sum(jnp.where(counted, squares / variances + jnp.log(variances), 0))
    return log_prior_of_levels(head, courses, noise, seen, least) - 0.5 * deviance
