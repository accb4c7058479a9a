"""The check of every public argument. A name means the same in every call, so it has one rule."""

import inspect
import numbers
import os
import reprlib
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import mne
import numpy as np
from mne.bem import ConductorModel

import megjax
from megjax.feedback.problems import InputError
from megjax.feedback.steps import STEPS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PATH = (str, os.PathLike)
LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")


class ArgumentError(InputError, TypeError):
    """An argument is of the wrong kind. It can be caught as either of its bases."""


def refusal(name: str, allowed: str, value: Any, remedy: str = "") -> ArgumentError:
    """The error that gives the argument, what is allowed and what came."""
    is_plain = value is None or type(value) in (list, tuple) or np.isscalar(value)
    came = reprlib.repr(value) if is_plain else type(value).__name__
    return ArgumentError(f"{name} must be {allowed}, got {came}. {remedy}".strip())


def _scalar(value: Any) -> Any:
    """Python's own number for one of NumPy or JAX."""
    return value.item() if getattr(value, "shape", None) == () else value


def is_number(value: Any, kind: type = numbers.Real) -> bool:
    """Whether it is a number of this kind. A bool is none, and nor is NaN."""
    value = _scalar(value)
    return isinstance(value, kind) and not isinstance(value, bool) and bool(value == value)


def check_range(name: str, value: Any, low: float, high: float, unit: str, kind: type = numbers.Real) -> None:
    """Refuse all but a number from `low` to `high`."""
    if not (is_number(value, kind) and low <= value <= high):
        whole = "a whole number " * (kind is numbers.Integral)
        raise refusal(name, f"{whole}from {low:g} to {high:g}{unit}", value)


def as_vector(name: str, value: Any) -> tuple[float, ...]:
    """Three finite numbers, or a refusal."""
    try:
        vector = np.asarray(value, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise refusal(name, "three finite numbers", value)
    return tuple(vector.tolist())


def _is_flag(value: Any) -> bool:
    return isinstance(_scalar(value), numbers.Real) and value in (0, 1)


def _is_baseline(value: Any) -> bool:
    if isinstance(value, str):
        return value == "auto"
    is_row = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return is_row and len(value) == 2 and all(end is None or is_number(end) for end in value)


def _is_level(value: Any) -> bool:
    return value.upper() in LEVELS if isinstance(value, str) else isinstance(_scalar(value), int)


def _of(*kinds: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kinds)


def _among(*words: str) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, str) and value in words


def _are_steps(value: Any) -> bool:
    names = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return all(map(_among(*STEPS, "all"), names))


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    allowed: str
    takes_none: bool = True
    """Where the argument is optional."""
    remedy: str = ""


_FLAG = Rule(_is_flag, "True or False")
_TIME = Rule(is_number, "a number or None", remedy="Give times in seconds.")
_RECORDING = Rule(
    _of(mne.Evoked, mne.io.BaseRaw, mne.BaseEpochs, list, tuple, *PATH), "an Evoked, a Raw, Epochs or a path"
)

# The tracker's settings and `rank` have limits that depend on more, and are checked where those are known.
RULES = {
    **dict.fromkeys(
        ("smooth", "device_frame", "overwrite", "others", "mirrored", "grey_matter", "rising"), _FLAG
    ),
    **dict.fromkeys(("tmin", "tmax", "time"), _TIME),
    **dict.fromkeys(("inst", "epochs", "noise"), _RECORDING),
    **dict.fromkeys(("path", "subjects_dir"), Rule(_of(*PATH), "a path")),
    "info": Rule(_of(mne.Info), "an mne.Info, such as raw.info"),
    "track": Rule(lambda value: isinstance(value, megjax.DipoleTrack), "a DipoleTrack, as from read_track"),
    "cov": Rule(_of(mne.Covariance, *PATH), "an MNE Covariance or a path"),
    "bem": Rule(
        _of(ConductorModel, list, *PATH),
        "'fsaverage', 'sphere', an MNE ConductorModel, a BEM's surfaces or a path",
    ),
    "atlas": Rule(
        _of(Mapping, tuple, list, *PATH),
        "a path, an atlas of nilearn's, or (image, names)",
        remedy="An image needs its names.",
    ),
    "trans": Rule(_of(mne.Transform, *PATH), "an MNE Transform or a path"),
    "src": Rule(_of(mne.SourceSpaces, *PATH), "an MNE SourceSpaces or a path"),
    "label": Rule(_of(mne.Label, mne.BiHemiLabel, *PATH), "an area's name, an mne.Label or a path"),
    "forward": Rule(_of(mne.Forward, *PATH), "an mne.Forward or a path"),
    "method": Rule(_among("auto", "smc", "map"), "'auto', 'smc' or 'map'", takes_none=False),
    "figures": Rule(_among("pdf", "svg"), "'pdf' or 'svg'"),
    "skip": Rule(_are_steps, f"'all', or some of {', '.join(STEPS)}"),
    "subject": Rule(_of(*PATH), "the name of a FreeSurfer subject"),
    # Epochs can be chosen by all that indexes them.
    "condition": Rule(
        _of(str, numbers.Integral, list, tuple, slice, np.ndarray), "a condition's name or number"
    ),
    "ch_type": Rule(_of(str), "'meg', 'mag', 'grad', 'eeg' or 'all'"),
    "baseline": Rule(_is_baseline, "'auto', None or two times in s"),
    "lag": Rule(lambda value: is_number(value) and value >= 0, "0 or more, in s", takes_none=False),
    "decim": Rule(
        lambda value: is_number(value, numbers.Integral) and value >= 1,
        "1 or more, and a whole number",
        takes_none=False,
    ),
    "source": Rule(is_number, "a number from track.sources()"),
    "verbose": Rule(_is_level, f"a bool, a logging level or one of {', '.join(LEVELS).lower()}"),
}


def check(name: str, value: Any, is_required: bool = False) -> None:
    """Refuse a value that breaks the rule for this name, if there is one."""
    rule = RULES.get(name)
    if rule and not (rule.takes_none and not is_required if value is None else rule.holds(value)):
        raise refusal(name, rule.allowed, value, rule.remedy)


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Check a public function's arguments by their names, before it does anything."""
    parameters = inspect.signature(function).parameters
    required = {
        name
        for name, parameter in parameters.items()
        if parameter.default is parameter.empty and "None" not in str(parameter.annotation)
    }

    @wraps(function)
    def with_checks(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name, value in (*zip(parameters, args, strict=False), *kwargs.items()):
            check(name, value, name in required)
        return function(*args, **kwargs)

    return with_checks
