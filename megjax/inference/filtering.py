"""The one driver that runs every filter, and the particle filter that most of them are.

A filter is ``init`` and ``step``. What it carries (the state) is apart from what it reports (the info), and
what is kept of either is the caller's choice, so memory need not grow with particles × steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import Resampler, systematic
from megjax.inference.weights import normalise, weights_ess

FLATTENING = 0.3  # the power of the weights that gives long shots their offspring


class FilterState(NamedTuple):
    """A weighted population after `t` observations."""

    particles: PyTree[Array]
    log_weights: Float[Array, " particles"]
    """Normalised."""
    log_evidence: Scalar
    t: Index


class FilterInfo(NamedTuple):
    """What one step reports."""

    ancestors: Int[Array, " particles"]
    ess: Scalar
    log_increment: Scalar
    """The log density of this observation, given the earlier ones."""
    failed: Bool[Array, ""]
    """Every weight was zero or NaN."""


class Filter(NamedTuple):
    """``init(key) -> state`` and ``step(key, state, observation) -> (state, info)``."""

    init: Callable[[PRNGKeyArray], FilterState]
    step: Callable[[PRNGKeyArray, FilterState, PyTree], tuple[FilterState, PyTree]]


class Proposal(NamedTuple):
    """How one particle starts and moves."""

    init: Callable[[PRNGKeyArray], PyTree]
    """``(key) -> particle``, a draw from the prior."""
    move: Callable[[PRNGKeyArray, PyTree, PyTree, Index], tuple[PyTree, Scalar]]
    """``(key, particle, observation, t) -> (particle, log incremental weight)``"""
    promise: Callable[[PyTree], Scalar] | None = None
    """``(particle) -> log`` of a guess at its future likelihood. A third of the offspring go to the
    particles that would lead if the guess came true, and a third by flattened weights, so that long shots
    live on. The weights undo that, so a bad guess costs only variance."""


class History(NamedTuple):
    """The population after each step. ``ancestors[t]`` indexes the population before step t."""

    particles: PyTree[Array]
    log_weights: Float[Array, "steps particles"]
    info: PyTree[Array]


def keep_history(state: FilterState, info: PyTree) -> History:
    """Collect everything, as smoothers need."""
    return History(state.particles, state.log_weights, info)


def take(particles: PyTree[Array], indices: Int[Array, "*shape"]) -> PyTree[Array]:
    """Index every leaf along its leading axis."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[indices], particles)


def particle_filter(
    proposal: Proposal,
    n_particles: int,
    *,
    resampler: Resampler = systematic,
    threshold: float = 0.5,
    map_particles: Mapper = jax.vmap,
) -> Filter:
    """Sequential importance sampling that resamples when the ESS is below ``threshold * n_particles``.

    A threshold of 0 never resamples, and 1 always does. The evidence estimate is unbiased.

    Parameters
    ----------
    proposal
        How one particle starts and moves.
    n_particles
        How many particles. It is a constant under ``jit``.
    resampler
        A scheme of `megjax.inference.resampling`.
    threshold
        The share of `n_particles`, from 0 to 1, under which the effective sample size sets off
        resampling.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Filter
        For `run_filter`.
    """
    if n_particles < 1:
        raise ValueError(f"n_particles must be at least 1, got {n_particles}.")
    if not 0 <= threshold <= 1:
        raise ValueError(f"threshold is a fraction of n_particles, from 0 to 1, got {threshold}.")
    log_n = float(np.log(n_particles))

    def init(key: PRNGKeyArray) -> FilterState:
        particles = map_particles(proposal.init)(jax.random.split(key, n_particles))
        return FilterState(particles, jnp.zeros(n_particles) - log_n, jnp.zeros(()), jnp.zeros((), jnp.int32))

    def resample(key: PRNGKeyArray, state: FilterState) -> tuple[Array, Array]:
        if proposal.promise is None:
            ancestors = resampler(key, jnp.exp(state.log_weights), n_particles)
            return ancestors.astype(jnp.int32), jnp.full_like(state.log_weights, -log_n)
        hoped, _ = normalise(state.log_weights + jax.vmap(proposal.promise)(state.particles))
        flattened, _ = normalise(FLATTENING * state.log_weights)
        priority = jax.nn.logsumexp(jnp.stack([state.log_weights, hoped, flattened]), axis=0) - float(
            np.log(3)
        )
        ancestors = resampler(key, jnp.exp(priority), n_particles)
        return ancestors.astype(jnp.int32), (state.log_weights - priority)[ancestors] - log_n

    def keep(key: PRNGKeyArray, state: FilterState) -> tuple[Array, Array]:
        return jnp.arange(n_particles, dtype=jnp.int32), state.log_weights

    def step(key: PRNGKeyArray, state: FilterState, observation: PyTree) -> tuple[FilterState, FilterInfo]:
        keys = jax.random.split(key, n_particles + 1)
        if threshold in (0, 1):
            ancestors, log_weights = (resample if threshold else keep)(keys[0], state)
        else:
            skewed = weights_ess(state.log_weights) < threshold * n_particles
            ancestors, log_weights = jax.lax.cond(skewed, resample, keep, keys[0], state)
        move = map_particles(lambda key, particle: proposal.move(key, particle, observation, state.t))
        particles, log_increments = move(keys[1:], take(state.particles, ancestors))
        log_weights, log_increment = normalise(log_weights + log_increments)
        info = FilterInfo(ancestors, weights_ess(log_weights), log_increment, ~jnp.isfinite(log_increment))
        return FilterState(particles, log_weights, state.log_evidence + log_increment, state.t + 1), info

    return Filter(init, step)


def run_filter(
    key: PRNGKeyArray,
    sampler: Filter,
    observations: PyTree[Array],
    *,
    state: FilterState | None = None,
    collect: Callable[[FilterState, PyTree], PyTree] = keep_history,
) -> tuple[FilterState, PyTree]:
    """Scan a filter over the leading axis of `observations`. Returns the last state, and all it collected.

    To go on with more observations, pass the same key and the last state. Each step's key comes from its
    index, so the result does not depend on where the observations were cut.

    If every weight vanishes, the evidence is -inf and ``info.failed`` is set. Outside ``jit`` that raises.

    Parameters
    ----------
    key
        A JAX key.
    sampler
        A `Filter`, such as `improved_sis` makes.
    observations
        A pytree whose leaves have a leading axis of steps.
    state
        The last state of an earlier call. None starts from the prior.
    collect
        ``(state, info) -> pytree``: what to keep of each step. By default, the whole `History`.

    Returns
    -------
    state : FilterState
        After the last observation. Its ``log_evidence`` is in nats.
    collected : pytree
        With a leading axis of steps.

    Examples
    --------
    >>> sampler = improved_sis(model, params, n_particles=2000)
    >>> state, history = run_filter(jax.random.key(0), sampler, observations)
    """
    if state is None:
        state = sampler.init(jax.random.fold_in(key, 0))

    def step(state: FilterState, observation: PyTree) -> tuple[FilterState, PyTree]:
        state, info = sampler.step(jax.random.fold_in(key, state.t + 1), state, observation)
        return state, collect(state, info)

    state, collected = jax.lax.scan(step, state, observations)
    if not isinstance(state.log_evidence, jax.core.Tracer) and not np.all(np.isfinite(state.log_evidence)):
        raise FloatingPointError(
            "Every particle's weight was zero or NaN at some step. Check the observations for NaN, "
            "and that the model can produce them."
        )
    return state, collected
