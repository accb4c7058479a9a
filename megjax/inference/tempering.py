"""Sequential Monte Carlo from a prior to its posterior, by tempering (Del Moral, Doucet and Jasra 2006).

The likelihood's power β grows by a fixed factor from stage to stage. Each stage reweights the particles,
resamples them, and moves them by a Markov kernel that leaves the tempered posterior unchanged. The particles
form groups that never mix, so the scatter between groups is the sampler's own error. Its size while
they settle decides how many moves the kept draws get. Those draws decide nothing, so their scatter is fair.

BlackJAX's tempered SMC multiplies one log-likelihood by β. Here a model may integrate out variables after
tempering, and fit its proposals to each group.

The loop of stages only keeps the books, and an `Executor` does the work. So the same loop is traced into one
program, or runs `on_host` and calls small programs that serve any number of particles.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from megjax.arrays import cond, fold_in, put, uniform, vmap, while_loop, xp
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import invert
from megjax.inference.weights import normalise, weights_ess

USUAL_CLIMB = 4.6  # of log β: from a hundredth to 1
CLIMBING = 15.0  # nats by which a stage's best particle passes the median of the stage before
PATIENCE, REPEATS = 3, 4  # stages after the last that climbed; and the most that each extension adds


class Executor:
    """Applies functions in the caller's own trace. Their `own` arguments have a leading axis of items."""

    def __init__(self, map_particles: Mapper = jax.vmap) -> None:
        self._map_particles = map_particles

    def each(self, function: Callable[..., PyTree], shared: tuple, own: tuple) -> PyTree:
        """For a few items."""
        return vmap(partial(function, *shared))(*own)

    def each_particle(self, function: Callable[..., PyTree], shared: tuple, own: tuple) -> PyTree:
        return self._map_particles(partial(function, *shared))(*own)

    def report(self, share: Scalar) -> None:
        """So much of the schedule is done."""


class Tempering(NamedTuple):
    """What a model offers, for all the particles at once."""

    log_likelihoods: Callable[[PyTree, Float[Array, " powers"]], Float[Array, "particles powers"]]
    """``(particles, βs) -> log`` of the tempered likelihood, which is 0 at β = 0."""
    move: Callable[[PyTree, PyTree, Scalar, Index, Index], PyTree]
    """``(particles, guides, β, start, stop) -> particles``, after the moves numbered from start to stop.

    Proposals may be fitted to the `guides`. Fitted to the particles that they move, they would not keep the
    posterior. So the guides are the particles of a stage before, and stay the same once draws are kept. With
    no earlier stage, each half of the particles guides the other.
    """
    disagreement: Callable[[PyTree], Scalar]
    """``draws ->`` how far the groups differ, over what is tolerated. The axes are (groups, draws)."""


class Schedule(NamedTuple):
    """How much work is done. `n_groups` and `n_kept` are constants under ``jit``. The rest may be traced."""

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
    """The most times that those moves are doubled, if the groups disagree while they settle. From earlier
    particles, 0 allows no further stage for a climb."""


class Tempered(NamedTuple):
    """The posterior, as equally weighted draws."""

    draws: PyTree[Float[Array, "groups draws *rest"]]
    log_evidences: Float[Array, " groups"]
    ess: Scalar
    """The least effective sample size of any stage, summed over the groups."""
    n_stages: Int[Array, ""]
    n_moves: Int[Array, ""]
    """That each particle made in all, one after another."""


def _resample(
    key: PRNGKeyArray, stage: Index, log_weights: Float[Array, "groups size"]
) -> tuple[Int[Array, " particles"], Float[Array, " groups"], Scalar]:
    """Each group's ancestors, drawn systematically, and its log mean weight. Also the effective size."""
    n_groups, size = log_weights.shape
    log_weights, log_sums = vmap(normalise)(log_weights)
    offsets = uniform(fold_in(key, log_weights.size + stage), (n_groups, 1), log_weights.dtype)
    chosen = vmap(invert)(xp.exp(log_weights), (np.arange(size, dtype=offsets.dtype) + offsets) / size)
    ancestors = chosen + size * np.arange(n_groups, dtype=np.int32)[:, None]
    return ancestors.ravel(), log_sums - float(np.log(size)), xp.sum(vmap(weights_ess)(log_weights))


def run_tempering(
    key: PRNGKeyArray,
    model: Tempering,
    particles: PyTree[Array],
    first: Scalar,
    schedule: Schedule,
    executor: Executor,
    *,
    from_prior: bool = True,
) -> Tempered:
    """Take draws of the prior to the posterior. β starts at about `first`, where the data hardly count.

    Unless `from_prior`, the particles are draws at β = `first`, and one stage takes them to 1. Its moves are
    repeated while they make one far likelier than most were, and a few times more, so that a new mode is
    climbed. The model may fold the particles' numbers into `key`: this folds in only higher ones.
    """
    n, n_groups, n_kept = len(jax.tree.leaves(particles)[0]), schedule.n_groups, schedule.n_kept
    if n % n_groups:
        raise ValueError(f"The {n} particles do not divide into {n_groups} groups. Give a multiple of that.")
    real = first.dtype
    rise = -xp.log(xp.clip(xp.nan_to_num(first, nan=1.0), 1e-9, 1))
    # The weights' variance goes as the climb times the step, so a longer climb takes shorter steps.
    log_growth = xp.log(xp.asarray(schedule.growth, real)) / xp.clip(rise / USUAL_CLIMB, 1, 2)
    n_rising = 1 + xp.ceil(rise / log_growth).astype(np.int32) * from_prior
    first_kept = n_rising - 1 + schedule.n_settling
    n_stages = first_kept + n_kept

    def power(stage: Index) -> Scalar:
        return xp.exp(log_growth * xp.minimum(stage + 1 - n_rising, 0).astype(real))

    def by_group(kept: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(n_groups, -1, *leaf.shape[2:]), kept)

    def doublings(pilot: PyTree[Array]) -> Index:
        """The error's variance falls as the number of moves."""
        variance = xp.nan_to_num(model.disagreement(by_group(pilot))) ** 2 / schedule.thinning
        wanted = xp.ceil(xp.log2(xp.maximum(variance, 1)))
        return xp.minimum(wanted, schedule.n_extensions).astype(np.int32)

    def take_stage(carry: tuple) -> tuple:
        (particles, guides), (last, n_doublings, scores), (kept, log_evidences, ess, stage, n_moves) = carry
        beta, taken = power(stage), stage + 1

        def reweigh() -> tuple:
            before = power(stage - 1) * (stage > 0) if from_prior else first
            both = model.log_likelihoods(particles, xp.stack([before, beta]))
            ancestors, log_means, size = _resample(
                key, stage, (both[:, 1] - both[:, 0]).reshape(n_groups, -1)
            )
            chosen = jax.tree.map(lambda leaf: leaf[ancestors], particles)
            return chosen, log_evidences + log_means, xp.minimum(ess, size), both[:, 1]

        particles, log_evidences, ess, scores = cond(
            stage < n_rising, reweigh, lambda: (particles, log_evidences, ess, scores)
        )
        if from_prior and n_groups > 1:
            n_doublings = cond(stage == first_kept, lambda: doublings(kept), lambda: n_doublings)
        factor = xp.where(stage < first_kept, 1, schedule.thinning << n_doublings)
        stop = (n_moves + schedule.n_moves * factor).astype(np.int32)
        if not from_prior:
            guides = jax.tree.map(lambda leaf: leaf[np.roll(np.arange(n), n // 2)], particles)
        unmoved, particles = particles, model.move(particles, guides, beta, n_moves, stop)
        guides, row = cond(stage < first_kept, lambda: unmoved, lambda: guides), (stage - first_kept) % n_kept
        kept = cond(
            stage < first_kept - n_kept,
            lambda: kept,
            lambda: jax.tree.map(lambda rows, new: put(rows, row, new), kept, particles),
        )
        executor.report(taken / n_stages)
        if not from_prior and (isinstance(schedule.n_extensions, jax.Array) or schedule.n_extensions):
            before, scores = scores, model.log_likelihoods(particles, xp.ones(1, real))[:, 0]
            climbed = 2 * xp.sum(before < xp.max(scores) - CLIMBING) >= n
            last = xp.clip(
                (taken + PATIENCE) * climbed, last, n_stages + REPEATS * schedule.n_extensions
            ).astype(np.int32)
        return (
            (particles, guides),
            (last, n_doublings, scores),
            Tempered(kept, log_evidences, ess, taken, stop),
        )

    blank = jax.tree.map(lambda leaf: xp.zeros((n_kept, *leaf.shape), leaf.dtype), particles)
    zero = xp.zeros((), np.int32)
    books = xp.asarray(n_stages, np.int32), zero, xp.zeros(n, real)
    start = (
        (particles, particles),
        books,
        Tempered(blank, xp.zeros(n_groups, real), xp.asarray(n, real), zero, zero),
    )
    done = while_loop(lambda carry: carry[2].n_stages < carry[1][0], take_stage, start)[2]
    return done._replace(draws=by_group(done.draws))
