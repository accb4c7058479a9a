"""A study's folder: writing its tables, figures, methods and report, and opening them again."""

from dataclasses import fields
from pathlib import Path

import pandas as pd

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.files import PathLike
from megjax.report.style import save_figure
from megjax.results.tables import as_typed, write_table
from megjax.runtime.atomic import replacing
from megjax.study.fitting import REPORT
from megjax.study.methods import study_methods
from megjax.study.page import save_study_report
from megjax.study.record import RECORD
from megjax.study.result import METHODS, Study
from megjax.study.tables import MEASURES, WHO, Tables

TABLES = [field.name for field in fields(Tables)]
DRAWN = ("brain", "waveforms")
FIGURES = [f"{name}.{kind}" for name in DRAWN for kind in ("pdf", "svg")]
RESULTS = (REPORT, METHODS, *FIGURES, *(f"{name}.csv" for name in TABLES))
TEXT = (
    *(*WHO, "source", "label", "areas", "report", "warnings", "error", "file"),
    *("between", "first", "second", "within", "measure", "window", "unit"),
)
KINDS = dict.fromkeys(("has", "significant", "mni_approximate"), bool) | {
    "row": "Int64",
    "n_sources": "Int64",
}


def write_study(tables: Tables, folder: Path, figures: str) -> Study:
    """The `figures` are in this format."""
    for name in (
        REPORT,
        METHODS,
        *FIGURES,
    ):  # The report is written last, so it never stands beside other tables.
        (folder / name).unlink(missing_ok=True)
    study = Study(**vars(tables), out=folder)
    for name in TABLES:
        write_table(getattr(study, name), folder / f"{name}.csv", overwrite=True)
    for name in DRAWN if len(study.group) else ():
        save_figure(study.plot(name), folder / f"{name}.{figures}")  # type: ignore[arg-type]
    with replacing(folder / METHODS, overwrite=True) as scratch:
        scratch.write_text(
            (methods := study_methods(study, folder)) + "\n", encoding="utf-8", errors="replace"
        )
    save_study_report(study, methods, folder / REPORT)
    return study


def _table(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(TEXT, str), keep_default_na=False, na_values=[""])
        if not {"source", "person"} & set(table) or any(name != name.strip() for name in table):
            raise ValueError("its first line is not the header that megjax wrote, with commas")
        table = table.assign(
            **{name: pd.to_numeric(table[name]) for name in table.filter(regex="_(mm|ms|nAm)$")}
        )
        table = table.assign(**{name: table[name].fillna("").map(as_typed) for name in TEXT if name in table})
        return table.astype({name: kind for name, kind in KINDS.items() if name in table})
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot read {path} ({error}). Run the study again: it keeps its fits.") from error


@checked
def read_study(path: PathLike) -> Study:
    """Open a study that this or any earlier megjax wrote.

    Parameters
    ----------
    path
        Its folder, the `out` of `track_study`.

    Returns
    -------
    Study
        Its numbers have the six digits of its CSV files.

    Examples
    --------
    >>> megjax.read_study("results").plot("waveforms").savefig("waveforms.pdf")
    """
    folder = Path(path).expanduser().absolute()
    folder = folder.parent if folder.name == RECORD else folder
    files = {name: folder / f"{name}.csv" for name in TABLES}
    if lacking := [file.name for name, file in files.items() if not file.is_file() and name != "measures"]:
        remedy = "Run it again, to finish it." if (folder / RECORD).is_file() else "Give a study's folder."
        raise FileNotFoundError(f"{folder} has no {lacking[0]}, so it is no finished study. {remedy}")
    tables = {name: _table(file) for name, file in files.items() if file.is_file()}
    # The first megjax with studies had neither windows nor named areas.
    tables.setdefault("measures", pd.DataFrame(columns=MEASURES))
    for name, column in (("tests", "window"), ("group", "label"), ("group", "areas")):
        tables[name][column] = tables[name].get(column, "")
    return Study(**tables, out=folder)
