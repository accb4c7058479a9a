"""The report's words and tables, as HTML. All text of a user's passes through `escaped`."""

import html
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.report.style import dipole_colour
from megjax.results import summary
from megjax.results.anatomy import anatomy_text, has_mni, is_approximate
from megjax.results.clock import clock_of
from megjax.results.fields import is_judged
from megjax.results.sources import LOCALISED_RADIUS, Z_95, Source
from megjax.results.summary import Row, counted
from megjax.results.track import DipoleTrack

MOST_ITEMS = 40  # of a list among the settings
ONE_MODE = 0.8  # With less of the posterior in its main mode, the others are worth a mention.


def escaped(text: object) -> str:
    """Text that HTML shows as it is. A file's name can hold bytes that are not UTF-8."""
    return html.escape(str(text)).encode(errors="replace").decode()


def verdict_html(track: DipoleTrack, sources: list[Source]) -> str:
    """What was tracked, what was found, and what is unexplained."""
    verdict = escaped(summary.verdict_text(track, sources))
    if track.warnings:
        verdict += f' <a class="danger" href="#warnings">{counted(len(track.warnings), "warning")} below.</a>'
    return (
        f'<p class="verdict">{verdict}</p><p>{escaped(summary.shares_text(track, sources))}</p>'
        f'<p class="muted">{_recording(track)}</p>'
    )


def sources_html(track: DipoleTrack, rows: list[Row], mri: Float[np.ndarray, "sources 3"] | None) -> str:
    """A table of these sources. `mri` adds all sources' positions in the MRI's frame, in mm."""
    if not rows:
        return ""
    cells = [_cells(track, row, mri) for row in summary.leading(rows)]
    headings = "".join(f"<th>{heading}</th>" for heading in cells[0])
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row.values())}</tr>" for row in cells)
    table = f'<table class="megjax-sources"><thead><tr>{headings}</tr></thead><tbody>{body}</tbody></table>'
    remarks = []
    if len(rows) > len(cells):
        remarks.append(
            f"These are the {len(cells)} {'strongest' if is_judged(track) else 'best localised'}, in order. "
            f"<code>track.sources()</code> also lists the other {len(rows) - len(cells):,}."
        )
    if " *<" in body:
        remarks.append("* Other places are plausible too: see the posterior cloud.")
    return f'<div class="wide">{table}</div>' + "".join(f'<p class="note">{text}</p>' for text in remarks)


def _cells(track: DipoleTrack, row: Row, mri: Float[np.ndarray, "sources 3"] | None) -> dict[str, str]:
    clock, is_placed = clock_of(track), np.isfinite(row["x_mm"])
    start, peak, end = (clock.number(row[f"{name}_ms"] / 1e3) for name in ("start", "peak", "end"))
    cells = {
        "Source": f"<b>S{row['source']}</b>",
        "Dipole": f'<span style="color:{dipole_colour(row["dipole"] - 1)}">●</span> {row["dipole"]}',
        f"When<br>({clock.unit})": f"{start} to {end}",
        f"Peak<br>({clock.unit})": peak,
    }
    if "segmentation" in track.anatomy:
        away = f", {row['label_distance_mm']:.0f}&nbsp;mm&nbsp;away" if row["label_distance_mm"] >= 1 else ""
        cells["Label"] = f'<div class="label">{escaped(row["label"])}<span class="muted">{away}</span></div>'
    if has_mni(track):
        cells[f"MNI x, y, z<br>(mm{', approximate' * is_approximate(track)})"] = summary.mni_text(row)
    if mri is not None:
        place = dict(zip(("x_mm", "y_mm", "z_mm"), mri[row["source"] - 1], strict=True))
        cells["MRI x, y, z<br>(mm)"] = summary.place_text(place, decimals=0) if is_placed else ""
    cells |= {
        "Head x, y, z<br>(mm)": summary.place_text(row),
        "95%<br>radius<br>(mm)": f"{row['radius_mm']:.1f}"
        + " *" * bool(is_placed and row["p_main_mode"] < ONE_MODE),
        "Moment<br>(nAm)": _with_margin(row["amplitude_nAm"], Z_95 * row["amplitude_sd_nAm"]),
        "Fit<br>(%)": f"{row['gof_percent']:z.0f}" if np.isfinite(row["gof_percent"]) else "no data",
    }
    if is_judged(track):
        cells["Share<br>(%)"] = f"{row['share_percent']:.0f}"
        cells["Log<br>odds"] = f"{row['log_odds']:z,.0f}".replace("-", "−")
    else:
        cells["Probability<br>of being on"] = f"{row['p_active']:.2f}" if is_counted(track) else "given"
    return cells | {"Still or<br>moving": row["motion"] if is_placed else ""}


def legend_html(track: DipoleTrack) -> str:
    """How to read the tables of sources."""
    judged = (
        "A firm source is one that megjax stands behind. Its share is of all the signal above the noise, and "
        "its log odds are the evidence for it, with the other sources fitted again without it."
    )
    earlier = "The regions take the head and dipole models as true. “Still or moving” weighs a whole dipole."
    return (
        f'<p class="note">{escaped(anatomy_text(track))} {judged if is_judged(track) else earlier} '
        f"“When” spans the samples at which its 95% radius is {1e3 * LOCALISED_RADIUS:g} mm or less. Other "
        "values are at its peak, and ± is a 95% interval. Head coordinates run to the right (x), to the nose "
        "(y) and up (z).</p>"
    )


def is_counted(track: DipoleTrack) -> bool:
    """Whether the number of dipoles was inferred, and not given."""
    return track.settings.get("n_dipoles") == "auto"


def warnings_html(warnings: Sequence[str]) -> str:
    return "".join(f'<div class="alert">{escaped(text)}</div>' for text in warnings)


def notes_html(notes: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escaped(note)}</li>' for note in notes)}</ul>"


def facts_html(facts: Mapping[str, Any]) -> str:
    """A table of names and values, with nested names joined by dots."""
    rows = (
        f"<tr><th>{escaped(name)}</th><td>{escaped(_shown(value))}</td></tr>" for name, value in _flat(facts)
    )
    return f'<table class="megjax-facts"><tbody>{"".join(rows)}</tbody></table>'


def _recording(track: DipoleTrack) -> str:
    clock, settings = clock_of(track), track.settings
    facts = [
        PurePath(str(settings.get("file") or "")).name,
        settings.get("condition"),
        f"{clock.number(track.times[0])} to {clock.text(track.times[-1])}",
        counted(len(track.info["chs"]), "channel"),
        "number of dipoles inferred"
        if is_counted(track)
        else f"{counted(track.pos.shape[1], 'dipole')} given",
    ]
    if (stride := _stride(track)) > 1:
        facts.append(f"the figures use about one sample in {stride}")
    return " · ".join(escaped(fact) for fact in facts if fact)


def _stride(track: DipoleTrack) -> int:
    """How much the track was thinned."""
    return round(np.diff(track.times).max(initial=0) * track.info["sfreq"])


def _with_margin(value: float, margin: float) -> str:
    decimals = 0 if margin >= 3 else 1 if margin >= 0.3 else 2
    return f"{value:.{decimals}f} ± {margin:.{decimals}f}"


def _flat(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = [
            f"({_shown(item)})" if isinstance(item, list) else _shown(item) for item in value[:MOST_ITEMS]
        ]
        more = f", and {len(value) - MOST_ITEMS:,} more" if len(value) > MOST_ITEMS else ""
        return ", ".join(items) + more or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "none" if value is None else str(value)
