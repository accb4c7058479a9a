"""Which of a window's time courses are responses, and which are ongoing activity that was loud by chance.

The courses were chosen for being loud, and the brain's background is dipolar too, so a dipole can fit either
kind. They are told apart as in Efron's (2004) two groups. The loudness T of chance courses is a Poisson
process with a generalised Pareto tail, which is fitted to nulls of the same recording:

    λ₀(T) = (1 + ξ (T - μ) / β)^(-1 - 1/ξ) / β.

That of responses is broad in log T. A course is a response with the odds λ₁(T) / λ₀(T).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from megjax.arrays import einsum, matmul, xp
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import ratio
from megjax.models.tracker.model.background import Background
from megjax.models.tracker.model.head import Head

N_NULLS = 32  # that `fit_chance` should have. They give the spread to a fifth.


class Chance(NamedTuple):
    """How loud a window's time courses are where it holds no response."""

    level: Scalar
    """μ, which one course in a window passes on average. 0 says that every course is a response."""
    spread: Scalar
    """β."""
    tail: Scalar
    """ξ. It is 0 for noise that is known exactly, and 2/ν for a level that rests on ν samples."""


def no_chance(real: np.dtype) -> Chance:
    return Chance(*(xp.asarray(value, real) for value in (0, 1, 1)))


def loudest(
    head: Head, background: Background, fields: Float[Array, "basis directions"], *, nuisances: bool = False
) -> tuple[Float[Array, " basis"], Float[Array, " basis"], Int[Array, " basis"]]:
    """The power that the best dipole or pair explains, over the noise of its own pattern and frequencies.

    Also that noise, and its row of the head's grid. With `nuisances`, it may be one of those patterns.
    """
    grid, n = head.grid, len(head.grid.fields)
    matches = matmul(fields[:, :n], grid.fields).reshape(len(fields), 3, -1)
    powers = sum(matches[:, k] ** 2 for k in range(3)) * ((grid.pattern < 0) | nuisances)
    best = xp.argmax(powers, axis=1)
    weights = xp.take_along_axis(matches, best[:, None, None], axis=2)[..., 0]
    patterns = einsum("dkj,jk->jd", grid.fields.reshape(n, 3, -1)[..., best], weights)
    by_band = xp.sum(matmul(patterns, background.excess[:, :n, :n]) * patterns, axis=2)
    excess = ratio(xp.sum(by_band.T * background.shares, axis=1), xp.sum(patterns**2, axis=1))
    noise = xp.maximum(1 + excess, 1)
    return xp.max(powers, axis=1) / noise, noise, best


def fit_chance(of_nulls: Float[Array, "nulls basis"], doubt: float | Scalar, tail: float | Scalar) -> Chance:
    """From the `loudest` of nulls, by their peaks over a threshold.

    The nulls were made with the noise's estimated level. `doubt` is the relative variance of that estimate.
    Loudness is a power, and a course gathers any excess of noise from all its columns, so that counts twice.
    So few nulls cannot show the `tail`, which is given.
    """
    n = len(of_nulls)
    loudest = xp.sort(of_nulls.ravel())[-n - 1 :]
    # The loudest tenth count as the next one does, since a few stretches of noise may hold a source.
    n_counted = n - n // 10
    spread = xp.sum(xp.minimum(loudest, loudest[n_counted]) - loudest[0]) / n_counted
    values = (1 + doubt) ** 2 * loudest[0], (1 + doubt) ** 2 * spread, tail + 1 / n
    return Chance(*(xp.asarray(value, spread.dtype) for value in values))


def log_odds_of_response(
    chance: Chance, density: Scalar, loud: Float[Array, " basis"]
) -> Float[Array, " basis"]:
    """For courses of this loudness. A window has responses with this `density` in log T."""
    excess = xp.maximum(chance.tail * ratio(loud - chance.level, chance.spread), -0.999)
    odds = ratio(density * chance.spread, xp.maximum(loud, chance.level))
    return xp.where(chance.level > 0, xp.log(odds) + (1 + 1 / chance.tail) * xp.log1p(excess), xp.inf)
