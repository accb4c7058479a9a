"""Maximum likelihood for the parameters of any state-space model (Yao and Eddy 2014, §6).

Autodiff through a particle filter ignores how resampling depends on the parameters, and is biased however
many particles there are. Fisher's identity needs no derivative of the filter:

    ∇ log p(y | θ) = E[ ∇ log p(x, y | θ) | y, θ ].

The expectation is taken over smoothed paths x, so the estimate is consistent as the particles grow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from megjax.inference.filtering import Filter, run_filter
from megjax.inference.joint import log_joint
from megjax.inference.model import Scalar, StateSpaceModel
from megjax.inference.smoothing import backward_sample

LEARNING_RATE = 0.1
"""Adam's first step. It suits free parameters of order one, such as the log of a scale."""


class Learned(NamedTuple):
    """The estimate, and the way there."""

    free: PyTree[Array]
    """The mean of the last quarter of the iterates, which averages out the gradient's noise."""
    iterates: PyTree[Array]
    """With leaves of shape (iterations, ...). They should have levelled off before the last quarter."""
    log_evidence: Float[Array, " iterations"]
    """The filter's estimate at each iterate."""
    skipped: Bool[Array, " iterations"]
    """The filter failed or the gradient was not finite, so no step was taken."""


def estimate_score(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    to_params: Callable[[PyTree], PyTree],
    free: PyTree[Array],
    observations: PyTree[Array],
    make_filter: Callable[[PyTree], Filter],
    *,
    n_paths: int = 64,
) -> tuple[Scalar, PyTree[Array]]:
    """The log evidence, and its gradient with respect to `free`.

    ``to_params(free)`` gives the model's parameters. ``make_filter(params)`` gives a filter whose particles
    are the model's states. The states' support must not depend on `free`: this cannot learn a bound, or how
    a component with no noise moves.

    Parameters
    ----------
    key
        A JAX key.
    model
        A `StateSpaceModel`.
    to_params
        ``free -> params``. It chooses what is learned, and keeps it valid.
    free
        A pytree of unconstrained numbers, at which the gradient is taken.
    observations
        A pytree whose leaves have a leading axis of steps.
    make_filter
        ``params -> Filter``, whose particles are the model's states.
    n_paths
        How many smoothed paths each gradient is averaged over.

    Returns
    -------
    log_evidence : Array
        The filter's estimate, in nats.
    gradient : pytree
        Shaped like `free`.
    """
    if n_paths < 1:
        raise ValueError(f"n_paths must be at least 1, got {n_paths}.")
    filter_key, initial_key, path_key = jax.random.split(key, 3)
    params = to_params(free)
    sampler = make_filter(params)
    initial = sampler.init(initial_key)
    last, history = run_filter(filter_key, sampler, observations, state=initial)

    # The unobserved x₀ is part of the path, so its population goes in front and every index shifts by one.
    first_info = jax.tree.map(lambda leaf: leaf[0], history.info)
    history = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        history._replace(particles=initial.particles, log_weights=initial.log_weights, info=first_info),
        history,
    )
    shifted = model._replace(log_transition=lambda p, old, new, t: model.log_transition(p, old, new, t - 1))
    paths = backward_sample(path_key, shifted, params, history, n_paths)

    def expected_log_joint(free: PyTree[Array]) -> Scalar:
        params = to_params(free)
        return jnp.mean(jax.vmap(lambda path: log_joint(model, params, path, observations), 1)(paths))

    return last.log_evidence, jax.grad(expected_log_joint)(free)


def learn(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    to_params: Callable[[PyTree], PyTree],
    free: PyTree[Array],
    observations: PyTree[Array],
    make_filter: Callable[[PyTree], Filter],
    *,
    n_paths: int = 64,
    n_iterations: int = 200,
    optimizer: optax.GradientTransformation | None = None,
) -> Learned:
    """Climb the likelihood from `free`, a pytree of unconstrained numbers, by :func:`estimate_score`.

    The default optimiser is Adam, with a step that decays to a tenth. Outside ``jit``, it raises if no step
    could be taken in the last quarter of the iterations.

    Parameters
    ----------
    key
        A JAX key.
    model
        A `StateSpaceModel`.
    to_params
        ``free -> params``. It chooses what is learned, and keeps it valid.
    free
        The start: a pytree of numbers of order one.
    observations
        A pytree whose leaves have a leading axis of steps.
    make_filter
        ``params -> Filter``, whose particles are the model's states.
    n_paths
        How many smoothed paths each gradient is averaged over.
    n_iterations
        Each runs the filter and the smoother once.
    optimizer
        An optax transformation that needs only gradients.

    Returns
    -------
    Learned
        The estimate ``free``, and for each iteration its ``iterates``, ``log_evidence`` and
        ``skipped``.

    Examples
    --------
    >>> make_filter = functools.partial(improved_sis, model, n_particles=300)
    >>> to_params = lambda free: {"rho": jnp.tanh(free), "sd": 0.3}
    >>> to_params(learn(key, model, to_params, 0.5, observations, make_filter).free)
    """
    if n_iterations < 1:
        raise ValueError(f"n_iterations must be at least 1, got {n_iterations}.")
    if optimizer is None:
        # Gradients far from the maximum are huge. Adam's usual long memory of them would stall it later.
        optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, n_iterations, 0.1), b1=0.7, b2=0.9)
    free = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 0.0)), free)

    def iterate(carry: PyTree, key: PRNGKeyArray) -> PyTree:
        free, memory = carry
        log_evidence, score = estimate_score(
            key, model, to_params, free, observations, make_filter, n_paths=n_paths
        )
        updates, memory = optimizer.update(jax.tree.map(jnp.negative, score), memory, free)
        finite = jnp.stack(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((log_evidence, score))]
        ).all()
        stepped = (optax.apply_updates(free, updates), memory)
        carry = jax.tree.map(lambda new, old: jnp.where(finite, new, old), stepped, carry)
        return carry, (free, log_evidence, ~finite)

    keys = jax.random.split(key, n_iterations)
    _, (iterates, log_evidence, skipped) = jax.lax.scan(iterate, (free, optimizer.init(free)), keys)
    tail = slice(3 * n_iterations // 4, None)
    if not isinstance(skipped, jax.core.Tracer) and np.all(skipped[tail]):
        raise FloatingPointError(
            "The filter failed or the gradient was not finite. Check the observations for NaN, and that "
            "to_params gives valid parameters for any real input (use exp for a scale)."
        )
    estimate = jax.tree.map(lambda leaf: jnp.mean(leaf[tail], axis=0), iterates)
    return Learned(estimate, iterates, log_evidence, skipped)
