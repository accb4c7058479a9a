"""Peaks and latencies from the command. It imports what it needs when it runs, so that --help is quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Argument, Option

import megjax
from megjax.cli.console import running
from megjax.cli.flags import Overwrite

if TYPE_CHECKING:
    from megjax.results.track import DipoleTrack

At = Annotated[
    list[str] | None,
    Option(
        metavar="S|S,S|S,rising",
        help="Fit the sources at this latency, over an interval, or on a rising phase. Repeat it for more.",
    ),
]


class Latency(NamedTuple):
    text: str
    times: list[float]
    rising: bool


def latencies(texts: Sequence[str] | None) -> list[Latency]:
    found = []
    for text in texts or ():
        parts = [part.strip() for part in text.split(",")]
        try:
            times = [float(part) for part in parts[: -1 if parts[-1] == "rising" else None]]
        except ValueError:
            times = []
        if not times or len(parts) > 2:
            raise megjax.InputError(
                f"--at {text!r} is not like 0.02, 0.08,0.12 or 0.02,rising. Give times in s."
            )
        found.append(Latency(text, times, parts[-1] == "rising"))
    return found


def _lines(track: "DipoleTrack", title: str, columns: dict[str, Any]) -> list[str]:
    from megjax.report.peaks import peak_cells
    from megjax.results.summary import aligned, printable

    cells = [
        {name: printable(cell.replace("−", "-")) for name, cell in row.items()}
        for row in peak_cells(track, columns)
    ]
    areas = [
        f"Peak {number} is in: {printable(own)}." for number, own in enumerate(columns["areas"], 1) if own
    ]
    return ["", title + " none." * (not cells), *aligned(cells), *areas]


def _tables(track: "DipoleTrack", at: Sequence[Latency]) -> tuple[dict[str, Any], list[str]]:
    """The columns for all these latencies, or with none for the peaks. Also their lines for a terminal."""
    import numpy as np

    from megjax.results.peaks import columns_at, peak_columns

    if not at:
        columns = peak_columns(track)
        return {"peak": range(1, len(columns["source"]) + 1)} | columns, _lines(track, "Peaks:", columns)
    each = {one.text: columns_at(track, *one.times, rising=one.rising) for one in at}
    lines = [line for text, columns in each.items() for line in _lines(track, f"At {text} (s):", columns)]
    parts = [{"at": [text] * len(own["source"])} | own for text, own in each.items()]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, lines


def write_tables(track: "DipoleTrack", folder: Path, at: Sequence[Latency]) -> list[str]:
    """Of a track that has just been made, which a wrong latency must not lose. Returns lines to print."""
    from megjax.feedback.problems import Remarks
    from megjax.report.peaks import has_peaks
    from megjax.results.tables import write_table
    from megjax.tracking.disk.workspace import AT, PEAKS

    printed = []
    for name, asked in [(PEAKS, ())] * has_peaks(track) + [(AT, at)] * bool(at):
        try:
            columns, lines = _tables(track, asked)
        except megjax.InputError as error:
            Remarks().warn(f"{name} was not written. {error} 'megjax peaks' takes --at for the saved track.")
            continue
        write_table(columns, folder / name)
        printed += lines
    return printed


def peaks(
    file: Annotated[Path, Argument(metavar="FILE", help="A track.h5.")],
    at: At = None,
    compare: Annotated[
        tuple[int, int] | None, Option(metavar="N N", help="Say whether these two peaks lie apart.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the table as CSV.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """List a saved result's peaks, each with its own place, or its sources at some latencies."""
    with running(quiet=True):
        from megjax.results.long_files import read_overview
        from megjax.results.tables import write_table

        columns, lines = _tables(track := read_overview(file), latencies(at))
        if compare:
            found = track.compare_peaks(*compare)
            lines.append(
                f"Peaks {compare[0]} and {compare[1]} lie apart with a probability of {found.p_moved:.3f}, "
                f"by {found.shift_mm:.1f} mm [{found.shift_low_mm:.1f}, {found.shift_high_mm:.1f}]."
            )
        if out is not None:
            write_table(columns, out, overwrite=overwrite)
        typer.echo("\n".join(lines[1:]))
