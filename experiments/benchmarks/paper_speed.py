"""The timing job of Yao and Eddy (2014, section 4.3) beside NumPy, its memory, and Gibbs sweeps a second."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from pydantic import Field, model_validator

from experiments import methods
from experiments.benchmarks import numpy_filter
from experiments.config import Config, Count, check_size
from experiments.model_config import ModelConfig
from experiments.runner import main, write_table
from megjax.inference.filtering import FilterInfo, FilterState, keep_history, run_filter
from megjax.inference.sis import improved_sis
from megjax.models import paper

NUMPY_FILTERS = {
    "numpy": (numpy_filter.broadcast_misfit, np.float64),
    "numpy_float32": (numpy_filter.broadcast_misfit, np.float32),
    "numpy_float32_matrix_products": (numpy_filter.matrix_misfit, np.float32),
}


class PaperSpeed(Config):
    model: ModelConfig
    n_particles: Count
    n_repeats: Annotated[int, Field(ge=1, le=100)]
    """The filters take turns this often, and the median time counts."""
    gibbs_steps: Count
    gibbs_sweeps: Count
    block_size: Count

    @model_validator(mode="after")
    def _check(self) -> Self:
        model = self.model
        if model.random_walk_steps or np.isfinite([model.lower, model.upper]).any():
            raise ValueError("the NumPy filter has no model.random_walk_steps, lower or upper. Remove them.")
        model.check_steps("gibbs_steps", [self.gibbs_steps])
        model.check_steps("block_size", [self.block_size])
        kept = self.gibbs_steps * self.gibbs_sweeps
        check_size(
            "n_particles, n_repeats, gibbs_sweeps or model.n_steps",
            floats=model.n_sensors * (20 * self.n_particles + 5 * model.n_steps) + 20 * kept,
            field_evaluations=20
            * self.n_repeats
            * model.n_sensors
            * (self.n_particles * model.n_steps + kept),
        )
        return self


def _mean(state: FilterState, info: FilterInfo) -> Array:
    return jnp.exp(state.log_weights) @ state.particles


def _filter(
    n: int, collect: Callable, key: PRNGKeyArray, params: paper.Params, observations: Array
) -> PyTree:
    return run_filter(key, improved_sis(paper.MODEL, params, n), observations, collect=collect)[1]


def _megabytes(compiled: Any) -> float:
    """What XLA allocates for a call, apart from its arguments."""
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def run(config: PaperSpeed, folder: Path) -> dict[str, Any]:
    params, n = config.model.params(), config.n_particles
    data_key, key = jax.random.split(methods.root_key(config.seed))
    truth, observations = paper.simulate(data_key, params, config.model.n_steps)

    def compile_filter(collect: Callable, key: PRNGKeyArray, observations: Array) -> Any:
        return jax.jit(partial(_filter, n, collect)).lower(key, params, observations).compile()

    start = time.perf_counter()
    compiled = compile_filter(_mean, key, observations)
    compile_seconds = time.perf_counter() - start
    default_key = jax.random.key(config.seed)
    filters = {
        "jax": partial(compiled, key, params, observations),
        "jax_threefry": partial(
            compile_filter(_mean, default_key, observations), default_key, params, observations
        ),
    }
    for name, (misfit, dtype) in NUMPY_FILTERS.items():
        filters[name] = partial(
            numpy_filter.filter_means, config.seed, params, np.asarray(observations), n, misfit, dtype
        )
    turns = [{name: methods.timed(call) for name, call in filters.items()} for _ in range(config.n_repeats)]
    seconds = {name: np.median([turn[name][1] for turn in turns]) for name in filters}
    timings = {
        name: {
            "seconds": seconds[name],
            "times_slower_than_jax": seconds[name] / seconds["jax"],
            "error_to_truth": np.sqrt(np.mean((turns[0][name][0] - np.asarray(truth[1:])) ** 2)),
        }
        for name in filters
    }

    sweeps = {}
    for name, method in methods.gibbs_methods(config.gibbs_sweeps, 0, config.block_size).items():
        arguments = key[None], params, observations[None, : config.gibbs_steps]
        chain = methods.compile_runs(method, *arguments)
        times = [methods.timed(chain, *arguments)[1] for _ in range(config.n_repeats)]
        sweeps[name] = config.gibbs_sweeps / np.median(times)

    write_table(folder / "filters.csv", [{"filter": name} | timing for name, timing in timings.items()])
    return {
        "filters": timings,
        "compile_seconds": compile_seconds,
        "gibbs_sweeps_per_second": sweeps,
        "megabytes": {
            "means": _megabytes(compiled),
            "means_of_twice_the_steps": _megabytes(
                compile_filter(_mean, key, jnp.tile(observations, (2, 1)))
            ),
            "whole_history": _megabytes(compile_filter(keep_history, key, observations)),
        },
    }


if __name__ == "__main__":
    main(PaperSpeed, run)
