"""The study's report.html."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

import megjax
from megjax.report.frame import (
    dot_html,
    escaped,
    note_html,
    picture_html,
    save_page,
    table_html,
    text_table_html,
    warnings_html,
)
from megjax.results.summary import counted, number_text, vector_text
from megjax.study.figures import plot_grand_averages, plot_group
from megjax.study.pooling import LEAST_EVIDENCE, TYPICAL_SCATTER
from megjax.study.sharing import Shared
from megjax.study.statistics import ALPHA
from megjax.study.tables import Study

CAPTIONS = {
    "sources": "Scatter is the standard deviation of true places along each axis. The prevalence's 95% "
    "interval allows for doubt about who has the source. Size and latency are medians of the people's peaks.",
    "approximate": " A template stands in for some people's MRI, so the places are approximate.",
    "brain": "An ellipse is the 95% region of a group source's mean place. Each dot is one person in one "
    "condition, and a smaller dot is a vaguer place, which counts for less. Grey dots are the people's other "
    "likely sources.",
    "none": "The people's sources lie no closer together than chance would put them. With wide regions, as "
    "from a sparse cap, it takes more people to show one. If you expect a source, name it (--source).",
    "dots": "Each dot is a likely source of one person in one condition.",
    "waveforms": "Means over people, with their standard errors. Whoever lacks the source counts as zero. "
    "Grey marks the main cluster of a significant test: its edges do not time the effect.",
    "tests": "An effect is the second less the first, or for size their ratio, with its 95% interval. Place, "
    "size and latency are compared among those who have the source. The correction is Holm's, for all "
    f"sources and tests in this table. Bold rows are significant at {ALPHA}.",
}
METHODS = (
    "Each person and condition was fitted alone with megjax {version}, as their own report describes. The "
    "fitted sources were pooled in MNI space with a hierarchical model, in which a shared source has a "
    "place, a scatter between people (a priori about {scatter:g} mm along each axis) and a prevalence. Each "
    "fitted source counted by its probability and its credible region. Shared sources were added while their "
    "Bayes factor was at least {evidence:g}, without regard to group or condition."
)
TESTED = (
    " Presence was compared by McNemar's or Fisher's exact test, places by Hotelling's test, log amplitudes "
    "and latencies by t tests, and waveforms by MNE's cluster permutation test, with Holm's correction."
)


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
        {"Source": row.source, **_source_cells(row), "Scatter (mm)": number_text(row.scatter_mm)}
        for row in study.group.itertuples()
    ]


def verdict_text(study: Study) -> str:
    failed = study.fits["error"] != ""
    n_people = study.fits["person"][~failed].nunique()
    people = "1 person" if n_people == 1 else f"{n_people} people"
    sources = counted(len(study.group), "shared source") if len(study.group) else "No shared source"
    return f"{sources} in {people}." + f" {counted(int(failed.sum()), 'fit')} failed." * bool(failed.any())


def _sources(shared: Shared, study: Study) -> str:
    html = f'<p class="verdict">{verdict_text(study)}</p>'
    html += warnings_html(f"Left out: {error}" for error in dict.fromkeys(study.fits["error"]) if error)
    if not shared.names:
        return html + f"<p>{CAPTIONS['none']}</p>" + picture_html(plot_group(shared), CAPTIONS["dots"])
    rows = enumerate(group_cells(study))
    html += table_html(
        [row | {"Source": f"<b>{escaped(row['Source'])}</b> {dot_html(i)}"} for i, row in rows]
    )
    is_approximate = bool(study.group["mni_approximate"].any())
    html += note_html(CAPTIONS["sources"] + CAPTIONS["approximate"] * is_approximate)
    return html + picture_html(plot_group(shared), CAPTIONS["brain"])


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
    cells = {
        "Source": escaped(row.source),
        "Measure": row.measure,
        "People": f"{row.n_first}, {row.n_second}",
        "Effect": _effect(row).replace("-", "−"),
        "p": p,
        "Corrected p": corrected,
    }
    return {name: f"<b>{cell}</b>" if row.significant else cell for name, cell in cells.items()}


def _tests(study: Study) -> str:
    tests = study.tests
    html = f"<p>{tests['significant'].sum()} of {tests['p'].count()} are significant after correction.</p>"
    for (_, first, second, within), own in tests.groupby(
        ["between", "first", "second", "within"], sort=False
    ):
        html += f"<h3>{escaped(f'From {first} to {second}' + f', in {within}' * bool(within))}</h3>"
        html += table_html(list(map(_test_cells, own.itertuples())))
    return html + note_html(CAPTIONS["tests"])


def _people(study: Study) -> str:
    having = study.people[study.people["has"]].groupby(["person", "condition"])["source"].agg(", ".join)
    rows = []
    for person, fits in study.fits.groupby("person", sort=False):
        reports = [
            f'<a href="{quote(fit.report)}">{escaped(fit.condition)}</a>: '
            + escaped(having.get((person, fit.condition), "none"))
            for fit in fits[fits["error"] == ""].itertuples()
        ]
        remarks = [f'<span class="danger">{escaped(error)}</span>' for error in fits["error"] if error]
        remarks += [escaped(text) for warnings in fits["warnings"] for text in warnings.splitlines()]
        rows.append(
            {
                "Person": escaped(person),
                "Group": escaped(fits["group"].iloc[0]),
                "Report and shared sources": "<br>".join(reports),
                "Warnings": "".join(map(note_html, dict.fromkeys(remarks))) or note_html("None."),
            }
        )
    return table_html(rows, kind="people")


def save_study_report(shared: Shared, study: Study, path: Path) -> None:
    sections = {"Shared sources": _sources(shared, study)}
    if shared.names:
        sections["Waveforms"] = picture_html(plot_grand_averages(shared, study), CAPTIONS["waveforms"])
    if len(study.subgroups) > len(study.group):
        sections["Groups and conditions"] = text_table_html(
            {"Source": row.source, "Group": row.group, "Condition": row.condition} | _source_cells(row)
            for row in study.subgroups.itertuples()
        )
    if len(study.tests):
        sections["Tests"] = _tests(study)
    methods = METHODS.format(version=megjax.__version__, scatter=TYPICAL_SCATTER, evidence=LEAST_EVIDENCE)
    sections["Methods"] = f"<p>{methods}{TESTED * bool(len(study.tests))}</p>"
    sections["People"] = _people(study)
    save_page(sections.items(), path)
