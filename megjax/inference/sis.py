"""The sequential samplers of Yao and Eddy (2014, sections 3.2 to 3.4), for any state-space model.

Each is a `Filter` for `run_filter`. The history that it returns holds the marginals p(xₜ | data up to t), and
`weighted_paths` turns that into whole paths given all the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.filtering import Filter, FilterState, History, Proposal, particle_filter, take
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar, StateSpaceModel
from megjax.inference.resampling import Resampler, multinomial, systematic
from megjax.inference.weights import normalise, weights_ess


class Trial(NamedTuple):
    """The trial distribution g, which may look at the new observation."""

    sample: Callable[[PRNGKeyArray, PyTree, PyTree, PyTree, Index], PyTree]
    """``(key, params, previous, observation, t) -> state``"""
    log_density: Callable[[PyTree, PyTree, PyTree, PyTree, Index], Scalar]
    """``(params, previous, state, observation, t) -> log density``"""


class RejectionInfo(NamedTuple):
    """`FilterInfo`, and how the rejection step went."""

    ancestors: Int[Array, " particles"]
    ess: Scalar
    log_increment: Scalar
    failed: Bool[Array, ""]
    rounds: Int[Array, ""]
    capped: Bool[Array, ""]
    """The rounds ran out, so the weights rest on fewer acceptances than there are particles."""


class WeightedPaths(NamedTuple):
    """Paths x₁, …, x_T, with leaves of shape (steps, paths, ...), and their normalised log-weights."""

    states: PyTree[Array]
    log_weights: Float[Array, " paths"]


def sis_proposal(model: StateSpaceModel, params: PyTree, trial: Trial | None = None) -> Proposal:
    """Move by `trial`, or else by the model's transition, and weight by f · p / g (Algorithm 1)."""

    def move(key: PRNGKeyArray, previous: PyTree, observation: PyTree, t: Index) -> tuple[PyTree, Scalar]:
        if trial is None:
            state = model.sample_transition(key, params, previous, t)
            return state, model.log_observation(params, state, observation, t)
        state = trial.sample(key, params, previous, observation, t)
        log_trial = trial.log_density(params, previous, state, observation, t)
        log_prior = model.log_transition(params, previous, state, t)
        return state, model.log_observation(params, state, observation, t) + log_prior - log_trial

    return Proposal(lambda key: model.sample_initial(key, params), move)


def plain_sis(
    model: StateSpaceModel,
    params: PyTree,
    n_particles: int,
    *,
    trial: Trial | None = None,
    map_particles: Mapper = jax.vmap,
) -> Filter:
    """Sequential importance sampling that never resamples (section 3.2). Its weights skew as steps pass.

    Parameters
    ----------
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    n_particles
        How many particles. It is a constant under ``jit``.
    trial
        The trial distribution. None proposes from the model's transition.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Filter
        For `run_filter`.
    """
    proposal = sis_proposal(model, params, trial)
    return particle_filter(proposal, n_particles, threshold=0, map_particles=map_particles)


def improved_sis(
    model: StateSpaceModel,
    params: PyTree,
    n_particles: int,
    *,
    trial: Trial | None = None,
    resampler: Resampler = systematic,
    threshold: float = 1.0,
    map_particles: Mapper = jax.vmap,
) -> Filter:
    """SIS with resampling (section 3.4): at every step, or when the ESS is below a lower `threshold`.

    Parameters
    ----------
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    n_particles
        How many particles. It is a constant under ``jit``.
    trial
        The trial distribution. None proposes from the model's transition.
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
    proposal = sis_proposal(model, params, trial)
    return particle_filter(
        proposal, n_particles, resampler=resampler, threshold=threshold, map_particles=map_particles
    )


class _Tally(NamedTuple):
    rounds: Int[Array, ""]
    counts: Int[Array, " particles"]
    """How often each stream was accepted."""
    states: PyTree[Array]
    """One of each stream's accepted states."""
    log_bound: Scalar
    log_increment: Scalar


def rejection_sis(
    model: StateSpaceModel,
    params: PyTree,
    n_particles: int,
    *,
    max_rounds: int = 100,
    map_particles: Mapper = jax.vmap,
) -> Filter:
    """Regular SIS with rejection (section 3.3).

    A round draws `n_particles` streams by weight, moves them, and accepts each with probability f / c. Rounds
    go on until `n_particles` are accepted, or ``info.capped`` says that `max_rounds` did not suffice. A
    stream's weight is its share of the acceptances. One with none becomes a copy of another, and the copies
    share that one's weight. The bound c is the largest f in the first round, so the step is approximate.

    Parameters
    ----------
    model
        A `StateSpaceModel`.
    params
        The model's parameters: any pytree.
    n_particles
        How many particles. It is a constant under ``jit``.
    max_rounds
        The most rounds of proposals in one step.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Filter
        For `run_filter`.
    """
    if max_rounds < 1:
        raise ValueError(f"max_rounds must be at least 1, got {max_rounds}.")
    proposal = sis_proposal(model, params)
    init = particle_filter(proposal, n_particles, map_particles=map_particles).init

    def step(key: PRNGKeyArray, state: FilterState, observation: PyTree) -> tuple[FilterState, RejectionInfo]:
        move = map_particles(lambda key, particle: proposal.move(key, particle, observation, state.t))
        rounds_key, copy_key = jax.random.split(key)
        slots = jnp.arange(n_particles, dtype=jnp.int32)

        def run_round(tally: _Tally) -> _Tally:
            keys = jax.random.split(jax.random.fold_in(rounds_key, tally.rounds), n_particles + 2)
            streams = multinomial(keys[0], jnp.exp(state.log_weights), n_particles)
            moved, log_likelihoods = move(keys[2:], take(state.particles, streams))
            shares, log_sum = normalise(log_likelihoods)
            log_likelihoods = shares + log_sum  # With NaN turned to no weight.
            first = tally.rounds == 0
            log_bound = jnp.where(first, jnp.max(log_likelihoods), tally.log_bound)
            accepted = jax.random.uniform(keys[1], (n_particles,)) < jnp.exp(log_likelihoods - log_bound)
            accepted &= jnp.cumsum(accepted) <= n_particles - jnp.sum(tally.counts)
            newest = jnp.full_like(slots, -1).at[streams].max(jnp.where(accepted, slots, -1))
            pool = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), tally.states, moved)
            return _Tally(
                tally.rounds + 1,
                tally.counts.at[streams].add(accepted.astype(jnp.int32)),
                take(pool, jnp.where(newest < 0, slots, n_particles + newest)),
                log_bound,
                jnp.where(first, log_sum - float(np.log(n_particles)), tally.log_increment),
            )

        def unfinished(tally: _Tally) -> Bool[Array, ""]:
            hopeful = tally.log_bound > -jnp.inf
            return hopeful & (jnp.sum(tally.counts) < n_particles) & (tally.rounds < max_rounds)

        zero = jnp.zeros_like(state.log_evidence)
        empty = _Tally(jnp.zeros_like(state.t), jnp.zeros_like(slots), state.particles, zero, zero)
        tally = jax.lax.while_loop(unfinished, run_round, empty)
        alive, failed = tally.counts > 0, ~jnp.isfinite(tally.log_increment)
        donors = multinomial(copy_key, (alive | failed).astype(zero.dtype), n_particles)
        ancestors = jnp.where(alive, slots, donors).astype(jnp.int32)
        copies = jnp.bincount(ancestors, length=n_particles).astype(zero.dtype)
        log_weights, _ = normalise(jnp.log(tally.counts / jnp.maximum(copies, 1))[ancestors])
        capped = ~failed & (jnp.sum(tally.counts) < n_particles)
        ess, log_evidence = weights_ess(log_weights), state.log_evidence + tally.log_increment
        info = RejectionInfo(ancestors, ess, tally.log_increment, failed, tally.rounds, capped)
        return FilterState(take(tally.states, ancestors), log_weights, log_evidence, state.t + 1), info

    return Filter(init, step)


def weighted_paths(history: History) -> WeightedPaths:
    """Each final particle with its line of ancestors. After resampling, few of the early states differ.

    Parameters
    ----------
    history
        What `run_filter` collects by default.

    Returns
    -------
    WeightedPaths
        ``states``, with leaves of shape (steps, paths, ...), and their normalised ``log_weights``.
    """

    def step(indices: Int[Array, " paths"], population: History) -> tuple[Array, PyTree]:
        return population.info.ancestors[indices], take(population.particles, indices)

    last = jnp.arange(history.log_weights.shape[1], dtype=jnp.int32)
    return WeightedPaths(jax.lax.scan(step, last, history, reverse=True)[1], history.log_weights[-1])


def draw_paths(key: PRNGKeyArray, paths: WeightedPaths, n: int, *, replace: bool = True) -> PyTree[Array]:
    """`n` equally weighted paths. The paper draws without replacement, which is biased unless n is small.

    Parameters
    ----------
    key
        A JAX key.
    paths
        From `weighted_paths`.
    n
        How many to draw.
    replace
        Whether a path may be drawn again.

    Returns
    -------
    pytree
        With leaves of shape (steps, n, ...).
    """
    n_paths = paths.log_weights.shape[0]
    if replace:
        chosen = multinomial(key, jnp.exp(paths.log_weights), n)
    elif n > n_paths:
        raise ValueError(f"Cannot draw {n} of {n_paths} paths without replacement. Lower n, or replace.")
    else:
        chosen = jax.lax.top_k(paths.log_weights + jax.random.gumbel(key, (n_paths,)), n)[1]
    return jax.tree.map(lambda leaf: leaf[:, chosen], paths.states)
