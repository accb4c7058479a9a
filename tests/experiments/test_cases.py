"""The paper's two simulations, at a small size."""

import json
from pathlib import Path

import jax
import pytest

from experiments import case1, case2, methods
from experiments.runner import main
from tests.keys import quick_key

SMALL = Path(__file__).parents[2] / "configs" / "small"


@pytest.fixture(autouse=True)
def quick_keys(monkeypatch):
    """Their seed is drawn with the experiment's own key."""
    root_key = methods.root_key
    monkeypatch.setattr(
        methods, "root_key", lambda seed: quick_key(int(jax.random.bits(root_key(seed))) // 2)
    )


def results_of(kind, run, name, out):
    main(kind, run, [str(SMALL / f"{name}.toml"), "--out", str(out)])
    return json.loads((out / "results.json").read_text(encoding="utf-8"))


def test_case_1(tmp_path):
    samplers = results_of(case1.Case1, case1.run, "case1", tmp_path)["methods"]
    diagnostics = {"ess", "gelman_rubin", "geweke", "heidelberger_welch", "raftery_lewis", "seconds"}
    assert all(diagnostics <= set(scores) for scores in samplers.values())
    # 400 independent draws would miss by 0.05.
    assert min(scores["error_to_exact"] for scores in samplers.values()) < 0.1
    assert {"figure1.png", "figure2.png", "table1.csv", "table2.csv"} <= {p.name for p in tmp_path.iterdir()}


def test_case_2(tmp_path):
    runs = results_of(case2.Case2, case2.run, "case2", tmp_path)["runs"]
    errors = {run["method"]: run["error_to_reference"] for run in runs}
    assert errors["guided"] < errors["plain_sis"]
    written = {path.name for path in tmp_path.iterdir()}
    assert {"figure3.png", "figure4.png", "table3.csv", "error_against_time.png"} <= written
