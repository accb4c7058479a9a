"""The commands for conditions, maps and rhythms. Each imports what it needs when it runs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer
from typer import Argument, Option

import megjax
from megjax.cli.console import running
from megjax.cli.flags import ANATOMY, Out, Overwrite, Pair, Quiet, anatomy_among, as_arguments, with_flags

REPORT = "report.html"
SHARED = (
    *("cov", "bem", "forward", "origin_mm", "bads", "ch_type", "montage", "rank", "n_particles", "seed"),
    *("head_error_mm", "device_frame", "atlas", *ANATOMY),
)


@contextmanager
def results_in(out: Path, main: str, overwrite: bool, *others: str) -> Iterator[Path]:
    """A folder to write in. Its files move to `out` once all are whole, and `main` is the last.

    `others` are patterns of the further files that an earlier result has.
    """
    from megjax.runtime.atomic import writing
    from megjax.tracking.disk.workspace import claimed

    with claimed(out):
        earlier = [path for pattern in (main, *others) for path in sorted(out.glob(pattern))]
        if earlier and not overwrite:
            raise FileExistsError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
        with writing(f"in {out}"), TemporaryDirectory(prefix=".unfinished-", dir=out) as name:
            yield Path(name)
            new = sorted(Path(name).iterdir(), key=lambda path: path.name == main)
            for path in new:
                path.replace(out / path.name)
            for path in set(earlier) - {out / path.name for path in new}:
                path.unlink()


def _show(title: str, rows: Sequence[dict[str, str]]) -> None:
    from megjax.results.summary import aligned

    typer.echo("\n".join([title, *aligned(rows)]))


def _conditions_in(files: Sequence[Path], chosen: Sequence[str]) -> dict[str, Any]:
    """One file's chosen conditions, or each file's, named for the file."""
    import mne

    from megjax.feedback.problems import Remarks
    from megjax.files import as_instance
    from megjax.files.conditions import condition_names
    from megjax.files.recordings import read_recordings

    remarks = Remarks()
    if len(files) == 1 and not chosen:
        found = read_recordings(files[0], remarks)
        chosen = [] if isinstance(found[0], mne.io.BaseRaw) else list(condition_names(found).values())
    if len(files) == 1 and len(chosen) < 2:
        raise megjax.InputError(
            "There must be two conditions or more. Give a file for each, or one that holds several."
        )
    if len(files) > 1 and len(chosen) > 1:
        raise megjax.InputError("With several files, give --condition once: it is taken from each.")
    sources: list[tuple[str, Path, str | None]]
    if len(files) == 1:
        sources = [(name, files[0], name) for name in chosen]
    else:
        stems = [file.name.split(".")[0].removesuffix("-ave").removesuffix("-epo") for file in files]
        names = stems if len(set(stems)) == len(stems) else list(map(str, files))
        sources = [(name, file, next(iter(chosen), None)) for name, file in zip(names, files, strict=True)]
    if len({name for name, _, _ in sources}) < len(sources):
        raise megjax.InputError("A condition is given twice. Give each once.")
    return {name: as_instance(file, condition, remarks) for name, file, condition in sources}


def _header_of(file: Path) -> Any:
    from megjax.files import as_instance

    try:
        return as_instance(file).info
    except megjax.InputError:  # It may hold several conditions, which have the same sensors.
        return as_instance(file, 0).info


@with_flags(*SHARED, "tmin", "tmax", "baseline", "sources", "others", "max_dipoles", "misfit", "skip")
def conditions(
    files: Annotated[
        list[Path],
        Argument(metavar="FILES…", help="Averages or epochs: one file for each condition, or for all."),
    ],
    out: Out,
    condition: Annotated[
        list[str] | None,
        Option(metavar="NAME|N", help="One of the file's conditions. Repeat it for each. By default, all."),
    ] = None,
    method: Annotated[
        str, Option(metavar="smc|map", help="smc samples the posterior, and map is fast.")
    ] = "smc",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Fit conditions together, and say whether each source moved, grew or came later."""
    own = "comparisons.csv", "sources.csv", "peaks.csv", "condition-*.html", REPORT
    with running(quiet):
        with results_in(out, "conditions.h5", overwrite, *own) as folder:
            import pandas as pd

            from megjax.report.page import save_report
            from megjax.report.questions import comparison_cells, save_conditions_report
            from megjax.results.tables import write_table

            given = _conditions_in(files, condition or ())
            result = megjax.track_conditions(given, method=method, **as_arguments(flags))
            result.save(folder / "conditions.h5")
            compared = {pair: result.compare(*pair) for pair in combinations(result, 2)}
            write_table(pd.concat(compared, names=["first", "second"]).reset_index(), folder / own[0])
            found = pd.concat({name: result[name].sources() for name in result}, names=["condition"])
            write_table(found := found.reset_index(), folder / own[1])
            peaks = pd.concat({name: result[name].peaks() for name in result}, names=["condition"])
            write_table(peaks.reset_index(), folder / own[2])
            pages = [f"condition-{index + 1}.html" for index in range(len(result))]
            for page, track in zip(pages, result.values(), strict=True):
                save_report(track, folder / page, **anatomy_among(flags))
            save_conditions_report(result, found, folder / REPORT, pages)
        for (first, second), table in compared.items():
            _show(f"From {first} to {second}:" + " no source found." * table.empty, comparison_cells(table))
        typer.echo(f"Wrote {out / 'conditions.h5'}. Open {out / REPORT} to see it.")


@with_flags(*SHARED)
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
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Give each ICA map one dipole or a pair, and say which are no brain source."""
    with running(quiet):
        with results_in(out, "maps.csv", overwrite, REPORT) as folder:
            from megjax.report.questions import map_cells, maps_verdict, save_maps_report
            from megjax.results.tables import write_table

            table = megjax.fit_maps(file, None if info is None else _header_of(info), **as_arguments(flags))
            write_table(table, folder / "maps.csv")
            save_maps_report(table, folder / REPORT)
        _show(maps_verdict(table), map_cells(table))
        typer.echo(f"Wrote {out / 'maps.csv'}. Open {out / REPORT} to see it.")


@with_flags(*SHARED, "condition", "tmin", "tmax", "misfit", "skip")
def rhythm(
    file: Annotated[Path, Argument(metavar="FILE", help="A raw recording, or epochs.")],
    band: Annotated[Pair, Option(metavar="HZ HZ", help="The rhythm's band.")],
    out: Out,
    baseline: Annotated[
        Pair | None,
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
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Find the sources of a rhythm, whatever its phase."""
    with running(quiet):
        with results_in(out, "sources.csv", overwrite, REPORT) as folder:
            from megjax.report.questions import rhythm_cells, rhythm_verdict, save_rhythm_report
            from megjax.results.tables import write_table

            if neighbours + (baseline is not None) + (noise is not None) > 1:
                raise megjax.InputError(
                    "--baseline, --noise and --neighbours each give a reference. Give just one."
                )
            reference = {"baseline": None if neighbours else baseline or "auto", "noise": noise}
            table = megjax.fit_rhythm(file, *band, decrease=decrease, **reference, **as_arguments(flags))
            write_table(table.reset_index(), folder / "sources.csv")
            save_rhythm_report(table, band, folder / REPORT)
        _show(rhythm_verdict(table), rhythm_cells(table))
        typer.echo(f"Wrote {out / 'sources.csv'}. Open {out / REPORT} to see it.")
