"""The sources that people share: a hierarchical model of their posteriors, in mm and MNI space.

A group source has a place μ, a scatter τ and a prevalence π. A person has it with probability π, at a point
drawn from N(μ, τ² I). They also have a Poisson number of sources of their own, λ on average, anywhere in a
brain of volume V.

A fit reports rows, each with a probability p and a region N(m, C). They came from a prior of λ₀ sources
anywhere, so dividing by that prior leaves the data's likelihood. A row is then

    nothing,            with weight  1 - p
    the person's own,                p λ / λ₀
    the group source,                p N(m; μ, C + τ² I) V / λ₀ × π / (1 - π)

and a group source takes at most one row of a fit. Gibbs sampling gives the posterior. Sources are added one
at a time, while the Bayes factor for one more, integrated over μ, τ and π, is large.

The model is blind to conditions and groups, so that it cannot bias a comparison of them. A person with
several fits counts once. Rows that the user named are matched by that name.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy.special import logsumexp

CENTRE, SEMI_AXES = np.array([0.0, -18.0, 8.0]), np.array([76.0, 94.0, 78.0])  # mm, around MNI's brain
VOLUME = 4 / 3 * np.pi * SEMI_AXES.prod()
SPACING = 6.0  # mm between the places that the search tries: less than people's scatter
TYPICAL_SCATTER = 8.0  # mm along each axis: how a functional area's place differs after linear registration
SCATTER_DOUBT = 0.35  # of its logarithm, which allows 4 to 16 mm
SCATTERS = np.geomspace(2.5, 40, 25)  # mm
SEARCHED = slice(4, 20, 3)  # of those
PREVALENCES = np.linspace(0.0625, 0.9375, 8)  # the midpoints of a uniform prior
LEAST_EVIDENCE = 20.0  # the Bayes factor for a further source. Chance gives as much in at most 1 study of 20.
SUREST = 0.999  # No fit's probability is trusted beyond this.
MOST_SOURCES = 16
N_WARM_UP, N_WHILE_SEARCHING, N_DRAWS = 50, 100, 600  # sweeps


class Rows(NamedTuple):
    """The sources of all fits."""

    fit: Int[np.ndarray, " rows"]
    """Which fit each belongs to, in rising order."""
    place: Float[np.ndarray, "rows 3"]
    cov: Float[np.ndarray, "rows 3 3"]
    probability: Float[np.ndarray, " rows"]
    name: Shaped[np.ndarray, " rows"]
    """Empty unless the user named it."""


class Pooled(NamedTuple):
    """Draws of the group sources."""

    names: list[str]
    """Empty for those that the search found."""
    log_evidence: Float[np.ndarray, " sources"]
    """The log Bayes factor with which each was added. NaN for a named one."""
    place: Float[np.ndarray, "draws sources 3"]
    scatter: Float[np.ndarray, "draws sources"]
    has: Bool[np.ndarray, "draws sources fits"]
    membership: Float[np.ndarray, "sources rows"]
    """The probability that the row is that source."""


@dataclass
class _Source:
    name: str
    log_evidence: float
    place: Float[np.ndarray, " 3"]
    held: Int[np.ndarray, " fits"]
    """Its row in each fit, or -1."""
    scatter: float = TYPICAL_SCATTER
    prevalence: float = 0.5


def _log_scatter_prior(scatters: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    log_density = -0.5 * (np.log(scatters / TYPICAL_SCATTER) / SCATTER_DOUBT) ** 2
    return log_density - logsumexp(log_density)


@cache
def _grid() -> Float[np.ndarray, "places 3"]:
    axes = [np.arange(-(half // SPACING), half // SPACING + 1) * SPACING for half in SEMI_AXES]
    offsets = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    return CENTRE + offsets[np.sum((offsets / SEMI_AXES) ** 2, axis=1) <= 1]


def _normal_log_density(offsets: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of independent coordinates, along the last axis."""
    return -0.5 * np.sum(offsets**2 / variances + np.log(2 * np.pi * variances), axis=-1)


class _Sampler:
    def __init__(self, rows: Rows, person: Int[np.ndarray, " fits"], rng: np.random.Generator) -> None:
        self.rows, self.person, self.rng = rows, person, rng
        self.weight = 1 / np.bincount(person)[person]
        self.p, self.is_unnamed = rows.probability.astype(float).clip(1 - SUREST, SUREST), rows.name == ""
        # In a region's own axes, adding the scatter to its covariance is adding a number to three.
        self.variances, self.axes = np.linalg.eigh(rows.cov)
        self.first = np.searchsorted(rows.fit, np.arange(len(person)))
        self.slot = np.arange(len(rows.fit)) - self.first[rows.fit]
        self.sources: list[_Source] = []
        # A prior's mean number of sources is the mean of its posteriors' numbers.
        self.prior_rate = self._rate_shape(self.p * self.is_unnamed) / self.weight.sum()
        self.rate = self.prior_rate

    def _rate_shape(self, is_own: Float[np.ndarray, " rows"]) -> float:
        return 1 + self.weight[self.rows.fit] @ is_own

    def add(self, name: str, log_evidence: float, place: Float[np.ndarray, " 3"]) -> None:
        self.sources.append(_Source(name, log_evidence, place, np.full(len(self.person), -1)))

    def _offsets(self, place: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "rows 3"]:
        return np.einsum("ri,rij->rj", self.rows.place - place, self.axes)

    def _gain(self) -> Float[np.ndarray, " rows"]:
        """A row's weight as a group source, for unit density and odds, over its weight as anything else."""
        return self.p * VOLUME / ((1 - self.p) * self.prior_rate + self.p * self.rate)

    def _is_free(self) -> Bool[np.ndarray, " rows"]:
        is_free = np.ones(len(self.p) + 1, bool)
        for source in self.sources:
            is_free[source.held] = False
        return is_free[:-1]

    def _assign(self, source: _Source) -> Float[np.ndarray, " rows"]:
        """Draw its row in each fit. Returns the rows' probabilities."""
        source.held[:] = -1
        if source.name:
            odds = self.p / (1 - self.p)
        else:
            spread = self.variances + source.scatter**2
            odds = self._gain() * np.exp(_normal_log_density(self._offsets(source.place), spread))
        weights = np.zeros((len(self.person), self.slot.max() + 2))
        is_eligible = self._is_free() & (self.rows.name == source.name)
        weights[self.rows.fit, self.slot + 1] = source.prevalence * odds * is_eligible
        weights[:, 0] = 1 - source.prevalence
        weights /= weights.sum(axis=1, keepdims=True)
        choice = np.argmax(weights / self.rng.exponential(size=weights.shape), axis=1)
        source.held = np.where(choice > 0, self.first + choice - 1, -1)
        return weights[self.rows.fit, self.slot + 1]

    def _update(self, source: _Source) -> None:
        """Draw its prevalence, scatter and place, given its rows."""
        has = source.held >= 0
        source.prevalence = self.rng.beta(1 + self.weight @ has, 1 + self.weight @ ~has)
        held, owners = source.held[has], self.person[has]
        if not len(held):  # It waits where it was, or it would come back as some other source.
            return
        shares, variances, axes = 1 / np.bincount(owners)[owners], self.variances[held], self.axes[held]
        spreads = variances + SCATTERS[:, None, None] ** 2
        log_likelihood = _normal_log_density(self._offsets(source.place)[held], spreads) @ shares
        noise = self.rng.gumbel(size=len(SCATTERS))
        source.scatter = SCATTERS[np.argmax(log_likelihood + _LOG_SCATTER_PRIOR + noise)]
        precisions = (axes * (shares[:, None] / (variances + source.scatter**2))[:, None]) @ axes.mT
        cov = np.linalg.inv(precisions.sum(axis=0))
        mean = cov @ np.einsum("rij,rj->i", precisions, self.rows.place[held])
        source.place = mean + np.linalg.cholesky(cov) @ self.rng.standard_normal(3)

    def _update_rate(self) -> None:
        own = self.p * self.rate / ((1 - self.p) * self.prior_rate + self.p * self.rate)
        is_own = self._is_free() & self.is_unnamed & (self.rng.random(len(own)) < own)
        self.rate = self.rng.gamma(self._rate_shape(is_own)) / self.weight.sum()

    def run(self, n_draws: int) -> tuple[Pooled, float]:
        """Also returns the mean of λ."""
        n, mean_rate = len(self.sources), 0.0
        pooled = Pooled(
            names=[source.name for source in self.sources],
            log_evidence=np.array([source.log_evidence for source in self.sources]),
            place=np.zeros((n_draws, n, 3)),
            scatter=np.zeros((n_draws, n)),
            has=np.zeros((n_draws, n, len(self.person)), bool),
            membership=np.zeros((n, len(self.p))),
        )
        if not n:
            return pooled, self.prior_rate
        for draw in range(-N_WARM_UP, n_draws):
            for k, source in enumerate(self.sources):
                membership = self._assign(source)
                self._update(source)
                if draw >= 0:
                    pooled.place[draw, k], pooled.scatter[draw, k] = source.place, source.scatter
                    pooled.has[draw, k] = source.held >= 0
                    pooled.membership[k] += membership / n_draws
            self._update_rate()
            mean_rate += (draw >= 0) * self.rate / n_draws
        return pooled, mean_rate

    def search(self) -> tuple[float, Float[np.ndarray, " 3"]]:
        """The log Bayes factor for one more source, and its likeliest place."""
        pooled, self.rate = self.run(N_WHILE_SEARCHING)
        gains = self._gain() * self.is_unnamed * (1 - pooled.membership.sum(axis=0)).clip(0)
        grid, scatters = _grid(), SCATTERS[SEARCHED]
        log_ratio = np.zeros((len(PREVALENCES), len(scatters), len(grid)))
        for fit in np.unique(self.rows.fit):
            ratio = np.zeros(log_ratio.shape[1:])
            for row in np.flatnonzero(self.rows.fit == fit):
                spreads = self.variances[row] + scatters[:, None] ** 2
                squares = (1 / spreads) @ (((grid - self.rows.place[row]) @ self.axes[row]) ** 2).T
                ratio += gains[row] * np.exp(-squares / 2) / np.sqrt(np.prod(2 * np.pi * spreads, 1))[:, None]
            log_ratio += self.weight[fit] * np.log1p(PREVALENCES[:, None, None] * (ratio - 1))
        n_without_rows = np.delete(self.weight, self.rows.fit).sum()
        log_ratio += n_without_rows * np.log1p(-PREVALENCES)[:, None, None]
        by_place = logsumexp(log_ratio + _log_scatter_prior(scatters)[:, None], axis=(0, 1))
        return logsumexp(by_place) - np.log(len(PREVALENCES) * len(grid)), grid[by_place.argmax()]


_LOG_SCATTER_PRIOR = _log_scatter_prior(SCATTERS)


def pool(rows: Rows, person: Int[np.ndarray, " fits"], rng: np.random.Generator) -> Pooled:
    """The posterior of the group sources. `person` says whose each fit is, with or without rows."""
    sampler = _Sampler(rows, person, rng)
    for name in dict.fromkeys(rows.name[rows.name != ""].tolist()):
        sampler.add(name, np.nan, np.median(rows.place[rows.name == name], axis=0))
    while len(sampler.sources) < MOST_SOURCES and len(set(person[rows.fit[sampler.is_unnamed]])) > 1:
        log_evidence, place = sampler.search()
        if log_evidence < np.log(LEAST_EVIDENCE):
            break
        sampler.add("", log_evidence, place)
    return sampler.run(N_DRAWS)[0]
