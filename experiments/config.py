"""Reading and checking an experiment's TOML config."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from megjax.files.tables import read_text

MAX_CONFIG_BYTES = 1_000_000
MAX_MEMORY_BYTES = 8e9  # What an ordinary laptop can spare.
MAX_FIELD_EVALUATIONS = 1e13  # Of one dipole at one sensor: some hours on a CPU.

Count = Annotated[int, Field(ge=1, le=10**9)]
Finite = Annotated[float, Field(ge=-1e12, le=1e12, allow_inf_nan=False)]
Positive = Annotated[float, Field(ge=1e-12, le=1e12, allow_inf_nan=False)]


class InputError(Exception):
    """A user's mistake. The message names the cause and the remedy."""


class Section(BaseModel):
    """A table of a config. Unknown keys and values of the wrong type are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Config(Section):
    """What every experiment's config has."""

    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0


ConfigT = TypeVar("ConfigT", bound=Config)


def check_size(keys: str, *, floats: float = 0, field_evaluations: float = 0) -> None:
    """For a config's validator: refuse a job that holds or computes too much. `keys` says what to lower."""
    if 4 * floats > MAX_MEMORY_BYTES:
        raise ValueError(
            f"this needs about {4 * floats / 1e9:.3g} GB, and the limit is {MAX_MEMORY_BYTES / 1e9:g} GB. "
            f"Lower {keys}."
        )
    if field_evaluations > MAX_FIELD_EVALUATIONS:
        raise ValueError(
            f"this needs about {field_evaluations:.1e} evaluations of the field, and the limit is "
            f"{MAX_FIELD_EVALUATIONS:.0e}. Lower {keys}."
        )


def _describe(problem: Any) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])[1:]
    match problem["type"]:
        case "extra_forbidden":
            reason = "unknown key. Check its spelling and its table, or remove it."
        case "missing":
            reason = "this key is missing. Add it."
        case "value_error":
            reason = str(problem["ctx"]["error"])
        case _:
            reason = f"{problem['msg']}, got {problem['input']!r:.80}."
    return f"{key}: {reason}" if key else reason


def read_config(path: Path, config_type: type[ConfigT]) -> ConfigT:
    """Read TOML as any editor saves it. Validators find its folder in ``info.context``."""
    try:
        if path.stat().st_size > MAX_CONFIG_BYTES:
            raise InputError(f"{path}: over 1 MB, so not a config. Give a TOML file like those in configs/.")
        return config_type.model_validate(tomllib.loads(read_text(path)), context=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot read the config ({error.strerror}). Check the path.") from None
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {_describe(problem)}" for problem in error.errors())) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. See the examples in configs/.") from None
