"""Fitting a story's parameters, and its evidence by Laplace's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import (
    diagonal_blocks,
    einsum,
    invert_positive,
    select,
    trace,
)
from megjax.models.tracker.courses import Courses
from megjax.models.tracker.head import Head, inside
from megjax.models.tracker.likelihood import Parameters, Solution, expand, solve
from megjax.models.tracker.misfit import fit_levels, least_misfit, log_prior_of_levels
from megjax.models.tracker.prior import crowding, log_prior_of_places
from megjax.models.tracker.story import OFF, Story, fields_of, known_sizes, wakes_of

MOST_ITERATIONS = 16
LONGEST_STEP = 12.0  # mm: about as far as a lead field stays linear
VAGUEST = 30.0  # mm: a position is never less sure than the head is wide
SKULL_DOUBT = float(np.log(1.5))  # the standard deviation of its log conductivity
TURNING = 0.03  # the least share of a source's power that its moment may have across its orientation
LEAST_SIZE = 0.003  # of its greatest, in any course


class Fit(NamedTuple):
    """A fitted story."""

    story: Story
    log_evidence: Scalar
    moments: Float[Array, "courses slots 3"]
    residual: Float[Array, "courses directions"]
    lead: Float[Array, "slots 3 directions"]
    cov: Float[Array, "3*slots+1 3*slots+1"]
    """Of the positions and the skull."""
    seen: Float[Array, " courses"]
    """The misfit that the residual shows."""
    crowding: Scalar
    """What the evidence lost for sources within one patch."""


def _moment_priors(
    parameters: Parameters, solution: Solution
) -> tuple[Float[Array, "slots 3 3"], Float[Array, "courses slots"]]:
    """Each source's orientation, and its size in each course, by the fixed-point steps of MacKay (1992)."""
    outer = solution.moments[..., None] * solution.moments[..., None, :]
    precisions, _ = invert_positive(parameters.spreads)
    determined = (
        3 - jnp.sum(precisions * diagonal_blocks(solution.moment_cov), axis=(2, 3)) / parameters.sizes
    )
    scatter = jnp.sum(outer, axis=0) + 1e-9 * parameters.spreads
    spreads = (1 - 3 * TURNING) * scatter / trace(scatter)[:, None, None] + TURNING * jnp.eye(
        3, dtype=outer.dtype
    )
    sizes = jnp.sum(invert_positive(spreads)[0] * outer, axis=(2, 3)) / jnp.maximum(determined, 1e-2)
    return spreads, sizes + LEAST_SIZE * jnp.max(sizes, axis=0) + 0.1


def _within(
    steps: Float[Array, "slots 3"], reach: float | Float[Array, "slots 1"]
) -> Float[Array, "slots 3"]:
    return steps / jnp.maximum(jnp.linalg.norm(steps, axis=1, keepdims=True) / reach, 1)


def refit(
    head: Head,
    courses: Courses,
    story: Story,
    misfit: Scalar,
    to_beat: Scalar,
    settled: float,
    reach: Float[Array, "slots 1"],
) -> Fit:
    """Climb the evidence from the story's parameters. It gives up early where `to_beat` is out of reach.

    It ends when a step gains less than `settled`, and takes no source further than its `reach`. The evidence
    is taken at the best point that was really evaluated, so a failed climb can only understate it.
    """
    real, on = head.nodes.dtype, story.kinds != OFF
    fields, least = courses.fields - wakes_of(story), least_misfit(head, courses, misfit)
    free = jnp.append(jnp.repeat(story.dipoles, 3), head.skull is not None)
    precision = np.append(np.full(len(free) - 1, VAGUEST**-2), SKULL_DOUBT**-2).astype(real)
    of_places = log_prior_of_places(head, story) - (head.skull is not None) * float(np.log(SKULL_DOUBT))

    def iterate(carry: tuple) -> tuple:
        count, _, trial, stride, best, proposal = carry
        lead = fields_of(head, story, trial)
        solution = solve(head, lead[:, 0], trial, fields, courses.used, on)
        local = expand(head, lead, solution)
        cov, log_det = invert_positive(local.information + np.diag(precision), free)
        unbiased = solution.residual**2 / jnp.maximum(1 - local.leverage * solution.weights, 0.3)
        noise, seen = fit_levels(head, trial.noise, trial.misfit, unbiased)
        crowded = crowding(courses, story._replace(parameters=trial), solution.moments, misfit)
        log_evidence = solution.log_likelihood - 0.5 * (log_det + (trial.skull / SKULL_DOUBT) ** 2)
        log_evidence += of_places + log_prior_of_levels(head, courses, noise, seen, least) - crowded

        step = einsum("ij,j->i", cov, local.score.at[-1].add(-trial.skull / SKULL_DOUBT**2))
        origins = story.parameters.positions
        places = trial.positions + _within(step[:-1].reshape(-1, 3), LONGEST_STEP)
        places = origins + _within(places - origins, reach)
        spreads, sizes = _moment_priors(trial, solution)
        further = Parameters(places, spreads, sizes, noise, jnp.maximum(seen, least), trial.skull + step[-1])

        gain = log_evidence - best[1]
        better = gain > 0
        reached = (trial, log_evidence, solution.moments, solution.residual, lead[:, 0], cov, seen, crowded)
        best, proposal = select(better, (reached, further), (best, proposal))
        stride = jnp.where(better, jnp.minimum(2 * stride, 1), 0.3 * stride)
        trial = jax.tree.map(lambda old, new: old + stride * (new - old), best[0], proposal)
        trial = trial._replace(positions=inside(head, trial.positions, best[0].positions))
        hopeless = better & (count >= 3) & (log_evidence + 8 * gain < to_beat)
        going = ~(jnp.abs(gain) < settled) & (stride > 0.05) & ~hopeless & (count + 1 < MOST_ITERATIONS)
        return count + 1, going, trial, stride, best, proposal

    start = story.parameters._replace(
        sizes=known_sizes(courses, story.parameters),
        misfit=jnp.maximum(story.parameters.misfit, least),
    )
    nothing = blank_fit(story._replace(parameters=start), courses)
    carry = (0, True, start, jnp.ones((), real), (start, *nothing[1:]), start)
    parameters, *rest = jax.lax.while_loop(lambda carry: carry[1], iterate, carry)[4]
    return Fit(story._replace(parameters=parameters), *rest)


def blank_fit(story: Story, courses: Courses) -> Fit:
    """A story that has not been fitted yet."""
    n_slots, (n_courses, n_directions), real = len(story.kinds), courses.fields.shape, courses.fields.dtype
    return Fit(
        story=story,
        log_evidence=jnp.full((), -jnp.inf, real),
        moments=jnp.zeros((n_courses, n_slots, 3), real),
        residual=courses.fields,
        lead=jnp.zeros((n_slots, 3, n_directions), real),
        cov=jnp.zeros((3 * n_slots + 1, 3 * n_slots + 1), real),
        seen=courses.powers,
        crowding=jnp.zeros((), real),
    )
