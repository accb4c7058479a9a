"""Independent workers: copies of one filter that never talk until the end (Yao and Eddy 2014, §4.2).

The paper stacks the workers' particles with equal shares. That keeps the bias of one small filter however
many workers there are. With shares in proportion to each worker's evidence, the pool is a properly weighted
sample, and the bias falls as workers are added.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from megjax.inference.filtering import Filter, FilterInfo, FilterState, History, keep_history, run_filter
from megjax.inference.mapping import Mapper
from megjax.inference.weights import normalise, weights_ess


class Workers(NamedTuple):
    """What the workers found. `stack` and `average` pool it."""

    states: FilterState
    """Each worker's last state, along a leading axis."""
    collected: PyTree[Array]
    """With leaves of shape (steps, workers, ...)."""
    own_log_evidence: Float[Array, "steps workers"]
    log_evidence: Float[Array, " steps"]
    """Of the observations up to each step: the log of the workers' mean evidence, which is unbiased."""
    log_increments: Float[Array, " steps"]

    def log_shares(self, by_evidence: bool = True) -> Float[Array, "steps workers"]:
        """How much each worker counts. One whose weights all vanished has no share from then on."""
        own = self.own_log_evidence
        return jax.vmap(normalise)(own if by_evidence else jnp.where(jnp.isfinite(own), 0, own))[0]


def run_workers(
    key: PRNGKeyArray,
    sampler: Filter,
    observations: PyTree[Array],
    n_workers: int,
    *,
    map_workers: Mapper = jax.vmap,
    states: FilterState | None = None,
    collect: Callable[[FilterState, PyTree], PyTree] = keep_history,
) -> Workers:
    """Run `sampler` once for each worker, with a key of its own.

    To go on with more observations, pass the same key and the last states. Outside ``jit``, it raises if
    every worker fails.

    Parameters
    ----------
    key
        A JAX key.
    sampler
        The `Filter` that each worker runs.
    observations
        A pytree whose leaves have a leading axis of steps.
    n_workers
        How many.
    map_workers
        ``jax.vmap``, or a `mapper` that shares the workers among devices.
    states
        The last states of an earlier call. None starts from the prior.
    collect
        ``(state, info) -> pytree``: what to keep of each step. By default, the whole `History`.

    Returns
    -------
    Workers
        For `stack` or `average`. Its ``log_evidence`` is the pool's, after each step.
    """
    if n_workers < 1:
        raise ValueError(f"n_workers must be at least 1, got {n_workers}.")

    def with_evidence(state: FilterState, info: PyTree) -> PyTree:
        return collect(state, info), state.log_evidence

    def work(key: PRNGKeyArray, state: FilterState | None) -> PyTree:
        return run_filter(key, sampler, observations, state=state, collect=with_evidence)

    last, by_worker = map_workers(work)(jax.random.split(key, n_workers), states)
    collected, evidences = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_worker)
    _, log_sums = jax.vmap(normalise)(evidences)
    log_n = float(np.log(n_workers))
    before = log_n if states is None else normalise(states.log_evidence)[1]
    if not isinstance(log_sums, jax.core.Tracer) and not np.all(np.isfinite(log_sums)):
        raise FloatingPointError(
            "In every worker, every particle's weight was zero or NaN at some step. Check the observations "
            "for NaN, and that the model can produce them."
        )
    increments = jnp.where(jnp.isfinite(log_sums), jnp.diff(log_sums, prepend=before), -jnp.inf)
    return Workers(last, collected, evidences, log_sums - log_n, increments)


def stack(workers: Workers, *, by_evidence: bool = True) -> History:
    """The workers' histories as that of one large filter, which can be smoothed like any other.

    ``by_evidence=False`` gives the paper's equal shares.

    Parameters
    ----------
    workers
        From `run_workers`.
    by_evidence
        Whether each worker counts by its evidence. Otherwise all count alike.

    Returns
    -------
    History
        With all the workers' particles at each step.
    """
    history = workers.collected
    if not isinstance(history, History):
        raise TypeError("stack needs whole histories. Leave collect at its default, or use average.")
    n_steps, n_workers, n_each = history.log_weights.shape
    particles, log_weights, ancestors = jax.tree.map(
        lambda leaf: leaf.reshape(n_steps, n_workers * n_each, *leaf.shape[3:]),
        (
            history.particles,
            history.log_weights + workers.log_shares(by_evidence)[:, :, None],
            history.info.ancestors + n_each * jnp.arange(n_workers, dtype=jnp.int32)[:, None],
        ),
    )
    failed = ~jnp.isfinite(workers.log_evidence)
    info = FilterInfo(ancestors, jax.vmap(weights_ess)(log_weights), workers.log_increments, failed)
    return History(particles, log_weights, info)


def average(workers: Workers, *, by_evidence: bool = True) -> PyTree[Array]:
    """Pool collected expectations, such as weighted means, into leaves of shape (steps, ...).

    A variance is not an expectation: collect the second moment.

    Parameters
    ----------
    workers
        From `run_workers`.
    by_evidence
        Whether each worker counts by its evidence. Otherwise all count alike.

    Returns
    -------
    pytree
        Shaped like what was collected.
    """

    def pooled(leaf: Float[Array, "steps workers ..."]) -> Float[Array, "steps ..."]:
        shares = jnp.expand_dims(jnp.exp(workers.log_shares(by_evidence)), range(2, leaf.ndim))
        return jnp.sum(jnp.where(shares > 0, shares * leaf, 0), axis=1)

    return jax.tree.map(pooled, workers.collected)
