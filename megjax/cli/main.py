"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli import figures, peaks, questions
from megjax.cli.console import end, load_drawing, running, tune_process
from megjax.cli.flags import ANATOMY, FLAGS, Out, Overwrite, Quiet, anatomy_among, as_arguments, with_flags
from megjax.cli.study import study

if TYPE_CHECKING:
    from megjax.results.track import DipoleTrack
    from megjax.tracking.disk.workspace import Workspace

app = typer.Typer(
    help="Track the brain's current dipoles through an MEG or EEG recording. "
    "Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"megjax {megjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The options that come before a command."""


def _finish(
    workspace: "Workspace", staging: Path, at: Sequence[peaks.Latency] = (), **anatomy: Any
) -> "DipoleTrack":
    from megjax.feedback.progress import ticking
    from megjax.report.page import save_report
    from megjax.results.generators import generator_cells, generators_verdict
    from megjax.results.long_files import read_overview
    from megjax.results.summary import aligned, summary_text
    from megjax.tracking.disk.workspace import REPORT, TRACK

    result = read_overview(staging / TRACK)
    with ticking("Drawing the report"):
        save_report(result, staging / REPORT, **anatomy)
    lines = peaks.write_tables(result, staging, at)
    workspace.publish()
    if result.recurrence:
        typer.echo(
            "\n".join(
                [
                    generators_verdict(result),
                    *aligned(generator_cells(result)),
                    "For research, and not for diagnosis.",
                    "",
                ]
            )
        )
    typer.echo("\n".join([summary_text(result), *lines]))
    typer.echo(f"Wrote {workspace.out / TRACK}. Open {workspace.out / REPORT} to see it.")
    return result


@app.command()
@with_flags(*FLAGS)
def track(
    file: Annotated[
        Path, Argument(metavar="FILE", help="An average, epochs or a raw recording that MNE reads.")
    ],
    out: Out,
    at: peaks.At = None,
    resume: Annotated[bool, Option("--resume", help="Go on with an interrupted run.")] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Track a recording. Writes report.html, sources.csv, track.h5 and files for other programs."""
    with running(quiet, flags.get("devices"), resumable=True):
        from megjax.tracking.disk.streaming import track_file
        from megjax.tracking.disk.workspace import Workspace, claimed
        from megjax.tracking.options.arguments import Options

        with claimed(out):
            workspace = Workspace(out, overwrite=overwrite, resume=resume)
            options, latencies = Options(**as_arguments(flags)), peaks.latencies(at)
            load_drawing()
            _finish(workspace, track_file(file, options, workspace), latencies, **anatomy_among(flags))


@app.command()
@with_flags("seed")
def demo(
    out: Out = Path("megjax-demo"), overwrite: Overwrite = False, quiet: Quiet = False, **flags: Any
) -> None:
    """Simulate two sources under a real helmet, track them, and compare with the truth."""
    with running(quiet), tempfile.TemporaryDirectory() as folder:
        from megjax.recordings.head.geometry import sphere_at
        from megjax.tracking.demo import COVARIANCE, ORIGIN_MM, RECORDING, simulate, verdict
        from megjax.tracking.disk.streaming import track_file
        from megjax.tracking.disk.workspace import Workspace, claimed
        from megjax.tracking.options.arguments import Options

        with claimed(out):
            workspace = Workspace(out, overwrite=overwrite, resume=False, extras=(RECORDING, COVARIANCE))
            options = Options(cov=Path(folder, COVARIANCE), bem=sphere_at(ORIGIN_MM), **flags)
            truth = simulate(Path(folder), options.seed)
            staging = track_file(Path(folder, RECORDING), options, workspace)
            shutil.copytree(folder, staging, dirs_exist_ok=True)
            typer.echo("\n".join(verdict(_finish(workspace, staging), truth)))


@app.command()
@with_flags(*ANATOMY)
def report(
    file: Annotated[Path, Argument(metavar="FILE", help="A track.h5.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default, report.html beside the track.")
    ] = None,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """Make the report again from a saved result."""
    with running(quiet=True):
        from megjax.report.page import save_report
        from megjax.results.long_files import read_overview
        from megjax.tracking.disk.workspace import REPORT

        path = out or file.with_name(REPORT)
        save_report(read_overview(file), path, overwrite=overwrite, **flags)
        typer.echo(f"Wrote {path}.")


for command in (peaks.peaks, figures.figures, questions.conditions, questions.maps, questions.rhythm, study):
    app.command()(command)


def main() -> None:
    tune_process()
    try:
        app(prog_name="megjax")
    except SystemExit as ending:
        if ending.code and isinstance(ending.code, int):
            end(ending.code)
        raise
