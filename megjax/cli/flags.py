"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Cov = Annotated[Path | None, Option(metavar="FILE", help="A single trial's noise covariance.")]
Bem = Annotated[Path | None, Option(metavar="FILE", help="A BEM solution. It needs --trans.")]
Trans = Annotated[Path | None, Option(metavar="FILE", help="The head-to-MRI transform.")]
Forward = Annotated[Path | None, Option(metavar="FILE", help="A forward solution, in place of a head model.")]
Origin = Annotated[
    tuple[float, float, float] | None,
    Option(metavar="X Y Z", help="A sphere's origin. With neither head model, a sphere is fitted."),
]
Start = Annotated[float | None, Option(metavar="S", help="The window's start, in seconds.")]
End = Annotated[float | None, Option(metavar="S", help="The window's end, in seconds.")]
Bad = Annotated[list[str] | None, Option(metavar="NAME", help="A bad channel. Repeat it for more.")]
Sensors = Annotated[
    str | None,
    Option(metavar="meg|mag|grad|eeg|all", help="The sensors. By default MEG if there is any, else EEG."),
]
Montage = Annotated[
    str | None, Option(metavar="NAME", help="The electrodes' positions: a standard montage, or a file.")
]
Subject = Annotated[
    str | None, Option(metavar="NAME", help="The person's FreeSurfer subject. It needs --trans.")
]
SubjectsDir = Annotated[Path | None, Option(metavar="DIR", help="The folder of subjects.")]
Particles = Annotated[int | None, Option("--particles", metavar="N", help="How many particles.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same result.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Quiet = Annotated[bool, Option("--quiet", help="Show only warnings, errors and the answer.")]
