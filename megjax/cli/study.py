"""The command for a whole study. It imports what it needs when it runs, so that --help is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli.console import running
from megjax.cli.flags import FLAGS, Out, Quiet, as_arguments, with_flags


@with_flags(*FLAGS.keys() - {"condition"})
def study(
    out: Out,
    inputs: Annotated[
        list[Path] | None,
        Argument(
            metavar="FILES|ROOT", help="A file for each person, a BIDS root, or its pipeline's derivatives."
        ),
    ] = None,
    conditions: Annotated[
        list[str] | None,
        Option(
            "--condition", metavar="NAME|N", help="A condition to fit. Repeat it for more. By default, all."
        ),
    ] = None,
    groups: Annotated[
        list[str] | None,
        Option(
            "--group", metavar="NAME=PATTERN", help="A group, such as 'children=child*'. Repeat it for more."
        ),
    ] = None,
    participants: Annotated[
        Path | None, Option(metavar="FILE", help="A table of people and their groups, like participants.tsv.")
    ] = None,
    group_by: Annotated[str | None, Option(metavar="COLUMN", help="Its column of groups.")] = None,
    task: Annotated[str | None, Option(metavar="NAME", help="Which BIDS task.")] = None,
    session: Annotated[str | None, Option(metavar="NAME", help="Which BIDS session.")] = None,
    run: Annotated[
        list[str] | None, Option(metavar="N", help="A BIDS run to use. Repeat it for more. By default, all.")
    ] = None,
    epoch: Annotated[
        tuple[float, float] | None,
        Option(metavar="S S", help="What to cut around each event of a continuous recording."),
    ] = None,
    windows: Annotated[
        list[str] | None,
        Option(
            "--window",
            metavar="NAME=S,S",
            help="An interval to measure and test, such as N1=0.07,0.13. Repeat it for more.",
        ),
    ] = None,
    contrasts: Annotated[
        list[str] | None,
        Option(
            "--contrast",
            metavar="A,B",
            help="Two conditions or two groups to compare, or two of each for their interaction. "
            "Repeat it for more. By default, all.",
        ),
    ] = None,
    measures: Annotated[
        list[str] | None,
        Option(
            "--measure",
            metavar="NAME",
            help="What to test: amplitude, latency, size, waveform, presence or place. Repeat it for more.",
        ),
    ] = None,
    figures: Annotated[
        str | None, Option(metavar="pdf|svg", help="The figures' format. By default, pdf.")
    ] = None,
    options: Annotated[
        Path | None, Option(metavar="FILE", help="An earlier run's study.json, for all that is not given.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    resume: Annotated[bool, Option("--resume", hidden=True)] = False,  # A study always does.
    overwrite: Annotated[bool, Option("--overwrite", help="Fit everybody again.")] = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Fit many people, and find the sources that they share. Writes tables, figures and report.html.

    A second run fits only what is new or changed. In a path, {person} stands for each person's name.
    """
    with running(quiet, flags.get("devices")):
        from megjax.results.summary import aligned
        from megjax.study.call import track_study
        from megjax.study.page import group_cells, verdict_text
        from megjax.study.record import read_options

        result = track_study(
            inputs or None,
            out,
            conditions=conditions or None,
            groups=dict(map(_group, groups)) if groups else None,
            participants=participants,
            group_by=group_by,
            task=task,
            session=session,
            run=run or None,
            epoch=epoch,
            windows=_windows(windows) if windows else None,
            contrasts=[[name.strip() for name in text.split(",")] for text in contrasts or ()] or None,
            measures=measures or None,
            figures=figures,  # type: ignore[arg-type]
            options=options,
            scheduler=scheduler,
            overwrite=overwrite,
            **as_arguments(flags, read_options(options).get("priors") if options else None),
        )
        typer.echo("\n".join([verdict_text(result), *aligned(group_cells(result))]))
        typer.echo(f"Wrote {out / 'group.csv'}. Open {out / 'report.html'} to see the study.")


def _group(text: str) -> tuple[str, str]:
    name, _, pattern = text.rpartition("=")
    if not (name and pattern):
        raise megjax.InputError(f"--group {text!r} needs a name and a pattern, like 'children=child*'.")
    return name, pattern


def _windows(texts: list[str]) -> dict[str, tuple[float, float]]:
    windows = {}
    for text in texts:
        name, _, span = text.rpartition("=")
        try:
            start, end = map(float, span.split(","))
        except ValueError:
            name = ""
        if not name or name in windows:
            raise megjax.InputError(
                f"--window {text!r} needs a name of its own and two times in s, like N1=0.07,0.13."
            )
        windows[name] = start, end
    return windows
