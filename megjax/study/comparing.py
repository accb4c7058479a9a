"""The table of tests: each source, between each two conditions, and between each two groups."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import stats

from megjax.study.sharing import Shared
from megjax.study.statistics import ALPHA, cluster_test, holm, mean_difference

MEASURES = ("presence", "place", "size", "latency", "waveform")
FEWEST_PERMUTATIONS = 1024
PERMUTATIONS_PER_TEST = 4 / ALPHA  # so that a cluster can still pass once p is corrected
LABELS = ("between", "first", "second", "within")
COLUMNS = (
    *("source", *LABELS, "measure", "n_first", "n_second"),
    *("effect", "low", "high", "unit", "shift_x_mm", "shift_y_mm", "shift_z_mm", "start_ms", "end_ms", "p"),
)


class Contrast(NamedTuple):
    labels: tuple[str, str, str, str]
    first: Int[np.ndarray, " fits"]
    second: Int[np.ndarray, " others"]
    is_paired: bool

    def among(self, kept: np.ndarray) -> "Contrast":
        """Of these fits. A pair needs both."""
        first, second = kept[self.first], kept[self.second]
        if self.is_paired:
            first = second = first & second
        return self._replace(first=self.first[first], second=self.second[second])

    def samples(self, values: np.ndarray) -> list[np.ndarray]:
        first, second = values[self.first], values[self.second]
        return [second - first] if self.is_paired else [first, second]

    @property
    def sizes(self) -> dict[str, int]:
        return {"n_first": len(self.first), "n_second": len(self.second)}


def _contrasts(shared: Shared) -> Iterator[Contrast]:
    person, group, condition = map(shared.labels, ("person", "group", "condition"))
    conditions, people = list(dict.fromkeys(condition)), dict.fromkeys(person)
    fit_of = {key: index for index, key in enumerate(zip(person, condition, strict=True))}
    for first, second in combinations(conditions, 2):
        if both := [name for name in people if (name, first) in fit_of and (name, second) in fit_of]:
            a, b = np.array([(fit_of[name, first], fit_of[name, second]) for name in both]).T
            yield Contrast(("conditions", first, second, ""), a, b, is_paired=True)
    for within in conditions:
        for first, second in combinations(sorted(set(group[condition == within]) - {""}), 2):
            a, b = (np.flatnonzero((condition == within) & (group == name)) for name in (first, second))
            yield Contrast(("groups", first, second, within), a, b, is_paired=False)


def _presence(shared: Shared, source: int, contrast: Contrast) -> dict[str, Any]:
    """McNemar's exact test, or Fisher's."""
    first, second = shared.has[source, contrast.first], shared.has[source, contrast.second]
    if not contrast.is_paired:
        p = stats.fisher_exact([[one.sum(), (~one).sum()] for one in (first, second)]).pvalue
    elif n_changed := int((first != second).sum()):
        p = stats.binomtest(int((second & ~first).sum()), n_changed).pvalue
    else:
        p = 1.0
    return contrast.sizes | {"effect": second.mean() - first.mean(), "unit": "share", "p": p}


def place_variances(shared: Shared, source: int) -> Float[np.ndarray, " fits"]:
    """mm² along an axis, of each fit's place about the group's."""
    scatter = shared.pooled.scatter[:, source].mean()
    return np.trace(shared.values(source, "cov"), axis1=1, axis2=2) / 3 + scatter**2


def _place(shared: Shared, source: int, contrast: Contrast) -> dict[str, Any]:
    contrast, variances = contrast.among(shared.has[source]), place_variances(shared, source)
    first, second = variances[contrast.first], variances[contrast.second]
    weights = [1 / (first + second)] if contrast.is_paired else [1 / first, 1 / second]
    row = contrast.sizes | {"unit": "mm"}
    if (shift := mean_difference(contrast.samples(shared.values(source, "place")), weights)) is None:
        return row
    along = {f"shift_{axis}_mm": value for axis, value in zip("xyz", shift.estimate, strict=True)}
    return row | along | {"effect": np.linalg.norm(shift.estimate), "p": shift.p}


def _scalar(values: Float[np.ndarray, " fits"], contrast: Contrast, unit: str) -> dict[str, Any]:
    """A ratio is tested by its logarithm."""
    values = np.log(np.where(values > 0, values, np.nan)) if unit == "ratio" else values
    contrast = contrast.among(np.isfinite(values))
    samples, row = contrast.samples(values[:, None]), contrast.sizes | {"unit": unit}
    if (change := mean_difference(samples, [np.ones(len(sample)) for sample in samples])) is None:
        return row
    bounds = change.estimate + np.array([0, -1, 1]) * change.half_width
    effect, low, high = np.exp(bounds) if unit == "ratio" else bounds
    return row | {"effect": effect, "low": low, "high": high, "p": change.p}


def _waveform(
    shared: Shared, source: int, contrast: Contrast, n_permutations: int, seed: int
) -> dict[str, Any]:
    samples, row = contrast.samples(shared.waveforms[source]), contrast.sizes | {"unit": "nAm"}
    if (tested := cluster_test(samples, n_permutations, seed)) is None:
        return row
    p, cluster = tested
    if len(cluster):
        means = [sample[:, cluster].mean() for sample in samples]
        start, end = 1e3 * shared.times[cluster[[0, -1]]]
        row |= {"effect": means[-1] - sum(means[:-1]), "start_ms": start, "end_ms": end}
    return row | {"p": p}


def compare(shared: Shared, seed: int) -> pd.DataFrame:
    """Effects are the second less the first, or over it. The correction is for all of the table."""
    contrasts, rows = list(_contrasts(shared)), []
    n_tests = len(contrasts) * len(shared.names) * len(MEASURES)
    n_permutations = max(FEWEST_PERMUTATIONS, int(PERMUTATIONS_PER_TEST * n_tests))
    for contrast in contrasts:
        labels = dict(zip(LABELS, contrast.labels, strict=True))
        for source, name in enumerate(shared.names):
            results = (
                _presence(shared, source, contrast),
                _place(shared, source, contrast),
                _scalar(shared.values(source, "amplitude_nAm"), contrast, "ratio"),
                _scalar(shared.values(source, "peak_ms"), contrast, "ms"),
                _waveform(shared, source, contrast, n_permutations, seed),
            )
            rows += [
                {"source": name, "measure": measure} | labels | result
                for measure, result in zip(MEASURES, results, strict=True)
            ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    corrected = holm(table["p"].to_numpy(float))
    return table.assign(p_corrected=corrected, significant=corrected < ALPHA)
