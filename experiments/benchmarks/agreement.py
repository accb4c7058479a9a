"""Whether JAX's default device, such as a GPU, gives the CPU's answer.

The yardstick is the CPU's answer to data that are rounded otherwise, as another device's sums would be.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import scenarios, scoring
from experiments.config import Config, Count
from experiments.runner import main
from megjax.results.track import DipoleTrack

ROUNDING = 1e-6  # of each sample: what a sum of some hundred terms loses in single precision


class Agreement(Config):
    n_runs: Count


def _apart(case: scenarios.Case, first: DipoleTrack, second: DipoleTrack) -> list[float]:
    columns = scoring.match(first, case), scoring.match(second, case)
    both = (columns[0] >= 0) & (columns[1] >= 0)
    samples = np.nonzero(both)[0]
    distances = np.linalg.norm(
        first.pos[samples, columns[0][both]] - second.pos[samples, columns[1][both]], axis=1
    )
    same_count = np.mean(first.p_count.argmax(axis=1) == second.p_count.argmax(axis=1))
    return [1e3 * distances.mean(), same_count, abs(first.log_evidence - second.log_evidence)]


def run(config: Agreement, folder: Path) -> dict[str, Any]:
    rng, cpu = np.random.default_rng(config.seed), jax.devices("cpu")[:1]
    found: dict[str, list] = {"default_device_to_cpu": [], "cpu_to_cpu_rounded_otherwise": []}
    for _ in range(config.n_runs):
        case = scenarios.several(rng, "moving")
        reference = scoring.track(case, devices=cpu)
        found["default_device_to_cpu"].append(_apart(case, reference, scoring.track(case)))
        case.evoked.data *= 1 + ROUNDING * rng.standard_normal(case.evoked.data.shape)
        found["cpu_to_cpu_rounded_otherwise"].append(
            _apart(case, reference, scoring.track(case, devices=cpu))
        )
    names = ("mean_distance_mm", "same_count", "log_evidence_difference")
    return {name: dict(zip(names, np.mean(rows, axis=0), strict=True)) for name, rows in found.items()}


if __name__ == "__main__":
    main(Agreement, run)
