"""The commands for conditions, maps and rhythms. Each imports what it needs when it runs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer
from typer import Argument, Option

from megjax.cli.console import running
from megjax.cli.flags import (
    Bad,
    Bem,
    Cov,
    End,
    Forward,
    Montage,
    Origin,
    Out,
    Overwrite,
    Particles,
    Quiet,
    Seed,
    Sensors,
    Start,
    Subject,
    SubjectsDir,
    Trans,
)

REPORT = "report.html"
SHARED = ("cov", "trans", "forward", "ch_type", "montage", "subject", "subjects_dir", "seed", "n_particles")


def _options(arguments: Mapping[str, Any], *more: str) -> dict[str, Any]:
    """The Python call's keywords, from a command's `locals()`."""
    from megjax.problems import InputError
    from megjax.recordings.head.geometry import sphere_at

    bem, origin = arguments["bem"], arguments["origin_mm"]
    if bem is not None and origin is not None:
        raise InputError("--bem and --origin-mm each give a head model. Give just one.")
    given = {name: arguments[name] for name in (*SHARED, *more) if arguments[name] is not None}
    return given | {
        "bem": bem if origin is None else sphere_at(origin),
        "bads": tuple(arguments["bad"] or ()),
    }


@contextmanager
def _results_in(out: Path, main: str, overwrite: bool, *others: str) -> Iterator[Path]:
    """A folder to write in. Its files move to `out` once all are whole, and `main` is the last.

    `others` are patterns of the further files that an earlier result has.
    """
    from megjax.atomic import writing
    from megjax.tracking.workspace import claimed

    with claimed(out):
        earlier = [path for pattern in (main, REPORT, *others) for path in sorted(out.glob(pattern))]
        if earlier and not overwrite:
            raise FileExistsError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
        with writing(f"in {out}"), TemporaryDirectory(prefix=".unfinished-", dir=out) as name:
            yield Path(name)
            new = sorted(Path(name).iterdir(), key=lambda path: path.name == main)
            for path in new:
                path.replace(out / path.name)
            for path in set(earlier) - {out / path.name for path in new}:
                path.unlink()


def _show(title: str, cells: Mapping[str, Sequence[str]]) -> None:
    widths = [max(map(len, (heading, *column))) for heading, column in cells.items()]
    rows = list(zip(*cells.values(), strict=True))
    typer.echo(title)
    for row in [tuple(cells), *rows] if rows else ():
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _conditions_in(files: Sequence[Path], chosen: Sequence[str]) -> dict[str, Any]:
    """One file's chosen conditions, or each file's, named for the file."""
    from megjax.files import as_instance
    from megjax.problems import InputError, Remarks

    if len(files) == 1 and len(chosen) < 2:
        raise InputError("Give two files or more, or one file and --condition for each of its conditions.")
    if len(files) > 1 and len(chosen) > 1:
        raise InputError("With several files, give --condition once: it is taken from each.")
    sources: list[tuple[str, Path, str | None]]
    if len(files) == 1:
        sources = [(name, files[0], name) for name in chosen]
    else:
        stems = [file.name.split(".")[0].removesuffix("-ave").removesuffix("-epo") for file in files]
        names = stems if len(set(stems)) == len(stems) else list(map(str, files))
        sources = [(name, file, next(iter(chosen), None)) for name, file in zip(names, files, strict=True)]
    if len({name for name, _, _ in sources}) < len(sources):
        raise InputError("A condition is given twice. Give each once.")
    remarks = Remarks()
    return {name: as_instance(file, condition, remarks) for name, file, condition in sources}


def _header_of(file: Path) -> Any:
    from megjax.files import as_instance
    from megjax.problems import InputError

    try:
        return as_instance(file).info
    except InputError:  # It may hold several conditions, which have the same sensors.
        return as_instance(file, 0).info


def conditions(
    files: Annotated[
        list[Path],
        Argument(metavar="FILES…", help="Averages or epochs: one file for each condition, or for all."),
    ],
    out: Out,
    condition: Annotated[
        list[str] | None, Option(metavar="NAME|N", help="One of the file's conditions. Repeat it for each.")
    ] = None,
    cov: Cov = None,
    bem: Bem = None,
    trans: Trans = None,
    forward: Forward = None,
    origin_mm: Origin = None,
    method: Annotated[
        str, Option(metavar="smc|map", help="smc samples the posterior, and map is fast.")
    ] = "smc",
    tmin: Start = None,
    tmax: End = None,
    baseline: Annotated[
        tuple[float, float] | None,
        Option(metavar="S S", help="A stretch of noise alone. By default, all before 0."),
    ] = None,
    sources: Annotated[
        list[str] | None,
        Option("--source", metavar="SPEC", help="A source that must be in the fit, as in track."),
    ] = None,
    others: Annotated[
        bool, Option(help="Whether further sources may be found beside the named ones.")
    ] = True,
    bad: Bad = None,
    ch_type: Sensors = None,
    montage: Montage = None,
    subject: Subject = None,
    subjects_dir: SubjectsDir = None,
    n_particles: Particles = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fit conditions together, and say whether each source moved, grew or came later."""
    arguments = dict(locals())
    own = "comparisons.csv", "sources.csv", "condition-*.html"
    with running(quiet):
        with _results_in(out, "conditions.h5", overwrite, *own) as folder:
            import pandas as pd

            from megjax.cli.named import parse_sources
            from megjax.report.page import save_report
            from megjax.report.questions import comparison_cells, save_conditions_report
            from megjax.results.tables import write_table
            from megjax.tracking.conditions import track_conditions

            options = _options(arguments, "method", "tmin", "tmax", "baseline", "others")
            given = _conditions_in(files, condition or ())
            result = track_conditions(given, sources=parse_sources(sources or ()), **options)
            result.save(folder / "conditions.h5")
            compared = {pair: result.compare(*pair) for pair in combinations(result, 2)}
            write_table(pd.concat(compared, names=["first", "second"]).reset_index(), folder / own[0])
            found = {name: track.sources() for name, track in result.items()}
            write_table(pd.concat(found, names=["condition"]).reset_index(), folder / own[1])
            pages = [f"condition-{index + 1}.html" for index in range(len(result))]
            for page, track in zip(pages, result.values(), strict=True):
                save_report(track, folder / page, trans=trans, subject=subject, subjects_dir=subjects_dir)
            save_conditions_report(result, folder / REPORT, pages)
        for (first, second), table in compared.items():
            _show(f"From {first} to {second}:" + " no source found." * table.empty, comparison_cells(table))
        typer.echo(f"Wrote {out / 'conditions.h5'}. Open {out / REPORT} to see it.")


def maps(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="An ICA from MNE or EEGLAB, or a CSV file with a row for each channel."
        ),
    ],
    out: Out,
    info: Annotated[
        Path | None, Option(metavar="FILE", help="A recording with the maps' sensors. An ICA has its own.")
    ] = None,
    cov: Cov = None,
    bem: Bem = None,
    trans: Trans = None,
    forward: Forward = None,
    origin_mm: Origin = None,
    bad: Bad = None,
    ch_type: Sensors = None,
    montage: Montage = None,
    subject: Subject = None,
    subjects_dir: SubjectsDir = None,
    n_particles: Particles = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Give each ICA map one dipole or a pair, and say which are no brain source."""
    arguments = dict(locals())
    with running(quiet):
        with _results_in(out, "maps.csv", overwrite) as folder:
            from megjax.report.questions import map_cells, maps_verdict, save_maps_report
            from megjax.results.tables import write_table
            from megjax.tracking.maps import fit_maps

            options = _options(arguments)
            table = fit_maps(file, None if info is None else _header_of(info), **options)
            write_table(table, folder / "maps.csv")
            save_maps_report(table, folder / REPORT)
        _show(maps_verdict(table), map_cells(table))
        typer.echo(f"Wrote {out / 'maps.csv'}. Open {out / REPORT} to see it.")


def rhythm(
    file: Annotated[Path, Argument(metavar="FILE", help="A raw recording, or epochs.")],
    band: Annotated[tuple[float, float], Option(metavar="HZ HZ", help="The rhythm's band.")],
    out: Out,
    baseline: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="S S",
            help="Compare with this stretch. By default: all before 0, or the neighbouring bands.",
        ),
    ] = None,
    noise: Annotated[Path | None, Option(metavar="FILE", help="Compare with this recording.")] = None,
    neighbours: Annotated[
        bool, Option("--neighbours", help="Compare with the neighbouring bands, even in epochs.")
    ] = False,
    decrease: Annotated[
        bool, Option("--decrease", help="Find where the power is lower, not higher.")
    ] = False,
    condition: Annotated[str | None, Option(metavar="NAME|N", help="Which epochs.")] = None,
    cov: Cov = None,
    bem: Bem = None,
    trans: Trans = None,
    forward: Forward = None,
    origin_mm: Origin = None,
    tmin: Start = None,
    tmax: End = None,
    bad: Bad = None,
    ch_type: Sensors = None,
    montage: Montage = None,
    subject: Subject = None,
    subjects_dir: SubjectsDir = None,
    n_particles: Particles = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the sources of a rhythm, whatever its phase."""
    arguments = dict(locals())
    with running(quiet):
        with _results_in(out, "sources.csv", overwrite) as folder:
            from megjax.problems import InputError
            from megjax.report.questions import rhythm_cells, rhythm_verdict, save_rhythm_report
            from megjax.results.tables import write_table
            from megjax.tracking.rhythms import fit_rhythm

            if neighbours + (baseline is not None) + (noise is not None) > 1:
                raise InputError("--baseline, --noise and --neighbours each give a reference. Give just one.")
            options = _options(arguments, "tmin", "tmax", "noise", "decrease", "condition")
            table = fit_rhythm(file, *band, baseline=None if neighbours else baseline or "auto", **options)
            write_table(table.reset_index(), folder / "sources.csv")
            save_rhythm_report(table, folder / REPORT)
        _show(rhythm_verdict(table), rhythm_cells(table))
        typer.echo(f"Wrote {out / 'sources.csv'}. Open {out / REPORT} to see it.")
