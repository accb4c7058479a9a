"""BlackJAX's No-U-Turn sampler on the joint density of a whole path: a modern baseline."""

from collections.abc import Sequence
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.gibbs import check_run
from megjax.inference.joint import log_joint
from megjax.inference.mapping import Mapper
from megjax.inference.model import Scalar, StateSpaceModel


class NutsChains(NamedTuple):
    """The draws after warm-up."""

    paths: Float[Array, "chains draws times dim"]
    acceptance: Float[Array, " chains"]
    divergences: Int[Array, " chains"]


def run_nuts(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree[Array],
    initial_paths: Float[Array, "chains times dim"],
    *,
    n_warmup: int,
    n_draws: int,
    free: Sequence[int] | None = None,
    bounds: Float[Array, "2 dim"] | None = None,
    max_doublings: int = 10,
    map_chains: Mapper = jax.vmap,
) -> NutsChains:
    """Run a chain from each initial path. Warm-up adapts the step size and a diagonal mass matrix.

    Only the components listed in `free` move, so leave out those with no variance. A component with two
    finite `bounds` is sampled through the logistic function. A single bound stays a wall, and a trajectory
    that meets it counts as a divergence. A draw costs at most 2 ** `max_doublings` gradients.

    Parameters
    ----------
    key
        A JAX key.
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    observations
        A pytree whose leaves have a leading axis of steps.
    initial_paths
        Of shape (chains, steps + 1, dim).
    n_warmup
        Iterations that tune the sampler, and are dropped.
    n_draws
        Iterations that are kept, in each chain.
    free
        Indices of the components that move. None is all.
    bounds
        Lower and upper, of shape (2, dim), in the state's units.
    max_doublings
        Of a trajectory's length.
    map_chains
        ``jax.vmap``, or a `mapper` that shares the chains among devices.

    Returns
    -------
    NutsChains
        ``paths``, of shape (chains, draws, steps + 1, dim), and each chain's ``acceptance`` and
        ``divergences``.
    """
    check_run(initial_paths, observations, n_warmup, n_draws)
    if n_warmup < 1:
        raise ValueError("NUTS needs a warm-up to find its step size. Set n_warmup to some hundreds.")
    columns = np.arange(initial_paths.shape[2]) if free is None else np.asarray(free)
    limits = jnp.full((2, len(columns)), jnp.inf) if bounds is None else bounds[:, columns]
    boxed = jnp.all(jnp.isfinite(limits), axis=0)
    lower, width = jnp.where(boxed, limits[0], 0), jnp.where(boxed, limits[1] - limits[0], 1)

    def run_chain(key: PRNGKeyArray, initial: Array) -> NutsChains:
        def to_path(position: Array) -> Array:
            return initial.at[:, columns].set(
                jnp.where(boxed, lower + width * jax.nn.sigmoid(position), position)
            )

        def log_density(position: Array) -> Scalar:
            log_slope = jnp.where(boxed, jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position), 0)
            return log_joint(model, params, to_path(position), observations) + jnp.sum(log_slope)

        margin = jnp.finfo(initial.dtype).eps
        fraction = jnp.clip((initial[:, columns] - lower) / width, margin, 1 - margin)
        start = jnp.where(boxed, jax.scipy.special.logit(fraction), initial[:, columns])
        keys = jax.random.split(key, n_draws + 1)
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            adaptation_info_fn=get_filter_adapt_info_fn(),
            max_num_doublings=max_doublings,
        )
        (state, tuning), _ = warmup.run(keys[0], start, n_warmup)  # type: ignore[call-arg]
        sampler = blackjax.nuts(log_density, **tuning)

        def step(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
            state, info = sampler.step(key, state)
            return state, (to_path(state.position), info.acceptance_rate, info.is_divergent)

        _, (paths, acceptance, divergent) = jax.lax.scan(step, state, keys[1:])
        return NutsChains(paths, jnp.mean(acceptance), jnp.sum(divergent))

    with jax.default_matmul_precision("highest"):  # BlackJAX's own inner products state none
        return map_chains(run_chain)(jax.random.split(key, initial_paths.shape[0]), initial_paths)
