"""Sampling the posterior of a window's source configuration, by tempered sequential Monte Carlo."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Schedule, Tempering, run_tempering
from megjax.models.tracker.model.density import (
    Configuration,
    Model,
    counted,
    field_of,
    log_odds_of_source,
    loudness,
    patterns_of,
    sample_prior,
    tempered_likelihood,
    variances,
)
from megjax.models.tracker.sampler.moves import Particle, sweep
from megjax.models.tracker.sampler.scan import Candidates, scan_residual

FIRST_GAIN = 3.0  # nats that the data are worth at the first stage
KNOWN = 0.8  # the share of a window's likelihood that particles from the last window are taken to have seen
PARTICLES_PER_SCAN, MOST_SCANS = 16, 4  # in each group
REACH = 25.0  # mm from a source's centre, times the head's `blur`, within which a dipole is that source
AGREEMENT = 0.4  # the range between groups of a source's probability, past which the sampler goes on
N_PROBED = 32  # draws at whose dipoles sources are sought
N_NODES = 24  # along each level, in the integral for noise alone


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


def _chances(model: Model, draws: Particle) -> Float[Array, "*batch slots"]:
    log_odds = log_odds_of_source(loudness(model, draws.amplitudes, draws.patterns))
    return jax.nn.sigmoid(log_odds) * draws.state.components.is_dipole


def _groups_agree(model: Model, draws: Particle) -> Bool[Array, ""]:
    """On the chance of a source near each dipole of some draws. Each leaf has the axes (groups, draws)."""
    own, chances = draws.state.components, _chances(model, draws)
    probed = slice(None), slice(None, None, -(-own.kind[..., 0].size // N_PROBED))
    probes = own.position[probed].reshape(-1, 3)
    squares = sum((own.position[..., k, None] - probes[:, k]) ** 2 for k in range(3))
    shares = jnp.mean(
        jnp.max(chances[..., None] * (squares < (REACH * model.head.blur) ** 2), axis=2), axis=1
    )
    return jnp.max(jnp.ptp(shares, axis=0) * chances[probed].ravel()) < AGREEMENT


def log_evidence_of_noise(model: Model, fields: Float[Array, "basis directions"]) -> Scalar:
    """The log density of the fields given no component at all, by quadrature over the two levels."""

    def log_joint(levels: Float[Array, "2 basis"]) -> Float[Array, " basis"]:
        spread = variances(model, levels)
        terms = jnp.where(counted(model), fields**2 / spread + jnp.log(2 * np.pi * spread), 0)
        return -0.5 * (jnp.sum(terms, axis=1) + jnp.sum(levels**2, axis=0)) - float(np.log(2 * np.pi))

    square = (np.indices((N_NODES, N_NODES)).reshape(2, -1).T / (N_NODES - 1) - 0.5).astype(fields.dtype)

    def zoom(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        centre, width = carry
        nodes = centre + square[..., None] * width
        values = jax.vmap(log_joint)(nodes)
        shares, cell = jax.nn.softmax(values, axis=0)[:, None], width / (N_NODES - 1)
        centre = jnp.sum(shares * nodes, axis=0)
        width = 8 * jnp.sqrt(jnp.sum(shares * (nodes - centre) ** 2, axis=0) + cell**2 / 6)
        return (centre, width), jax.nn.logsumexp(values, axis=0) + jnp.sum(jnp.log(cell), axis=0)

    ones = jnp.ones((2, len(fields)), fields.dtype)
    return jnp.sum(jax.lax.scan(zoom, (5 * ones, 20 * ones), length=2)[1][-1])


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
        How much work is done. They are constants under ``jit``.
    start
        Draws for a window that overlaps this one. They need one stage, are approximate, and give no evidence.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Draws
        ``n_particles * schedule.n_kept`` of them.
    """
    prior_key, key, shift_key = jax.random.split(key, 3)
    slots, n_basis = jnp.arange(model.prior.n_slots), len(fields)

    def particle_of(state: Configuration) -> Particle:
        return Particle(
            state, patterns_of(model, state, slots), jnp.zeros((len(slots), n_basis), fields.dtype)
        )

    def adapt(key: PRNGKeyArray, group: Particle, beta: Scalar) -> Candidates:
        size = len(group.patterns)
        n_scans = int(np.clip(size // PARTICLES_PER_SCAN, 1, MOST_SCANS))

        def one(chances: Float[Array, "3"]) -> Candidates:
            particle = jax.tree.map(lambda leaf: leaf[(chances[0] * size).astype(jnp.int32)], group)
            # Half the scans leave a component out, so that it can be proposed again, or in another form.
            components = particle.state.components
            gone = jnp.cumsum(components.leads) - 1 == jnp.floor(chances[1] * 2 * jnp.sum(components.leads))
            gone &= components.leads
            patterns = particle.patterns * ~(gone | gone[components.twin])[components.host, None]
            return scan_residual(model, fields - field_of(particle.amplitudes, patterns), beta, chances[2])

        found = jax.vmap(one)(jax.random.uniform(key, (n_scans, 3), fields.dtype))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)

    tempering = Tempering(
        log_likelihood=lambda one, beta: tempered_likelihood(model, one.state, one.patterns, fields, beta),
        adapt=adapt,
        move=lambda key, one, candidates, beta: sweep(key, model, fields, one, candidates, beta),
        agree=lambda draws: _groups_agree(model, draws),
    )
    if start is None:
        states = map_particles(lambda key: sample_prior(key, model))(jax.random.split(prior_key, n_particles))
    else:
        states = start
    scaled = fields**2 / variances(model, jnp.zeros((2, n_basis), fields.dtype))
    worth = 0.5 * jnp.sum(jnp.abs(jnp.sum(jnp.where(counted(model), scaled - 1, 0), axis=1)))
    done = run_tempering(
        key,
        tempering,
        map_particles(particle_of)(states),
        FIRST_GAIN / (worth + FIRST_GAIN * n_basis) if start is None else jnp.asarray(KNOWN, fields.dtype),
        schedule,
        from_prior=start is None,
        map_particles=map_particles,
    )
    draws = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), done.draws)
    # The fields cannot show the shift, so its draws are the prior's.
    states = draws.state._replace(shift=jax.random.normal(shift_key, draws.state.shift.shape, fields.dtype))
    return Draws(states, draws.amplitudes, draws.patterns, _chances(model, draws), *done[1:])
