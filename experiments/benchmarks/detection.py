"""Whether all that is there is found, and nothing else: in people's resting EEG, and in their responses."""

from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

import megjax
from experiments.benchmarks import resting, scenarios
from experiments.benchmarks.honesty import by_probability, judged_rows
from experiments.config import Config, Count
from experiments.runner import main
from megjax.tracking.assembly.doubts import LEFT_OUT

SIGNIFICANT = 0.01  # the p-value from which the sign-flip test has found a source
LAST_WAVE = 0.35  # s, to which the oddball's responses are tracked

Part = Literal["planted", "waves"]


class Detection(Config):
    parts: list[Part] = list(get_args(Part))  # noqa: RUF012
    halves: list[Literal[0, 1]] = [1, 0]  # noqa: RUF012
    """Of the people. The model was tuned on half 0."""
    n_nulls: Count = 3
    """For each recording, as `moments_nAm` are."""
    moments_nAm: list[float] = [15, 30, 60]  # noqa: RUF012


def _planted(config: Detection, half: int) -> dict[str, Any]:
    """Each set of trials is tracked as epochs, and as their average alone."""
    runs, rows, moments = [], [], [0.0] * config.n_nulls + config.moments_nAm
    for number, path in enumerate(resting.recordings(half)):
        for index, moment in enumerate(moments):
            epochs, place = resting.plant(path, config.seed + 100 * number + index, 1e-9 * moment)
            stands_out = resting.sign_flip_p(path, epochs) <= SIGNIFICANT
            for given, inst in {"epochs": epochs, "average": epochs.average()}.items():
                table = judged_rows(megjax.track_dipoles(inst, verbose="error"), place).assign(given=given)
                table["true"] &= moment > 0
                counted = table[table.true] if moment else table
                best = counted.probability.to_numpy().max(initial=0)
                runs.append({"given": given, "moment": moment, "sign_flip": stands_out, "best": best})
                rows.append(table)
    every, listed, results = pd.DataFrame(runs), pd.concat(rows), {}
    for given, own in every.groupby("given"):
        marks = own.assign(**{f"p_{least}": own.best >= least for least in (0.5, 0.9, 0.95)}, runs=1)
        counts = ["runs", "sign_flip", "p_0.5", "p_0.9", "p_0.95"]
        results[given] = {
            "by_moment_nAm": marks.groupby("moment")[counts].sum().to_dict("index"),
            "found_by_sign_flips": marks[marks.sign_flip & (marks.moment > 0)][counts].sum().to_dict(),
            **by_probability(listed[listed.given == given]),
        }
    return results


def _waves(config: Detection, half: int) -> dict[str, Any]:
    """A sample is loud if its field is over half the greatest. Four fifths of those should be half fitted."""
    results = {}
    for group in ("adult", "child"):
        whole, warned = [], []
        for path in sorted((scenarios.data_folder() / "eeg/oddball").glob(f"{group}*-ave.fif"))[half::2]:
            track = megjax.track_dipoles(path, condition="standard", tmax=LAST_WAVE, verbose="error")
            sizes = np.linalg.norm(track.measured, axis=0)
            whole.append(np.mean(track.gof[sizes > sizes.max() / 2] >= 50) >= 0.8)
            warned.append(not whole[-1] and any(text.startswith(LEFT_OUT) for text in track.warnings))
        results[group] = {"people": len(whole), "fitted": sum(whole), "others_warned": sum(warned)}
    return results


def run(config: Detection, folder: Path) -> dict[str, Any]:
    measures = {"planted": _planted, "waves": _waves}
    return {
        f"half {half}": {part: measures[part](config, half) for part in config.parts}
        for half in config.halves
    }


if __name__ == "__main__":
    main(Detection, run)
