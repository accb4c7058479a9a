"""The standard normal within bounds, which may be infinite or lie far in one tail."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

FAR = 10.0  # Standard deviations. The mass beyond is below rounding, yet float32 can still hold it.


def _cdf(x: Array) -> Array:
    return 0.5 * erfc(-x / 2**0.5)


def _log_cdf(x: Array) -> Array:
    """To float32's precision. JAX's log_ndtr is several times the code, for a sampler to compile."""
    near, far = jnp.maximum(x, -FAR), jnp.minimum(x, -FAR)
    series = (1 - far**-2 + 3 * far**-4 - 15 * far**-6) / (-far * float(np.sqrt(2 * np.pi)))
    return jnp.where(x < -FAR, jnp.log(series) - far**2 / 2, jnp.log(_cdf(near)))


def _to_lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Bool[Array, "*shape"]]:
    """Mirror the interval to where the distribution function is small, and so precise."""
    mirrored = lower > -upper
    upper, lower = jnp.where(mirrored, -lower, upper), jnp.where(mirrored, -upper, lower)
    return jnp.maximum(lower, jnp.minimum(upper, 0) - FAR), jnp.minimum(upper, FAR), mirrored


def log_mass(lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log P(lower < Z < upper)."""
    lower, upper, _ = _to_lower_tail(lower, upper)
    log_below, log_up_to = _log_cdf(jnp.stack([lower, upper]))
    return log_up_to + jnp.log(-jnp.expm1(log_below - log_up_to))


def normal_quantile(level: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The quantile with no bounds, by the cheap formula that ``jax.random.normal`` uses."""
    return 2**0.5 * jax.lax.erf_inv(2 * level - 1)


def quantile(
    level: Float[Array, "*shape"], lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The quantile between each pair of bounds, for a level strictly between 0 and 1."""
    lower, upper, mirrored = _to_lower_tail(lower, upper)
    level = jnp.where(mirrored, 1 - level, level)
    below = (1 - level) * _cdf(lower) + level * _cdf(upper)
    near = ndtri(jnp.minimum(below, 1 - jnp.finfo(below.dtype).epsneg))
    # Further out the normal's tail is Rayleigh's, to a relative error of 1 / FAR².
    far = -jnp.sqrt(upper**2 - 2 * jnp.log1p((1 - level) * jnp.expm1((upper**2 - lower**2) / 2)))
    value = jnp.where(upper < -FAR, far, near)
    return jnp.where(mirrored, -value, value)
