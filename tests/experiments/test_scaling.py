import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments import scaling, traffic
from experiments.config import InputError, read_config
from experiments.runner import main
from megjax.inference.filtering import run_filter
from megjax.inference.mapping import mapper
from megjax.inference.sis import improved_sis
from tests.exact import grid_problem

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_tables_hold_the_slowest_wall_time_the_total_cpu_time_and_the_bias(tmp_path, monkeypatch):
    def made_up_times(timing, n_processes, devices_each):
        return [[(job.steps + rank, 2.0) for job in timing.args[-1]] for rank in range(n_processes)]

    monkeypatch.setattr(scaling, "run_processes", made_up_times)
    main(
        scaling.ScalingConfig, scaling.run, [str(CONFIGS / "small" / "scaling.toml"), "--out", str(tmp_path)]
    )
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| 3 | 10.000 (2.000) | 20.000 (2.000) |" in tables
    assert "| global | 21.000 (4.000) |" in tables
    assert "A model, not a measurement" in tables
    (bias,) = json.loads((tmp_path / "results.json").read_text())["bias"]
    assert bias["stacked: bias"] > 5 * bias["weighted: bias"]
    assert {"figure5.png", "figure6.png", "table4.csv", "table5.csv"} < {p.name for p in tmp_path.iterdir()}


def test_the_traffic_model_counts_what_a_step_gathers():
    problem, n_particles, n_devices = grid_problem(), 10, 4
    sampler = improved_sis(
        problem.model, problem.params, n_particles, map_particles=mapper(jax.devices()[:4])
    )
    state = jax.eval_shape(sampler.init, jax.random.key(0))
    step = jax.jit(lambda state: run_filter(jax.random.key(0), sampler, problem.observations, state=state))
    shapes = re.findall(r"all_gather.*-> tensor<([\dx]+)xf32>", step.lower(state).as_text())
    gathered = sum(4 * np.prod([int(size) for size in shape.split("x")]) for shape in shapes)
    assert len(shapes) == traffic.GATHERS_PER_STEP
    assert traffic.bytes_received(n_particles, n_devices) == gathered * (n_devices - 1) / n_devices


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_particles = 1500", "n_particles = 10", "more workers than n_particles"),
        ("n_steps = 2000", "n_steps = 1000", "more steps than model.n_steps"),
        ("steps_per_chunk = 100", "steps_per_chunk = 70", "must divide"),
        ("[0.0, 0.0, 0.0225", "[0.1, 0.0, 0.0225", "exactly one positive"),
        ("processes = [1,", "processes = [1000,", "table5.processes"),
        ("n_particles = 1500", "n_particles = 100000000", "Lower n_particles"),
    ],
)
def test_a_bad_config_is_refused(tmp_path, old, new, message):
    read_config(CONFIGS / "scaling.toml", scaling.ScalingConfig)
    (tmp_path / "bad.toml").write_text((CONFIGS / "scaling.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "bad.toml", scaling.ScalingConfig)
