"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli import questions
from megjax.cli.console import load_drawing, running, tune_process
from megjax.cli.flags import Overwrite, Quiet, Seed, Subject, SubjectsDir, Trans
from megjax.cli.study import with_options_of
from megjax.steps import STEPS

if TYPE_CHECKING:
    from megjax.results.track import DipoleTrack
    from megjax.tracking.options import Options
    from megjax.tracking.workspace import Workspace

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


def _number_or_word(text: str | None) -> Any:
    return int(text) if text is not None and text.removeprefix("-").isdecimal() else text


def _finish(workspace: "Workspace", staging: Path, options: "Options") -> "DipoleTrack":
    from megjax.report.page import save_report
    from megjax.results.generators import generators_text
    from megjax.results.long_files import read_overview
    from megjax.results.summary import summary_text
    from megjax.tracking.workspace import REPORT, TRACK

    result = read_overview(staging / TRACK)
    save_report(
        result,
        staging / REPORT,
        trans=options.trans,
        subject=options.subject,
        subjects_dir=None if options.subjects_dir is None else Path(options.subjects_dir),
    )
    workspace.publish()
    if result.recurrence:
        typer.echo(generators_text(result) + "\n")
    typer.echo(summary_text(result))
    typer.echo(f"Wrote {workspace.out / TRACK}. Open {workspace.out / REPORT} to see it.")
    return result


@app.command()
def track(
    file: Annotated[
        Path, Argument(metavar="FILE", help="An average, epochs or a raw recording that MNE reads.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    cov: Annotated[Path | None, Option(metavar="FILE", help="A single trial's noise covariance.")] = None,
    condition: Annotated[str | None, Option(metavar="NAME|N", help="Which average, or which epochs.")] = None,
    bem: Annotated[Path | None, Option(metavar="FILE", help="A BEM solution. It needs --trans.")] = None,
    trans: Trans = None,
    forward: Annotated[
        Path | None, Option(metavar="FILE", help="A forward solution, in place of a head model.")
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="auto|smc|map", help="smc samples the posterior, and map is fast. auto samples averages."
        ),
    ] = "auto",
    origin_mm: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="X Y Z", help="A sphere's origin. With neither head model, a sphere is fitted."),
    ] = None,
    tmin: Annotated[float | None, Option(metavar="S", help="The window's start, in seconds.")] = None,
    tmax: Annotated[float | None, Option(metavar="S", help="The window's end, in seconds.")] = None,
    n_dipoles: Annotated[
        str, Option("--dipoles", metavar="N|auto", help="How many are on throughout.")
    ] = "auto",
    max_dipoles: Annotated[int, Option(metavar="N", help="With auto, how many may be on at once.")] = 5,
    still: Annotated[bool, Option("--still", help="Let no dipole move.")] = False,
    misfit: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="How far the data may be from point dipoles, from 0 to 1. 0 suits a phantom.",
        ),
    ] = None,
    sources: Annotated[
        list[str] | None,
        Option(
            "--source",
            metavar="SPEC",
            help="A source to fit, such as 'A1; at=-47,10,51; radius=30; mirrored', in mm. It "
            "also takes label=FILE and along=X,Y,Z. Or give a sources.csv, for its rows. Repeat it for more.",
        ),
    ] = None,
    others: Annotated[
        bool, Option(help="Whether further sources may be found beside the named ones.")
    ] = True,
    seed: Seed = 0,
    baseline: Annotated[
        tuple[float, float] | None,
        Option(metavar="S S", help="A stretch of noise alone. By default, all before 0."),
    ] = None,
    noise: Annotated[Path | None, Option(metavar="FILE", help="A recording of noise alone.")] = None,
    bad: Annotated[
        list[str] | None, Option(metavar="NAME", help="A bad channel. Repeat it for more.")
    ] = None,
    ch_type: Annotated[
        str | None,
        Option(metavar="meg|mag|grad|eeg|all", help="The sensors. By default MEG if there is any, else EEG."),
    ] = None,
    montage: Annotated[
        str | None, Option(metavar="NAME", help="The electrodes' positions: a standard montage, or a file.")
    ] = None,
    subject: Subject = None,
    subjects_dir: SubjectsDir = None,
    src: Annotated[
        Path | None, Option(metavar="FILE", help="A source space, which dipoles are kept on.")
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        Option(metavar="HZ HZ", help="Filter first. A lower edge of 0 is a low-pass."),
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Average a file of epochs. That is the default.")
    ] = False,
    rank: Annotated[int | None, Option(metavar="N", help="The noise's rank.")] = None,
    n_particles: Annotated[
        int | None,
        Option(
            "--particles", metavar="N", help="How many particles. By default, 128 for smc and 16 for map."
        ),
    ] = None,
    head_error_mm: Annotated[
        float, Option(metavar="MM", help="Widen the regions for the head's position.")
    ] = 0.0,
    device_frame: Annotated[bool, Option("--device-frame", help="Do without a head position.")] = False,
    devices: Annotated[
        str | None, Option(metavar="N|all", help="JAX devices that share the particles.")
    ] = None,
    skip: Annotated[
        list[str] | None,
        Option(metavar="STEP", help=f"Switch off a step: {', '.join(STEPS)} or all. Repeat it for more."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with an interrupted run.")] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Track a recording. Writes report.html, sources.csv, track.h5 and files for other programs."""
    arguments = dict(locals())
    with running(quiet, _number_or_word(devices), resumable=True):
        from megjax.cli.named import parse_sources
        from megjax.recordings.head.geometry import sphere_at
        from megjax.tracking.options import Options
        from megjax.tracking.streaming import track_file
        from megjax.tracking.workspace import Workspace, claimed

        with claimed(out):
            workspace = Workspace(out, overwrite=overwrite, resume=resume)
            if bem is not None and origin_mm is not None:
                raise megjax.InputError("--bem and --origin-mm each give a head model. Give just one.")
            options = Options.among(
                arguments,
                bem=bem if origin_mm is None else sphere_at(origin_mm),
                n_dipoles=_number_or_word(n_dipoles),
                baseline=baseline or Options.baseline,
                priors=megjax.Priors(
                    misfit=megjax.Priors.misfit if misfit is None else misfit,
                    motion="still" if still else "auto",
                    max_dipoles=max_dipoles,
                ),
                devices=_number_or_word(devices),
                bads=tuple(bad or ()),
                sources=parse_sources(sources or ()),
            )
            load_drawing()
            _finish(workspace, track_file(file, options, workspace), options)


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("megjax-demo"),
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate two sources under a real helmet, track them, and compare with the truth."""
    with running(quiet), tempfile.TemporaryDirectory() as folder:
        from megjax.recordings.head.geometry import sphere_at
        from megjax.tracking.demo import COVARIANCE, ORIGIN_MM, RECORDING, simulate, verdict
        from megjax.tracking.options import Options
        from megjax.tracking.streaming import track_file
        from megjax.tracking.workspace import Workspace, claimed

        with claimed(out):
            workspace = Workspace(out, overwrite=overwrite, resume=False, extras=(RECORDING, COVARIANCE))
            truth = simulate(Path(folder), seed)
            options = Options(cov=Path(folder, COVARIANCE), bem=sphere_at(ORIGIN_MM), seed=seed)
            staging = track_file(Path(folder, RECORDING), options, workspace)
            shutil.copytree(folder, staging, dirs_exist_ok=True)
            typer.echo("\n".join(verdict(_finish(workspace, staging, options), truth)))


@app.command()
def report(
    file: Annotated[Path, Argument(metavar="FILE", help="A track.h5.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default, report.html beside the track.")
    ] = None,
    trans: Trans = None,
    subject: Subject = None,
    subjects_dir: SubjectsDir = None,
    overwrite: Overwrite = False,
) -> None:
    """Make the report again from a saved result."""
    with running(quiet=True):
        from megjax.report.page import save_report
        from megjax.results.long_files import read_overview
        from megjax.tracking.workspace import REPORT

        path = out or file.with_name(REPORT)
        save_report(
            read_overview(file),
            path,
            overwrite=overwrite,
            trans=trans,
            subject=subject,
            subjects_dir=subjects_dir,
        )
        typer.echo(f"Wrote {path}.")


for command in (questions.conditions, questions.maps, questions.rhythm):
    app.command()(command)
app.command("study")(with_options_of(track))


def main() -> None:
    tune_process()
    app(prog_name="megjax")
