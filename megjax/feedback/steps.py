"""What megjax does to a recording unasked, by the names that switch each step off. See docs/cleaning.md."""

from collections.abc import Collection
from typing import Literal, TypeAlias, get_args

Step: TypeAlias = Literal[
    "bad_segments",
    "bad_channels",
    "hum",
    "drift",
    "stimulus_artefact",
    "noise_outliers",
    "ica",
    "blinks",
    "heartbeats",
    "offsets",
    "generators",
]
Skip: TypeAlias = Step | Literal["all"] | Collection[Step] | None

STEPS: tuple[Step, ...] = get_args(Step)


def skipped(skip: Skip) -> tuple[Step, ...]:
    """The steps that this argument names, in the order in which they run."""
    names = [skip] if isinstance(skip, str) else skip or ()
    return tuple(step for step in STEPS if step in names or "all" in names)
