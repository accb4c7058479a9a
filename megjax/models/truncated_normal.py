"""The standard normal within bounds, which may be infinite or lie far in one tail.

``jax.random.truncated_normal`` returns only its bound once both are five deviations out in float32.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Bool, Float

FAR = 10.0  # Standard deviations. The mass beyond is below rounding, yet float32 can still hold it.


def _to_lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Bool[Array, "*shape"]]:
    """Mirror the interval to where the distribution function is small, and so precise."""
    mirrored = lower > -upper
    upper, lower = jnp.where(mirrored, -lower, upper), jnp.where(mirrored, -upper, lower)
    return jnp.maximum(lower, jnp.minimum(upper, 0) - FAR), jnp.minimum(upper, FAR), mirrored


def log_mass(lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log P(lower < Z < upper)."""
    lower, upper, _ = _to_lower_tail(lower, upper)
    return log_ndtr(upper) + jnp.log(-jnp.expm1(log_ndtr(lower) - log_ndtr(upper)))


def normal_quantile(level: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The quantile with no bounds, by the cheap formula that ``jax.random.normal`` uses."""
    return 2**0.5 * jax.lax.erf_inv(2 * level - 1)


def quantile(
    level: Float[Array, "*shape"], lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The quantile between each pair of bounds, for a level strictly between 0 and 1."""
    lower, upper, mirrored = _to_lower_tail(lower, upper)
    level = jnp.where(mirrored, 1 - level, level)
    below = ndtr(lower) + level * (ndtr(upper) - ndtr(lower))
    near = ndtri(jnp.minimum(below, 1 - jnp.finfo(below.dtype).epsneg))
    # Further out the normal's tail is Rayleigh's, to a relative error of 1 / FAR².
    far = -jnp.sqrt(upper**2 - 2 * jnp.log1p((1 - level) * jnp.expm1((upper**2 - lower**2) / 2)))
    value = jnp.where(upper < -FAR, far, near)
    return jnp.where(mirrored, -value, value)
