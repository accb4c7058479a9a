"""What the sampler costs on one window, and how near it comes to a large matrix product's speed."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

import megjax
from experiments.benchmarks.averages import Average
from megjax.inference.tempering import Schedule
from megjax.models import tracker
from megjax.models.tracker.moves import N_SHIFTS
from megjax.tracking.engine.compiling import compiled

SIDE, N_TIMINGS, N_TOGETHER = 2048, 5, 512


def _best_seconds(call: Callable[[], Array], n: int = N_TIMINGS) -> float:
    """The first call compiles, so it is never the best."""
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=n))


@compiled("n_particles")
def _sample(model: tracker.Model, fields: Array, *, n_particles: int) -> tracker.Draws:
    return tracker.sample(jax.random.key(0), model, fields, n_particles)


def measure(average: Average, particles: list[int]) -> dict[str, Any]:
    """A likelihood looks up every slot's field and integrates the amplitudes out. XLA counts its flops."""
    model, fields, *_ = megjax.make_problem(average.evoked, average.cov, verbose="error")
    seconds = {}
    for n in particles:
        start = timeit.default_timer()
        draws = jax.block_until_ready(_sample(model, fields, n_particles=n))
        first = timeit.default_timer() - start
        seconds[n] = {
            "first_call": first,
            "warm": _best_seconds(partial(_sample, model, fields, n_particles=n), 1),
        }
    states = jax.tree.map(lambda leaf: leaf[:N_TOGETHER], draws.configurations)
    densities = jax.vmap(tracker.log_density, (None, 0, None))
    counts: Any = jax.jit(densities).lower(model, states, fields).cost_analysis()
    batch = _best_seconds(partial(compiled()(densities), model, states, fields))
    square, schedule = jnp.ones((SIDE, SIDE)), Schedule()
    return {
        "us_a_likelihood": 1e6 * batch / len(states.skull),
        "gflops": counts["flops"] / batch / 1e9,
        "matrix_product_gflops": 2
        * SIDE**3
        / _best_seconds(partial(jax.jit(jnp.matmul), square, square))
        / 1e9,
        "stages": int(draws.n_stages),
        "sweeps": (int(draws.n_stages) + schedule.n_kept * (schedule.thinning - 1)) * schedule.n_moves,
        "shifts_a_sweep": N_SHIFTS,
        "seconds_by_particles": seconds,
    }
