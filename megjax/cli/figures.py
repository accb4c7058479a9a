"""The command that draws a saved result's figures. It imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli.console import running
from megjax.cli.flags import Out, Overwrite, with_flags
from megjax.cli.questions import results_in


def _of_track(file: Path, flags: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    from megjax.report.peaks import has_peaks
    from megjax.report.selection import shown_sources
    from megjax.results.anatomy import has_mni
    from megjax.results.long_files import read_overview

    track = read_overview(file)
    in_brain = has_mni(track) and bool(shown_sources(track))
    names = ["tracks", "time_courses", *["signals", "field_maps"] * bool(len(track.signal_times))]
    names += ["peaks"] * has_peaks(track) + ["cortex"] * in_brain
    drawn = {name: getattr(megjax, f"plot_{name}")(track) for name in names}
    return drawn, in_brain and megjax.view_slices(track, **flags)


@with_flags("subject", "subjects_dir")
def figures(
    result: Annotated[Path, Argument(metavar="FILE|DIR", help="A track.h5, or a study's folder.")],
    out: Out,
    kind: Annotated[str, Option("--format", metavar="pdf|svg", help="Of the figures.")] = "pdf",
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """Draw a saved result's figures for a paper, among them the cortex, and slices to move through."""
    with running(quiet=True):
        from megjax.feedback.checks import check
        from megjax.report.style import save_figure
        from megjax.study.result import PLOTS

        check("figures", kind)
        with results_in(
            out, f"{'brain' if result.is_dir() else 'tracks'}.{kind}", overwrite, "slices.html"
        ) as folder:
            if result.is_dir():
                study = megjax.read_study(result)
                drawn, slices = (
                    {name: study.plot(name) for name in PLOTS},
                    len(study.group) and study.view_slices(),
                )
            else:
                drawn, slices = _of_track(result, flags)
            for name, figure in drawn.items():
                save_figure(figure, folder / f"{name}.{kind}")
            if slices:
                slices.save_as_html(folder / "slices.html")
        names = [f"{name}.{kind}" for name in drawn] + ["slices.html"] * bool(slices)
        typer.echo(f"Wrote {', '.join(names)} in {out}.")
