"""What is given of a window, what is unknown, and the variances that follow. `density` has the equations."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from megjax.arrays import pick, rsqrt, sigmoid, xp
from megjax.inference.model import Scalar
from megjax.models.tracker.model.background import Background, no_background
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import Chance, no_chance
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.prior import (
    OF_COUNTS,
    Components,
    Prior,
    with_counts,
)

LEAST_POWER = 10.0  # that can be told from noise, in a basis function
TABLE_ERROR = 0.005  # the least misfit: even exact data meet an interpolated lead field
EXCESS = -1.5, 0.9  # mean and standard deviation of the log of the share by which a level passes its least
SIZES = -1.0, 2.0  # the same for a source's variance, over the strongest basis function's power
# A phantom is fitted more closely than any brain. So the misfit's prior has a tail toward 0, which begins so
# many standard deviations down.
RARITY = 3.5


class _Model(NamedTuple):
    head: Head
    prior: Prior
    beliefs: Beliefs
    used: Bool[Array, " basis"]
    """The others are padding."""
    powers: Float[Array, " basis"]
    """Of the signal in each basis function."""
    least_misfit: Float[Array, " basis"]
    extent: Scalar
    """mm."""
    ongoing: Scalar
    """The `level` of what chance gives. The last two are its `spread` and `tail`."""
    background: Background
    noise: Float[Array, "basis directions"]
    """Its variance, which is 1 but for the `background`."""
    ongoing_spread: Scalar
    ongoing_tail: Scalar


class Model(_Model):
    """All that is given of a window, but for its fields. Powers are in units of the noise.

    ``model._replace(beliefs=...)`` works out again all that follows from the beliefs.
    """

    __slots__ = ()

    def _replace(self, /, **changes: Any) -> "Model":  # type: ignore[override]
        if "beliefs" in changes:
            beliefs, prior = changes["beliefs"], changes.get("prior", self.prior)
            misfits = _misfits(changes.get("head", self.head), beliefs, changes.get("powers", self.powers))
            changes = {"prior": with_counts(prior, beliefs), **misfits} | changes
        return super()._replace(**changes)


class Configuration(NamedTuple):
    """A particle: everything that is unknown, but for the amplitudes."""

    components: Components
    levels: Float[Array, "2 basis"]
    """Of the noise and the misfit. They are standard normal under the prior, as the next two are."""
    skull: Scalar
    shift: Float[Array, "3"]
    """Of all the sources, from where the head model sees them. See `true_positions`."""
    responses: Bool[Array, " basis"] | None = None
    """Which basis functions are responses, and no ongoing activity. With None they are summed out."""


def own_misfit(head: Head, beliefs: Beliefs, power: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The usual least that a signal of this power has.

    Potentials depend on the skull, so any head model fits them worse than it fits magnetic fields.
    """
    return beliefs.own_misfit * (beliefs.misfit * head.blur) ** 2 * power


def head_error(beliefs: Beliefs, positions: Float[Array, "*batch 3"]) -> Float[Array, "*batch"]:
    """The variance along each axis that the head's position and model add at these places."""
    heights, errors = (
        xp.asarray(pair, positions.dtype) for pair in (beliefs.error_heights, beliefs.head_error)
    )
    share = xp.clip((positions[..., 2] - heights[0]) / (heights[1] - heights[0]), 0, 1)
    return (1 - share) * errors[0] ** 2 + share * errors[1] ** 2 + (beliefs.shift * beliefs.misfit) ** 2


def true_positions(model: Model, configuration: Configuration) -> Float[Array, "*batch slots 3"]:
    """Where the dipoles are, in mm. Their own `position` is where the head model sees them.

    Parameters
    ----------
    model
        From `make_model`.
    configuration
        One particle, or many along leading axes.

    Returns
    -------
    Array
        A position for each slot. It means something only where ``components.is_dipole``.
    """
    seen = configuration.components.position
    return seen + xp.sqrt(head_error(model.beliefs, seen))[..., None] * configuration.shift[..., None, :]


def make_model(
    head: Head,
    prior: Prior,
    powers: Float[Array, " basis"],
    beliefs: Beliefs = Beliefs(),  # noqa: B008
) -> Model:
    """The model of a window.

    Parameters
    ----------
    head, prior
        From `make_head` and `make_prior`.
    powers
        The signal's power in each temporal basis function, in units of the noise. 0 marks one that is unused.
    beliefs
        Any that are left at their defaults, and that the prior reads, are taken from the prior.

    Returns
    -------
    Model
        For `simulate`, `log_density` and `sample`.
    """
    given, usual = (xp.asarray([getattr(own, name) for name in OF_COUNTS]) for own in (beliefs, Beliefs()))
    counts = xp.where(given == usual, prior.counts, given).astype(prior.counts.dtype)
    beliefs = beliefs._replace(**dict(zip(OF_COUNTS, counts, strict=True)))
    background = no_background(len(powers), len(head.present), counts.dtype)
    return assemble(head, with_counts(prior, beliefs), powers, beliefs, background, no_chance(counts.dtype))


def least_misfit(head: Head, beliefs: Beliefs, powers: Float[Array, " basis"]) -> Float[Array, " basis"]:
    """Its usual least power, in time courses whose signals have these."""
    clutter = beliefs.clutter * beliefs.misfit**2 * xp.max(powers)
    return (own_misfit(head, beliefs, powers) + clutter + 1).astype(powers.dtype)


def _misfits(head: Head, beliefs: Beliefs, powers: Float[Array, " basis"]) -> dict[str, Any]:
    return {
        "least_misfit": least_misfit(head, beliefs, powers),
        "extent": xp.asarray(beliefs.extent * beliefs.misfit, powers.dtype),
    }


def assemble(
    head: Head,
    prior: Prior,
    powers: Float[Array, " basis"],
    beliefs: Beliefs,
    background: Background,
    chance: Chance,
) -> Model:
    """The model with this noise. The prior was made with these beliefs."""
    used, powers = xp.asarray(powers) > 0, xp.maximum(xp.asarray(powers, head.nodes.dtype), 1)
    return Model(
        head=head,
        prior=prior,
        beliefs=beliefs,
        used=used,
        powers=powers,
        **_misfits(head, beliefs, powers),
        ongoing=chance.level,
        background=background,
        noise=1 + background.diagonal,
        ongoing_spread=chance.spread,
        ongoing_tail=chance.tail,
    )


def closeness(level: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The share of the usual misfit that this level of it leaves. It is 1, but in the prior's lower tail."""
    return sigmoid(4 * (level + RARITY))


def extent_of(model: Model, levels: Float[Array, "2 basis"]) -> Scalar:
    """mm. A patch's extent is misfit too, so it shrinks with that of the strongest basis function."""
    return model.extent * xp.sqrt(closeness(pick(levels[1], xp.argmax(model.powers))))


def level_factors(levels: Float[Array, "2 *batch"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """By which these levels multiply the noise, and the usual least misfit."""
    noise, misfit = 1 + xp.exp(EXCESS[0] + EXCESS[1] * levels)
    return noise, misfit * closeness(levels[1])


def variances(
    model: Model, levels: Float[Array, "2 *batch basis"]
) -> Float[Array, "*batch basis directions"]:
    """Of the noise and the misfit together."""
    noise, misfit = level_factors(levels)
    misfit = misfit * model.least_misfit + TABLE_ERROR**2 * xp.max(model.powers)
    return noise[..., None] * model.noise + misfit[..., None] * model.head.misfit_shape


def counted(model: Model) -> Bool[Array, "basis directions"]:
    return model.used[:, None] & model.head.present


def log_variance_of(model: Model, size: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return xp.log(xp.max(model.powers)) + SIZES[0] + SIZES[1] * size


def amplitude_sd(model: Model, size: Float[Array, " slots"]) -> Float[Array, "slots basis"]:
    """√γ: a source is no stronger in a basis function than it is at all, nor than the signal there."""
    return rsqrt(xp.exp(-log_variance_of(model, size))[:, None] + 1 / model.powers)


def log_skull(model: Model, state: Configuration) -> Float[Array, "*batch"]:
    """The log of its conductivity, over the head model's."""
    return xp.asarray(model.beliefs.skull_doubt, model.powers.dtype) * state.skull
