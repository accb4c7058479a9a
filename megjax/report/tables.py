"""The words and cells of a track's report. A new line in a heading breaks it there."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans

from megjax.anatomy.frames import head_to_mri
from megjax.files import Trans
from megjax.models.verdict import FIRM_PROBABILITY, FIRM_RADIUS, Z_95
from megjax.results import summary
from megjax.results.anatomy import anatomy_text, has_mni, is_approximate
from megjax.results.clock import clock_of
from megjax.results.conversion import all_columns
from megjax.results.fields import is_judged
from megjax.results.sources import LOCALISED_RADIUS, at_peaks, find_sources
from megjax.results.summary import Row, counted, leading, number_text, vector_text
from megjax.results.track import DipoleTrack

MOST_ITEMS = 40  # of a list among the settings
LONGEST_CONDITION = 90  # characters. MNE's name for a mean of many events runs to thousands.
ONE_MODE = 0.8  # With less of the posterior in its main mode, the others are worth a mention.
PLOTTED = "spectrum_hz", "spectrum"  # of the noise model


def words(track: DipoleTrack, trans: Trans | None) -> dict[str, Any]:
    """The text and the tables, by their names in the template."""
    sources = find_sources(track)
    rows = summary.as_rows(all_columns(track, sources))
    first, others = summary.split_rows(track, rows)
    in_mri = None if trans is None else 1e3 * apply_trans(head_to_mri(trans), track.pos[at_peaks(sources)])
    noise = {name.replace("_", " "): value for name, value in track.noise.items() if name not in PLOTTED}
    return {
        "verdict": summary.verdict_text(track, sources),
        "explained": summary.shares_text(track, sources),
        "recording": _recording(track),
        "first": ([_cells(track, row) for row in leading(first)], len(first)),
        "others": ([_cells(track, row) for row in leading(others)], len(others)),
        "numbers": [_paper_cells(track, row, in_mri) for row in leading(first) + leading(others)],
        "legend": _legend(track),
        "is_judged": is_judged(track),
        "is_approximate": is_approximate(track),
        "noise": _flat(noise),
        "settings": _flat(track.settings),
        "versions": _flat(track.versions),
    }


def _cells(track: DipoleTrack, row: Row) -> Row:
    clock, is_placed = clock_of(track), np.isfinite(row["x_mm"])
    start, peak, end = (clock.number(row[f"{name}_ms"] / 1e3) for name in ("start", "peak", "end"))
    cells: Row = {"Source": row, f"When\n({clock.unit})": f"{start} to {end}", f"Peak\n({clock.unit})": peak}
    if has_mni(track):
        cells[f"MNI x, y, z\n(mm{', approximate' * is_approximate(track)})"] = summary.mni_text(row)
    has_modes = bool(is_placed and row["p_main_mode"] < ONE_MODE)
    cells |= {
        "Head x, y, z\n(mm)": summary.place_text(row),
        "95%\nradius\n(mm)": f"{row['radius_mm']:.1f}" + " *" * has_modes,
        "Moment\n(nAm)": _with_margin(row["amplitude_nAm"], Z_95 * row["amplitude_sd_nAm"]),
    }
    if np.isfinite(row["probability"]):
        cells["Probability"] = summary.probability_text(row["probability"])
    if is_judged(track):
        cells["Share of\nsignal (%)"] = f"{row['share_percent']:.0f}"
    else:
        cells["Probability\nof being on"] = f"{row['p_active']:.2f}" if is_counted(track) else "given"
    return cells | {"Still or\nmoving": row["motion"] if is_placed else ""}


def _paper_cells(track: DipoleTrack, row: Row, mri: Float[np.ndarray, "sources 3"] | None) -> Row:
    """The further numbers that a paper needs. `mri` has all sources' positions in the MRI's frame, in mm."""
    clock = clock_of(track)
    low, high = (clock.number(row[f"peak_{end}_ms"] / 1e3) for end in ("low", "high"))
    interval = f"{low} to {high}" if low and high else f"from {low}" if low else high and f"up to {high}"
    in_mri = [] if mri is None or np.isnan(row["x_mm"]) else mri[row["source"] - 1]
    return {
        "Source": row,
        f"Peak's 95%\ninterval ({clock.unit})": interval,
        "MRI x, y, z\n(mm)": vector_text(in_mri),
        "Orientation\nx, y, z": vector_text([row[f"ori_{axis}"] for axis in "xyz"], 2),
        "95% volume\n(mm³)": number_text(row["volume_mm3"]),
        "without the\nhead's error": number_text(row["volume_without_head_error_mm3"]),
        "Goodness\nof fit (%)": number_text(row["gof_percent"]),
        "on nearby\nsensors": number_text(row["local_gof_percent"]),
        "Log\nodds": number_text(row["log_odds"], 1),
    }


def _legend(track: DipoleTrack) -> str:
    """How to read the tables of sources."""
    judged = (
        f"A source is firm if the probability that it is there is at least {FIRM_PROBABILITY}, and its 95% "
        f"radius at most {FIRM_RADIUS:g} mm. Its share is of all the signal above the noise."
    )
    if np.isnan(track.p_source).any():
        judged = "An earlier megjax judged what is firm. A share is of all the signal above the noise."
    earlier = "The regions take the head and dipole models as true. “Still or moving” weighs a whole dipole."
    return (
        f"{anatomy_text(track)} {judged if is_judged(track) else earlier} “When” spans the samples at which "
        f"it is on with a 95% radius of up to {1e3 * LOCALISED_RADIUS:g} mm, or all at which it is on if it "
        "is always wider. Other values are at its peak, and ± is a 95% interval. Head coordinates run to the "
        "right (x), to the nose (y) and up (z)."
    )


def is_counted(track: DipoleTrack) -> bool:
    """Whether the number of dipoles was inferred, and not given."""
    return track.settings.get("n_dipoles") == "auto"


def _recording(track: DipoleTrack) -> list[str]:
    """What was tracked. A fact that is not known is empty."""
    clock, settings, n_dipoles = clock_of(track), track.settings, counted(track.pos.shape[1], "dipole")
    stride = round(np.diff(track.times).max(initial=0) * track.info["sfreq"])
    return [
        PurePath(str(settings.get("file") or "")).name,
        textwrap.shorten(str(settings.get("condition") or ""), LONGEST_CONDITION, placeholder=" …"),
        f"{clock.number(track.times[0])} to {clock.text(track.times[-1])}",
        counted(len(track.info["chs"]), "channel"),
        "number of dipoles inferred" if is_counted(track) else f"{n_dipoles} given",
        f"the figures use about one sample in {stride}" if stride > 1 else "",
    ]


def _with_margin(value: float, margin: float) -> str:
    decimals = 0 if margin >= 3 else 1 if margin >= 0.3 else 2
    return f"{value:.{decimals}f} ± {margin:.{decimals}f}"


def _flat(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Names and values as text, with nested names joined by dots."""
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from _flat({str(i): item for i, item in enumerate(value, 1)}, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _shown(value)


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
