"""Each person's own row and waveform for each group source."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy.interpolate import make_interp_spline
from scipy.optimize import linear_sum_assignment

from megjax.feedback.problems import InputError
from megjax.models.verdict import CHI2_95
from megjax.results.orientation import upright
from megjax.study.findings import Findings
from megjax.study.pooling import Pooled, Rows, pool
from megjax.study.source_model import GroupSource, Modelled

HAS = 0.5  # the probability from which a fit counts as having a source


class Fit(NamedTuple):
    person: str
    group: str
    condition: str
    findings: Findings


@dataclass(frozen=True)
class Shared:
    """The group sources: the named ones, and then the commonest first."""

    fits: Sequence[Fit]
    names: list[str]
    pooled: Pooled
    probability: Float[np.ndarray, "sources fits"]
    """That the fit has the source."""
    row: Int[np.ndarray, "sources fits"]
    """Which of the fit's findings it is, or -1."""
    times: Float[np.ndarray, " T"]
    waveforms: Float[np.ndarray, "sources fits T"]
    """nAm, and NaN where unknown. Until `with_model`, they are those of each fit's own rows."""
    direction: Float[np.ndarray, "sources 3"]
    """Of a positive current, in MNI space."""
    modelled: Float[np.ndarray, "sources fits 4"]
    """The place and radius that each waveform is of, in mm and MNI space."""

    @property
    def has(self) -> Bool[np.ndarray, "sources fits"]:
        return self.row >= 0

    def labels(self, kind: str) -> Shaped[np.ndarray, " fits"]:
        """Each fit's person, group or condition."""
        return np.array([getattr(fit, kind) for fit in self.fits], object)

    def values(self, source: int, name: str) -> Float[np.ndarray, "fits ..."]:
        """Each fit's ``place``, ``cov`` or column for this source. NaN where it lacks it."""
        arrays = [(vars(fit.findings) | fit.findings.columns)[name] for fit in self.fits]
        absent = np.full(arrays[0].shape[1:], np.nan)
        rows = zip(arrays, self.row[source], strict=True)
        return np.array([array[row] if row >= 0 else absent for array, row in rows], float)


def _common_times(fits: Sequence[Fit]) -> Float[np.ndarray, " T"]:
    """The stretch that all fits span, at the lowest of their rates."""
    each = [fit.findings.times for fit in fits]
    start, stop = max(times[0] for times in each), min(times[-1] for times in each)
    within = min((times[(times > start - 1e-6) & (times < stop + 1e-6)] for times in each), key=len)
    if len(within) < 2:
        raise InputError("The recordings share no stretch of time. Give averages of the same window.")
    return within


def _leading(vectors: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " 3"]:
    return np.linalg.eigh(vectors.T @ vectors)[1][:, -1]


def _directions(
    moments: Float[np.ndarray, "fits T 3"], person: Int[np.ndarray, " fits"]
) -> Float[np.ndarray, "people 3"]:
    """Each person has one for all conditions, so a reversal between them shows. Zero for one who lacks it."""
    directions = np.zeros((person.max() + 1, 3))
    for who in np.unique(person[moments.any(axis=(1, 2))]):
        directions[who] = _leading(moments[person == who].reshape(-1, 3))
    return directions


def _resampled(times: np.ndarray, values: Float[np.ndarray, "T ..."], wanted: np.ndarray) -> np.ndarray:
    return make_interp_spline(times, values, k=1, check_finite=False)(wanted)


def _ordered(pooled: Pooled, kept: Iterable[int]) -> tuple[Pooled, list[str]]:
    counts = pooled.membership.sum(axis=1)
    order = sorted(kept, key=lambda k: (0, k) if pooled.names[k] else (1, -counts[k]))
    given = [pooled.names[k] for k in order]
    numbered = (name for number in range(1, 2 * len(order) + 1) if (name := f"G{number}") not in given)
    ordered = Pooled(
        names=given,
        log_evidence=pooled.log_evidence[order],
        place=pooled.place[:, order],
        scatter=pooled.scatter[:, order],
        has=pooled.has[:, order],
        membership=pooled.membership[order],
    )
    return ordered, [name or next(numbered) for name in given]


def _distinct(shared: Shared) -> list[int]:
    """Without any found source that a typical fit cannot tell from an earlier one.

    That is one whose region holds the other, and whose axis is within 45° of it. In one model the two would
    split a waveform between them by chance.
    """
    places, kept = shared.pooled.place.mean(axis=0), list[int]()
    for k, name in enumerate(shared.pooled.names):
        offsets, covs = places[kept] - places[k], shared.values(k, "cov")[shared.has[k]]
        n_holding = np.sum(np.sum(offsets @ np.linalg.inv(covs) * offsets, axis=2) < CHI2_95, axis=0)
        is_along = (shared.direction[kept] @ shared.direction[k]) ** 2 > 0.5
        if name or not np.any(is_along & (2 * n_holding > len(covs))):
            kept.append(k)
    return kept


def share(fits: Sequence[Fit], rng: np.random.Generator) -> Shared:
    """Pool the fits, and match their rows to the group sources."""
    found = [fit.findings for fit in fits]
    person = np.unique([fit.person for fit in fits], return_inverse=True)[1]
    rows = Rows(
        fit=np.repeat(np.arange(len(fits)), [len(one.place) for one in found]),
        place=np.concatenate([one.place for one in found]),
        cov=np.concatenate([one.cov for one in found]),
        probability=np.concatenate([one.columns["probability"] for one in found]),
        name=np.concatenate([one.columns["name"].astype(str) for one in found]),
    )
    times, pooled = _common_times(fits), pool(rows, person, rng)
    every = _matched(fits, rows, person, times, *_ordered(pooled, range(len(pooled.names))))
    return _matched(fits, rows, person, times, *_ordered(every.pooled, _distinct(every)))


def _matched(
    fits: Sequence[Fit],
    rows: Rows,
    person: Int[np.ndarray, " fits"],
    times: Float[np.ndarray, " T"],
    pooled: Pooled,
    names: list[str],
) -> Shared:
    probability, row = np.zeros((len(names), len(fits))), np.full((len(names), len(fits)), -1)
    moments = np.zeros((*row.shape, len(times), 3))
    for index, one in enumerate(fit.findings for fit in fits):
        membership = pooled.membership[:, rows.fit == index]
        probability[:, index] = membership.sum(axis=1)
        eligible = membership * (probability[:, [index]] >= HAS)
        for source, own in zip(*linear_sum_assignment(eligible, maximize=True), strict=True):
            if eligible[source, own] > 0:
                row[source, index] = own
                moments[source, index] = _resampled(one.times, one.moment[own], times)
    own = np.reshape([_directions(moment, person) for moment in moments], (len(names), person.max() + 1, 3))
    # The sign comes from the anatomy: flipping waveforms to look alike would make a grand average of noise.
    direction = upright(pooled.place.mean(axis=0), np.reshape([*map(_leading, own)], (-1, 3)))
    own *= np.where(own @ direction[..., None] < 0, -1, 1)
    waveforms = np.where(row[..., None] >= 0, np.einsum("sfti,sfi->sft", moments, own[:, person]), np.nan)
    return Shared(
        fits, names, pooled, probability, row, times, waveforms, direction, np.full((*row.shape, 4), np.nan)
    )


def group_sources(shared: Shared) -> list[GroupSource]:
    """As the prior of each person's source model."""
    powers, pooled = np.nansum(shared.waveforms**2, axis=1) + 1e-12, shared.pooled
    own = pooled.place.mean(axis=0), pooled.scatter.mean(axis=0), shared.direction, powers
    return [
        GroupSource(name, place, float(scatter), direction, shared.times, power / power.max())
        for name, place, scatter, direction, power in zip(shared.names, *own, strict=True)
    ]


def with_model(shared: Shared, models: Mapping[str, Mapping[str, Modelled]]) -> Shared:
    """With the waveforms of each person's source model, by their name and the condition."""
    waveforms, places = np.full(shared.waveforms.shape, np.nan), shared.modelled.copy()
    for index, fit in enumerate(shared.fits):
        if (own := models.get(fit.person, {}).get(fit.condition)) is not None:
            waveforms[:, index] = _resampled(own.times, own.moment.T, shared.times).T
            places[:, index] = np.c_[own.place, own.radius]
    return replace(shared, waveforms=waveforms, modelled=places)
