"""A name for all that decides a person's results, by which a later run knows that they still hold."""

import hashlib
import pickle
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

import megjax
from megjax.anatomy.atlas import names_file
from megjax.anatomy.landmarks import landmarks_file
from megjax.files.reading import digest
from megjax.files.sidecars import sidecars
from megjax.study.people import Person

FILE_OPTIONS = ("cov", "bem", "trans", "forward", "noise", "src", "montage", "label", "atlas")
IN_SUBJECT = ("T1.mgz", "aparc+aseg.mgz", "aseg.mgz", "transforms/talairach.xfm")
SIDECARS = (".tsv", ".json")
INHERITED = ("channels.tsv", "electrodes.tsv", "coordsystem.json", "events.tsv")
LATER_OPTIONS = ("atlas", "grey_matter")  # which the first megjax that ran studies lacked


def _contents(path: Path) -> list[str]:
    files = [file for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]
    return [digest(file) for file in files]


def _parts(recording: Path, bids_root: Path | None) -> Iterator[Path]:
    """The files that a reader opens with this one: markers, samples, later splits and sidecars."""
    stem = re.sub(r"_split-\d+", "", recording.name).rsplit(".", 1)[0]
    subject = stem.split("_")[0] + "_"
    for file in sorted(recording.parent.iterdir()):
        is_part = re.fullmatch(rf"{re.escape(stem)}(-\d+)?\..+", re.sub(r"_split-\d+", "", file.name))
        is_sidecar = stem.startswith("sub-") and file.name.startswith(subject) and file.suffix in SIDECARS
        if is_part or is_sidecar or file == recording:
            yield file
    if bids_root is not None:
        yield from sorted(file for file in bids_root.glob("task-*") if file.suffix in SIDECARS)
        inherited = (file for ending in INHERITED for file in sidecars(recording, ending, ["space", "acq"]))
        yield from (
            file
            for file in inherited
            if file.parent != recording.parent and not file.name.startswith("task-")
        )


def _described(value: Any, name: str = "", without: tuple[str, ...] = ()) -> Any:
    """With each file's contents in the place of its path, and `without` some fields."""
    if isinstance(value, str | Path) and name in FILE_OPTIONS and Path(value).exists():
        return _contents(Path(value))
    if is_dataclass(value):
        return [
            _described(getattr(value, field.name), field.name, without)
            for field in fields(value)
            if field.name not in without
        ]
    if isinstance(value, Mapping):
        return [(key, _described(value[key], key)) for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [_described(item, without=without) for item in value]
    if isinstance(value, np.ndarray | np.generic) and np.size(value) == 1:
        return _described(value.item())
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, str | Path | None):
        return str(value)
    value = np.asarray(value.dataobj) if hasattr(value, "dataobj") else value
    content = value.tobytes() if isinstance(value, np.ndarray) else pickle.dumps(value)
    return hashlib.sha256(content).hexdigest()


def fingerprint(
    person: Person, options: Any, epoch: tuple[float, float], without: tuple[str, ...] = ()
) -> str:
    files = [part for file in person.files if file.exists() for part in _parts(file, person.bids_root)]
    files += filter(None, [person.bids_root and landmarks_file(person.files[0])])
    if options.subject and options.subjects_dir:
        files += [Path(options.subjects_dir, options.subject, "mri", name) for name in IN_SUBJECT]
    if isinstance(options.atlas, str | Path):
        files += filter(None, [names_file(Path(options.atlas))])
    described = [
        megjax.__version__,
        list(map(_contents, files)),
        _described([options, epoch], without=without),
    ]
    return hashlib.sha256(ascii(described).encode()).hexdigest()


def first_fingerprint(person: Person, options: Any, epoch: tuple[float, float]) -> str | None:
    """The name that the first megjax with studies gave. None if it lacked an option that is set."""
    is_usual = options.atlas is None and (options.priors is None or options.priors.grey_matter)
    return fingerprint(person, options, epoch, LATER_OPTIONS) if is_usual else None
