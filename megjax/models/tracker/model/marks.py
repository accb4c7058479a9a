"""Which basis functions are responses, and so which dipoles are sources."""

import numpy as np
from jaxtyping import Array, Float

from megjax.arrays import xp
from megjax.inference.model import Scalar
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import Chance, log_odds_of_response, loudest
from megjax.models.tracker.model.parameters import LEAST_POWER, SIZES, Model
from megjax.models.tracker.model.prior import Prior


def density_of_responses(beliefs: Beliefs, prior: Prior) -> Scalar:
    """In the log of their loudness. They are as many as sources, and vary as much in size."""
    rate = xp.maximum(beliefs.rate + xp.sum(prior.places.required), beliefs.fewest)
    return rate.astype(prior.log_rate.dtype) / SIZES[1] / (2 * np.pi) ** 0.5


def log_odds_of_responses(model: Model, fields: Float[Array, "basis directions"]) -> Float[Array, " basis"]:
    """That each basis function is a response."""
    beliefs, chance = model.beliefs, Chance(model.ongoing, model.ongoing_spread, model.ongoing_tail)
    loud = loudest(model.head, model.background, fields)[0] / xp.asarray(
        1 + beliefs.noise_doubt, fields.dtype
    )
    log_odds = log_odds_of_response(chance, density_of_responses(beliefs, model.prior), loud)
    return xp.where(model.used, log_odds, -xp.inf)


def standing_out(model: Model, powers: Float[Array, "*batch basis"]) -> Float[Array, "*batch basis"]:
    """A dipole's powers, over the least that would be more than misfit."""
    return powers * model.used / (model.least_misfit + LEAST_POWER)


def log_odds_of_source(
    of_responses: Float[Array, " basis"], ratios: Float[Array, "*batch basis"]
) -> Float[Array, "*batch"]:
    """That a dipole which is `standing_out` by these ratios does so in any response."""
    surprise = xp.sum(xp.where(ratios > 1, xp.logaddexp(0, of_responses), 0), axis=-1)
    return surprise + xp.log(-xp.expm1(-surprise))
