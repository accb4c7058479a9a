"""Who is in a study, and which files are theirs."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from megjax.feedback.problems import InputError, listed
from megjax.files.tables import read_text, split_rows

ENDING = re.compile(r"([-_](ave|epo|raw|meg|eeg))?\.\w+(\.gz)?$")
BESIDE = {"cov": "cov.fif", "trans": "trans.fif", "bem": "bem-sol.fif", "forward": "fwd.fif"}
NAME_COLUMNS = ("participant_id", "person")
LONGEST_NAME = 60  # characters of a user's text in a file's name


@dataclass(frozen=True)
class Person:
    name: str
    files: tuple[Path, ...]
    """One recording, or the runs of one."""
    stem: Path
    """What the names of their results begin with, inside the study's folder."""
    found: dict[str, Any] = field(default_factory=dict)
    """The options that their layout holds, such as `cov` and `trans`."""
    bids_root: Path | None = None
    """Of the data set, if the files are its raw recordings."""
    group: str = ""


def safe_name(text: str, forbidden: str = r"[^A-Za-z0-9_-]") -> str:
    """For a part of a path. A text that had to change gets a digest, so that two stay two."""
    plain = re.sub(forbidden, "", text)[:LONGEST_NAME]
    return text if plain == text else plain + hashlib.sha256(ascii(text).encode()).hexdigest()[:6]


def _names(files: Sequence[Path]) -> list[str]:
    """The files' own names, or else those of the nearest folders that tell them apart."""
    stems = [ENDING.sub("", file.name) or file.name for file in files]
    subjects = [stem.split("_")[0] if stem.startswith("sub-") else stem for stem in stems]
    if len(set(subjects)) == len(files):
        return subjects
    if len(set(stems)) < len(files):
        for level in range(min(len(file.parents) for file in files)):
            if len(set(folders := [file.parents[level].name for file in files])) == len(files):
                return folders
    twice = Counter(subjects).most_common(1)[0][0]
    same = [str(file) for file, subject in zip(files, subjects, strict=True) if subject == twice]
    raise InputError(
        f"{listed(same)} would all be the person {twice!r}. Give one file for each person, with all their "
        "conditions in it."
    )


def from_files(files: Sequence[Path]) -> list[Person]:
    """A person for each file. Beside NAME-ave.fif may lie NAME-cov.fif, and so on."""
    people = []
    for name, file in zip(_names(files), files, strict=True):
        stem = ENDING.sub("", file.name)
        found = {
            option: path
            for option, ending in BESIDE.items()
            for joint in "_-"
            if (path := file.parent / f"{stem}{joint}{ending}").is_file()
        }
        people.append(Person(name, (file,), Path("people", safe_name(name), safe_name(name)), found))
    return people


def groups_in_table(table: Path, column: str | None) -> dict[str, str]:
    """Each person's group. With no `column` it is the one named "group", if there is one."""
    text = read_text(table)
    rows = [cells for _, cells in split_rows(text, "\t" if "\t" in text.partition("\n")[0] else ",")]
    header, *body = rows or [[]]
    key = next((name for name in NAME_COLUMNS if name in header), None)
    if key is None or (column is not None and column not in header):
        raise InputError(
            f"{table} has the columns {listed(header, 12)}. It needs {column or 'group'!r}, and the people's "
            "names under 'participant_id' or 'person'."
        )
    records = [dict(zip(header, cells, strict=False)) for cells in body]
    groups = {record.get(key, ""): record.get(column or "group", "") for record in records}
    return {name: group for name, group in groups.items() if group not in ("", "n/a")}


def grouped(people: Sequence[Person], table: Mapping[str, str], patterns: Mapping[str, str]) -> list[Person]:
    """Put each in the group whose pattern matches their name, or else in the table's."""
    for group, pattern in patterns.items():
        if not any(fnmatchcase(person.name, pattern) for person in people):
            raise InputError(
                f"The pattern {pattern!r} of the group {group!r} matches nobody. The people are "
                f"{listed([person.name for person in people])}."
            )
    members = []
    for person in people:
        groups = [group for group, pattern in patterns.items() if fnmatchcase(person.name, pattern)]
        if len(groups) > 1:
            raise InputError(f"{person.name} is in the groups {listed(groups)}. Make their patterns differ.")
        in_table = table.get(person.name) or table.get(person.name.removeprefix("sub-"), "")
        members.append(replace(person, group=groups[0] if groups else in_table))
    return members
