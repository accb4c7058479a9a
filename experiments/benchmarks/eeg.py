"""EEG, alone and with MEG, and dipoles kept on the cortex, on the lifelike simulation."""

from pathlib import Path
from typing import Any, Literal

from experiments.benchmarks.lifelike_rows import Row, measure
from experiments.config import Config
from experiments.runner import main


class Eeg(Config):
    lifelike: dict[str, Row] = {}  # noqa: RUF012
    others: list[Literal["people", "speed"]] = []  # noqa: RUF012
    """Accepted from earlier configs. `make template` has the people, and `make speed` the times."""


def run(config: Eeg, folder: Path) -> dict[str, Any]:
    return {"lifelike": {name: measure(row, config.seed, eeg=True) for name, row in config.lifelike.items()}}


if __name__ == "__main__":
    main(Eeg, run)
