"""Who is in a study, and which files are theirs."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files.reading import digest

ENDING = re.compile(r"([-_](ave|epo|raw|meg|eeg))?\.\w+(\.gz)?$")
BESIDE = {"cov": "cov.fif", "trans": "trans.fif", "bem": "bem-sol.fif", "forward": "fwd.fif"}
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


def averages_in(folder: Path) -> list[Path]:
    """Without backups, and the hidden twins that macOS leaves on other disks."""
    return sorted(
        file for file in folder.glob("[!.]*[-_]ave.fif*") if file.name.endswith((".fif", ".fif.gz"))
    )


def check_distinct(people: Sequence[Person]) -> None:
    """A copy of someone's file would count them twice."""
    owners = defaultdict(list)
    for person in people:
        if (file := person.files[0]).is_file() and file.suffix in (".fif", ".gz") and file.stat().st_size:
            owners[file.stat().st_size].append(person)
    for alike in (own for own in owners.values() if len(own) > 1):
        contents = [digest(person.files[0]) for person in alike]
        twice = [one.name for one, own in zip(alike, contents, strict=True) if contents.count(own) > 1]
        if twice:
            Remarks().warn(
                f"The files of {listed(twice)} are copies of one another, and each counts as a person. If "
                "they are one, take the copies out of the study."
            )
