"""Arithmetic on log-weights."""

from jaxtyping import Array, Float

from megjax.arrays import xp


def normalise(log_weights: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Log-weights that sum to one, and the log of their former sum.

    A NaN or +inf weight counts as zero. If no weight is left, the log sum is -inf and the weights are equal.
    """
    clean = xp.where(log_weights < xp.inf, log_weights, -xp.inf)
    peak = xp.max(clean)
    alive = peak > -xp.inf
    shifted = xp.where(alive, clean - peak, 0.0)
    log_sum = xp.log(xp.sum(xp.exp(shifted)))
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
    weights = xp.exp(log_weights - xp.max(log_weights))
    return xp.sum(weights) ** 2 / xp.sum(weights**2)
