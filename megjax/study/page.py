"""The study's report.html."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import megjax
from megjax.report.frame import picture_html, save_page
from megjax.results.summary import counted, number_text, vector_text
from megjax.study.comparing import LABELS
from megjax.study.figures import plot_grand_averages, plot_group
from megjax.study.pooling import LEAST_EVIDENCE, TYPICAL_SCATTER
from megjax.study.sharing import Shared
from megjax.study.statistics import ALPHA
from megjax.study.tables import Study

CAPTIONS = {
    "brain": "An ellipse is the 95% region of a group source's mean place. Each dot is one person in one "
    "condition, and a smaller dot is a vaguer place, which counts for less. Grey dots are the people's other "
    "likely sources.",
    "dots": "Each dot is a likely source of one person in one condition.",
    "waveforms": "Means over people, with their standard errors. Whoever lacks the source counts as zero. "
    "Grey marks the main cluster of a significant test: its edges do not time the effect.",
}


def _source_cells(row: Any) -> dict[str, str]:
    share, low, high = 100 * np.array([row.prevalence, row.prevalence_low, row.prevalence_high])
    return {
        "MNI x, y, z (mm)": vector_text([row.mni_x_mm, row.mni_y_mm, row.mni_z_mm]),
        "People": f"{row.n_people} of {row.n_fitted}",
        "Prevalence (%)": f"{share:.0f} [{low:.0f}, {high:.0f}]",
        "Size (nAm)": number_text(row.amplitude_nAm),
        "Latency (ms)": number_text(row.peak_ms),
    }


def group_cells(study: Study) -> list[dict[str, str]]:
    """What a reader needs of `Study.group`, as text."""
    return [
        {
            "Source": row.source,
            **_source_cells(row),
            "Scatter (mm)": number_text(row.scatter_mm),
            "Area": row.areas,
        }
        for row in study.group.itertuples()
    ]


def verdict_text(study: Study) -> str:
    failed = study.fits["error"] != ""
    n_people = study.fits["person"][~failed].nunique()
    people = "1 person" if n_people == 1 else f"{n_people} people"
    sources = counted(len(study.group), "shared source") if len(study.group) else "No shared source"
    return f"{sources} in {people}." + f" {counted(int(failed.sum()), 'fit')} failed." * bool(failed.any())


def _effect(row: Any) -> str:
    if np.isnan(row.p):
        return "too few people"
    if row.measure == "presence":
        return f"{100 * row.effect:+.0f}% of people"
    if row.measure == "place":
        return f"{row.effect:.0f} mm ({vector_text([row.shift_x_mm, row.shift_y_mm, row.shift_z_mm])})"
    if row.measure == "size":
        return f"× {row.effect:.2f} [{row.low:.2f}, {row.high:.2f}]"
    if row.measure == "latency":
        return f"{row.effect:+z.0f} ms [{vector_text([row.low, row.high])}]"
    if np.isnan(row.effect):
        return "no cluster"
    return f"{row.effect:+.1f} nAm, {row.start_ms:.0f} to {row.end_ms:.0f} ms"


def _test_cells(row: Any) -> dict[str, str]:
    p, corrected = ("" if np.isnan(value) else f"{value:.2g}" for value in (row.p, row.p_corrected))
    return {
        "Source": row.source,
        "Measure": row.measure,
        "People": f"{row.n_first}, {row.n_second}",
        "Effect": _effect(row).replace("-", "−"),
        "p": p,
        "Corrected p": corrected,
    }


def _people(study: Study) -> Iterator[dict[str, Any]]:
    having = study.people[study.people["has"]].groupby(["person", "condition"])["source"].agg(", ".join)
    for person, fits in study.fits.groupby("person", sort=False):
        warnings = dict.fromkeys(text for texts in fits["warnings"] for text in texts.splitlines())
        yield {
            "Person": person,
            "Group": fits["group"].iloc[0],
            "Report and shared sources": [
                (fit.report, fit.condition, having.get((person, fit.condition), "none"))
                for fit in fits[fits["error"] == ""].itertuples()
            ],
            "Warnings": {"errors": dict.fromkeys(filter(None, fits["error"])), "warnings": warnings},
        }


def save_study_report(shared: Shared, study: Study, path: Path) -> None:
    tests = study.tests.groupby(list(LABELS), sort=False)
    subgroups = [
        {"Source": row.source, "Group": row.group, "Condition": row.condition} | _source_cells(row)
        for row in study.subgroups.itertuples()
    ]
    save_page(
        "study.html",
        path,
        study=study,
        verdict=verdict_text(study),
        left_out=[f"Left out: {error}" for error in dict.fromkeys(study.fits["error"]) if error],
        sources=group_cells(study),
        brain=picture_html(plot_group(shared), CAPTIONS["brain" if shared.names else "dots"]),
        waveforms=shared.names and picture_html(plot_grand_averages(shared, study), CAPTIONS["waveforms"]),
        subgroups=subgroups if len(subgroups) > len(study.group) else [],
        tests=[(key, [*map(_test_cells, own.itertuples())], [*own["significant"]]) for key, own in tests],
        people=list(_people(study)),
        alpha=ALPHA,
        version=megjax.__version__,
        scatter=TYPICAL_SCATTER,
        evidence=LEAST_EVIDENCE,
    )
