"""Which dipoles, in different draws, are one and the same.

The draws are approximated by a multi-Bernoulli distribution: each of its members is there with some
probability, and then has a Gaussian place and its own shares in the time courses. Other dipoles are uniform
clutter. The loss is the Kullback–Leibler divergence from the draws (Stephens 2000; Roodaki, Bect and Fleury
2014). It is lowered by matching each draw's dipoles to the members, and fitting the members to their dipoles,
in turn.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.arrays import einsum, fori_loop, matmul, scan, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import invert_positive, ratio, squared_distances
from megjax.models.tracker.model.parameters import Model
from megjax.models.tracker.sampler.sampling import N_PROBED, reach

N_ROUNDS = 4  # of matching and fitting, and of matching within each

Matches = Bool[Array, "draws members slots"]


class Dipoles(NamedTuple):
    places: Float[Array, "draws slots 3"]
    shares: Float[Array, "draws slots basis"]
    """Of each one's power."""
    weights: Float[Array, "draws slots"]
    """By which members are sought: the chance that each is a source. 0 marks an empty slot."""
    labels: Int[Array, "draws slots"]
    """A member takes only dipoles with its own label."""


def moments_of(
    weights: Float[Array, "draws n"], values: Float[Array, "draws n 3"]
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3 3"]]:
    """The weighted means and covariances."""
    shares = ratio(weights, xp.sum(weights, axis=0))[..., None]
    mean = xp.sum(shares * values, axis=0)
    return mean, einsum("nsi,nsj->sij", shares * (values - mean), values - mean)


def _start(model: Model, dipoles: Dipoles, labels: Int[Array, " members"]) -> Matches:
    """Each member in turn takes, from every draw, the free dipole nearest to where those are densest."""
    places, shares, weights, own = dipoles
    probed, seen = (slice(None, None, -(-len(own) // most)) for most in (N_PROBED, 8 * N_PROBED))
    probes, kinds = places[probed].reshape(-1, 3), shares[probed].reshape(-1, shares.shape[-1])
    kernel = xp.exp(
        -4.5 * squared_distances(probes, places[seen].reshape(-1, 3)) / reach(model.head, model.beliefs) ** 2
    )
    kernel *= matmul(kinds, shares[seen].reshape(-1, shares.shape[-1]).T)

    def take(free: Bool[Array, "draws slots"], label: Index) -> tuple[Array, Array]:
        eligible = free & (own == label)
        peak = xp.argmax(matmul(kernel, (eligible * weights)[seen].ravel()) * eligible[probed].ravel())
        squares = xp.where(eligible, xp.sum((places - probes[peak]) ** 2, axis=2), xp.inf)
        taken = np.arange(own.shape[1]) == xp.argmin(squares, axis=1, keepdims=True)
        taken &= squares < reach(model.head, model.beliefs) ** 2
        return free & ~taken, taken

    return scan(take, weights > 0, labels)[1].swapaxes(0, 1)


def _match(log_odds: Float[Array, "draws members slots"]) -> Matches:
    """One to one, the best pairs first, as far as their odds are over 1."""
    members, slots = np.arange(log_odds.shape[1])[:, None], np.arange(log_odds.shape[2])

    def add(_: Index, matches: Matches) -> Matches:
        is_open = ~xp.any(matches, axis=1, keepdims=True) & ~xp.any(matches, axis=2, keepdims=True)
        scores = xp.where(is_open, log_odds, 0)
        mutual = members == xp.argmax(scores, axis=1, keepdims=True)
        return matches | (mutual & (slots == xp.argmax(scores, axis=2, keepdims=True)) & (scores > 0))

    return fori_loop(0, N_ROUNDS, add, xp.zeros(log_odds.shape, bool))


def relabel(
    model: Model, dipoles: Dipoles, labels: Int[Array, " members"], required: Bool[Array, " members"]
) -> Matches:
    """The dipole of each draw that each member is. One that is `required` is in every draw."""
    (places, shares, weights, own), real = dipoles, dipoles.places.dtype
    allowed, n = (weights > 0)[:, None] & (own[:, None] == labels[:, None]), len(own)
    log_clutter = -xp.log(xp.prod(model.head.box[1] - model.head.box[0]) * xp.sum(model.used, dtype=real))
    # No member is narrower than a source's parts lie apart.
    least = xp.asarray(model.beliefs.width / 4, real) ** 2 * np.eye(3, dtype=real)

    def improve(_: Index, matches: Matches) -> Matches:
        has, chosen = xp.any(matches, axis=2).astype(real), matches.astype(real)
        (centres, covs), count = moments_of(has, matmul(chosen, places)), xp.sum(has, axis=0)
        precisions, log_dets = invert_positive(covs + least)
        offsets = places - centres[:, None, None]
        squares = xp.sum(matmul(offsets, precisions[:, None]) * offsets, axis=3).swapaxes(0, 1)
        usual = ratio(xp.sum(matmul(chosen, shares), axis=0), count[:, None])
        log_odds = xp.log(count / (n - count + 1)) - 0.5 * (log_dets + 3 * float(np.log(2 * np.pi)))
        log_odds = xp.where(required, 1e4, log_odds - log_clutter)[:, None] - 0.5 * squares
        return _match(xp.where(allowed, log_odds + xp.log(matmul(usual, shares.mT) + 1e-6), 0))

    return fori_loop(0, N_ROUNDS, improve, _start(model, dipoles, labels))
