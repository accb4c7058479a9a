"""A study's tables. docs/study.md lists the columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize, special

from megjax.anatomy.atlas import DEFAULT
from megjax.results.anatomy import label_columns
from megjax.results.sources import region_radius
from megjax.study.comparing import compare, place_variances
from megjax.study.fitting import REPORT, Outcome, result_path
from megjax.study.measuring import MEASURED, main_wave, measure
from megjax.study.planning import Design
from megjax.study.sharing import Shared

MNI = ("mni_x_mm", "mni_y_mm", "mni_z_mm")
COUNTS = ("n_people", "n_fitted", "prevalence", "prevalence_low", "prevalence_high")
TYPICAL = ("amplitude_nAm", "peak_ms")
OWN = ("row", "probability", "radius_mm", *TYPICAL)
WHO = ("person", "group", "condition")
MEASURES = (*WHO, "source", "window", "start_ms", "end_ms", *MEASURED, "has", *MNI, "radius_mm")
DIRECTION = ("direction_x", "direction_y", "direction_z")


@dataclass(frozen=True, repr=False, eq=False)
class Tables:
    """Each is also a CSV file of the same name in the study's folder."""

    group: pd.DataFrame
    """A row for each source that people share."""
    subgroups: pd.DataFrame
    """A row for each source, group and condition."""
    people: pd.DataFrame
    """A row for each source, person and condition, also where the person lacks the source."""
    waveforms: pd.DataFrame
    """A row for each source, person, condition and time."""
    tests: pd.DataFrame
    """A row for each source, comparison and measure."""
    fits: pd.DataFrame
    """A row for each person and condition, with its report, its warnings, or why it failed."""
    measures: pd.DataFrame
    """A row for each person, source, condition and window."""


def _counts(shared: Shared, source: int, among: Bool[np.ndarray, " fits"]) -> dict[str, float]:
    """How many of these fits' people have the source in any of them, and the posterior of their share.

    Under a uniform prior that is a Beta distribution for each draw of who has it.
    """
    person = shared.labels("person")
    own = [np.flatnonzero(among & (person == name)) for name in dict.fromkeys(person[among])]
    n, n_people = len(own), sum(bool(shared.has[source, fits].any()) for fits in own)
    drawn = np.sum([shared.pooled.has[:, source, fits].any(axis=1) for fits in own], axis=0)
    counts, repeats = np.unique(drawn, return_counts=True)

    def quantile(level: float) -> float:
        def excess(share: float) -> float:
            return np.average(special.betainc(1 + counts, 1 + n - counts, share), weights=repeats) - level

        return optimize.brentq(excess, 0, 1)

    low, high = quantile(0.025) if n_people else 0.0, quantile(0.975) if n_people < n else 1.0
    return dict(zip(COUNTS, (n_people, n, drawn.mean() / n, low, high), strict=True))


def _typical(
    shared: Shared, source: int, among: Bool[np.ndarray, " fits"], design: Design
) -> dict[str, float]:
    """Of its main wave, among those who have it."""
    values, having = main_wave(shared, source, design).values, among & shared.has[source]
    peaks = np.abs(values["peak_nAm"]), values["peak_ms"]
    return {name: pd.Series(own[having]).median() for name, own in zip(TYPICAL, peaks, strict=True)}


def _named(names: Sequence[str], values: Float[np.ndarray, " n"]) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


def _group(shared: Shared, design: Design, atlas: str | dict[str, Any]) -> pd.DataFrame:
    everyone, pooled = np.ones(len(shared.fits), bool), shared.pooled
    is_approximate = any(fit.findings.approximate for fit in shared.fits)
    covs = np.reshape([np.cov(draws.T) for draws in pooled.place.swapaxes(0, 1)], (-1, 3, 3))
    rows = [
        {
            "source": name,
            **_named(MNI, pooled.place[:, source].mean(axis=0)),
            "radius_mm": float(region_radius(covs[source])),
            "scatter_mm": pooled.scatter[:, source].mean(),
            **_counts(shared, source, everyone),
            **_typical(shared, source, everyone, design),
            **_named(DIRECTION, shared.direction[source]),
            "log_evidence": pooled.log_evidence[source],
            "mni_approximate": is_approximate,
        }
        for source, name in enumerate(shared.names)
    ]
    columns = ("source", *MNI, "radius_mm", "scatter_mm", *COUNTS, *TYPICAL, *DIRECTION)
    table = pd.DataFrame(rows, columns=[*columns, "log_evidence", "mni_approximate"])
    # Much of a registration's error is common to all people, so it counts whole.
    anatomy = {"head_to_mni": np.eye(4), "approximate": is_approximate, "atlas": atlas}
    return table.assign(**label_columns(anatomy, 1e-3 * table[[*MNI]].to_numpy(float), 1e-6 * covs))


def _cells(shared: Shared) -> dict[tuple[str, str], Bool[np.ndarray, " fits"]]:
    """The fits of each group and condition."""
    group, condition = shared.labels("group"), shared.labels("condition")
    keys = dict.fromkeys(zip(group, condition, strict=True))
    return {key: (group == key[0]) & (condition == key[1]) for key in keys}


def _subgroups(shared: Shared, design: Design) -> pd.DataFrame:
    rows = []
    for source, name in enumerate(shared.names):
        places, weights = shared.values(source, "place"), 1 / place_variances(shared, source)
        for (group, condition), among in _cells(shared).items():
            row = {"source": name, "group": group, "condition": condition}
            if (having := among & shared.has[source]).any():
                row |= _named(MNI, np.average(places[having], axis=0, weights=weights[having]))
            rows.append(row | _counts(shared, source, among) | _typical(shared, source, among, design))
    return pd.DataFrame(rows, columns=["source", "group", "condition", *MNI, *COUNTS, *TYPICAL])


def _people(shared: Shared) -> pd.DataFrame:
    rows = []
    for index, fit in enumerate(shared.fits):
        for source, name in enumerate(shared.names):
            own = shared.row[source, index]
            row = {kind: getattr(fit, kind) for kind in WHO}
            row |= {"source": name, "has": own >= 0, "p_has": shared.probability[source, index]}
            if own >= 0:
                row |= _named(MNI, fit.findings.place[own])
                row |= {column: fit.findings.columns[column][own] for column in OWN}
            rows.append(row)
    table = pd.DataFrame(rows, columns=[*WHO, "source", "has", "p_has", *MNI, *OWN])
    return table.astype({"row": "Int64", "has": bool})


def _waveforms(shared: Shared) -> pd.DataFrame:
    source, fit, sample = np.indices(shared.waveforms.shape, np.int32).reshape(3, -1)
    return pd.DataFrame(
        {kind: pd.Categorical(shared.labels(kind))[fit] for kind in WHO}
        | {
            "source": pd.Categorical(shared.names)[source],
            "has": shared.has[source, fit],
            "time_ms": 1e3 * shared.times[sample],
            "moment_nAm": shared.waveforms.ravel(),
        }
    )


def _measures(shared: Shared, design: Design) -> pd.DataFrame:
    measured, rows = [measure(shared, source, design) for source in range(len(shared.names))], []
    for (index, fit), (source, windows) in product(enumerate(shared.fits), enumerate(measured)):
        for window, (inside, values) in windows.items():
            labels = *fit[:3], shared.names[source], window, *1e3 * shared.times[inside][[0, -1]]
            numbers = (own[index] for own in values.values())
            rows.append((*labels, *numbers, shared.has[source, index], *shared.modelled[source, index]))
    return pd.DataFrame(rows, columns=MEASURES)


def fits_table(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for outcome in outcomes:
        person = outcome.person
        for condition, found in outcome.findings.items():
            report = result_path(person, condition, REPORT).as_posix()
            warnings = "\n".join(
                [*found.warnings, *[f"No waveforms: {outcome.model_error}"] * bool(outcome.model_error)]
            )
            rows.append((person, condition, len(found.place), report, warnings, ""))
        rows += [(person, condition, None, "", "", error) for condition, error in outcome.errors.items()]
    return pd.DataFrame(
        [(person.name, person.group, *rest, str(person.files[0])) for person, *rest in rows],
        columns=[*WHO, "n_sources", "report", "warnings", "error", "file"],
    ).astype({"n_sources": "Int64"})


def tabulate(
    shared: Shared, fits: pd.DataFrame, design: Design, seed: int, atlas: str | dict[str, Any] = DEFAULT
) -> Tables:
    return Tables(
        group=_group(shared, design, atlas),
        subgroups=_subgroups(shared, design),
        people=_people(shared),
        waveforms=_waveforms(shared),
        tests=compare(shared, design, seed),
        fits=fits,
        measures=_measures(shared, design),
    )
