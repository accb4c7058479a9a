import json
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmarks.paper_speed import PaperSpeed
from experiments.case1 import Case1
from experiments.case2 import Case2
from experiments.config import InputError, read_config
from experiments.runner import main, write_table

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = CONFIGS / "small" / "case1.toml"
TEXT = SMALL.read_text(encoding="utf-8")


def run(config, folder):
    write_table(folder / "table.csv", [{"a": np.float32(0.5)}, {"b": "x,y"}])
    return {"values": np.array([1, np.nan])}


@pytest.mark.parametrize(
    ("name", "kind"), [("case1", Case1), ("case2", Case2), ("benchmarks/paper_speed", PaperSpeed)]
)
def test_full_size_configs_give_a_model(name, kind):
    config = read_config(CONFIGS / f"{name}.toml", kind)
    assert config.model.params().noise_sd == 0.25


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (path := tmp_path / "config.toml").write_bytes(("# µ²\n" + TEXT).replace("\n", line_end).encode(encoding))
    assert read_config(path, Case1) == read_config(SMALL, Case1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_runs", "n_run", "n_run: unknown key"),
        ("gain = 100.0", "gain = nan", "model.gain"),
        ("n_runs = 2", 'n_runs = "2"', "n_runs"),
        ("0.9, 1", "9, 1", r"model.rho\[2\]"),
        ("diagnosed_step = 3", "diagnosed_step = 30", "diagnosed_step"),
        ("n_draws = 400", "n_draws = 100", "n_draws of at least 235"),
        ("n_draws = 400", "n_draws = 400_000_000", "GB.*Lower n_draws"),
        ("max_rounds = 20", "max_rounds = 1_000_000_000", "evaluations.*max_rounds"),
        ("[0, 0, 0.0225", "[0, 1, 0.0225", "state_variance"),
        ("seed = 0", "seed = ", "not valid TOML.*line 2"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(TEXT.replace(old, new), encoding="latin-1")
    with pytest.raises(SystemExit, match=f"mine.toml: .*{message}"):
        main(Case1, run, [str(path), "--out", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_a_missing_config(tmp_path):
    with pytest.raises(InputError, match=r"none\.toml: cannot read"):
        read_config(tmp_path / "none.toml", Case1)


def test_results_are_whole_and_never_replaced_unasked(tmp_path):
    def fail(config, folder):
        (folder / "table.csv").write_text("half")
        raise OSError("No space left on device")

    def contents():
        return {path.name: path.read_text() for path in tmp_path.iterdir()}

    arguments = [str(SMALL), "--out", str(tmp_path)]
    main(Case1, run, arguments)
    before = contents()
    results = json.loads(before["results.json"])
    assert results["values"] == [1, None]
    assert (results["seed"], results["config"]["n_draws"], results["device"]["platform"]) == (0, 400, "cpu")
    assert results["versions"]["numpy"] == np.__version__
    assert before["table.csv"] == 'a,b\n0.5,\n,"x,y"\n'
    with pytest.raises(SystemExit, match="--overwrite"):
        main(Case1, fail, arguments)
    with pytest.raises(SystemExit, match="No space"):
        main(Case1, fail, [*arguments, "--overwrite"])
    assert contents() == before
    main(Case1, lambda config, folder: {"values": 2}, [*arguments, "--overwrite"])
    assert json.loads(contents()["results.json"])["values"] == 2
