"""What a study plans to measure and to test: its windows, contrasts and measures."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from megjax.feedback.checks import is_number, refusal
from megjax.feedback.problems import InputError, listed

OF_SOURCE, OF_WINDOW = ("presence", "place"), ("amplitude", "size", "latency", "waveform")
EXPLORED, IN_WINDOWS = ("presence", "place", "size", "latency", "waveform"), ("amplitude", "latency")


class Design(NamedTuple):
    windows: Mapping[str, tuple[float, float]] = {}
    contrasts: tuple[tuple[str, ...], ...] = ()
    """Empty for all."""
    measures: tuple[str, ...] = EXPLORED
    baseline: tuple[float, float] = (-np.inf, -1e-9)

    def after_baseline(self, times: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " T"]:
        """The samples that may be searched."""
        outside = (times < self.baseline[0]) | (times > self.baseline[1])
        return outside if outside.any() else ~outside


def _windows(given: Any) -> dict[str, tuple[float, float]]:
    def is_span(span: Any) -> bool:
        return np.shape(span) == (2,) and all(map(is_number, span)) and span[0] <= span[1]

    if not (
        isinstance(given, Mapping)
        and all(isinstance(name, str) and name and is_span(span) for name, span in given.items())
    ):
        raise refusal(
            "windows", "names with two times in s, the earlier first, such as {'N1': (0.07, 0.13)}", given
        )
    return {name: (float(start), float(end)) for name, (start, end) in given.items()}


def _contrasts(given: Any) -> tuple[tuple[str, ...], ...]:
    """One pair of names alone is one contrast."""
    is_list = isinstance(given, list | tuple)
    every = [given] if not is_list or (given and all(isinstance(name, str) for name in given)) else given
    for names in every:
        is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
        if not (is_text and 2 <= len(set(names)) == len(names) <= 4):
            raise refusal(
                "contrasts", "lists of 2 to 4 different names, such as [('standard', 'novel')]", given
            )
    return tuple(dict.fromkeys(map(tuple, every)))


def design_of(arguments: Mapping[str, Any]) -> Design:
    """From a study's arguments, checked as far as they can be without its files."""
    windows, baseline = _windows(arguments.get("windows", {})), arguments.get("baseline")
    measures = arguments.get("measures", IN_WINDOWS if windows else EXPLORED)
    measures = tuple(dict.fromkeys(np.atleast_1d(measures).tolist()))
    if not measures or not set(measures) <= {*OF_SOURCE, *OF_WINDOW}:
        raise refusal("measures", f"some of {', '.join(OF_SOURCE + OF_WINDOW)}", measures)
    design = Design(windows, _contrasts(arguments.get("contrasts", ())), measures)
    if not np.ndim(baseline):
        return design
    start, end = arguments["baseline"]
    return design._replace(baseline=(-np.inf if start is None else start, np.inf if end is None else end))


def check_windows(design: Design, times: Float[np.ndarray, " T"]) -> None:
    """Against the times that are fitted."""
    first, last, slack = times[0], times[-1], np.diff(times).max(initial=0)
    for name, (start, end) in design.windows.items():
        if start < first - slack or end > last + slack:
            in_ms = first - slack <= start / 1e3 and end / 1e3 <= last + slack and end - start >= 1
            remedy = (
                f"Give it in s, as {start / 1e3:g} to {end / 1e3:g}."
                if in_ms
                else "Move it, or widen tmin and tmax."
            )
            raise InputError(
                f"The window {name!r} is from {start:g} to {end:g} s, and the fits span {first:.3f} to "
                f"{last:.3f} s. {remedy}"
            )


def split(
    names: tuple[str, ...], conditions: Collection[str], groups: Collection[str]
) -> tuple[list[str], list[str]]:
    """A contrast's conditions and its groups. There are two of one kind, and up to two of the other."""
    known = f"The conditions are {listed([*conditions], 12)}. " + (
        f"The groups are {listed([*groups], 12)}." if groups else "No groups are given."
    )
    if unknown := [name for name in names if name not in conditions and name not in groups]:
        raise InputError(
            f"The contrast {', '.join(names)} names {unknown[0]!r}, which is not in the study. {known}"
        )
    own = [name for name in names if name in conditions], [name for name in names if name not in conditions]
    if max(map(len, own)) != 2:
        raise InputError(
            f"The contrast {', '.join(names)} must have two conditions, two groups, or both. {known}"
        )
    return own
