"""The time-varying dipole model of Yao and Eddy (2014, section 2).

A state is (x, y, z, m₁, m₂, s) for each dipole in turn: its position, then its moment. It moves as

    J₀ ~ N(m_ini, Σ₂),    Jₜ = m_com + ρ(Jₜ₋₁ − m_com) + N(0, Σ₂),    Yₜ = B(Jₜ) + N(0, σ₁² I),

where ρ and Σ₂ are diagonal, and B sums the dipoles' Biot–Savart fields. A component with no variance moves
deterministically, and the densities are those of the other components.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from megjax.forward.biot_savart import MU0_OVER_4PI, Sensors, dipole_field
from megjax.inference.autoregression import Autoregression, log_normal
from megjax.inference.joint import sample_path
from megjax.inference.model import Index, Scalar, StateSpaceModel
from megjax.models import truncated_normal

State = Float[Array, " dim"]
Observation = Float[Array, " sensors"]

PER_DIPOLE = 6


class Params(NamedTuple):
    """Every leaf is a float array, so the densities can be differentiated with respect to the whole."""

    initial_mean: State
    """m_ini"""
    long_run_mean: State
    """m_com"""
    rho: State
    step_sd: State
    """The root of the diagonal of Σ₂."""
    noise_sd: Scalar
    """σ₁"""
    gain: Scalar
    """Stands for μ₀/4π in the units in use."""
    sensors: Sensors
    schedule: Float[Array, " period"]
    """Repeats over the steps: 1 for an autoregressive move, 0 for a random-walk move."""
    bounds: Float[Array, "2 dim"] | None
    """Lower and upper. Each random component's law is truncated to them. They may be infinite."""


def make_params(
    sensors: Sensors,
    *,
    initial_mean: ArrayLike,
    rho: ArrayLike,
    step_sd: ArrayLike,
    noise_sd: float,
    long_run_mean: ArrayLike = 0.0,
    gain: float = MU0_OVER_4PI,
    schedule: Sequence[bool] = (True,),
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Params:
    """Checked parameters. `initial_mean` has six values a dipole; the others have as many, or six, or one.

    Parameters
    ----------
    sensors
        Point magnetometers. Positions in the state have their unit of length.
    initial_mean
        The mean of J₀: each dipole's position, and then its moment.
    rho
        Each component's autoregressive coefficient.
    step_sd
        The standard deviation of each component's step. 0 makes it deterministic.
    noise_sd
        Of each sensor's noise, in the field's unit.
    long_run_mean
        What an autoregressive move tends to.
    gain
        μ₀/4π in the units in use. The default takes m and A·m to T.
    schedule
        It repeats over the steps: True for an autoregressive move, False for a random walk.
    lower, upper
        Bounds that truncate each move. They may be infinite.

    Returns
    -------
    Params
        For `MODEL`.

    Examples
    --------
    >>> start = [1, 1, 5, 3, 3, 3]
    >>> sensors = hemisphere(40, 10.0)
    >>> params = make_params(sensors, initial_mean=start, rho=0.9, step_sd=0.1, noise_sd=0.25, gain=12.0)
    >>> path, observations = simulate(jax.random.key(0), params, 50)
    """
    start = np.asarray(initial_mean, float).ravel()
    if start.size == 0 or start.size % PER_DIPOLE:
        raise ValueError(f"initial_mean needs six values for each dipole, got {start.size}.")

    def spread(name: str, value: ArrayLike, *, infinite: bool = False) -> np.ndarray:
        values = np.asarray(value, float).ravel()
        if values.size not in (1, PER_DIPOLE, start.size):
            raise ValueError(f"{name} needs one value, six, or six for each dipole, got {values.size}.")
        if np.any(np.isnan(values) if infinite else ~np.isfinite(values)):
            raise ValueError(f"{name} must hold {'numbers' if infinite else 'finite numbers'}, got {values}.")
        return np.resize(values, start.size)

    start, step_sd = spread("initial_mean", start), spread("step_sd", step_sd)
    bounds = np.stack([spread("lower", lower, infinite=True), spread("upper", upper, infinite=True)])
    if np.any(step_sd < 0):
        raise ValueError(f"step_sd cannot be negative, got {step_sd}.")
    if not 0 < noise_sd < np.inf:
        raise ValueError(f"noise_sd must be positive and finite, got {noise_sd}.")
    if len(schedule) == 0:
        raise ValueError("schedule needs at least one move: True is autoregressive, False a random walk.")
    if np.any((bounds[0] >= bounds[1]) | (start < bounds[0]) | (start > bounds[1])):
        raise ValueError(
            f"lower must be below upper, with initial_mean between: got {bounds[0]}, {bounds[1]} and {start}."
        )
    return Params(
        jnp.asarray(start),
        jnp.asarray(spread("long_run_mean", long_run_mean)),
        jnp.asarray(spread("rho", rho)),
        jnp.asarray(step_sd),
        jnp.asarray(noise_sd, float),
        jnp.asarray(gain, float),
        sensors,
        jnp.asarray(schedule, float),
        jnp.asarray(bounds) if np.isfinite(bounds).any() else None,
    )


def field(params: Params, state: State) -> Observation:
    """B(J), the sum of the dipoles' fields.

    Parameters
    ----------
    params
        From `make_params`.
    state
        Six values for each dipole: its position, and then its moment.

    Returns
    -------
    Array
        Of shape (sensors,), in the unit that ``params.gain`` gives.
    """
    first, *others = (
        dipole_field(dipole[:3], dipole[3:], params.sensors, params.gain)
        for dipole in state.reshape(-1, PER_DIPOLE)
    )
    return sum(others, first)


def coefficients(params: Params, t: Index) -> tuple[State, State]:
    """The offset and slope of step t, whose mean is offset + slope · previous."""
    slope = jnp.where(params.schedule[t % params.schedule.shape[0]] > 0, params.rho, 1)
    return (1 - slope) * params.long_run_mean, slope


def autoregression(params: Params, n_steps: int) -> Autoregression:
    """The prior of a whole path, but for the bounds. The hybrid Gibbs sampler proposes from it.

    Parameters
    ----------
    params
        From `make_params`.
    n_steps
        How many observations.

    Returns
    -------
    Autoregression
        With a row for each of J₀, …, J_T.
    """
    offset, slope = jax.vmap(coefficients, (None, 0))(params, jnp.arange(n_steps))
    return Autoregression(
        jnp.concatenate([params.initial_mean[None], offset]),
        jnp.pad(slope, ((1, 0), (0, 0))),
        jnp.tile(params.step_sd, (n_steps + 1, 1)),
    )


def _standard_bounds(bounds: Array, mean: State, sd: State) -> Float[Array, "2 dim"]:
    # An infinite bound is kept out of the arithmetic, where it would make the gradient NaN.
    usable = jnp.isfinite(bounds) & (sd > 0)
    standard = (jnp.where(usable, bounds, 0) - mean) / jnp.where(sd > 0, sd, 1)
    return jnp.where(usable, standard, jnp.array([[-jnp.inf], [jnp.inf]]))


def _sample_around(key: PRNGKeyArray, params: Params, mean: State) -> State:
    margin = jnp.finfo(mean.dtype).eps / 2
    uniform = jax.random.uniform(key, mean.shape, mean.dtype, margin, 1 - margin)
    # Under vmap, a loop over components leaves particles on the last axis. XLA vectorises that on a CPU,
    # and it does not vectorise an axis of six.
    if params.bounds is None:
        return mean + params.step_sd * jax.lax.map(truncated_normal.normal_quantile, uniform)
    lower, upper = _standard_bounds(params.bounds, mean, params.step_sd)
    noise = jax.lax.map(lambda item: truncated_normal.quantile(*item), (uniform, lower, upper))
    return jnp.where(params.step_sd > 0, jnp.clip(mean + params.step_sd * noise, *params.bounds), mean)


def _log_around(params: Params, mean: State, state: State) -> Scalar:
    log_density = log_normal(state, mean, params.step_sd)
    if params.bounds is None:
        return jnp.sum(log_density)
    log_mass = truncated_normal.log_mass(*_standard_bounds(params.bounds, mean, params.step_sd))
    outside = (params.step_sd > 0) & ((state < params.bounds[0]) | (state > params.bounds[1]))
    return jnp.sum(jnp.where(outside, -jnp.inf, log_density - log_mass))


def sample_initial(key: PRNGKeyArray, params: Params) -> State:
    return _sample_around(key, params, params.initial_mean)


def log_initial(params: Params, state: State) -> Scalar:
    return _log_around(params, params.initial_mean, state)


def sample_transition(key: PRNGKeyArray, params: Params, previous: State, t: Index) -> State:
    offset, slope = coefficients(params, t)
    return _sample_around(key, params, offset + slope * previous)


def log_transition(params: Params, previous: State, state: State, t: Index) -> Scalar:
    offset, slope = coefficients(params, t)
    return _log_around(params, offset + slope * previous, state)


def log_observation(params: Params, state: State, observation: Observation, t: Index) -> Scalar:
    squares = (observation - field(params, state)) ** 2
    # With a sum here, XLA hands the whole field to a CPU library that takes it one operation at a time.
    misfit = jnp.dot(squares, jnp.ones_like(squares), precision="highest") / params.noise_sd**2
    return -0.5 * misfit - observation.shape[0] * (jnp.log(params.noise_sd) + 0.5 * float(np.log(2 * np.pi)))


MODEL = StateSpaceModel(sample_initial, log_initial, sample_transition, log_transition, log_observation)


def simulate(
    key: PRNGKeyArray, params: Params, n_steps: int
) -> tuple[Float[Array, "steps+1 dim"], Float[Array, "steps sensors"]]:
    """A path J₀, …, J_T and its observations Y₁, …, Y_T.

    Parameters
    ----------
    key
        A JAX key.
    params
        From `make_params`.
    n_steps
        How many observations.

    Returns
    -------
    path : Array
        Of shape (steps + 1, dim).
    observations : Array
        Of shape (steps, sensors), with noise.
    """
    path_key, noise_key = jax.random.split(key)
    path = sample_path(path_key, MODEL, params, n_steps)
    fields = jax.vmap(field, (None, 0))(params, path[1:])
    return path, fields + params.noise_sd * jax.random.normal(noise_key, fields.shape, fields.dtype)
