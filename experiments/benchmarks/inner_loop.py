"""Each compiled program's size and cost, and the sampler's time by its number of particles."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from experiments.benchmarks.averages import Average
from experiments.program_size import operations, serial_turns
from megjax.runtime.programs import Program, compiler_options
from megjax.tracking.engine import smoothing


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = timeit.default_timer()
    return call(), timeit.default_timer() - start


def programs(average: Average) -> dict[str, Any]:
    """Of this window. Those besides the sampler's are compiled for many windows, or a filter."""
    calls, call, found = {}, Program.__call__, {}

    def note(program: Program, *arguments: Any) -> Any:
        calls[program] = jax.tree.flatten(arguments)
        return call(program, *arguments)

    with patch.object(Program, "__call__", note), patch.object(smoothing, "MANY_WINDOWS", 1):
        average.firm()
        average.firm(smooth=False)
    for program, (leaves, tree) in calls.items():
        jax.clear_caches()
        types = tuple((np.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves)
        traced, tracing = _timed(partial(program.trace, tree, types))
        lowered, lowering = _timed(traced.lower)
        compiled, compiling = _timed(partial(lowered.compile, compiler_options(program.optimised)))
        found[program.function.__name__] = {
            "operations": operations(traced.jaxpr.jaxpr, "cpu"),
            "fusions": compiled.as_text().count(" fusion("),
            "tracing_seconds": tracing + lowering,
            "compiling_seconds": compiling,
            "serial_turns": {name: serial_turns(traced.jaxpr.jaxpr, name) for name in ("cpu", "cuda")},
        }
    return found


def seconds_by_particles(average: Average, particles: list[int]) -> dict[int, float]:
    return {n: _timed(partial(average.firm, n_particles=n))[1] for n in particles}
