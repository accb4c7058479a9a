"""The paper's two simulations, at a small size."""

import json
from pathlib import Path

from experiments import case1, case2
from experiments.runner import main

SMALL = Path(__file__).parents[2] / "configs" / "small"


def results_of(kind, run, name, out):
    main(kind, run, [str(SMALL / f"{name}.toml"), "--out", str(out)])
    return json.loads((out / "results.json").read_text(encoding="utf-8"))


def test_case_1(tmp_path):
    methods = results_of(case1.Case1, case1.run, "case1", tmp_path)["methods"]
    diagnostics = {"ess", "gelman_rubin", "geweke", "heidelberger_welch", "raftery_lewis", "seconds"}
    assert all(diagnostics <= set(scores) for scores in methods.values())
    # 400 independent draws would miss by 0.05.
    assert min(scores["error_to_exact"] for scores in methods.values()) < 0.1
    assert {"figure1.png", "figure2.png", "table1.csv", "table2.csv"} <= {p.name for p in tmp_path.iterdir()}


def test_case_2(tmp_path):
    runs = results_of(case2.Case2, case2.run, "case2", tmp_path)["runs"]
    errors = {run["method"]: run["error_to_reference"] for run in runs}
    assert errors["guided"] < errors["plain_sis"]
    written = {path.name for path in tmp_path.iterdir()}
    assert {"figure3.png", "figure4.png", "table3.csv", "error_against_time.png"} <= written
