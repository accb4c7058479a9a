"""Carrying a window's particles on to a later window, so that sources which last are not sought again.

The filter's Gauss–Newton step says how far each source has gone, and what the sources leave. If that asks for
no new one, the particles go as far, and a few sweeps settle them. NumPy does this work.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import orth

from megjax.inference.tempering import Tempered
from megjax.models.tracker.algebra import squared_distances
from megjax.models.tracker.filter.guided import sight
from megjax.models.tracker.filter.model import BREADTH, Motion
from megjax.models.tracker.layout import Layout
from megjax.models.tracker.model.chance import loudest
from megjax.models.tracker.model.marks import log_odds_of_responses
from megjax.models.tracker.model.parameters import Configuration, Model, variances
from megjax.models.tracker.model.prior import N_SHAPE, Components, is_allowed
from megjax.models.tracker.sampler.sampling import reach
from megjax.models.tracker.summary.sources import N_NUISANCES, Sources

STRAY = 4.0  # mm along each axis, that a source is expected to go. One that goes much further is sought anew.
MORE = 1.5  # than a window left of its own fields, that a later one must leave to be taken as new

Fields = Float[np.ndarray, "basis directions"]


class Earlier(NamedTuple):
    """What a window hands on."""

    particles: Configuration
    places: Float[np.ndarray, "sources 3"]
    is_likely: Bool[np.ndarray, " sources"]
    nuisances: Int[np.ndarray, " nuisances"]
    seen: Float[np.ndarray, "sources 3"]
    """Where the step puts them in their own window. That has the step's simpler model in it."""
    bar: float
    """What the sources may leave of a later window. -1 lets none go on."""


def nothing_earlier(layout: Layout, real: np.dtype) -> Earlier:
    whole = np.zeros((layout.n_particles, layout.n_slots), np.int32)
    place, shape, size = (np.zeros((*whole.shape, *more), real) for more in ((3,), (N_SHAPE,), ()))
    components = Components._make([whole, whole, whole > 0, whole, place, shape, size, whole])
    rest = (np.zeros((len(whole), *shape), real) for shape in ((2, layout.n_basis), (), (3,)))
    nuisances = np.full(N_NUISANCES, -1, np.int32)
    return Earlier(
        Configuration._make([components, *rest, None]), place[0], whole[0] > 0, nuisances, place[0], -1.0
    )


def _look(model: Model, fields: Fields, earlier: Earlier) -> tuple[Float[np.ndarray, "sources 3"], float]:
    """The places after a step, and the loudest likely response that is left, over misfit and chance."""
    spread = variances(model, np.zeros((2, len(fields)), fields.dtype))[np.argmax(model.powers)]  # type: ignore[arg-type]
    patterns = model.head.nuisances[earlier.nuisances[earlier.nuisances >= 0]].reshape(-1, len(spread))
    n = max(np.flatnonzero(earlier.is_likely), default=0) + 1
    known = {
        "head": model.head,
        "powers": earlier.is_likely[:n] * BREADTH * np.max(model.powers),
        "variances": spread,
        "fixed": orth((patterns / np.sqrt(spread)).T).T,
        "skull": 0 * model.head.skull,
    }
    places = earlier.places[:n]
    seen = sight(
        Motion._make(map(known.get, Motion._fields)),
        fields,
        places,
        places,
        np.full(n, STRAY**2, fields.dtype),
    )  # type: ignore[arg-type]
    ratios = loudest(model.head, model.background, seen.residual)[0] / (model.least_misfit + model.ongoing)
    left = np.max(ratios * (log_odds_of_responses(model, seen.residual) > 0))
    return np.vstack([seen.places, earlier.places[n:]]), float(left)


def hand_on(model: Model, fields: Fields, done: Tempered, sources: Sources, n_kept: int) -> Earlier:
    """Of a window that was sampled by one group."""
    particles = jax.tree.map(lambda leaf: leaf[0, n_kept - 1 :: n_kept], done.draws.state)
    earlier = Earlier._make(
        [particles, sources.position, sources.probability >= 0.5, sources.nuisances, None, None]
    )
    seen, left = _look(model, fields, earlier)
    return earlier._replace(seen=seen, bar=max(MORE * left, 1))


def carry(model: Model, fields: Fields, earlier: Earlier) -> Configuration | None:
    """The particles for these fields, or None if those must be sampled from the prior."""
    if earlier.bar < 0:
        return None
    seen, left = _look(model, fields, earlier)
    shifts = (seen - earlier.seen) * earlier.is_likely[:, None]
    if left > earlier.bar or np.linalg.norm(shifts, axis=1).max() > 3 * STRAY:
        return None
    own = earlier.particles.components
    squares = np.where(earlier.is_likely, squared_distances(own.position, earlier.places), np.inf)  # type: ignore[arg-type]
    moved = own.position + shifts[squares.argmin(axis=2)]
    may = is_allowed(
        model.head, model.prior.places, np.where(own.second, 0, own.kind).ravel(), moved.reshape(-1, 3)
    )  # type: ignore[arg-type]
    goes = (squares.min(axis=2) < reach(model.head, model.beliefs) ** 2) & may.reshape(own.kind.shape)
    goes = np.take_along_axis(goes, own.host, axis=1)[..., None]
    return earlier.particles._replace(components=own._replace(position=np.where(goes, moved, own.position)))  # type: ignore[arg-type]
