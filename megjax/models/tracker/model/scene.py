"""What the sampler is given: a scene, which lasts, and a window's fields. Neither has an axis of time."""

from typing import NamedTuple

from jaxtyping import Array, Float

from megjax.inference.model import Scalar
from megjax.models.tracker.model.background import Background
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import Chance
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.parameters import Model, assemble
from megjax.models.tracker.model.prior import Prior

LOUDEST = 100.0  # times the noise. Past that, the table's error hides the noise, and rounding would too.


class Scene(NamedTuple):
    """A head under its sensors, and what is believed of its sources."""

    head: Head
    beliefs: Beliefs
    prior: Prior
    excess: Float[Array, "bands directions directions"]
    """The noise's whitened covariance in each band, less the identity."""
    chance: Chance


class Fields(NamedTuple):
    """A few whitened fields, with their noise. A window, a rhythm and a map each reduce to these."""

    values: Float[Array, "basis directions"]
    powers: Float[Array, " basis"]
    """Of the signal in each. 0 marks padding."""
    shares: Float[Array, "basis bands"]
    """Of each one's noise."""
    widths: Float[Array, " basis"]
    """The columns that each was fitted to."""
    scale: Scalar
    """By which they were divided, so that none is over `LOUDEST`."""
    misfit: Scalar


def scaled_head(scene: Scene, fields: Fields) -> Head:
    return scene.head._replace(unit=scene.head.unit * fields.scale)


def model_of(scene: Scene, fields: Fields) -> Model:
    beliefs = scene.beliefs._replace(misfit=fields.misfit)
    background = Background(fields.shares, scene.excess, fields.widths)
    return assemble(scaled_head(scene, fields), scene.prior, fields.powers, beliefs, background, scene.chance)
