"""The study's report.html."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from megjax.atomic import replacing
from megjax.report.frame import page_html, picture_html
from megjax.report.style import dipole_colour
from megjax.report.tables import escaped
from megjax.results.summary import counted
from megjax.study.figures import plot_grand_averages, plot_group
from megjax.study.sharing import Shared
from megjax.study.statistics import ALPHA
from megjax.study.tables import Study

CAPTIONS = {
    "sources": "Scatter is the standard deviation of true places along each axis. The share's 95% "
    "interval allows for doubt about who has the source. Size and latency are medians of the people's peaks.",
    "approximate": " A template stands in for some people's MRI, so the places are approximate.",
    "brain": "An ellipse is the 95% region of a group source's mean place. Each dot is one person in one "
    "condition, and a smaller dot is a vaguer place, which counts for less.",
    "waveforms": "Means over people, with their standard errors. Whoever lacks the source counts as zero. "
    "Grey marks the main cluster of a significant test: its edges do not time the effect.",
    "tests": "An effect is the second less the first, or for size their ratio, with its 95% interval. Place, "
    "size and latency are compared among those who have the source. The correction is Holm's, for all "
    f"sources and tests in this table. Bold rows are significant at {ALPHA}.",
}
SOURCE_HEADINGS = ("MNI x, y, z (mm)", "People", "Share (%)", "Size (nAm)", "Latency (ms)")


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _note(text: str) -> str:
    return f'<p class="note">{text}</p>'


def _whole(*values: float) -> str:
    return ", ".join(str(round(value)) for value in values) if np.isfinite(values).all() else ""


def _source_cells(row: Any) -> list[str]:
    return [
        _whole(row.mni_x_mm, row.mni_y_mm, row.mni_z_mm),
        f"{row.n_people} of {row.n_fitted}",
        f"{100 * row.prevalence:.0f} ({100 * row.prevalence_low:.0f} to {100 * row.prevalence_high:.0f})",
        _whole(row.amplitude_nAm),
        _whole(row.peak_ms),
    ]


def verdict_text(study: Study) -> str:
    failed = study.fits["error"] != ""
    n_people = study.fits["person"][~failed].nunique()
    people = "1 person" if n_people == 1 else f"{n_people} people"
    text = f"{counted(len(study.group), 'shared source')} in {people}."
    return text + f" {counted(int(failed.sum()), 'fit')} failed." * bool(failed.any())


def _sources(shared: Shared, study: Study) -> str:
    html = f'<p class="verdict">{verdict_text(study)}</p>'
    for error in dict.fromkeys(filter(None, study.fits["error"])):
        html += f'<div class="alert">Left out: {escaped(error)}</div>'
    if not shared.names:
        return html + "<p>The people's sources lie no closer together than chance would put them.</p>"
    rows = (
        [
            f'<span style="color:{dipole_colour(index)}">●</span> <b>{escaped(row.source)}</b>',
            *_source_cells(row),
            _whole(row.scatter_mm),
        ]
        for index, row in enumerate(study.group.itertuples())
    )
    html += _table(["Source", *SOURCE_HEADINGS, "Scatter (mm)"], rows)
    html += _note(CAPTIONS["sources"] + CAPTIONS["approximate"] * bool(study.group["mni_approximate"].any()))
    return html + picture_html(plot_group(shared), CAPTIONS["brain"])


def _effect(row: Any) -> str:
    if np.isnan(row.p):
        return "too few people"
    if row.measure == "presence":
        return f"{100 * row.effect:+.0f}% of people"
    if row.measure == "place":
        return f"{row.effect:.0f} mm ({_whole(row.shift_x_mm, row.shift_y_mm, row.shift_z_mm)})"
    if row.measure == "size":
        return f"× {row.effect:.2f} ({row.low:.2f} to {row.high:.2f})"
    if row.measure == "latency":
        return f"{row.effect:+.0f} ms ({row.low:.0f} to {row.high:.0f})"
    if np.isnan(row.effect):
        return "no cluster"
    return f"{row.effect:+.1f} nAm, {row.start_ms:.0f} to {row.end_ms:.0f} ms"


def _tests(study: Study) -> str:
    html = ""
    for (_, first, second, within), tests in study.tests.groupby(
        ["between", "first", "second", "within"], sort=False
    ):
        rows = []
        for row in tests.itertuples():
            p = ["" if np.isnan(value) else f"{value:.2g}" for value in (row.p, row.p_corrected)]
            cells = [escaped(row.source), row.measure, f"{row.n_first}, {row.n_second}", _effect(row), *p]
            rows.append([f"<b>{cell}</b>" if row.significant else cell for cell in cells])
        html += f"<h3>{escaped(f'From {first} to {second}' + f', in {within}' * bool(within))}</h3>"
        html += _table(["Source", "Measure", "People", "Effect", "p", "Corrected p"], rows)
    return html + _note(CAPTIONS["tests"])


def _people(study: Study) -> Iterator[list[str]]:
    having = (
        study.people[study.people["has"]].groupby(["person", "condition"])["source"].agg(", ".join).to_dict()
    )
    for person, fits in study.fits.groupby("person", sort=False):
        reports = []
        remarks: dict[str, None] = {}
        for fit in fits.itertuples():
            if fit.error:
                remarks[f'<span class="danger">{escaped(fit.error)}</span>'] = None
                continue
            sources = escaped(having.get((person, fit.condition), "none"))
            reports.append(f'<a href="{quote(fit.report)}">{escaped(fit.condition)}</a>:&nbsp;{sources}')
            remarks |= dict.fromkeys(map(escaped, fit.warnings.splitlines()))
        cells = [escaped(person), escaped(fits["group"].iloc[0]), "<br>".join(reports)]
        warnings = "".join(map(_note, remarks))
        yield [*(f'<div style="white-space:nowrap">{cell}</div>' for cell in cells), warnings]


def save_study_report(shared: Shared, study: Study, path: Path) -> None:
    sections = [("Shared sources", _sources(shared, study))]
    if shared.names:
        sections.append(
            ("Waveforms", picture_html(plot_grand_averages(shared, study), CAPTIONS["waveforms"]))
        )
    if len(study.subgroups) > len(study.group):
        rows = (
            [*map(escaped, (row.source, row.group, row.condition)), *_source_cells(row)]
            for row in study.subgroups.itertuples()
        )
        sections.append(
            ("Groups and conditions", _table(["Source", "Group", "Condition", *SOURCE_HEADINGS], rows))
        )
    if len(study.tests):
        sections.append(("Tests", _tests(study)))
    people = _table(["Person", "Group", "Report and shared sources", "Warnings"], _people(study))
    sections.append(("People", people + _note("megjax is research software, not a medical device.")))
    with replacing(path, overwrite=True) as scratch:
        scratch.write_text(page_html(sections), encoding="utf-8")
