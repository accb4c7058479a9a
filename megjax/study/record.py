"""study.json: the inputs and options of a run, from which it can be repeated."""

import json
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mne.bem import ConductorModel

from megjax.feedback.problems import InputError
from megjax.runtime.atomic import replacing
from megjax.tracking.options.named import Source
from megjax.tracking.options.settings import Priors

RECORD = "study.json"
SPHERE_ARRAYS = ("r0", "mu", "lambda")
IN_MEMORY = "(an object in memory)"


def _plain(value: Any) -> Any:
    if isinstance(value, ConductorModel) and value["is_sphere"]:
        return {"sphere": _plain(dict(value))}
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple, set, frozenset):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    return value if isinstance(value, str | int | float | None) else IN_MEMORY


def write_record(arguments: Mapping[str, Any], path: Path) -> None:
    with replacing(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(_plain(dict(arguments)), indent=2) + "\n", encoding="ascii")


def _revived(name: str, value: Any) -> Any:
    if name == "priors" and value is not None:
        return Priors(**{key: _revived(key, item) for key, item in value.items()})
    if name == "sources" and value is not None:
        return [Source(**source) for source in value]
    if name == "bem" and isinstance(value, dict):
        arrays = {key: np.array(item) for key, item in value["sphere"].items() if key in SPHERE_ARRAYS}
        return ConductorModel(value["sphere"] | arrays)
    return tuple(value) if isinstance(value, list) else value


def read_options(path: Path) -> dict[str, Any]:
    """An option that could not be recorded is `IN_MEMORY`."""
    try:
        return {
            name: IN_MEMORY if IN_MEMORY in json.dumps(value) else _revived(name, value)
            for name, value in json.loads(path.read_bytes()).items()
        }
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"Cannot read {path} as a study's options ({error}). Give a {RECORD}.") from error


def read_record(path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """The recorded arguments, with those `given` in the place of their namesakes."""
    arguments = read_options(path) | dict(given)
    if lost := [name for name, value in arguments.items() if value is IN_MEMORY]:
        raise InputError(f"{path} could not record {', '.join(lost)}, which was no file. Give that again.")
    return arguments
