"""The table of tests: a row for each source, contrast, window and measure that was asked for."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import stats

from megjax.study.measuring import Measured, measure
from megjax.study.planning import OF_SOURCE, Design, split
from megjax.study.sharing import Shared
from megjax.study.statistics import ALPHA, cluster_test, holm, mean_difference, t_test

LABELS = ("between", "first", "second", "within")
COLUMNS = (
    *("source", *LABELS, "measure", "n_first", "n_second"),
    *("effect", "low", "high", "unit", "shift_x_mm", "shift_y_mm", "shift_z_mm", "start_ms", "end_ms", "p"),
)


class Contrast(NamedTuple):
    labels: tuple[str, str, str, str]
    fits: list[Int[np.ndarray, "people 1-or-2"]]
    """One sample of people, or two. Where each has two fits, their value is the second's less the first's."""

    def among(self, kept: Bool[np.ndarray, " fits"]) -> "Contrast":
        return self._replace(fits=[own[kept[own].all(axis=1)] for own in self.fits])

    def samples(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[own[:, -1]] - (values[own[:, 0]] if own.shape[1] > 1 else 0) for own in self.fits]

    @property
    def sizes(self) -> dict[str, int]:
        return {"n_first": len(self.fits[0]), "n_second": len(self.fits[-1])}


def _contrasts(shared: Shared, design: Design) -> Iterator[Contrast]:
    """Unless some are planned: each two conditions, each two groups, and with windows their interactions."""
    person, group, condition = map(shared.labels, ("person", "group", "condition"))
    conditions, groups = list(dict.fromkeys(condition)), sorted(set(group) - {""})
    fit_of, group_of = (
        {key: k for k, key in enumerate(zip(person, condition, strict=True))},
        dict(zip(person, group, strict=True)),
    )

    def sample(these: list[str], among: str = "") -> Int[np.ndarray, "people conditions"]:
        people = [name for name, own in group_of.items() if among in ("", own)]
        rows = [[fit_of.get((name, one), -1) for one in these] for name in people]
        return np.array([row for row in rows if min(row) >= 0], int).reshape(-1, len(these))

    pairs = [[list(pair) for pair in combinations(names, 2)] for names in (conditions, groups)]
    every: list[Any] = [*product(pairs[0], [[]]), *product([[one] for one in conditions], pairs[1])]
    every += [*product(*pairs)] * bool(design.windows)
    for these, those in [split(names, conditions, groups) for names in design.contrasts] or every:
        if len(those) < 2:
            found = [Contrast(("conditions", these[0], these[1], "".join(those)), [sample(these, *those)])]
        elif len(these) == 2:
            labels = "interaction", those[0], those[1], f"{these[1]} less {these[0]}"
            found = [Contrast(labels, [sample(these, name) for name in those])]
        else:
            found = [
                Contrast(("groups", those[0], those[1], one), [sample([one], name) for name in those])
                for one in these or conditions
            ]
        yield from (one for one in found if design.contrasts or all(map(len, one.fits)))


def _presence(shared: Shared, source: int, contrast: Contrast) -> dict[str, Any]:
    """McNemar's exact test, or Fisher's. An interaction has none."""
    samples, row = contrast.samples(shared.has[source].astype(int)), contrast.sizes | {"unit": "share"}
    if contrast.labels[0] == "interaction" or not all(map(len, samples)):
        return row
    if len(samples) == 2:
        p = stats.fisher_exact([[one.sum(), len(one) - one.sum()] for one in samples]).pvalue
    elif n_changed := np.count_nonzero(samples[0]):
        p = stats.binomtest(int(np.sum(samples[0] > 0)), n_changed).pvalue
    else:
        p = 1.0
    return row | {"effect": samples[-1].mean() - sum(one.mean() for one in samples[:-1]), "p": p}


def place_variances(shared: Shared, source: int) -> Float[np.ndarray, " fits"]:
    """mm² along an axis, of each fit's place about the group's."""
    scatter = shared.pooled.scatter[:, source].mean()
    return np.trace(shared.values(source, "cov"), axis1=1, axis2=2) / 3 + scatter**2


def _place(shared: Shared, source: int, contrast: Contrast) -> dict[str, Any]:
    contrast, variances = contrast.among(shared.has[source]), place_variances(shared, source)
    weights, row = [1 / variances[own].sum(axis=1) for own in contrast.fits], contrast.sizes | {"unit": "mm"}
    if (tested := mean_difference(contrast.samples(shared.values(source, "place")), weights)) is None:
        return row
    along = {f"shift_{axis}_mm": value for axis, value in zip("xyz", tested.estimate, strict=True)}
    return row | along | {"effect": np.linalg.norm(tested.estimate), "p": tested.p}


def _scalar(values: Float[np.ndarray, " fits"], contrast: Contrast, unit: str) -> dict[str, Any]:
    """A ratio is tested by its logarithm."""
    values = np.log(np.where(values > 0, values, np.nan)) if unit == "ratio" else values
    contrast = contrast.among(np.isfinite(values))
    row = contrast.sizes | {"unit": unit}
    if (tested := t_test(contrast.samples(values))) is None:
        return row
    effect, low, high = np.exp(tested[:3]) if unit == "ratio" else tested[:3]
    return row | {"effect": effect, "low": low, "high": high, "p": tested[3]}


def _waveform(
    shared: Shared, source: int, contrast: Contrast, searched: np.ndarray, seed: int
) -> dict[str, Any]:
    waveforms = np.where(searched, shared.waveforms[source], 0)
    contrast = contrast.among(np.isfinite(waveforms).all(axis=1))
    samples, row = contrast.samples(waveforms), contrast.sizes | {"unit": "nAm"}
    if (tested := cluster_test(samples, seed)) is None:
        return row
    p, cluster = tested
    if len(cluster):
        means = [sample[:, cluster].mean() for sample in samples]
        start, end = 1e3 * shared.times[cluster[[0, -1]]]
        row |= {"effect": means[-1] - sum(means[:-1]), "start_ms": start, "end_ms": end}
    return row | {"p": p}


def compare(shared: Shared, design: Design, seed: int) -> pd.DataFrame:
    """Effects are the second less the first, or over it. The correction is for all of the table."""
    after_baseline = design.after_baseline(shared.times)

    def test(source: int, contrast: Contrast, name: str, own: Measured) -> dict[str, Any]:
        if name in OF_SOURCE:
            return (_presence if name == "presence" else _place)(shared, source, contrast)
        if name == "waveform":
            return _waveform(shared, source, contrast, own.inside if design.windows else after_baseline, seed)
        if name == "latency":
            return _scalar(own.values["peak_ms"], contrast, "ms")
        means = own.values["mean_nAm"]
        return (
            _scalar(means, contrast, "nAm")
            if name == "amplitude"
            else _scalar(np.abs(means), contrast, "ratio")
        )

    measured, rows = [measure(shared, source, design) for source in range(len(shared.names))], []
    for contrast, (source, windows), name in product(
        _contrasts(shared, design), enumerate(measured), design.measures
    ):
        is_whole = name in OF_SOURCE or (name == "waveform" and not design.windows)
        for window, own in [*windows.items()][: 1 if is_whole else None]:
            labels = {"source": shared.names[source], "measure": name, "window": "" if is_whole else window}
            rows.append(
                labels | dict(zip(LABELS, contrast.labels, strict=True)) | test(source, contrast, name, own)
            )
    table = pd.DataFrame(rows, columns=[*COLUMNS, "window"])
    corrected = holm(table["p"].to_numpy(float))
    return table.assign(p_corrected=corrected, significant=corrected < ALPHA, window=table.pop("window"))
