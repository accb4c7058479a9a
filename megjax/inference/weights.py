"""Arithmetic on log-weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def normalise(log_weights: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Log-weights that sum to one, and the log of their former sum.

    A NaN or +inf weight counts as zero. If no weight is left, the log sum is -inf and the weights are equal.
    """
    clean = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    peak = jnp.max(clean)
    alive = peak > -jnp.inf
    shifted = jnp.where(alive, clean - peak, 0.0)
    log_sum = jnp.log(jnp.sum(jnp.exp(shifted)))
    return shifted - log_sum, peak + log_sum


def weights_ess(log_weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Effective sample size (Σw)² / Σw², between 1 and n.

    Parameters
    ----------
    log_weights
        Of shape (n,). They need not be normalised.

    Returns
    -------
    Array
        A scalar, in particles.
    """
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)
