"""The standard normal within bounds, which may be infinite or lie far in one tail.

``jax.random.truncated_normal`` returns only its bound once both are five deviations out in float32.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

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


def sample(
    key: PRNGKeyArray, lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A draw between each pair of bounds, by inversion."""
    lower, upper, mirrored = _to_lower_tail(lower, upper)
    margin = jnp.finfo(lower.dtype).eps
    uniform = jax.random.uniform(key, lower.shape, lower.dtype, margin, 1 - margin)
    near = ndtri(ndtr(lower) + uniform * (ndtr(upper) - ndtr(lower)))
    # Further out the normal's tail is Rayleigh's, to a relative error of 1 / FAR².
    far = -jnp.sqrt(upper**2 - 2 * jnp.log1p(uniform * jnp.expm1((upper**2 - lower**2) / 2)))
    draw = jnp.where(upper < -FAR, far, near)
    return jnp.where(mirrored, -draw, draw)
