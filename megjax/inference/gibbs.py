"""Metropolis within Gibbs over a whole path (Yao and Eddy 2014, section 3.1), for states that are vectors.

The path x₀, …, x_T is cut into blocks of consecutive states. Given the odd blocks the even ones are
independent, so a sweep is two vectorised updates. The acceptance ratio always comes from the model's own
densities, so a move's approximations, such as ignoring bounds, cost only acceptances.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.autoregression import Autoregression, bridge, log_normal
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar, StateSpaceModel

# A random walk mixes best at these acceptance rates, in one dimension and in many (Roberts and Rosenthal).
BEST_RATE_IN_ONE = 0.44
BEST_RATE_IN_MANY = 0.234


class Move(NamedTuple):
    """How a block of `size` states is proposed."""

    size: int
    propose: Callable[[PRNGKeyArray, Array, Index, Scalar], tuple[Float[Array, "size dim"], Scalar]]
    """``(key, window, start, scale) -> (block, log q(old) − log q(new))``. The window is the block that
    begins at x_start, with a state on either side. Those beyond the path's ends mean nothing."""
    target_rate: float | Scalar | None = None
    """If given, warm-up tunes each block's scale to this acceptance rate."""


class Chains(NamedTuple):
    """The draws after warm-up."""

    paths: Float[Array, "chains draws times dim"]
    acceptance: Float[Array, "chains blocks"]
    """The mean probability of accepting each block."""


class _Chain(NamedTuple):
    path: Float[Array, "times dim"]
    log_likelihoods: Float[Array, " times"]
    log_scales: Float[Array, " blocks"]


def random_walk(step_sd: Float[Array, " dim"]) -> Move:
    """Propose N(Jₜ, Σ₃) for one state. The root of Σ₃ is `step_sd`, times a scale tuned for each time.

    Parameters
    ----------
    step_sd
        Of shape (dim,), in the state's units. A component with 0 does not move.

    Returns
    -------
    Move
        For `run_gibbs`.
    """

    def propose(key: PRNGKeyArray, window: Array, start: Index, scale: Scalar) -> tuple[Array, Scalar]:
        block = window[1:-1]
        return block + scale * step_sd * jax.random.normal(key, block.shape, block.dtype), 0 * scale

    n_free = jnp.maximum(jnp.sum(step_sd > 0), 1)
    return Move(1, propose, BEST_RATE_IN_MANY + (BEST_RATE_IN_ONE - BEST_RATE_IN_MANY) / n_free)


def hybrid(prior: Autoregression, size: int = 1) -> Move:
    """Propose `size` states from their conditional under `prior`, given the rest of the path.

    If that is the model's own prior, the acceptance ratio is the likelihood's alone.

    Parameters
    ----------
    prior
        An `Autoregression` of the whole path.
    size
        How many consecutive states are proposed together.

    Returns
    -------
    Move
        For `run_gibbs`.
    """
    if size < 1:
        raise ValueError(f"A block holds at least one state, got size={size}.")
    # With no slope and no variance, the steps past the end tell nothing about the path.
    padded = jax.tree.map(lambda leaf: jnp.pad(leaf, ((0, size), (0, 0))), prior)

    def propose(key: PRNGKeyArray, window: Array, start: Index, scale: Scalar) -> tuple[Array, Scalar]:
        steps = jax.tree.map(lambda leaf: leaf[start + jnp.arange(size + 1)], padded)

        def log_prior(window: Array) -> Scalar:
            return jnp.sum(log_normal(window[1:], steps.offset + steps.slope * window[:-1], steps.sd))

        block = bridge(steps, window[0], window[-1], jax.random.normal(key, steps.sd.shape, window.dtype))
        return block, log_prior(window) - log_prior(window.at[1:-1].set(block))

    return Move(size, propose)


def check_run(initial_paths: Array, observations: PyTree[Array], n_warmup: int, n_draws: int) -> None:
    """Raise if these cannot start a run of chains."""
    n_times = jax.tree.leaves(observations)[0].shape[0] + 1
    if initial_paths.ndim != 3 or initial_paths.shape[1] != n_times:
        raise ValueError(
            f"initial_paths must have shape (chains, {n_times}, dim), with x₀ before the observed states; "
            f"got {initial_paths.shape}. Draw them with sample_path."
        )
    if n_warmup < 0 or n_draws < 1:
        raise ValueError(f"Need n_warmup ≥ 0 and n_draws ≥ 1, got {n_warmup} and {n_draws}.")


def run_gibbs(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree[Array],
    initial_paths: Float[Array, "chains times dim"],
    move: Move,
    *,
    n_warmup: int,
    n_draws: int,
    map_chains: Mapper = jax.vmap,
) -> Chains:
    """Run a chain from each initial path, such as draws of `sample_path`, and keep a path for each sweep.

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
    move
        From `random_walk` or `hybrid`.
    n_warmup
        Iterations that tune the sampler, and are dropped.
    n_draws
        Iterations that are kept, in each chain.
    map_chains
        ``jax.vmap``, or a `mapper` that shares the chains among devices.

    Returns
    -------
    Chains
        ``paths``, of shape (chains, draws, steps + 1, dim), and each block's mean ``acceptance``.

    Examples
    --------
    >>> move = random_walk(step_sd=jnp.ones(1))
    >>> chains = run_gibbs(key, model, params, observations, starts, move, n_warmup=300, n_draws=2000)
    """
    check_run(initial_paths, observations, n_warmup, n_draws)
    n_times = initial_paths.shape[1]
    starts = np.arange(0, n_times, move.size)

    def log_likelihood(state: Array, time: Index) -> Scalar:
        t = jnp.clip(time - 1, 0, n_times - 2)
        observation = jax.tree.map(lambda leaf: jnp.asarray(leaf)[t], observations)
        return jnp.where(
            (time > 0) & (time < n_times), model.log_observation(params, state, observation, t), 0
        )

    def log_prior(previous: Array, state: Array, time: Index) -> Scalar:
        log_transition = model.log_transition(params, previous, state, jnp.clip(time - 1, 0, n_times - 2))
        return jnp.select([time == 0, time < n_times], [model.log_initial(params, state), log_transition], 0)

    def update_block(
        key: PRNGKeyArray, window: Array, old_likelihoods: Array, times: Int[Array, " size+2"], scale: Scalar
    ) -> tuple[Array, Array, Scalar]:
        propose_key, accept_key = jax.random.split(key)
        block, log_correction = move.propose(propose_key, window, times[1], scale)
        proposed = window.at[1:-1].set(block)
        new_likelihoods = jax.vmap(log_likelihood)(block, times[1:-1])
        new_priors, old_priors = (jax.vmap(log_prior)(w[:-1], w[1:], times[1:]) for w in (proposed, window))
        log_ratio = jnp.sum(new_likelihoods - old_likelihoods) + jnp.sum(new_priors - old_priors)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio + log_correction, 0)))
        accept = jax.random.uniform(accept_key) < chance
        likelihoods = jnp.where(accept, new_likelihoods, old_likelihoods)
        return jnp.where(accept, block, window[1:-1]), likelihoods, chance

    def sweep(key: PRNGKeyArray, chain: _Chain) -> tuple[_Chain, Float[Array, " blocks"]]:
        path, log_likelihoods, log_scales = chain
        keys, chances = jax.random.split(key, len(starts)), jnp.zeros_like(log_scales)
        for half in (slice(0, None, 2), slice(1, None, 2))[: len(starts)]:
            times = starts[half, None] + np.arange(-1, move.size + 1)
            inner, windows = times[:, 1:-1], path[np.clip(times, 0, n_times - 1)]
            old = log_likelihoods.at[inner].get(mode="fill", fill_value=0)
            blocks, new, chance = jax.vmap(update_block)(
                keys[half], windows, old, jnp.asarray(times), jnp.exp(log_scales[half])
            )
            path = path.at[inner].set(blocks, mode="drop")
            log_likelihoods = log_likelihoods.at[inner].set(new, mode="drop")
            chances = chances.at[half].set(chance)
        return _Chain(path, log_likelihoods, log_scales), chances

    def run_chain(key: PRNGKeyArray, path: Array) -> Chains:
        # Warm-up and sampling share one loop, so that the sweep is compiled once.
        def step(index: Index, carry: tuple[_Chain, Chains]) -> tuple[_Chain, Chains]:
            chain, kept = carry
            chain, chances = sweep(jax.random.fold_in(key, index), chain)
            warming = index < n_warmup
            if move.target_rate is not None:
                nudge = jnp.where(warming, (chances - move.target_rate) * (index + 1.0) ** -0.5, 0)
                chain = chain._replace(log_scales=chain.log_scales + nudge)
            paths = kept.paths.at[jnp.maximum(index - n_warmup, 0)].set(chain.path)
            return chain, Chains(paths, kept.acceptance + jnp.where(warming, 0, chances / n_draws))

        zeros = jnp.zeros(len(starts), path.dtype)
        chain = _Chain(path, jax.vmap(log_likelihood)(path, jnp.arange(n_times)), zeros)
        kept = Chains(jnp.zeros((n_draws, *path.shape), path.dtype), zeros)
        return jax.lax.fori_loop(0, n_warmup + n_draws, step, (chain, kept))[1]

    return map_chains(run_chain)(jax.random.split(key, initial_paths.shape[0]), initial_paths)
