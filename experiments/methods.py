"""The samplers that the simulation studies compare, each as one run that ends in equally weighted paths."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from experiments.guided_filter import guided_filter, guided_paths
from megjax.inference import gibbs, sis
from megjax.inference.filtering import Filter, History, run_filter
from megjax.inference.joint import sample_path
from megjax.inference.nuts import run_nuts
from megjax.inference.smoothing import backward_sample
from megjax.models.paper import MODEL, Params, autoregression

Observations = Float[Array, "steps sensors"]


class Run(NamedTuple):
    """Paths J₁, …, J_T given all the data, and the sampler's own measures of its health."""

    paths: Float[Array, "draws steps dim"]
    health: dict[str, Float[Array, ""]]


class Method(NamedTuple):
    run: Callable[[PRNGKeyArray, Params, Observations], Run]
    is_chain: bool


def root_key(seed: int) -> PRNGKeyArray:
    """A Philox key. On a CPU, XLA fuses that generator, where it runs the default one as a loop."""
    return jax.random.key(seed, impl="philox4x32")


def _start(key: PRNGKeyArray, params: Params, observations: Observations) -> tuple[PRNGKeyArray, Array]:
    key, path_key = jax.random.split(key)
    return key, sample_path(path_key, MODEL, params, len(observations))[None]


def gibbs_methods(n_draws: int, n_warmup: int, block_size: int) -> dict[str, Method]:
    """Metropolis within Gibbs, from a draw of the prior."""

    def method(make_move: Callable[[Params, int], gibbs.Move]) -> Method:
        def run(key: PRNGKeyArray, params: Params, observations: Observations) -> Run:
            key, start = _start(key, params, observations)
            move = make_move(params, len(observations))
            chains = gibbs.run_gibbs(
                key, MODEL, params, observations, start, move, n_warmup=n_warmup, n_draws=n_draws
            )
            return Run(chains.paths[0, :, 1:], {"acceptance": jnp.mean(chains.acceptance)})

        return Method(run, is_chain=True)

    return {
        "random_walk_gibbs": method(lambda params, n: gibbs.random_walk(params.step_sd)),
        "hybrid_gibbs": method(lambda params, n: gibbs.hybrid(autoregression(params, n))),
        "hybrid_block_gibbs": method(lambda params, n: gibbs.hybrid(autoregression(params, n), block_size)),
    }


def nuts_method(n_draws: int, n_warmup: int, free: Sequence[int], max_doublings: int = 10) -> Method:
    """NUTS over the components in `free`, from a draw of the prior."""

    def run(key: PRNGKeyArray, params: Params, observations: Observations) -> Run:
        key, start = _start(key, params, observations)
        paths, acceptance, divergences = run_nuts(
            key,
            MODEL,
            params,
            observations,
            start,
            n_warmup=n_warmup,
            n_draws=n_draws,
            free=free,
            bounds=params.bounds,
            max_doublings=max_doublings,
        )
        return Run(paths[0, :, 1:], {"acceptance": acceptance[0], "divergences": divergences[0]})

    return Method(run, is_chain=True)


def _filter_method(
    make_filter: Callable[[Params], Filter], draw: Callable[[PRNGKeyArray, Params, History], Array]
) -> Method:
    def run(key: PRNGKeyArray, params: Params, observations: Observations) -> Run:
        filter_key, draw_key = jax.random.split(key)
        state, history = run_filter(filter_key, make_filter(params), observations)
        health = {"weights_ess": jnp.mean(history.info.ess), "log_evidence": state.log_evidence}
        if isinstance(history.info, sis.RejectionInfo):
            health |= {"rounds": jnp.mean(history.info.rounds), "capped": jnp.mean(history.info.capped)}
        return Run(draw(draw_key, params, history).swapaxes(0, 1), health)

    return Method(run, is_chain=False)


def sis_methods(n: int, max_rounds: int) -> dict[str, Method]:
    """The paper's sequential samplers, with `n` particles and as many paths."""

    def trace(key: PRNGKeyArray, params: Params, history: History) -> Array:
        return sis.draw_paths(key, sis.weighted_paths(history), n)

    def smooth(key: PRNGKeyArray, params: Params, history: History) -> Array:
        return backward_sample(key, MODEL, params, history, n)

    return {
        "plain_sis": _filter_method(lambda params: sis.plain_sis(MODEL, params, n), trace),
        "rejection_sis": _filter_method(
            lambda params: sis.rejection_sis(MODEL, params, n, max_rounds=max_rounds), trace
        ),
        "improved_sis": _filter_method(lambda params: sis.improved_sis(MODEL, params, n), trace),
        "improved_sis_smoothed": _filter_method(lambda params: sis.improved_sis(MODEL, params, n), smooth),
    }


def guided_method(n: int) -> Method:
    """The tracker's idea on the paper's model, with `n` particles and as many paths."""
    return _filter_method(
        lambda params: guided_filter(params, n),
        lambda key, params, history: guided_paths(key, params, history, n),
    )


def compile_runs(
    method: Method, keys: PRNGKeyArray, params: Params, observations: Float[Array, "runs steps sensors"]
) -> Callable[..., Run]:
    """A run for each key and data set, compiled for arguments like these.

    Each kind is batched as suits it: chains side by side, and filters, already vectorised, one after another.
    """

    def runs(keys: PRNGKeyArray, params: Params, observations: Array) -> Run:
        if method.is_chain:
            return jax.vmap(method.run, (0, None, 0))(keys, params, observations)
        return jax.lax.map(lambda item: method.run(item[0], params, item[1]), (keys, observations))

    return jax.jit(runs).lower(keys, params, observations).compile()


def timed(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, float]:
    """The result of a call, as NumPy arrays, and its wall time in seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    seconds = time.perf_counter() - start
    return jax.device_get(result), seconds
