"""The study's report.html."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from megjax.report.frame import picture_html, save_page
from megjax.results.summary import counted, number_text, vector_text
from megjax.study.comparing import LABELS
from megjax.study.figures import plot_grand_averages, plot_group
from megjax.study.statistics import ALPHA
from megjax.study.tables import Tables

CAPTIONS = {
    "brain": "A circle has the 95% radius of a group source's mean place. Each dot is one person in one "
    "condition, and a smaller dot is a vaguer place, which counts for less.",
    "waveforms": "Means over all people, with their standard errors. A positive current flows outward from "
    "the midline, forward or up. Grey marks the windows. A black bar is the main cluster of a significant "
    "test: its edges do not time the effect.",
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


def group_cells(study: Tables) -> list[dict[str, str]]:
    """What a reader needs of `Study.group`, as text."""
    return [
        {
            "Source": row.source,
            **_source_cells(row),
            "95% radius (mm)": number_text(row.radius_mm),
            "Scatter (mm)": number_text(row.scatter_mm),
            "Area": row.areas,
        }
        for row in study.group.itertuples()
    ]


def verdict_text(study: Tables) -> str:
    failed = study.fits["error"] != ""
    n_people = study.fits["person"][~failed].nunique()
    people = "1 person" if n_people == 1 else f"{n_people} people"
    sources = counted(len(study.group), "shared source") if len(study.group) else "No shared source"
    return f"{sources} in {people}." + f" {counted(int(failed.sum()), 'fit')} failed." * bool(failed.any())


def _effect(row: Any) -> str:
    if np.isnan(row.p):
        return (
            "not tested" if row.between == "interaction" and row.measure == "presence" else "too few people"
        )
    if row.measure == "presence":
        return f"{100 * row.effect:+.0f}% of people"
    if row.measure == "place":
        return f"{row.effect:.0f} mm ({vector_text([row.shift_x_mm, row.shift_y_mm, row.shift_z_mm])})"
    if row.measure == "size":
        return f"× {row.effect:.2f} [{row.low:.2f}, {row.high:.2f}]"
    if row.measure == "amplitude":
        return f"{row.effect:+z.1f} nAm [{vector_text([row.low, row.high], 1)}]"
    if row.measure == "latency":
        return f"{row.effect:+z.0f} ms [{vector_text([row.low, row.high])}]"
    if np.isnan(row.effect):
        return "no cluster"
    return f"{row.effect:+.1f} nAm, {row.start_ms:.0f} to {row.end_ms:.0f} ms"


def cells_of_test(row: Any) -> dict[str, str]:
    p, corrected = ("" if np.isnan(value) else f"{value:.2g}" for value in (row.p, row.p_corrected))
    return {
        "Source": row.source,
        "Window": row.window,
        "Measure": row.measure,
        "People": f"{row.n_first}, {row.n_second}",
        "Effect": _effect(row).replace("-", "−"),
        "p": p,
        "Corrected p": corrected,
    }


def _people(study: Tables) -> Iterator[dict[str, Any]]:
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


def _measure_cells(study: Tables) -> list[dict[str, str]]:
    cells = []
    for key, own in study.measures.groupby(["source", "window", "group", "condition"], sort=False):
        row = dict(zip(("Source", "Window", "Group", "Condition"), key, strict=True))
        row["Window"] += f", {own['start_ms'].iloc[0]:z.0f} to {own['end_ms'].iloc[0]:z.0f} ms"
        for heading, name in (("Mean amplitude (nAm)", "mean_nAm"), ("Peak latency (ms)", "peak_ms")):
            row[heading] = " ± ".join(
                filter(None, (number_text(each, 1) for each in own[name].agg(["mean", "sem"])))
            )
        cells.append(row)
    return sorted(cells, key=lambda row: list(study.group["source"]).index(row["Source"]))


def save_study_report(study: Tables, methods: str, path: Path) -> None:
    is_any = not study.group.empty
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
        sources=(sources := group_cells(study)),
        areas=[row.pop("Area") for row in sources],
        brain=picture_html(plot_group(study), CAPTIONS["brain"]) if is_any else "",
        waveforms=is_any and picture_html(plot_grand_averages(study), CAPTIONS["waveforms"]),
        subgroups=subgroups if len(subgroups) > len(study.group) else [],
        tests=[(key, [*map(cells_of_test, own.itertuples())], [*own["significant"]]) for key, own in tests],
        people=list(_people(study)),
        alpha=ALPHA,
        measures=_measure_cells(study),
        methods=methods,
    )
