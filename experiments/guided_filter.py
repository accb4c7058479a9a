"""The tracker's two ideas on the paper's model: integrate the moment out, and propose from the data.

Given a path of positions the model is linear and Gaussian in the moment, so a particle is a position and a
3×3 Kalman filter. Its next position is drawn from the posterior of the model linearised at its prediction,
and weighted exactly. This needs one dipole, with six positive variances.

Bounds on the position are honoured. Bounds on the moment are not, since a truncated moment is no longer
Gaussian: the target is the model without them, which is the same unless the moment comes near them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.inference.filtering import Filter, History, Proposal, particle_filter
from megjax.inference.model import Index, Scalar
from megjax.inference.smoothing import BackwardKernel, Paths, backward_step
from megjax.models import paper
from megjax.models.paper import Params

Vector = Float[Array, "3"]
Matrix = Float[Array, "3 3"]


class Particle(NamedTuple):
    position: Vector
    moment: Vector
    covariance: Matrix


def _predict(params: Params, particle: Particle, t: Index) -> tuple[paper.State, Matrix]:
    """The mean of the next state, and the covariance of its moment."""
    offset, slope = paper.coefficients(params, t)
    covariance = jnp.outer(slope[3:], slope[3:]) * particle.covariance + jnp.diag(params.step_sd[3:] ** 2)
    return offset + slope * jnp.concatenate([particle.position, particle.moment]), covariance


def _log_position(params: Params, previous: Vector, position: Vector, t: Index) -> Scalar:
    # A component with no variance drops out of the density.
    positions_only = params._replace(step_sd=params.step_sd.at[3:].set(0))
    return paper.log_transition(positions_only, jnp.pad(previous, (0, 3)), jnp.pad(position, (0, 3)), t)


def _condition(covariance: Array, design: Array, residual: Array) -> tuple[Array, Array, Scalar]:
    """For residual = design @ shift + N(0, I): the shift's mean and covariance, and the log of the ratio of
    the residual's density to its density with no shift."""
    with jax.default_matmul_precision("highest"):
        # One factorisation serves both: two batched ones at once can hang a CPU with few cores.
        factors = lu_factor(jnp.eye(len(covariance)) + covariance @ (design.T @ design))
        posterior, score = lu_solve(factors, covariance), design.T @ residual
        shift = posterior @ score
        return shift, posterior, 0.5 * (score @ shift - jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0])))))


def guided_filter(params: Params, n_particles: int) -> Filter:
    """The filter, for `run_filter`."""

    def init(key: PRNGKeyArray) -> Particle:
        position = paper.sample_initial(key, params)[:3]
        return Particle(position, params.initial_mean[3:], jnp.diag(params.step_sd[3:] ** 2))

    def move(key: PRNGKeyArray, particle: Particle, observation: Array, t: Index) -> tuple[Particle, Scalar]:
        def whitened(state: paper.State) -> Array:
            return (paper.field(params, state) - observation) / params.noise_sd

        mean, moment_covariance = _predict(params, particle, t)
        covariance = jnp.diag(params.step_sd**2).at[3:, 3:].set(moment_covariance)
        shift, spread, _ = _condition(covariance, jax.jacfwd(whitened)(mean), -whitened(mean))
        guide = mean[:3] + shift[:3], spread[:3, :3]
        position = jax.random.multivariate_normal(key, *guide)

        state = mean.at[:3].set(position)
        lead_field = jax.jacfwd(lambda moment: whitened(state.at[3:].set(moment)))(mean[3:])
        shift, spread, log_gain = _condition(moment_covariance, lead_field, -whitened(state))
        log_likelihood = paper.log_observation(params, state, observation, t) + log_gain
        log_prior = _log_position(params, particle.position, position, t)
        log_weight = log_likelihood + log_prior - multivariate_normal.logpdf(position, *guide)
        return Particle(position, mean[3:] + shift, spread), log_weight

    return particle_filter(Proposal(init, move), n_particles)


def guided_paths(
    key: PRNGKeyArray, params: Params, history: History, n_paths: int, n_candidates: int = 8
) -> Float[Array, "steps paths 6"]:
    """Whole paths of position and moment given all the data, by backward sampling."""
    n_steps = history.log_weights.shape[0]

    def log_link(particle: Particle, later: paper.State, t: Index) -> Scalar:
        mean, covariance = _predict(params, particle, t)
        log_moment = multivariate_normal.logpdf(later[3:], mean[3:], covariance)
        return _log_position(params, particle.position, later[:3], t) + log_moment

    def step(paths: Paths, inputs: tuple[Index, History]) -> tuple[Paths, Array]:
        t, population = inputs

        def draw(key: PRNGKeyArray, particle: Particle, later: paper.State, is_last: Array) -> paper.State:
            slope = jnp.where(is_last, 0, paper.coefficients(params, t + 1)[1])
            residual = (later - _predict(params, particle, t + 1)[0]) / params.step_sd
            design = jnp.diag(slope / params.step_sd)[3:, 3:]
            shift, spread, _ = _condition(particle.covariance, design, residual[3:])
            moment = jax.random.multivariate_normal(key, particle.moment + shift, spread)
            return jnp.concatenate([particle.position, moment])

        kernel, step_key = BackwardKernel(log_link, draw), jax.random.fold_in(key, t)
        paths = backward_step(step_key, kernel, paths, population, t, t == n_steps - 1, n_candidates)
        return paths, paths.states

    start = Paths(jnp.tile(params.initial_mean, (n_paths, 1)), jnp.zeros(n_paths, jnp.int32))
    return jax.lax.scan(step, start, (jnp.arange(n_steps), history), reverse=True)[1]
