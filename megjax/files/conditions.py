"""Choosing one of a recording's conditions."""

from contextlib import suppress
from numbers import Integral
from typing import Any

import mne

from megjax.feedback.problems import InputError, Remarks


def condition_names(found: list[Any]) -> dict[int, str]:
    """Of these averages, or of the kinds of these epochs, by their numbers."""
    if isinstance(found[0], mne.BaseEpochs):
        return dict(enumerate(found[0].event_id))
    # As in MNE, a standard error has a number too.
    averages = [index for index, evoked in enumerate(found) if evoked.kind == "average"]
    return {index: found[index].comment or "" for index in averages or range(len(found))}


def choose_condition(
    found: list[Any], condition: str | int | None, label: str, remarks: Remarks, *, must_choose: bool
) -> mne.Evoked | mne.BaseEpochs:
    """One of these averages, or one kind of these epochs: by its name, its number or a part of its name.

    With no `condition`, epochs of several kinds are taken together, unless the user `must_choose`.
    """
    epochs = found[0] if isinstance(found[0], mne.BaseEpochs) else None
    names = condition_names(found)
    choices = (
        f"Choose one of: {', '.join(map(repr, names.values()))}. Give a name, a part of one, or a number "
        f"({', '.join(map(str, names))})."
    )
    if condition is None:
        if len(names) > 1 and (epochs is None or must_choose):
            raise InputError(f"{label} has {len(names)} conditions. {choices}")
        return found[next(iter(names))] if epochs is None else epochs
    if epochs is not None and not isinstance(condition, Integral):
        with suppress(KeyError):  # MNE's own ways, such as the tag "left" of "auditory/left"
            return epochs[condition]
    matches = _matches(condition, names)
    if not matches:
        raise InputError(f"{label} has no condition {condition!r}. {choices}")
    if len(matches) > 1:
        raise InputError(f"{label} has several conditions that match {condition!r}. {choices}")
    name = names[matches[0]]
    if name != condition:
        remarks.note(f"The condition is {name!r}, number {matches[0]}.")
    if epochs is None:
        return found[matches[0]]
    return epochs[epochs.events[:, 2] == epochs.event_id[name]]


def _matches(condition: Any, names: dict[int, str]) -> list[int]:
    """Those that match in the first way that any does. The command gives a number as text."""
    if not isinstance(condition, str):
        return [index for index in names if isinstance(condition, Integral) and index == condition]
    text = condition.strip().casefold()
    ways = (
        [index for index, name in names.items() if name == condition],
        [index for index in names if str(index) == text],
        [index for index, name in names.items() if name.strip().casefold() == text],
        [index for index, name in names.items() if text and text in name.casefold()],
    )
    return next(filter(None, ways), [])
