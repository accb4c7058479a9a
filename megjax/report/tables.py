"""The report's words and tables, as HTML."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.models.verdict import FIRM_PROBABILITY, FIRM_RADIUS
from megjax.report.frame import dot_html, escaped, note_html, table_html
from megjax.results import summary
from megjax.results.anatomy import anatomy_text, has_mni, is_approximate
from megjax.results.clock import clock_of
from megjax.results.fields import is_judged
from megjax.results.sources import LOCALISED_RADIUS, Z_95, Source, total_power
from megjax.results.summary import Row, counted, number_text, vector_text
from megjax.results.track import DipoleTrack

MOST_ITEMS = 40  # of a list among the settings
LONGEST_CONDITION = 90  # characters. MNE's name for a mean of many events runs to thousands.
ONE_MODE = 0.8  # With less of the posterior in its main mode, the others are worth a mention.


def verdict_html(track: DipoleTrack, sources: list[Source]) -> str:
    """What was tracked, what was found, and what is unexplained."""
    verdict = escaped(summary.verdict_text(track, sources))
    if track.warnings:
        verdict += f' <a class="danger" href="#warnings">{counted(len(track.warnings), "warning")} below.</a>'
    return (
        f'<p class="verdict">{verdict}</p><p>{escaped(summary.shares_text(track, sources))}</p>'
        + '<p class="note">The signal is the power on all channels, weighted by the noise and summed '
        "over time, less what noise alone would give. So 100% leaves only noise.</p>"
        * (total_power(track) > 0)
        + f'<p class="muted">{_recording(track)}</p>'
    )


def sources_html(track: DipoleTrack, rows: list[Row]) -> str:
    """When, where, how strong and how sure these sources are, and why any is not firm."""
    cells = [_cells(track, row) for row in summary.leading(rows)]
    reasons = [
        f"Why not firm: {row['why_not_firm']}." if row["why_not_firm"] and is_judged(track) else ""
        for row in summary.leading(rows)
    ]
    table = table_html(cells, reasons)
    remarks = []
    if len(rows) > len(cells):
        remarks.append(
            f"These are the {len(cells)} {'strongest' if is_judged(track) else 'best localised'}, in order. "
            f"<code>track.sources()</code> also lists the other {len(rows) - len(cells):,}."
        )
    if " *<" in table:
        remarks.append("* Other places are plausible too: see the posterior cloud.")
    return table + "".join(map(note_html, remarks))


def _name(row: Row, tag: str) -> str:
    given = f'<div class="label">{escaped(row["name"])}</div>' if row["name"] else ""
    return f"<{tag}>S{row['source']}</{tag}> {dot_html(row['dipole'] - 1)}{given}"


def _cells(track: DipoleTrack, row: Row) -> dict[str, str]:
    clock, is_placed = clock_of(track), np.isfinite(row["x_mm"])
    start, peak, end = (clock.number(row[f"{name}_ms"] / 1e3) for name in ("start", "peak", "end"))
    cells = {
        "Source": _name(row, "b"),
        f"When<br>({clock.unit})": f"{start} to {end}",
        f"Peak<br>({clock.unit})": peak,
    }
    if "segmentation" in track.anatomy:
        away = f", {row['label_distance_mm']:.0f}&nbsp;mm&nbsp;away" if row["label_distance_mm"] >= 1 else ""
        cells["Label"] = f'<div class="label">{escaped(row["label"])}<span class="muted">{away}</span></div>'
    if has_mni(track):
        cells[f"MNI x, y, z<br>(mm{', approximate' * is_approximate(track)})"] = summary.mni_text(row)
    cells |= {
        "Head x, y, z<br>(mm)": summary.place_text(row),
        "95%<br>radius<br>(mm)": f"{row['radius_mm']:.1f}"
        + " *" * bool(is_placed and row["p_main_mode"] < ONE_MODE),
        "Moment<br>(nAm)": _with_margin(row["amplitude_nAm"], Z_95 * row["amplitude_sd_nAm"]),
    }
    if np.isfinite(row["probability"]):
        cells["Probability"] = escaped(summary.probability_text(row["probability"]))
    if is_judged(track):
        cells["Share of<br>signal (%)"] = f"{row['share_percent']:.0f}"
    else:
        cells["Probability<br>of being on"] = f"{row['p_active']:.2f}" if is_counted(track) else "given"
    return cells | {"Still or<br>moving": f'<div class="words">{row["motion"]}</div>' if is_placed else ""}


def numbers_html(track: DipoleTrack, rows: list[Row], mri: Float[np.ndarray, "sources 3"] | None) -> str:
    """The further numbers that a paper needs. `mri` adds all sources' positions in the MRI's frame, in mm."""
    clock, cells = clock_of(track), []
    for row in rows:
        low, high = (clock.number(row[f"peak_{end}_ms"] / 1e3) for end in ("low", "high"))
        interval = f"{low} to {high}" if low and high else f"from {low}" if low else high and f"up to {high}"
        in_mri = [] if mri is None or np.isnan(row["x_mm"]) else mri[row["source"] - 1]
        cells.append(
            {
                "Source": _name(row, "strong"),
                f"Peak's 95%<br>interval ({clock.unit})": interval,
                "MRI x, y, z<br>(mm)": vector_text(in_mri),
                "Orientation<br>x, y, z": vector_text([row[f"ori_{axis}"] for axis in "xyz"], 2),
                "95% volume<br>(mm³)": number_text(row["volume_mm3"]),
                "without the<br>head's error": number_text(row["volume_without_head_error_mm3"]),
                "Goodness<br>of fit (%)": number_text(row["gof_percent"]),
                "on nearby<br>sensors": number_text(row["local_gof_percent"]),
                "Log<br>odds": number_text(row["log_odds"], 1),
            }
        )
    return table_html(cells) + note_html(
        "The goodness of fit is MNE’s: of all sources that are on, at this one’s peak. It counts the noise "
        "as misfit, so for a weak response it is low even where all the signal above the noise is explained. "
        "The nearby sensors are the nearest quarter, not whitened. The log odds are the evidence for the "
        "source. The orientation is in head coordinates."
    )


def legend_html(track: DipoleTrack) -> str:
    """How to read the tables of sources."""
    judged = (
        f"A source is firm if the probability that it is there is at least {FIRM_PROBABILITY}, and its 95% "
        f"radius at most {FIRM_RADIUS:g} mm. Its share is of all the signal above the noise."
    )
    if np.isnan(track.p_source).any():
        judged = "An earlier megjax judged what is firm. A share is of all the signal above the noise."
    earlier = "The regions take the head and dipole models as true. “Still or moving” weighs a whole dipole."
    return (
        f'<p class="note">{escaped(anatomy_text(track))} {judged if is_judged(track) else earlier} '
        f"“When” spans the samples at which it is on with a 95% radius of up to "
        f"{1e3 * LOCALISED_RADIUS:g} mm, or all at which it is on if it is always wider. Other "
        "values are at its peak, and ± is a 95% interval. Head coordinates run to the right (x), to the nose "
        "(y) and up (z).</p>"
    )


def is_counted(track: DipoleTrack) -> bool:
    """Whether the number of dipoles was inferred, and not given."""
    return track.settings.get("n_dipoles") == "auto"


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
        textwrap.shorten(str(settings.get("condition") or ""), LONGEST_CONDITION, placeholder=" …"),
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
        elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from _flat({str(i): item for i, item in enumerate(value, 1)}, f"{prefix}{name}.")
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
