"""A Gaussian first-order autoregression with independent components, and its conditional draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Autoregression(NamedTuple):
    """x[t] = offset[t] + slope[t] · x[t − 1] + sd[t] · noise. A whole path starts with a slope of zero."""

    offset: Float[Array, "times dim"]
    slope: Float[Array, "times dim"]
    sd: Float[Array, "times dim"]


def log_normal(x: Float[Array, "*shape"], mean: Array, sd: Array) -> Float[Array, "*shape"]:
    """The normal log density of each element. One with no variance is not random, and contributes zero."""
    safe_sd = jnp.where(sd > 0, sd, 1)
    density = -0.5 * ((x - mean) / safe_sd) ** 2 - jnp.log(safe_sd) - 0.5 * float(np.log(2 * np.pi))
    return jnp.where(sd > 0, density, 0)


def bridge(
    steps: Autoregression,
    before: Float[Array, " dim"],
    after: Float[Array, " dim"],
    noise: Float[Array, "times dim"],
) -> Float[Array, "times-1 dim"]:
    """The states between `before` and `after`, drawn given both, from standard normal `noise`.

    It runs freely from `before`, then moves each state by its regression on the miss at the far end. For one
    state and constant coefficients, the mean is m + ρ[(J₋ − m) + (J₊ − m)] / (1 + ρ²) and the variance
    σ² / (1 + ρ²). A last slope of zero leaves the far end free.
    """

    def forward(carry: tuple[Array, Array], inputs: tuple[Autoregression, Array]) -> tuple[tuple, tuple]:
        (state, variance), (step, noise) = carry, inputs
        carry = (step.offset + step.slope * state + step.sd * noise, step.slope**2 * variance + step.sd**2)
        return carry, carry

    _, (states, variances) = jax.lax.scan(forward, (before, jnp.zeros_like(before)), (steps, noise), unroll=8)
    covariances = variances[:-1] * jax.lax.cumprod(steps.slope[1:], reverse=True)
    return states[:-1] + covariances * (after - states[-1]) / jnp.where(variances[-1] > 0, variances[-1], 1)
