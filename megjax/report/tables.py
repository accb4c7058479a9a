"""The report's words and tables, as HTML. All text of a user's passes through `escaped`."""

import html
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.report.selection import strongest_first
from megjax.report.style import dipole_colour
from megjax.results.clock import clock_of
from megjax.results.sources import LOCALISED_RADIUS, Z_95
from megjax.results.track import DipoleTrack

MOST_SOURCES = 10
MOST_ITEMS = 40  # of a list among the settings
ONE_MODE = 0.8  # With less of the posterior in its main mode, the others are worth a mention.


def escaped(text: object) -> str:
    """Text that HTML shows as it is. A file's name can hold bytes that are not UTF-8."""
    return html.escape(str(text)).encode(errors="replace").decode()


def answer_html(track: DipoleTrack, frames: Mapping[str, Float[np.ndarray, "T D 3"]]) -> str:
    """What was tracked, and the table of sources. `frames` adds columns of positions in mm, by heading."""
    sources = strongest_first(track)
    n_localised = sum(source.localised for source in sources.values())
    if not sources:
        verdict = "No dipole was found: at no time is one more likely on than off."
    elif not n_localised:
        verdict = "No source was localised: the data do not say where a dipole is."
    else:
        verdict = f"{_counted(n_localised, 'source')} localised."
    if track.warnings:
        verdict += f' <span class="text-danger">{_counted(len(track.warnings), "warning")} below.</span>'
    opening = f'<p class="fs-5 mb-1">{verdict}</p><p class="megjax-text text-muted">{_recording(track)}</p>'
    if not sources:
        return opening

    table, clock = track.sources(), clock_of(track)
    rows = []
    for number in sorted(sources) if len(sources) <= MOST_SOURCES else list(sources)[:MOST_SOURCES]:
        row, source = table.loc[number], sources[number]
        peak = source.peak, source.column
        places = {"Head": 1e3 * track.pos} | dict(frames)
        start, end = (clock.number(track.times[sample]) for sample in source.samples[[0, -1]])
        cells = {
            "Source<br>&nbsp;": f"<b>S{number}</b>",
            "Dipole<br>&nbsp;": f'<span style="color:{dipole_colour(source.column)}">●</span> {row.dipole}',
            f"When<br>({clock.unit})": f"{start} to {end}",
            f"Peak<br>({clock.unit})": clock.number(track.times[source.peak]),
            **{
                f"{name} x, y, z<br>(mm)": _place(pos[peak]) if source.localised else "not localised"
                for name, pos in places.items()
            },
            "95% radius<br>(mm)": f"{row.radius_mm:.1f}"
            + (" *" if source.localised and row.p_main_mode < ONE_MODE else ""),
            "Moment<br>(nAm)": _with_margin(row.amplitude_nAm, Z_95 * row.amplitude_sd_nAm),
            "Fit<br>(%)": f"{row.gof_percent:z.0f}" if np.isfinite(row.gof_percent) else "no data",
            "Probability<br>of being on": f"{row.p_active:.2f}" if is_counted(track) else "given",
            "Dipole still<br>or moving": row.motion if source.localised else "",
        }
        rows.append("".join(f"<td>{cell}</td>" for cell in cells.values()))
    headings = "".join(f"<th>{heading}</th>" for heading in cells)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    whole = "track" if _stride(track) == 1 else f"megjax.read_track(path, decim={_stride(track)})"
    more = (
        f"<p>These are the {MOST_SOURCES} strongest, in order. <code>{whole}.sources()</code> "
        f"also lists the other {len(sources) - MOST_SOURCES:,}.</p>"
    )
    several_modes = " * Other places are plausible too: see the posterior cloud."
    return (
        f'{opening}<table class="table table-sm megjax-sources"><thead><tr>{headings}</tr></thead>'
        f"<tbody>{body}</tbody></table>{more if len(sources) > MOST_SOURCES else ''}"
        '<p class="figure-caption mb-0">A source is a stretch in which a dipole is on, does not jump, and is '
        f"localised to a 95% radius of {1e3 * LOCALISED_RADIUS:g} mm or less. Values are at its peak; ± is a "
        "95% interval. Head coordinates run to the right (x), to the nose (y) and up (z). The regions take "
        "the head model and the dipole model as true. “Still or moving” weighs the dipole's whole track."
        f"{several_modes if ' *<' in body else ''}</p>"
    )


def is_counted(track: DipoleTrack) -> bool:
    """Whether the number of dipoles was inferred, and not given."""
    return track.settings.get("n_dipoles") == "auto"


def warnings_html(warnings: Sequence[str]) -> str:
    alerts = (f'<div class="alert alert-warning megjax-text py-2">{escaped(text)}</div>' for text in warnings)
    return "".join(alerts) or '<p class="mb-0">None.</p>'


def notes_html(notes: Sequence[str]) -> str:
    return f'<ul class="megjax-text mb-0">{"".join(f"<li>{escaped(note)}</li>" for note in notes)}</ul>'


def facts_html(facts: Mapping[str, Any]) -> str:
    """A table of names and values, with nested names joined by dots."""
    rows = (
        f"<tr><th>{escaped(name)}</th><td>{escaped(_shown(value))}</td></tr>" for name, value in _flat(facts)
    )
    return f'<table class="table table-sm megjax-facts"><tbody>{"".join(rows)}</tbody></table>'


def _recording(track: DipoleTrack) -> str:
    clock, settings = clock_of(track), track.settings
    facts = [
        PurePath(str(settings.get("file") or "")).name,
        settings.get("condition"),
        f"{clock.number(track.times[0])} to {clock.text(track.times[-1])}",
        _counted(len(track.info["chs"]), "channel"),
        "number of dipoles inferred"
        if is_counted(track)
        else f"{_counted(track.pos.shape[1], 'dipole')} given",
    ]
    if (stride := _stride(track)) > 1:
        facts.append(f"this page uses one sample in {stride}, and can miss briefer sources")
    return " · ".join(escaped(fact) for fact in facts if fact)


def _stride(track: DipoleTrack) -> int:
    """The `decim` with which the track was read."""
    return round((track.times[1] - track.times[0]) * track.info["sfreq"]) if len(track.times) > 1 else 1


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _place(pos: Float[np.ndarray, " 3"]) -> str:
    return ", ".join(f"{value:z.1f}" for value in pos).replace("-", "−")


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
