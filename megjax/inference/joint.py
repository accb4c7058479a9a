"""The joint law of a model's states and observations: draws from it, and its density.

A path has one state more than there are observations, since it begins with the unobserved x₀.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from megjax.inference.model import Index, Scalar, StateSpaceModel


def sample_path(key: PRNGKeyArray, model: StateSpaceModel, params: PyTree, n_steps: int) -> PyTree[Array]:
    """A path from the prior.

    Parameters
    ----------
    key
        A JAX key.
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    n_steps
        How many observations.

    Returns
    -------
    pytree
        States, with a leading axis of ``n_steps + 1``.
    """
    keys = jax.random.split(key, n_steps + 1)

    def step(previous: PyTree, t: Index) -> tuple[PyTree, PyTree]:
        state = model.sample_transition(keys[t + 1], params, previous, t)
        return state, state

    initial = model.sample_initial(keys[0], params)
    _, later = jax.lax.scan(step, initial, jnp.arange(n_steps))
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), initial, later)


def log_joint(
    model: StateSpaceModel, params: PyTree, path: PyTree[Array], observations: PyTree[Array]
) -> Scalar:
    """log p(path, observations) (Yao and Eddy 2014, eq. 4).

    Parameters
    ----------
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    path
        States, with a leading axis of steps + 1.
    observations
        A pytree whose leaves have a leading axis of steps.

    Returns
    -------
    Array
        A scalar, in nats.
    """

    def log_step(previous: PyTree, state: PyTree, observation: PyTree, t: Index) -> Scalar:
        log_transition = model.log_transition(params, previous, state, t)
        return log_transition + model.log_observation(params, state, observation, t)

    def part(index: int | slice) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[index], path)

    steps = jnp.arange(jax.tree.leaves(observations)[0].shape[0])
    log_steps = jax.vmap(log_step)(part(slice(-1)), part(slice(1, None)), observations, steps)
    return model.log_initial(params, part(0)) + jnp.sum(log_steps)
