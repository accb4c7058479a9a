"""The options that commands share: how each is written, and how it becomes an argument of the Python call."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import megjax
from megjax.feedback.steps import STEPS

if TYPE_CHECKING:
    from megjax.tracking.options.settings import Priors

Command = Callable[..., None]
Pair = tuple[float, float]

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Quiet = Annotated[bool, Option("--quiet", help="Show only warnings, errors and the answer.")]


@dataclass
class _Flags:
    """The options of `megjax track`. The defaults are for --help: the Python call supplies them."""

    cov: Annotated[Path | None, Option(metavar="FILE", help="A single trial's noise covariance.")] = None
    condition: Annotated[str | None, Option(metavar="NAME|N", help="Which average, or which epochs.")] = None
    bem: Annotated[
        Path | None,
        Option(
            metavar="fsaverage|sphere|FILE",
            help="The template head, a fitted sphere, or a BEM solution with --trans. By default, the "
            "template for EEG and the sphere for MEG.",
        ),
    ] = None
    trans: Annotated[Path | None, Option(metavar="FILE", help="The head-to-MRI transform.")] = None
    forward: Annotated[
        Path | None, Option(metavar="FILE", help="A forward solution, in place of a head model.")
    ] = None
    method: Annotated[
        str,
        Option(
            metavar="auto|smc|map", help="smc samples the posterior, and map is fast. auto samples averages."
        ),
    ] = "auto"
    origin_mm: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="X Y Z", help="A sphere's origin, in place of --bem."),
    ] = None
    tmin: Annotated[float | None, Option(metavar="S", help="The window's start, in seconds.")] = None
    tmax: Annotated[float | None, Option(metavar="S", help="The window's end, in seconds.")] = None
    n_dipoles: Annotated[str, Option("--dipoles", metavar="N|auto", help="How many are on throughout.")] = (
        "auto"
    )
    max_dipoles: Annotated[int, Option(metavar="N", help="With auto, how many may be on at once.")] = 5
    still: Annotated[bool, Option("--still", help="Let no dipole move.")] = False
    misfit: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="How far the data may be from point dipoles, from 0 to 1. 0 suits a phantom.",
        ),
    ] = None
    sources: Annotated[
        list[str] | None,
        Option(
            "--source",
            metavar="SPEC",
            help="A source to fit, such as 'A1; at=-47,10,51; radius=30; mirrored', in mm. It "
            "also takes label=AREA or FILE, and along=X,Y,Z. Or give a sources.csv, for its rows. Repeat "
            "it for more.",
        ),
    ] = None
    others: Annotated[bool, Option(help="Whether further sources may be found beside the named ones.")] = True
    seed: Annotated[
        int, Option(metavar="N", min=0, help="On one machine's CPU, a seed always gives one result.")
    ] = 0
    baseline: Annotated[
        Pair | None, Option(metavar="S S", help="A stretch of noise alone. By default, all before 0.")
    ] = None
    noise: Annotated[Path | None, Option(metavar="FILE", help="A recording of noise alone.")] = None
    bads: Annotated[
        list[str] | None, Option("--bad", metavar="NAME", help="A bad channel. Repeat it for more.")
    ] = None
    ch_type: Annotated[
        str | None,
        Option(metavar="meg|mag|grad|eeg|all", help="The sensors. By default MEG if there is any, else EEG."),
    ] = None
    montage: Annotated[
        str | None, Option(metavar="NAME", help="The electrodes' positions: a standard montage, or a file.")
    ] = None
    subject: Annotated[
        str | None, Option(metavar="NAME", help="The person's FreeSurfer subject. It needs --trans.")
    ] = None
    subjects_dir: Annotated[Path | None, Option(metavar="DIR", help="The folder of subjects.")] = None
    src: Annotated[Path | None, Option(metavar="FILE", help="A source space, as the prior of places.")] = None
    atlas: Annotated[
        Path | None,
        Option(
            metavar="AAL|FILE", help="The named areas: a NIfTI in MNI space, with a table of names beside it."
        ),
    ] = None
    band: Annotated[
        Pair | None, Option(metavar="HZ HZ", help="Filter first. A lower edge of 0 is a low-pass.")
    ] = None
    average: Annotated[bool, Option("--average", help="Average a file of epochs. That is the default.")] = (
        False
    )
    rank: Annotated[int | None, Option(metavar="N", help="The noise's rank.")] = None
    n_particles: Annotated[
        int | None,
        Option(
            "--particles", metavar="N", help="How many particles. By default, 128 for smc and 16 for map."
        ),
    ] = None
    head_error_mm: Annotated[
        float, Option(metavar="MM", help="Widen the regions for the head's position.")
    ] = 0.0
    device_frame: Annotated[bool, Option("--device-frame", help="Do without a head position.")] = False
    devices: Annotated[str | None, Option(metavar="N|all", help="JAX devices that share the particles.")] = (
        None
    )
    skip: Annotated[
        list[str] | None,
        Option(metavar="STEP", help=f"Switch off a step: {', '.join(STEPS)} or all. Repeat it for more."),
    ] = None


FLAGS = inspect.signature(_Flags).parameters
ANATOMY = ("trans", "subject", "subjects_dir")
LAST = ("resume", "overwrite", "quiet")  # in every command's help


def with_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command these options beside its own. Its ``**flags`` gets those that the user wrote."""

    def decorate(function: Command) -> Command:
        own = {**inspect.signature(function).parameters}
        del own["flags"]

        @wraps(function)
        def command(context: typer.Context, **values: Any) -> None:
            for name in names:
                if getattr(context.get_parameter_source(name), "name", "") == "DEFAULT":
                    del values[name]
                elif name in ("n_dipoles", "devices") and values[name].removeprefix("-").isdecimal():
                    values[name] = int(values[name])
            function(**values)

        context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
        listed = [context, *own.values(), *(flag for flag in FLAGS.values() if flag.name in names)]
        parameters = [one.replace(kind=context.kind) for one in sorted(listed, key=lambda p: p.name in LAST)]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {one.name: one.annotation for one in parameters}
        return command

    return decorate


def anatomy_among(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that `save_report` takes."""
    return {name: flags.get(name) for name in ANATOMY}


def as_arguments(flags: Mapping[str, Any], priors: "Priors | None" = None) -> dict[str, Any]:
    """The Python call's keywords. The flags that state a prior change `priors`."""
    from megjax.cli.named import parse_sources
    from megjax.recordings.head.geometry import sphere_at

    given = {name: tuple(value) if isinstance(value, list) else value for name, value in flags.items()}
    if "origin_mm" in given:
        if "bem" in given:
            raise megjax.InputError("--bem and --origin-mm each give a head model. Give just one.")
        given["bem"] = sphere_at(given.pop("origin_mm"))
    if "sources" in given:
        given["sources"] = parse_sources(given["sources"])
    changes: dict[str, Any] = {name: given.pop(name) for name in ("misfit", "max_dipoles") if name in given}
    if given.pop("still", False):
        changes["motion"] = "still"
    if changes:
        given["priors"] = replace(priors or megjax.Priors(), **changes)
    return given
