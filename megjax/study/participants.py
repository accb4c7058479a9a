"""A study's groups: from a table of people, or from patterns of their names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from megjax.feedback.problems import InputError, listed
from megjax.files.tables import read_titled
from megjax.study.people import Person

NAME_COLUMNS = ("participant_id", "person", "participant", "subject_id", "subject", "id")


def _key(name: str) -> str:
    """A spreadsheet drops leading zeros, and people drop "sub-"."""
    return re.sub(r"^(sub-)?(0+(?=\d+$))?", "", name.casefold())


def groups_in_table(path: Path, column: str | None, names: Sequence[str]) -> dict[str, str]:
    """The group of each of these people that has one. With no `column` it is "group", if there is that."""
    table = read_titled(path, NAME_COLUMNS, *([[column]] if column else []))
    if table.column(column or "group") is not None:
        table.aligned(may_be_short=True)
    owners = [row.cell(table.column(*NAME_COLUMNS)) for row in table.rows]
    groups = table.texts(column or "group")
    # Of the spellings that differ only in case, the commonest stands for all.
    spellings = {group.casefold(): group for group in sorted(reversed(groups), key=groups.count)}
    found = {}
    for name in names:
        lines = {
            spellings[group.casefold()]: row.line
            for row, owner, group in zip(table.rows, owners, groups, strict=True)
            if group and (owner == name or (owner not in names and _key(owner) == _key(name)))
        }
        if len(lines) > 1:
            raise InputError(
                f"Lines {listed([*map(str, sorted(lines.values()))])} of {path} put {name} in the groups "
                f"{listed([*lines])}. Keep one of them."
            )
        if lines:
            (found[name],) = lines
    return found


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
        members.append(replace(person, group=groups[0] if groups else table.get(person.name, "")))
    return members
