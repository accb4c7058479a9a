"""A whole study in one call."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
from mne.utils import logger

import megjax
from megjax.anatomy import atlas
from megjax.feedback.checks import check, checked, is_number, refusal
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import PathLike
from megjax.recordings.head.geometry import SPHERE, TEMPLATE
from megjax.runtime.atomic import replacing
from megjax.study import bids
from megjax.study.fingerprint import FILE_OPTIONS
from megjax.study.fitting import PLACEHOLDER, Outcome, Task, glimpse
from megjax.study.folder import RESULTS, write_study
from megjax.study.participants import grouped, groups_in_table
from megjax.study.people import Person, averages_in, check_distinct, from_files
from megjax.study.planning import Design, check_windows, design_of, split
from megjax.study.record import RECORD, read_record, write_record
from megjax.study.result import Study
from megjax.study.scheduling import outcomes
from megjax.study.sharing import Fit, Shared, group_sources, share, with_model
from megjax.study.tables import Tables, fits_table, tabulate
from megjax.tracking.disk.workspace import claimed
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.named import as_sources

EPOCH = (-0.2, 0.5)  # s around an event, as in MNE
OWN_OPTIONS = (
    "inputs",
    "conditions",
    "groups",
    "participants",
    "group_by",
    "task",
    "session",
    "run",
    "epoch",
    "windows",
    "contrasts",
    "measures",
    "figures",
)
NO_FILES = (TEMPLATE, SPHERE, atlas.OWN, *map(str.lower, atlas.PACKAGED))


@checked
def track_study(
    inputs: PathLike | Sequence[PathLike] | None,
    out: PathLike,
    *,
    conditions: str | Sequence[str] | None = None,
    groups: Mapping[str, str] | None = None,
    participants: PathLike | None = None,
    group_by: str | None = None,
    task: str | None = None,
    session: str | None = None,
    run: int | str | Sequence[int | str] | None = None,
    epoch: tuple[float, float] | None = None,
    windows: Mapping[str, tuple[float, float]] | None = None,
    contrasts: Sequence[Sequence[str]] | None = None,
    measures: str | Sequence[str] | None = None,
    figures: Literal["pdf", "svg"] | None = None,
    options: PathLike | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    verbose: Verbose = None,
    **tracking: Any,
) -> Study:
    """Find the sources that people share, fit those in everybody, and compare conditions and groups.

    A person whose files cannot be used is named in a warning, and left out. A second call with the same `out`
    fits only what is new or changed.

    Parameters
    ----------
    inputs
        A BIDS root, the derivatives of mne-bids-pipeline, or a file for each person. None takes those of
        `options`.
    out
        The folder for the tables, the report and each person's results.
    conditions
        The averages, or kinds of event, to fit. None is all.
    groups
        For each group, a pattern that its people's names match, such as ``{"children": "child*"}``.
    participants, group_by
        A table of people, and its column of groups. By default BIDS's participants.tsv, and "group".
    task, session
        Which of a BIDS data set's, if it has several.
    run
        Which of its runs to join. None is all.
    epoch
        The times around each event, in s, that are cut from a continuous recording. By default from -0.2 to
        0.5, or as far as `tmin`, `tmax` and `baseline` need.
    windows
        Named intervals in s, such as ``{"N1": (0.07, 0.13)}``. The measures and tests are then of those.
    contrasts
        The comparisons that are planned. Each names two conditions, two groups, two of one kind within one
        of the other, or two of each for their interaction. None is all.
    measures
        What is tested: some of "amplitude", "latency", "size", "waveform", "presence" and "place". With
        `windows` the default is the first two, and else all but the first.
    figures
        The format of the figures that are written. None is "pdf".
    options
        The study.json of an earlier run. Its arguments stand for those that are not given.
    scheduler
        The address of a Dask scheduler, whose workers see the same files. None runs in this process.
    overwrite
        Fit everybody again.
    verbose
        As in MNE, but warnings show unless this itself is "error".
    **tracking
        The arguments of `track_dipoles`, and the command's `bads`, `band` and `montage`. In a path,
        ``{person}`` stands for each person's name.

    Returns
    -------
    Study
        Its data frames are `group`, `subgroups`, `people`, `waveforms`, `measures`, `tests` and `fits`.

    Examples
    --------
    >>> study = megjax.track_study(sorted(Path("oddball").glob("*-ave.fif")), "results", tmax=0.25)
    >>> study.tests.query("significant")
    """
    given = {name: value for name, value in locals().items() if name in OWN_OPTIONS and value is not None}
    if (condition := tracking.pop("condition", None)) is not None:
        given.setdefault("conditions", condition)
    given |= tracking
    arguments = _checked(given if options is None else read_record(Path(options), given))
    folder = Path(out).expanduser().absolute()
    with log_level(verbose):
        people, is_bids = _find_people(arguments)
        wanted, epoch = tuple(arguments.get("conditions", ())), _epoch(arguments)
        tasks = [Task(one, _tracking(arguments), wanted, epoch, folder, overwrite) for one in people]
        _check_design(design_of(arguments), tasks)
        with claimed(folder):
            _refuse_foreign(folder, overwrite)
            # The record vouches for the tables beside it, so it changes only with them.
            if not any((folder / name).exists() for name in RESULTS):
                write_record(arguments, folder / RECORD)
            tables = _run(tasks, scheduler, arguments)
            write_record(arguments, folder / RECORD)
            if is_bids:
                _describe_derivative(folder)
            return write_study(tables, folder, arguments.get("figures", "pdf"))


def _absolute(path: PathLike) -> Path:
    """A worker, or a later run, starts in another folder."""
    return Path(path).expanduser().absolute()


def _as_list(name: str, value: Any, kinds: Any, allowed: str) -> list[Any]:
    items = [value] if isinstance(value, kinds) or not np.iterable(value) else list(value)
    if not items or not all(isinstance(item, kinds) for item in items):
        raise refusal(name, allowed, value)
    return items


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """A mistake that would fail every person is refused once, before any work."""
    arguments, known = dict(given), [*OWN_OPTIONS, *(field.name for field in fields(Options))]
    if unknown := [name for name in arguments if name not in known]:
        raise InputError(
            f"A study has no option {listed(unknown)}. See those of track_study and track_dipoles."
        )
    paths = _as_list("inputs", arguments.get("inputs"), PathLike, "a BIDS root, or a file for each person")
    arguments["inputs"] = list(dict.fromkeys(map(_absolute, paths)))
    for name in arguments.keys() & {"conditions", "run"}:
        chosen = _as_list(name, arguments[name], str | int, "names or numbers")
        arguments[name] = list(dict.fromkeys(map(str, chosen)))
    groups = arguments.get("groups", {})
    if not (isinstance(groups, Mapping) and all(isinstance(text, str) for text in chain(*groups.items()))):
        raise refusal("groups", "a pattern for each group, such as {'children': 'child*'}", groups)
    epoch = arguments.get("epoch", EPOCH)
    if not (np.shape(epoch) == (2,) and all(map(is_number, epoch)) and epoch[0] < epoch[1]):
        raise refusal("epoch", "two times in s, the earlier first", epoch)
    for name, value in arguments.items():
        check(name, value)
        is_path = isinstance(value, PathLike) and str(value).lower() not in NO_FILES
        if name in ("subjects_dir", "participants", *FILE_OPTIONS) and is_path:
            if _absolute(value).exists() or PLACEHOLDER in str(value):
                arguments[name] = str(_absolute(value)) if name == "montage" else _absolute(value)
            elif name != "montage":  # That may be a name that MNE knows.
                raise FileNotFoundError(f"There is no {value}, which was given as {name}. Check the path.")
    if "sources" in arguments:
        arguments["sources"] = as_sources(arguments["sources"])
    Options(**_tracking(arguments)).settings()
    _atlas(arguments)
    design_of(arguments)
    return arguments


def _atlas(arguments: Mapping[str, Any]) -> str | dict[str, Any]:
    """That names the group's sources. Each person's own segmentation cannot."""
    record = atlas.read_atlas(arguments.get("atlas") or atlas.DEFAULT)
    return atlas.DEFAULT if record == atlas.OWN else record


def _tracking(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in OWN_OPTIONS}


def _find_people(arguments: Mapping[str, Any]) -> tuple[list[Person], bool]:
    """Also whether they are from BIDS."""
    paths, table = arguments["inputs"], arguments.get("participants")
    roots = [path for path in paths if bids.is_root(path)]
    if roots and len(paths) > 1:
        raise InputError(f"{roots[0]} is a BIDS root, which is a whole study. Give it alone.")
    if roots:
        people = bids.from_bids(
            roots[0], *map(arguments.get, ("task", "session", "run", "ch_type", "subjects_dir"))
        )
        tables = (folder / "participants.tsv" for folder in (roots[0], bids.data_set(roots[0])))
        table = table or next(filter(Path.is_file, tables), None)
    elif "run" in arguments:
        raise InputError("run chooses among the runs of a BIDS data set. Leave it out, or give a BIDS root.")
    elif "subjects_dir" in arguments and "subject" not in arguments:
        raise InputError(
            "subjects_dir is given, but not whose MRI to take. Give subject, such as '{person}'."
        )
    else:
        averages = averages_in(paths[0]) if len(paths) == 1 else []
        people = from_files(averages or paths)
        check_distinct(people)
    if table is None and "group_by" in arguments:
        raise InputError("group_by names a column of the table of people. Give that too (--participants).")
    names = [person.name for person in people]
    in_table = {} if table is None else groups_in_table(table, arguments.get("group_by"), names)
    people = grouped(people, in_table, arguments.get("groups", {}))
    ungrouped = [person.name for person in people if not person.group]
    if ungrouped and (in_table or arguments.keys() & {"groups", "participants", "group_by"}):
        Remarks().warn(f"No group is known for {listed(ungrouped)}, so no comparison of groups has them.")
    return sorted(people, key=lambda person: person.name), bool(roots)


def _check_design(design: Design, tasks: Sequence[Task]) -> None:
    """Before any fit, on as few people's files as show all that it names."""
    if not (design.windows or design.contrasts):
        return
    groups = sorted({task.person.group for task in tasks} - {""})
    found: dict[str, np.ndarray] = {}
    for task in tasks:
        if (found := found | glimpse(task)) and {*chain(*design.contrasts)} <= {*found, *groups}:
            break
    for names in design.contrasts if found else ():
        split(names, found, groups)
    for times in found.values():
        tmin, tmax = (tasks[0].options.get(name) for name in ("tmin", "tmax"))
        check_windows(design, times.clip(tmin, tmax))


def _refuse_foreign(folder: Path, overwrite: bool) -> None:
    """A study replaces its own results, and nobody else's unasked."""
    if (folder / RECORD).exists():
        return
    if (folder / bids.DESCRIPTION).exists():
        raise FileExistsError(
            f"{folder} is another data set. Choose a new --out, such as derivatives/megjax."
        )
    if not overwrite and (old := [name for name in RESULTS if (folder / name).exists()]):
        raise FileExistsError(f"{folder / old[0]} exists. Choose another --out, or add --overwrite.")


def _describe_derivative(folder: Path) -> None:
    description = {
        "Name": "megjax dipole study",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "megjax", "Version": megjax.__version__}],
    }
    with replacing(folder / bids.DESCRIPTION, overwrite=True) as scratch:
        scratch.write_text(json.dumps(description, indent=2) + "\n", encoding="ascii")


def _epoch(arguments: Mapping[str, Any]) -> tuple[float, float]:
    baseline: Any = arguments.get("baseline")
    needed = [arguments.get("tmin"), arguments.get("tmax"), *(baseline if np.ndim(baseline) else ())]
    times = [time for time in (*EPOCH, *needed) if time is not None]
    start, end = arguments.get("epoch", (min(times), max(times)))
    return start, end


def _fit(tasks: Sequence[Task], scheduler: str | None) -> list[Outcome]:
    """In the order of `tasks`, whichever ends first."""
    remarks, done = Remarks(), {}
    for count, outcome in enumerate(outcomes(tasks, scheduler), 1):
        name, n_kept = outcome.person.name, len(outcome.findings) - outcome.n_fitted
        done[name] = outcome
        logger.info(
            f"{name} ({count} of {len(tasks)}): {outcome.n_fitted} fitted, {n_kept} kept from before."
        )
        for error in outcome.errors.values():
            remarks.warn(f"{name} is left out{' of a condition' * bool(outcome.findings)}. {error}")
    if earlier := [name for name, outcome in done.items() if outcome.is_earlier]:
        remarks.warn(
            f"The fits of {listed(earlier)} are kept from an earlier megjax, with its model and head. They "
            "decide which sources are shared. To fit everybody alike, give overwrite (--overwrite)."
        )
    return [done[task.person.name] for task in tasks]


def _fit_models(tasks: Sequence[Task], scheduler: str | None) -> dict[str, Outcome]:
    done = {}
    for count, outcome in enumerate(outcomes(tasks, scheduler), 1):
        done[name := outcome.person.name] = outcome
        logger.info(f"{name} ({count} of {len(tasks)}): the shared sources are fitted.")
        if error := outcome.model_error or next(iter(outcome.errors.values()), ""):
            Remarks().warn(f"{name} has no waveforms, and so no measures. {error}")
    return done


def _share(done: Sequence[Outcome], seed: int) -> Shared:
    fits = [
        Fit(outcome.person.name, outcome.person.group, condition, findings)
        for outcome in done
        for condition, findings in outcome.findings.items()
    ]
    if not fits:
        raise InputError(f"Nobody could be fitted. {next(iter(done[0].errors.values()))}")
    conditions = list(dict.fromkeys(fit.condition for fit in fits))
    if len(conditions) > max(len(outcome.findings) for outcome in done):
        Remarks().warn(
            f"Nobody has all of the conditions ({listed(conditions)}). If some are one, name them alike in "
            "the files, or choose them by number (--condition 0)."
        )
    return share(fits, np.random.default_rng(seed))


def _run(tasks: Sequence[Task], scheduler: str | None, arguments: Mapping[str, Any]) -> Tables:
    seed, design = arguments.get("seed", 0), design_of(arguments)
    shared = _share(done := _fit(tasks, scheduler), seed)
    check_windows(design, shared.times)
    model = tuple(group_sources(shared))
    again = [
        replace(task, conditions=tuple(outcome.findings), overwrite=False, model=model)
        for task, outcome in zip(tasks, done, strict=True)
        if outcome.findings and model
    ]
    modelled = _fit_models(again, scheduler) if again else {}
    shared = with_model(shared, {name: outcome.model for name, outcome in modelled.items()})
    done = [replace(one, model_error=modelled.get(one.person.name, one).model_error) for one in done]
    return tabulate(shared, fits_table(done), design, seed, _atlas(arguments))
