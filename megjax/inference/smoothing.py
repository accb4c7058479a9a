"""Backward sampling: whole paths given all the data, from a filter's history.

Each path steps back by choosing among its particle's own ancestor and a few fresh draws from the filter, in
proportion to how well each leads to the path's next state. That choice leaves the exact backward kernel
invariant, and costs paths × candidates where the exact kernel costs paths × particles.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.filtering import History, take
from megjax.inference.model import Index, Scalar, StateSpaceModel
from megjax.inference.resampling import invert


class BackwardKernel(NamedTuple):
    """How one path is extended back in time. A particle may stand for a distribution of states."""

    log_link: Callable[[PyTree, PyTree, Index], Scalar]
    """``(particle, later state, t) -> log density`` of step t taking that particle to that state."""
    draw: Callable[[PRNGKeyArray, PyTree, PyTree, Array], PyTree]
    """``(key, particle, later state, is_last) -> state``. With `is_last`, the later state means nothing."""


class Paths(NamedTuple):
    """The earliest states drawn so far, and the ancestors of the particles that gave them."""

    states: PyTree[Array]
    ancestors: Int[Array, " paths"]


def backward_step(
    key: PRNGKeyArray,
    kernel: BackwardKernel,
    paths: Paths,
    population: History,
    t: Index,
    is_last: Array,
    n_candidates: int,
) -> Paths:
    """Extend every path to the population after step `t`. With `is_last`, start the paths there instead."""
    n_paths = paths.ancestors.shape[0]
    keys = jax.random.split(key, n_paths + 1)
    points = jax.random.uniform(keys[0], (n_paths, n_candidates + 1), population.log_weights.dtype)
    fresh = invert(jnp.exp(population.log_weights), points[:, 1:])
    candidates = jnp.concatenate([paths.ancestors[:, None], fresh], axis=1)

    def extend(key: PRNGKeyArray, later: PyTree, candidates: Array, point: Float[Array, ""]) -> Paths:
        log_links = jax.vmap(lambda particle: kernel.log_link(particle, later, t + 1))(
            take(population.particles, candidates)
        )
        log_links = jnp.where(jnp.isnan(log_links), -jnp.inf, log_links)
        cumulative = jnp.cumsum(jnp.exp(log_links - jnp.max(log_links)))
        # If no link is possible the comparison is with NaN, and the path keeps its own ancestor.
        chosen = candidates[jnp.where(is_last, 1, jnp.sum(cumulative < point * cumulative[-1]))]
        state = kernel.draw(key, take(population.particles, chosen), later, is_last)
        return Paths(state, population.info.ancestors[chosen])

    return jax.vmap(extend)(keys[1:], paths.states, candidates, points[:, 0])


def backward_sample(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    params: PyTree,
    history: History,
    n_paths: int,
    *,
    n_candidates: int = 8,
) -> PyTree[Array]:
    """Equally weighted paths given all the observations, with leaves of shape (steps, paths, ...).

    Parameters
    ----------
    key
        A JAX key.
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    history
        What `run_filter` collects by default.
    n_paths
        How many to draw.
    n_candidates
        Particles that a path chooses among at each step. More give more distinct paths.

    Returns
    -------
    pytree
        The states x₁, …, x_T of each path.
    """
    kernel = BackwardKernel(
        lambda particle, later, t: model.log_transition(params, particle, later, t),
        lambda key, particle, later, is_last: particle,
    )
    n_steps = history.log_weights.shape[0]
    zeros = jnp.zeros(n_paths, jnp.int32)

    def step(paths: Paths, inputs: tuple[Index, History]) -> tuple[Paths, PyTree]:
        t, population = inputs
        step_key = jax.random.fold_in(key, t)
        paths = backward_step(step_key, kernel, paths, population, t, t == n_steps - 1, n_candidates)
        return paths, paths.states

    start = Paths(jax.tree.map(lambda leaf: leaf[-1][zeros], history.particles), zeros)
    return jax.lax.scan(step, start, (jnp.arange(n_steps), history), reverse=True)[1]
