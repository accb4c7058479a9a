"""The tracker's filter: events proposed from the data, weighted exactly, on the shared driver.

A particle follows one of three plans. Two follow a scout, of this block or of the blocks around it: they end
the dipoles that it did not find, and give birth at its leads that no dipole covers. The third mostly changes
nothing. The weight is the prior over the mixture of all three, times the block's evidence.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.forward.table import confine
from megjax.inference.filtering import Filter, FilterInfo, FilterState, Proposal, particle_filter
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.dynamics import (
    Dynamics,
    Particle,
    birth_counts,
    next_paces,
    positions_of,
    predict,
    transition,
    variances,
    with_positions,
)
from megjax.models.tracker.likelihood import Belief, Head, Window, evaluate, update
from megjax.models.tracker.scout import Leads, scout

N_ITERATIONS = 2
PLAN_SHARES = np.array([0.2, 0.2, 0.6])
PLAN_SCOUTS = np.array([0, 1, 1], np.int32)
PLAN_ZEAL = np.array([0.8, 0.8, 0.0])  # how surely each plan does as its scout says
WHIM = 0.04  # probability of an end or a birth that nothing suggests
P_REDRAW = 0.2  # paces are tried more often than the prior would, so that none dies out
SAME_PLACE = 4.0**2  # mm²: a lead this near a dipole is that dipole, however sure both are


class Observation(NamedTuple):
    """One step's data."""

    block: Window
    guide: Window
    """The neighbouring blocks. They steer proposals and resampling, and enter no weight."""


class _Scouted(NamedTuple):
    observation: Observation
    leads: Leads
    cumulative_maps: Float[Array, "scouts dipoles+1 nodes"]


def _choose(probabilities: Float[Array, "*batch n"], point: Float[Array, " *batch"]) -> Int[Array, " *batch"]:
    cumulative = jnp.cumsum(probabilities, axis=-1)
    return jnp.sum(cumulative < (1 - point[..., None]) * cumulative[..., -1:], axis=-1, dtype=jnp.int32)


def _propose_events(
    dynamics: Dynamics, particle: Particle, scouted: _Scouted, t: Index, points: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array, Array, Scalar]:
    """Which dipoles are kept and born, their birthplaces, their leads' positions, and log prior/proposal."""
    maps = scouted.leads.maps
    found, positions, spread = (leaf[PLAN_SCOUTS] for leaf in scouted.leads[:3])
    n_slots, n_nodes = len(particle.on), maps.shape[-1]
    zeal = jnp.asarray(PLAN_ZEAL, maps.dtype)[:, None]
    plan = _choose(jnp.asarray(PLAN_SHARES, maps.dtype), points[0][0])

    # near[plan, lead, dipole], within about three standard deviations
    own = positions_of(particle.belief)
    own_spread = variances(own) + (dynamics.walk_variances + dynamics.speed_variances)[particle.pace]
    distances = jnp.sum((positions[:, :, None] - own.mean.reshape(-1, 3)) ** 2, axis=-1)
    near = found[:, :, None] & (distances < SAME_PLACE + 14 * (spread[:, :, None] + own_spread))
    p_end = jnp.maximum(zeal * ~jnp.any(near, axis=1), jnp.maximum(WHIM, dynamics.p_end))
    p_end = jnp.where(particle.on & (dynamics.p_end > 0), p_end, 0)
    ended = points[1] < p_end[plan]
    kept = particle.on & ~ended

    uncovered = found & ~jnp.any(near & kept, axis=2)
    counts = jnp.arange(n_slots + 1)
    prior_counts = birth_counts(dynamics, kept, t)
    wanted = jnp.minimum(jnp.sum(uncovered, axis=1, keepdims=True), dynamics.most - jnp.sum(kept))
    p_counts = zeal * (counts == wanted) + (1 - zeal) * (prior_counts + WHIM * (counts == 1))
    p_counts = jnp.where(prior_counts > 0, p_counts, 0)
    p_counts = p_counts / jnp.sum(p_counts, axis=1, keepdims=True)
    count = _choose(p_counts[plan], points[0][1])
    order = jnp.cumsum(~kept)
    born = ~kept & (order <= count)

    # The k-th newborn takes the k-th uncovered lead, or else the last map.
    lead = jnp.sum(jnp.cumsum(uncovered, axis=1)[:, None, :] < order[:, None], axis=2)
    scout_of_plan = jnp.asarray(PLAN_SCOUTS)[plan]
    nodes = _search(scouted.cumulative_maps, scout_of_plan, lead[plan], points[2])
    p_nodes = maps[PLAN_SCOUTS[:, None], lead, nodes]

    def log_events(p_end: Array, p_count: Array, p_nodes: Array) -> Array:
        chances = jnp.where(ended, p_end, 1 - p_end) * jnp.where(born, p_nodes, 1)
        return jnp.sum(jnp.log(chances), axis=-1) + jnp.log(p_count)

    log_prior = log_events(particle.on * dynamics.p_end, prior_counts[count], jnp.asarray(1 / n_nodes))
    log_proposal = jax.nn.logsumexp(
        log_events(p_end, p_counts[:, count], p_nodes) + np.log(PLAN_SHARES).astype(maps.dtype)
    )
    hints = positions[plan, jnp.minimum(lead[plan], n_slots - 1)]
    return kept, born, nodes, hints, log_prior - log_proposal


def _search(
    cumulative: Float[Array, "scouts maps nodes"],
    which: Index,
    maps: Int[Array, " dipoles"],
    points: Float[Array, " dipoles"],
) -> Int[Array, " dipoles"]:
    """Invert chosen rows of `cumulative` by bisection, without copying a row for each particle."""
    n_nodes = cumulative.shape[-1]

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        beyond = cumulative[which, maps, middle] <= points
        return jnp.where(beyond, jnp.minimum(middle + 1, high), low), jnp.where(beyond, high, middle)

    low = jnp.zeros(len(maps), jnp.int32)
    return jax.lax.fori_loop(0, n_nodes.bit_length(), halve, (low, low + n_nodes - 1))[0]


def _move(
    head: Head, dynamics: Dynamics, key: PRNGKeyArray, particle: Particle, scouted: _Scouted, t: Index
) -> tuple[Particle, Scalar]:
    n_slots = len(particle.on)
    points = jax.random.uniform(key, (4, max(n_slots, 2)), head.nodes.dtype)
    event_points = (points[0], points[1, :n_slots], points[2, :n_slots])
    kept, born, nodes, hints, log_weight = _propose_events(dynamics, particle, scouted, t, event_points)
    on = kept | born

    eager = jnp.where(dynamics.p_redraw > 0, jnp.maximum(dynamics.p_redraw, P_REDRAW), 0)
    prior_paces = next_paces(dynamics, particle.pace, jnp.where(kept, dynamics.p_redraw, 1))
    proposed_paces = next_paces(dynamics, particle.pace, jnp.where(kept, eager, 1))
    pace = _choose(proposed_paces, points[3, :n_slots])
    log_weight += jnp.sum(jnp.log((prior_paces / proposed_paces)[jnp.arange(n_slots), pace]))

    before = positions_of(particle.belief)
    prior = predict(transition(dynamics, kept, particle.pace, pace), particle.belief)
    mean = jnp.where(kept[:, None], positions_of(prior).mean.reshape(-1, 3), head.nodes[nodes])
    prior = prior._replace(mean=prior.mean.at[: mean.size].set(mean.ravel()))
    hinted = born & (jnp.sum((hints - mean) ** 2, axis=1) < 14 * dynamics.birth_variance)
    start = jax.vmap(confine, (None, 0, 0))(
        head.depth, jnp.where(hinted[:, None], hints, mean), before.mean.reshape(-1, 3)
    )
    after, log_evidence, precision = update(
        head, positions_of(prior), start, on, scouted.observation.block, N_ITERATIONS
    )
    belief = with_positions(prior, after, precision)

    memory = jnp.where(kept, jnp.minimum(variances(before) / variances(positions_of(prior)), 1), 0)
    promise, _ = evaluate(head, after.mean.reshape(-1, 3), on, scouted.observation.guide)
    return Particle(on, born, pace, belief, memory, promise), log_weight + log_evidence


def tracker_filter(
    head: Head, dynamics: Dynamics, n_slots: int, n_particles: int, map_particles: Mapper = jax.vmap
) -> Filter:
    """A filter of `Observation`s, for `run_filter`. It starts with no dipole on."""

    def empty(key: PRNGKeyArray) -> Particle:
        off = jnp.zeros(n_slots, bool)
        zeros = jnp.zeros(n_slots, head.nodes.dtype)
        mean = jnp.pad(jnp.tile(head.nodes[0], n_slots), (0, 3 * n_slots))
        belief = Belief(mean, jnp.eye(len(mean), dtype=mean.dtype))
        return Particle(off, off, jnp.zeros(n_slots, jnp.int32), belief, zeros, zeros[0])

    proposal = Proposal(empty, partial(_move, head, dynamics), lambda particle: particle.promise)
    sampler = particle_filter(proposal, n_particles, threshold=1, map_particles=map_particles)

    def step(key: PRNGKeyArray, state: FilterState, seen: Observation) -> tuple[FilterState, FilterInfo]:
        padding = ((0, len(seen.guide.columns) - len(seen.block.columns)), (0, 0))
        padded = seen.block._replace(columns=jnp.pad(seen.block.columns, padding))
        windows = jax.tree.map(lambda *leaves: jnp.stack(leaves), padded, seen.guide)
        leads = jax.lax.map(partial(scout, head, dynamics, n_slots), windows)
        return sampler.step(key, state, _Scouted(seen, leads, jnp.cumsum(leads.maps, axis=-1)))

    return Filter(sampler.init, step)
