"""The call that made a result, so that it can be repeated with a change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import mne

import megjax
from megjax.feedback.problems import InputError


def _kept(value: Any) -> Any:
    """MNE's methods change an object in place. Epochs and raw recordings are too large to copy."""
    if type(value) is dict:
        return {name: _kept(item) for name, item in value.items()}
    return value.copy() if isinstance(value, mne.Evoked | mne.Covariance) else value


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: dict[str, Any]

    @classmethod
    def of(cls, function: Callable[..., Any], given: Mapping[str, Any]) -> Self:
        """`given` is the function's `locals()`, as it begins."""
        arguments = {**given, **given.get("options", {})}
        return cls(function, {name: _kept(value) for name, value in arguments.items() if name != "options"})

    def __reduce__(self) -> tuple[type, tuple]:
        """A result is passed around more freely than its recording, so a pickle has None here."""
        return type(None), ()


def refit(call: Call | None, changes: Mapping[str, Any]) -> Any:
    if call is None:
        raise InputError(
            "This result does not hold its recording: only one that is fresh from track_dipoles or "
            "track_conditions does. Call that again. Its settings has the other arguments."
        )
    of_priors = {field.name: changes[field.name] for field in fields(megjax.Priors) if field.name in changes}
    arguments = call.arguments | {name: value for name, value in changes.items() if name not in of_priors}
    if of_priors:
        arguments["priors"] = replace(arguments.get("priors") or megjax.Priors(), **of_priors)
    return call.function(**arguments)
