"""What a user waits for, in new processes, beside a script that fits 20 samples with mne.fit_dipole."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import scenarios
from experiments.benchmarks.child import run_python
from experiments.config import Config, Count
from experiments.runner import main

PEER_SCRIPT = """
import sys, mne
mne.set_log_level("error")
evoked = mne.read_evokeds(sys.argv[1], 0, baseline=(None, 0)).pick("meg").crop(0.08)
sphere = mne.make_sphere_model("auto", "auto", evoked.info)
mne.fit_dipole(evoked.crop(None, evoked.times[19]), sys.argv[2], sphere)
"""
TO_THE_TABLE = """
import sys, megjax
print(megjax.track_dipoles(*sys.argv[1:3], seed=int(sys.argv[3]), verbose="error").sources())
"""
# Each call is made twice. The first time's excess is the table and all that is compiled.
OTHERS = """
import sys, time, mne, megjax
mne.set_log_level("error")
evoked, cov = mne.read_evokeds(sys.argv[1], 0), sys.argv[2]
calls = [(evoked.copy().pick("grad"), {}), (evoked, {"method": "map"})]
calls += [(evoked.copy().resample(2000), {"tmin": 0.07, "tmax": 0.11})]
megjax.track_dipoles(evoked, cov, method="map")
def seconds(inst, options):
    start = time.perf_counter()
    megjax.track_dipoles(inst, cov, **options)
    return time.perf_counter() - start
print(sum(seconds(*call) - seconds(*call) for call in calls))
"""


class Waits(Config):
    n_repeats: Count


def run(config: Waits, folder: Path) -> dict[str, Any]:
    """Each round starts with an empty cache, and has its own seed. The script runs before every wait."""
    evoked, cov = (
        str(scenarios.data_folder() / "neuromag" / name)
        for name in ("left_auditory-ave.fif", "audvis_40hz-cov.fif")
    )
    seconds: dict[str, list[float]] = {}
    for seed in range(config.seed, config.seed + config.n_repeats):
        with tempfile.TemporaryDirectory() as scratch:
            command = (
                "-m",
                "megjax",
                "track",
                evoked,
                f"--cov={cov}",
                "--method=map",
                "--quiet",
                f"--out={scratch}/out",
            )
            table = "-c", TO_THE_TABLE, evoked, cov, str(seed)
            waits = {
                "first_call": table,
                "new_process": table,
                "command": command,
                "others": ("-c", OTHERS, evoked, cov),
            }
            for name, arguments in waits.items():
                seconds.setdefault("script", []).append(run_python("-c", PEER_SCRIPT, evoked, cov).seconds)
                usage = run_python("-W", "ignore", *arguments, cache=f"{scratch}/cache")
                seconds.setdefault(name, []).append(
                    float(usage.output) if name == "others" else usage.seconds
                )
    unit = np.median(seconds["script"])
    return {
        name: {"seconds": each, "times_the_script": np.median(each) / unit} for name, each in seconds.items()
    }


if __name__ == "__main__":
    main(Waits, run)
