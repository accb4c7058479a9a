"""How near the tracker's inner loop comes to this machine's limit, which a large matrix product shows."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from megjax.models.tracker.story import STILL, fields_of, no_story

from experiments.benchmarks.scenarios import Case
from megjax.models.tracker.head import Head
from megjax.models.tracker.likelihood import expand, solve
from megjax.models.tracker.stepping import SMOOTHER
from megjax.tracking.opening import open_request
from megjax.tracking.options import Options

N_PASSES, SIDE, N_TIMINGS = 200, 2048, 5


def _best_seconds(function: Callable[..., Array], *arguments: Any) -> float:
    """The first call compiles, so it is never the best."""
    compiled = jax.jit(function)
    return min(timeit.repeat(lambda: compiled(*arguments).block_until_ready(), number=1, repeat=N_TIMINGS))


def measure(case: Case) -> dict[str, float]:
    """A pass of a refit looks up the lead fields, integrates the moments out, and takes the derivatives.

    All its slots are on. Its arithmetic is as XLA counts it, and that leaves out the loops' later turns in
    the inversions.
    """
    head = open_request(case.evoked, Options(cov=case.cov, bem=case.bem)).job().plan.model.head
    story = no_story(head, SMOOTHER.n_slots, 1, SMOOTHER.n_courses)
    story = story._replace(kinds=jnp.full_like(story.kinds, STILL))
    fields = jax.random.normal(jax.random.key(0), (SMOOTHER.n_courses, len(head.present)))
    positions = head.nodes[: N_PASSES * SMOOTHER.n_slots].reshape(SMOOTHER.n_slots, -1, 3).swapaxes(0, 1)

    def one_pass(head: Head, places: Float[Array, "slots 3"]) -> Float[Array, ""]:
        parameters = story.parameters._replace(positions=places)
        lead = fields_of(head, story, parameters)
        solution = solve(head, lead[:, 0], parameters, fields, jnp.ones(len(fields), bool))
        return solution.log_likelihood + sum(map(jnp.sum, expand(head, lead, solution)))

    def passes(head: Head, positions: Float[Array, "passes slots 3"]) -> Float[Array, " passes"]:
        return jax.lax.map(lambda places: one_pass(head, places), positions)

    counts: Any = jax.jit(one_pass).lower(head, positions[0]).cost_analysis()
    seconds, square = _best_seconds(passes, head, positions) / N_PASSES, jnp.ones((SIDE, SIDE))
    return {
        "ms_a_pass": 1e3 * seconds,
        "gflops": counts["flops"] / seconds / 1e9,
        "matrix_product_gflops": 2 * SIDE**3 / _best_seconds(jnp.matmul, square, square) / 1e9,
    }
