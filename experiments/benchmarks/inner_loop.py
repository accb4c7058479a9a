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
from megjax.inference.mapping import mapper
from megjax.models import tracker
from megjax.models.tracker.sampler.moves import N_SHIFTS
from megjax.tracking.engine.chunks import CACHED_PARTICLES
from megjax.tracking.engine.compiling import compiled, compiler_options

SIDE, N_TIMINGS, N_TOGETHER = 2048, 5, 512


def _best_seconds(call: Callable[[], Array]) -> float:
    """The first call compiles, so it is never the best."""
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=N_TIMINGS))


def measure(average: Average, particles: list[int]) -> dict[str, Any]:
    """A likelihood looks up every slot's field and integrates the amplitudes out. XLA counts its flops."""
    model, fields, *_ = megjax.make_problem(average.evoked, average.cov, verbose="error")
    seconds, key = {}, jax.random.key(0)
    for n in particles:
        sample = partial(tracker.sample, n_particles=n, map_particles=mapper(None, CACHED_PARTICLES))
        start = timeit.default_timer()
        program = jax.jit(sample).lower(key, model, fields).compile(compiler_options())
        middle = timeit.default_timer()
        draws = jax.block_until_ready(program(key, model, fields))
        seconds[n] = {"compiling": middle - start, "sampling": timeit.default_timer() - middle}
    states = jax.tree.map(lambda leaf: leaf[:N_TOGETHER], draws.configurations)
    densities = jax.vmap(tracker.log_density, (None, 0, None))
    counts: Any = jax.jit(densities).lower(model, states, fields).cost_analysis()
    batch = _best_seconds(partial(compiled()(densities), model, states, fields))
    square = jnp.ones((SIDE, SIDE))
    return {
        "us_a_likelihood": 1e6 * batch / len(states.skull),
        "gflops": counts["flops"] / batch / 1e9,
        "matrix_product_gflops": 2
        * SIDE**3
        / _best_seconds(partial(jax.jit(jnp.matmul), square, square))
        / 1e9,
        "stages": int(draws.n_stages),
        "sweeps": int(draws.n_sweeps),
        "shifts_a_sweep": N_SHIFTS,
        "seconds_by_particles": seconds,
    }
