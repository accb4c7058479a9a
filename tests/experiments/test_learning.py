import json
from pathlib import Path

import numpy as np
import pytest

from experiments.config import InputError, read_config
from experiments.learning import LearningConfig, run
from experiments.runner import main

CONFIGS = Path(__file__).parents[2] / "configs"
# One estimate's standard deviation at the small size, over ten other data sets.
SPREADS = {
    "position_rho": 0.02,
    "moment_rho": 0.04,
    "position_step": 0.09,
    "moment_step": 0.10,
    "moment_scale": 0.05,
    "noise_level": 0.007,
}


def test_known_parameters_of_the_papers_model_are_recovered(tmp_path):
    main(LearningConfig, run, [str(CONFIGS / "small" / "learning.toml"), "--out", str(tmp_path)])
    results = json.loads((tmp_path / "results.json").read_text())
    for name, spread in SPREADS.items():
        row, tolerance = results["parameters"][name], 4 * spread / np.sqrt(len(results["estimates"]))
        assert abs(row["mean"] - row["truth"]) < tolerance < abs(row["start"] - row["truth"]) / 3, name
    assert (tmp_path / "learning.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("state_variance = [0.04", "state_variance = [0.0", "cannot be learned"),
        ("rho = [0.9", "rho = [0.5", "one value for the position"),
        ("3.0, 3.0, 3.0", "0.0, 0.0, 0.0", "no scale to learn"),
        ("n_particles = 1000", "n_particles = 100000000", "Lower n_particles"),
    ],
)
def test_a_bad_config_is_refused(tmp_path, old, new, message):
    read_config(CONFIGS / "learning.toml", LearningConfig)
    (tmp_path / "bad.toml").write_text((CONFIGS / "learning.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "bad.toml", LearningConfig)
