"""Which basis functions are responses, and so which dipoles are sources."""

import numpy as np
from jaxtyping import Array, Float

from megjax.arrays import xp
from megjax.models.tracker.model.chance import Chance, log_odds_of_response, loudness
from megjax.models.tracker.model.parameters import LEAST_POWER, SIZES, Model


def log_odds_of_responses(model: Model, fields: Float[Array, "basis directions"]) -> Float[Array, " basis"]:
    """That each basis function is a response. Those are as many as sources, and vary as much in size."""
    beliefs, chance = model.beliefs, Chance(model.ongoing, model.ongoing_spread, model.ongoing_tail)
    rate = xp.maximum(beliefs.rate + xp.sum(model.prior.places.required), beliefs.fewest).astype(fields.dtype)
    loud = loudness(model.head, model.background, fields) / xp.asarray(1 + beliefs.noise_doubt, fields.dtype)
    return xp.where(
        model.used, log_odds_of_response(chance, rate / SIZES[1] / (2 * np.pi) ** 0.5, loud), -xp.inf
    )


def standing_out(model: Model, powers: Float[Array, "*batch basis"]) -> Float[Array, "*batch basis"]:
    """A dipole's powers, over the least that would be more than misfit."""
    return powers * model.used / (model.least_misfit + LEAST_POWER)


def log_odds_of_source(
    of_responses: Float[Array, " basis"], ratios: Float[Array, "*batch basis"]
) -> Float[Array, "*batch"]:
    """That a dipole which is `standing_out` by these ratios does so in any response."""
    surprise = xp.sum(xp.where(ratios > 1, xp.logaddexp(0, of_responses), 0), axis=-1)
    return surprise + xp.log(-xp.expm1(-surprise))
