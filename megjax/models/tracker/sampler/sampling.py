"""Sampling the posterior of a window's source configuration, by tempered sequential Monte Carlo.

The work is in four functions of one particle, whose shapes depend on no schedule.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.arrays import fori_loop, sigmoid, xp
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Executor, Schedule, Tempered, Tempering, run_tempering
from megjax.models.tracker.algebra import one_of
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import field_of, sample_prior, tempered_likelihood
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.marks import log_odds_of_responses, log_odds_of_source, standing_out
from megjax.models.tracker.model.parameters import Configuration, Model, counted, variances
from megjax.models.tracker.model.patterns import patterns_of
from megjax.models.tracker.sampler.moves import Particle, sweep
from megjax.models.tracker.sampler.scan import N_CANDIDATES, Candidates, scan_residual

FIRST_GAIN = 3.0  # nats that the data are worth at the first stage
KNOWN = 0.8  # the share of a window's likelihood that particles from the last window are taken to have seen
AGREEMENT = 0.4  # the range between groups of a source's probability that is tolerated
N_PROBED = 32  # draws at whose dipoles sources are sought
OF_PRIOR, OF_SCANS = 2**30, 2**30 + 1  # folded into a particle's key, past the numbers of its sweeps


class Draws(NamedTuple):
    """Equally weighted draws of a window's posterior. Each group's lie together."""

    configurations: Configuration
    """Every leaf has a leading axis of draws."""
    amplitudes: Float[Array, "draws slots basis"]
    patterns: Float[Array, "draws slots directions"]
    chances: Float[Array, "draws slots"]
    """That each is a source, and no nuisance or ongoing activity."""
    log_evidences: Float[Array, " groups"]
    """Each group's estimate of the log density of the fields."""
    ess: Scalar
    """The least effective sample size of any stage."""
    n_stages: Index
    n_sweeps: Index
    """That each particle made, one after another."""


def _chances(
    model: Model, fields: Float[Array, "basis directions"], draws: Particle
) -> Float[Array, "*batch slots"]:
    ratios = standing_out(model, draws.amplitudes**2 * xp.sum(draws.patterns**2, axis=-1, keepdims=True))
    log_odds = log_odds_of_source(log_odds_of_responses(model, fields), ratios)
    return sigmoid(log_odds) * draws.state.components.is_dipole


def _disagreement(model: Model, fields: Float[Array, "basis directions"], draws: Particle) -> Scalar:
    """On the chance of a source near each dipole of some draws. Each leaf has the axes (groups, draws)."""
    own, chances = draws.state.components, _chances(model, fields, draws)
    probed = slice(None), slice(None, None, -(-own.kind[..., 0].size // N_PROBED))
    probes = own.position[probed].reshape(-1, 3)
    squares = sum((own.position[..., k, None] - probes[:, k]) ** 2 for k in range(3))
    shares = xp.mean(
        xp.max(chances[..., None] * (squares < reach(model.head, model.beliefs) ** 2), axis=2), axis=1
    )
    return xp.max(xp.ptp(shares, axis=0)) / AGREEMENT


def reach(head: Head, beliefs: Beliefs) -> Scalar:
    """mm, within which dipoles of different draws are about the same."""
    return 1.5 * beliefs.width * head.blur


def _first_power(model: Model, fields: Float[Array, "basis directions"]) -> Scalar:
    scaled = fields**2 / variances(model, xp.zeros((2, len(fields)), fields.dtype))
    worth = 0.5 * xp.sum(xp.abs(xp.sum(xp.where(counted(model), scaled - 1, 0), axis=1)))
    return FIRST_GAIN / (worth + FIRST_GAIN * xp.maximum(xp.sum(model.used, dtype=fields.dtype), 1))


def _begin(
    model: Model, key: PRNGKeyArray, number: Index, state: Configuration | None
) -> tuple[PRNGKeyArray, Particle]:
    """A particle's own key, and the particle of this state or of a draw from the prior."""
    key, slots = jax.random.fold_in(key, number), xp.arange(model.prior.n_slots)
    state = sample_prior(jax.random.fold_in(key, OF_PRIOR), model) if state is None else state
    amplitudes = xp.zeros((len(slots), len(model.powers)), model.powers.dtype)
    return key, Particle(state, patterns_of(model, state, slots), amplitudes)


def _weigh(
    model: Model, fields: Float[Array, "basis directions"], powers: Float[Array, " n"], one: Particle
) -> Float[Array, " n"]:
    return jax.lax.map(lambda beta: tempered_likelihood(model, one.state, one.patterns, fields, beta), powers)


def _scout(
    model: Model,
    fields: Float[Array, "basis directions"],
    beta: Scalar,
    turn: Index,
    key: PRNGKeyArray,
    one: Particle,
) -> Candidates:
    """Half the scans leave a component out, so that it can be proposed again, or in another form."""
    own, shares = (
        one.state.components,
        jax.random.uniform(jax.random.fold_in(key, OF_SCANS + turn), (2,), fields.dtype),
    )
    gone = own.leads & (np.arange(len(own.kind)) == one_of(own.leads, 2 * shares[0])) & (shares[0] < 0.5)
    patterns = one.patterns * ~(gone | gone[own.twin])[own.host, None]
    return scan_residual(model, fields - field_of(one.amplitudes, patterns), beta, shares[1])


def _move(
    model: Model,
    fields: Float[Array, "basis directions"],
    beta: Scalar,
    turns: tuple[Index, Index],
    key: PRNGKeyArray,
    particle: Particle,
    candidates: Candidates,
) -> Particle:
    def take(turn: Index, particle: Particle) -> Particle:
        return sweep(jax.random.fold_in(key, turn), model, fields, particle, candidates, beta)

    return fori_loop(*turns, take, particle)


BRIEF = (_begin,)  # It runs once, and the others at every stage.


def move_all(
    model: Model,
    fields: Float[Array, "basis directions"],
    executor: Executor,
    n_groups: int,
    keys: PRNGKeyArray,
    particles: Particle,
    guides: Particle,
    beta: Scalar,
    turn: Index,
    stop: Index,
) -> Particle:
    """Sweep every particle. Its proposals come from the residuals of one or two of its group's `guides`.

    A lone group is taken as two halves.
    """
    n, n_parts = len(particles.patterns), max(n_groups, 2)
    size, numbers = max(n // n_parts, 1), np.arange(n, dtype=np.int32)
    n_scans = 1 + (size >= N_CANDIDATES)
    scouts = np.arange(n_parts)[:, None] * size + (turn + np.arange(n_scans) * size // 2) % size
    scouts = jax.tree.map(lambda leaf: leaf[scouts.ravel()], (keys, guides))
    found, helpers = (
        executor.each(_scout, (model, fields, beta, turn), scouts),
        numbers * n_parts // n,
    )
    candidates = jax.tree.map(
        lambda leaf: leaf[:, ::n_scans].reshape(n_parts, -1, *leaf.shape[2:])[helpers], found
    )
    return executor.each_particle(_move, (model, fields, beta, (turn, stop)), (keys, particles, candidates))


def temper(
    key: PRNGKeyArray,
    model: Model,
    fields: Float[Array, "basis directions"],
    n_particles: int,
    schedule: Schedule,
    start: Configuration | None,
    executor: Executor,
    known: float = KNOWN,
) -> Tempered:
    """`sample`, by any executor. The draws are particles. With `known` at 1, a `start` is not resampled."""
    numbers = np.arange(n_particles, dtype=np.int32)
    keys, particles = executor.each_particle(_begin, (model, key), (numbers, start))
    tempering = Tempering(
        log_likelihoods=lambda particles, powers: executor.each_particle(
            _weigh, (model, fields, powers), (particles,)
        ),
        move=partial(move_all, model, fields, executor, schedule.n_groups, keys),
        disagreement=partial(_disagreement, model, fields),
    )
    first = _first_power(model, fields) if start is None else xp.asarray(known, fields.dtype)
    return run_tempering(key, tempering, particles, first, schedule, executor, from_prior=start is None)


def sample(
    key: PRNGKeyArray,
    model: Model,
    fields: Float[Array, "basis directions"],
    n_particles: int = 128,
    schedule: Schedule = Schedule(),  # noqa: B008
    *,
    start: Configuration | None = None,
    map_particles: Mapper = jax.vmap,
) -> Draws:
    """Draw from the posterior that `log_density` defines.

    Parameters
    ----------
    key
        A JAX key.
    model
        From `make_model`.
    fields
        The whitened field of each temporal basis function, in the head's directions.
    n_particles, schedule
        How much work is done. The number of particles, `n_groups` and `n_kept` are constants under ``jit``.
    start
        Draws for a window that overlaps this one. They need one stage, are approximate, and give no evidence.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Draws
        ``n_particles * schedule.n_kept`` of them.
    """
    fields, start = xp.asarray(fields), start and start._replace(responses=None)
    done = temper(key, model, fields, n_particles, schedule, start, Executor(map_particles))
    draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), done.draws)
    shares = sigmoid(log_odds_of_responses(model, fields))
    responses = jax.random.bernoulli(jax.random.fold_in(key, OF_PRIOR), shares, draws.amplitudes[:, 0].shape)
    states = draws.state._replace(responses=responses)
    return Draws(states, draws.amplitudes, draws.patterns, _chances(model, fields, draws), *done[1:])
