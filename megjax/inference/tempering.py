"""Sequential Monte Carlo from a prior to its posterior, by tempering (Del Moral, Doucet and Jasra 2006).

The likelihood's power β grows by a fixed factor from stage to stage. Each stage reweights the particles,
resamples them, and moves them by a Markov kernel that leaves the tempered posterior unchanged. The particles
form groups that never mix, so the scatter between groups is the sampler's own error. While that is large,
the sampler goes on.

BlackJAX's tempered SMC multiplies one log-likelihood by β. Here a model may integrate out variables after
tempering, and fit its proposals to each group.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import systematic
from megjax.inference.weights import normalise, weights_ess

USUAL_CLIMB = 4.6  # of log β: from a hundredth to 1
CLIMBING = 15.0  # nats by which a stage's best particle passes the median of the stage before
PATIENCE, MOST_REPEATS = 3, 8  # stages after the last that climbed, and after the first of all


class Tempering(NamedTuple):
    """What a model offers. `log_likelihood` and `move` are functions of one particle."""

    log_likelihood: Callable[[PyTree, Scalar], Scalar]
    """``(particle, β) -> log`` of the tempered likelihood, which is 0 at β = 0."""
    adapt: Callable[[PRNGKeyArray, PyTree, Scalar], PyTree]
    """``(key, a group's particles, β) -> proposal``"""
    move: Callable[[PRNGKeyArray, PyTree, PyTree, Scalar], PyTree]
    """``(key, particle, proposal, β) -> particle``"""
    agree: Callable[[PyTree], Bool[Array, ""]]
    """``draws ->`` whether they are alike in all groups. Each leaf has the axes (groups, draws)."""


class Schedule(NamedTuple):
    """How much work is done. These are constants under ``jit``."""

    n_groups: int = 4
    growth: float = 1.45
    """Of β, from one stage to the next. It falls to its square root for a very sharp likelihood."""
    n_moves: int = 2
    """In each stage."""
    n_settling: int = 6
    """Stages at β = 1 before any is kept."""
    n_kept: int = 6
    """Stages at β = 1 after which every particle is a draw."""
    thinning: int = 2
    """Those stages have so many times the moves."""
    n_extensions: int = 2
    """The most times that they are run again while the groups disagree, each time with twice the moves."""


class Tempered(NamedTuple):
    """The posterior, as equally weighted draws. Groups lie one after another along the particles' axis."""

    draws: PyTree[Float[Array, "kept particles *rest"]]
    log_evidences: Float[Array, " groups"]
    ess: Scalar
    """The least effective sample size of any stage, summed over the groups."""
    n_stages: Int[Array, ""]
    n_moves: Int[Array, ""]
    """That each particle made in all, one after another."""


def run_tempering(
    key: PRNGKeyArray,
    model: Tempering,
    particles: PyTree[Array],
    first: Scalar,
    schedule: Schedule = Schedule(),  # noqa: B008
    *,
    from_prior: bool = True,
    map_particles: Mapper = jax.vmap,
) -> Tempered:
    """Take draws of the prior to the posterior. β starts at about `first`, where the data hardly count.

    Unless `from_prior`, the particles are draws at β = `first`, and one stage takes them to 1. It is repeated
    while it makes one far likelier than most were, and a few times more, so that a new mode is climbed and
    spreads.
    """
    n, n_groups = len(jax.tree.leaves(particles)[0]), schedule.n_groups
    if n % n_groups:
        raise ValueError(f"The {n} particles do not divide into {n_groups} groups. Give a multiple of that.")
    size, real = n // n_groups, jnp.asarray(first).dtype
    groups = np.repeat(np.arange(n_groups, dtype=np.int32), size)
    rise = -jnp.log(jnp.clip(first, 1e-9, 1))
    # The weights' variance goes as the climb times the step, so a longer climb takes shorter steps.
    log_growth = (
        jnp.log(jnp.asarray(schedule.growth, real))
        * USUAL_CLIMB
        / jnp.clip(rise, USUAL_CLIMB, 2 * USUAL_CLIMB)
    )
    n_rising = 1 + jnp.ceil(rise / log_growth).astype(jnp.int32)
    n_rising = n_rising if from_prior else jnp.int32(1)

    def power(stage: Index) -> Scalar:
        return jnp.exp(log_growth * jnp.minimum(stage + 1 - n_rising, 0).astype(real))

    def reweigh(key: PRNGKeyArray, stage: Index, carry: tuple) -> tuple:
        particles, log_evidences, ess = carry
        powers = jnp.stack([jnp.where(stage > 0, power(stage - 1), 0) if from_prior else first, power(stage)])
        both = jax.lax.map(
            lambda beta: map_particles(lambda one: model.log_likelihood(one, beta))(particles), powers
        )
        log_weights, log_sums = jax.vmap(normalise)((both[1] - both[0]).reshape(n_groups, size))
        chosen = jax.vmap(lambda key, weights: systematic(key, weights, size))(
            jax.random.split(key, n_groups), jnp.exp(log_weights)
        )
        return (
            jax.tree.map(lambda leaf: leaf[chosen.ravel() + size * groups], particles),
            log_evidences + log_sums - float(np.log(size)),
            jnp.minimum(ess, jnp.sum(jax.vmap(weights_ess)(log_weights))),
        )

    def moves_in(stage: Index) -> Index:
        rounds = jnp.maximum(stage - first_kept, 0) // schedule.n_kept * from_prior
        return schedule.n_moves * jnp.where(stage < first_kept, 1, schedule.thinning << rounds)

    def by_group(draws: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(n_groups, -1, *leaf.shape[2:]), draws)

    def run_stage(stage: Index, carry: tuple) -> tuple:
        state, draws = carry
        keys, beta = jax.random.split(jax.random.fold_in(key, stage), n + 2), power(stage)
        is_rising = (stage < n_rising) | (not from_prior)
        state = jax.lax.cond(is_rising, reweigh, lambda *all_: all_[2], keys[n], stage, state)
        proposals = jax.vmap(model.adapt, (0, 0, None))(
            jax.random.split(keys[n + 1], n_groups), by_group(jax.tree.map(lambda a: a[None], state[0])), beta
        )

        def move(key: PRNGKeyArray, particle: PyTree, group: Index) -> PyTree:
            proposal = jax.tree.map(lambda leaf: leaf[group], proposals)
            return jax.lax.fori_loop(
                0,
                moves_in(stage),
                lambda turn, one: model.move(jax.random.fold_in(key, turn), one, proposal, beta),
                particle,
            )

        particles = map_particles(move)(keys[:n], state[0], jnp.asarray(groups))
        row = jnp.maximum(stage - first_kept, 0) % schedule.n_kept
        return (particles, *state[1:]), jax.tree.map(
            lambda kept, new: kept.at[row].set(new), draws, particles
        )

    first_kept = n_rising - 1 + schedule.n_settling
    n_stages = first_kept + schedule.n_kept
    start = particles, jnp.zeros(n_groups, real), jnp.asarray(n, real)
    blank = jax.tree.map(lambda leaf: jnp.zeros((schedule.n_kept, *leaf.shape), leaf.dtype), particles)

    def scores_of(particles: PyTree[Array]) -> Float[Array, " particles"]:
        return map_particles(lambda one: model.log_likelihood(one, jnp.ones((), real)))(particles)

    def go_on(carry: tuple) -> tuple:
        stage, n_moves, _, climb, done = carry
        done, taken = run_stage(stage, done), stage + 1
        more = taken < n_stages
        if not from_prior:
            scores = scores_of(done[0][0])
            is_climbing = 2 * jnp.sum(climb[0] < jnp.max(scores) - CLIMBING) >= n
            climb = scores, jnp.where(is_climbing, taken + PATIENCE, climb[1])
            more |= taken < jnp.minimum(climb[1], n_stages + MOST_REPEATS)
        elif n_groups > 1:
            more |= (taken - first_kept) % schedule.n_kept > 0
            may_extend = ~more & (taken < n_stages + schedule.n_extensions * schedule.n_kept)
            more |= ~jax.lax.cond(may_extend, lambda: model.agree(by_group(done[1])), lambda: True)
        return taken, n_moves + moves_in(stage), more, climb, done

    opening = None if from_prior else (scores_of(particles), jnp.int32(0))
    carry = jnp.int32(0), jnp.int32(0), jnp.asarray(True), opening, (start, blank)
    taken, n_moves, _, _, ((_, log_evidences, ess), draws) = jax.lax.while_loop(lambda c: c[2], go_on, carry)
    return Tempered(draws, log_evidences, ess, taken, n_moves)
