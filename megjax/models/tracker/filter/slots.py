"""What the filter carries from block to block, besides its particles."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from megjax.arrays import xp
from megjax.inference.model import Index, Scalar

NEVER = -1
VERDICT = "label", "probability", "log_odds", "alternative", "p_main_mode"  # what a slot has of `Sources`


class Slots(NamedTuple):
    """A place in every particle for each source. Times are in blocks, and lengths in mm."""

    born: Int[Array, " slots"]
    """`NEVER` for a free one."""
    judged: Int[Array, " slots"]
    """The end of the window in which the sampler last saw it."""
    since: Int[Array, " slots"]
    """When it last came on."""
    last_on: Int[Array, " slots"]
    fresh: Bool[Array, " slots"]
    """Its particles start anew about its `position` in the next block."""
    position: Float[Array, "slots 3"]
    cov: Float[Array, "slots 3 3"]
    """From the noise, which averages away."""
    lasting: Float[Array, "slots 3 3"]
    """From the misfit, which does not."""
    gains: Float[Array, "slots cosines"]
    """The χ² that it lately has over the noise's, while it is on."""
    odds_on: Float[Array, " slots"]
    log_odds_moving: Float[Array, " slots"]
    loudness: Float[Array, " slots"]
    """Its power since it was born, over the `noise` along its pattern. They count until it is judged."""
    noise: Float[Array, " slots"]
    anchor: Float[Array, "slots 3"]
    """Its place by the sampler."""
    label: Int[Array, " slots"]
    probability: Float[Array, " slots"]
    log_odds: Float[Array, " slots"]
    alternative: Int[Array, " slots"]
    p_main_mode: Float[Array, " slots"]

    @property
    def alive(self) -> Bool[Array, " slots"]:
        return self.born != NEVER


class Recent(NamedTuple):
    """The last window of blocks, the oldest first."""

    columns: Float[Array, "blocks cosines directions"]
    present: Bool[Array, "blocks cosines"]
    residuals: Float[Array, "blocks cosines directions"]
    moments: Float[Array, "blocks cosines slots 3"]
    places: Float[Array, "blocks slots 3"]


class Question(NamedTuple):
    """A window that was put to the sampler, in which every known source stands still."""

    columns: Float[Array, "blocks cosines directions"]
    present: Bool[Array, "blocks cosines"]
    places: Float[Array, "slots 3"]
    posed: Index
    """`NEVER` while none waits for its answer."""


class Books(NamedTuple):
    """All that an answer changes."""

    slots: Slots
    nuisances: Int[Array, " nuisances"]
    question: Question
    asked: Scalar
    """The loudness of the last residual that asked for a birth, over the least that can. Else 0."""
    bar: Scalar
    """The same, that the next must pass. It rises when the sampler finds nothing new."""
    clock: Index
    """The blocks so far."""


def free_slots(n: int, n_cosines: int, real: np.dtype) -> Slots:
    never, zeros, eyes = (
        np.full(n, NEVER, np.int32),
        np.zeros(n, real),
        np.tile(np.eye(3, dtype=real), (n, 1, 1)),
    )
    arrays = {
        **dict.fromkeys(("born", "judged", "since", "last_on"), never),
        **dict.fromkeys(("odds_on", "log_odds_moving", "probability", "log_odds", "loudness"), zeros),
        **dict.fromkeys(("label", "alternative"), 0 * never),
        **dict.fromkeys(("position", "anchor"), np.zeros((n, 3), real)),
        "fresh": np.zeros(n, bool),
        "cov": eyes,
        "lasting": 0 * eyes,
        "gains": np.zeros((n, n_cosines), real),
        **dict.fromkeys(("p_main_mode", "noise"), 1 + zeros),
    }
    return Slots(**arrays)


def in_slots(chosen: Bool[Array, " slots"], new: PyTree, old: PyTree) -> PyTree:
    """The `new` values in the chosen slots, and the `old` in the others."""
    return jax.tree.map(
        lambda one, other: xp.where(chosen.reshape(-1, *[1] * (other.ndim - 1)), one, other).astype(
            other.dtype
        ),
        new,
        old,
    )


def open_slots(
    slots: Slots, chosen: Bool[Array, " slots"], places: Float[Array, "#slots 3"], now: Index
) -> Slots:
    """With new sources at these places, which the sampler has not seen."""
    blank = free_slots(len(chosen), slots.gains.shape[1], slots.cov.dtype)
    new = blank._replace(born=now, since=now, last_on=now, fresh=np.True_, position=places, anchor=places)  # type: ignore[arg-type]
    return in_slots(chosen, new, slots)


def room(slots: Slots) -> Int[Array, " slots"]:
    """The turn in which each is given to a new source: the free first, and then the longest off.

    One that is on, or named, has no turn: it gets the number of slots.
    """
    n = len(slots.born)
    is_open = ~slots.alive | ((slots.odds_on < 0) & (slots.label == 0))
    keys = xp.where(slots.alive, slots.last_on + 1, 0) * n + np.arange(n, dtype=np.int32)
    return xp.where(is_open, xp.sum(is_open & (keys < keys[:, None]), axis=1, dtype=xp.int32), n)
