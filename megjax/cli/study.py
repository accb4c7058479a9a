"""The command for a whole study. It imports what it needs when it runs, so that --help is quick."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli.console import running

NOT_BORROWED = ("file", "condition")
SHOWN = ["source", "mni_x_mm", "mni_y_mm", "mni_z_mm", "scatter_mm", "n_people", "amplitude_nAm", "peak_ms"]


def study(
    context: typer.Context,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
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
    epoch: Annotated[
        tuple[float, float] | None,
        Option(metavar="S S", help="What to cut around each event of a continuous recording."),
    ] = None,
    options: Annotated[
        Path | None, Option(metavar="FILE", help="An earlier run's study.json, for all that is not given.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    resume: Annotated[bool, Option("--resume", hidden=True)] = False,  # A study always does.
    overwrite: Annotated[bool, Option("--overwrite", help="Fit everybody again.")] = False,
    quiet: Annotated[bool, Option("--quiet", help="Show only warnings, errors and the answer.")] = False,
    **flags: Any,
) -> None:
    """Fit many people, and find the sources that they share. Writes group.csv, people.csv and report.html.

    A second run fits only what is new or changed. In a path, {person} stands for each person's name.
    """
    for name in ("n_dipoles", "devices"):
        if str(flags.get(name)).removeprefix("-").isdecimal():
            flags[name] = int(flags[name])
    with running(quiet, flags.get("devices")):
        from megjax.study.call import track_study
        from megjax.study.page import verdict_text

        given = {
            name: value
            for name, value in flags.items()
            if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"
        }
        result = track_study(
            inputs or None,
            out,
            conditions=conditions or None,
            groups=dict(map(_group, groups)) if groups else None,
            participants=participants,
            group_by=group_by,
            task=task,
            session=session,
            epoch=epoch,
            options=options,
            scheduler=scheduler,
            overwrite=overwrite,
            **_arguments(given, options),
        )
        typer.echo(verdict_text(result))
        if len(result.group):
            typer.echo(result.group[SHOWN].to_string(index=False, float_format="{:.0f}".format))
        typer.echo(f"Wrote {out / 'group.csv'}. Open {out / 'report.html'} to see the study.")


def _group(text: str) -> tuple[str, str]:
    name, _, pattern = text.rpartition("=")
    if not (name and pattern):
        raise megjax.InputError(f"--group {text!r} needs a name and a pattern, like 'children=child*'.")
    return name, pattern


def _arguments(flags: dict[str, Any], record: Path | None) -> dict[str, Any]:
    """The flags of `megjax track`, as the call's arguments."""
    from megjax.cli.named import parse_sources
    from megjax.recordings.head.geometry import sphere_at
    from megjax.study.record import read_priors

    given = dict(flags)
    if "origin_mm" in given:
        if "bem" in given:
            raise megjax.InputError("--bem and --origin-mm each give a head model. Give just one.")
        given["bem"] = sphere_at(given.pop("origin_mm"))
    if "bad" in given:
        given["bads"] = tuple(given.pop("bad"))
    if "sources" in given:
        given["sources"] = parse_sources(given["sources"])
    beliefs: dict[str, Any] = {name: given.pop(name) for name in ("misfit", "max_dipoles") if name in given}
    if given.pop("still", False):
        beliefs["motion"] = "still"
    if beliefs:
        given["priors"] = replace(read_priors(record) if record else megjax.Priors(), **beliefs)
    return given


def with_options_of(track: Callable[..., None]) -> Callable[..., None]:
    """`study`, whose `flags` typer now reads as the options of this command."""
    own = dict(inspect.signature(study).parameters)
    del own["flags"]
    borrowed = [
        p for name, p in inspect.signature(track).parameters.items() if name not in (*own, *NOT_BORROWED)
    ]

    def command(**arguments: Any) -> None:
        study(**arguments)

    parameters = [*own.values(), *borrowed]
    command.__name__, command.__doc__ = study.__name__, study.__doc__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
