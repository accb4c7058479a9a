"""What is promised of the package as a whole."""

import importlib
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import megjax

ROOT = Path(__file__).parents[1]


def test_the_pure_layers_bring_in_no_more_and_change_no_setting():
    script = """
import importlib, pkgutil, sys, jax
before = dict(jax.config.values)
for layer in ("forward", "inference", "models"):
    package = importlib.import_module(f"megjax.{layer}")
    for module in pkgutil.walk_packages(package.__path__, f"megjax.{layer}."):
        importlib.import_module(module.name)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(sorted({"mne", "matplotlib"} & set(sys.modules)), changed)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[] []"


def test_every_name_in_the_api_page_exists_and_every_export_is_there():
    listed = set()
    for section in (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("\n#")[1:]:
        if module := re.match(r"#+ `(megjax[\w.]*)`", section):
            for cell in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE):
                listed |= {(module[1], name) for name in re.findall(r"`(\w+)", cell)}
    assert len(listed) > 50
    assert not [entry for entry in listed if not hasattr(importlib.import_module(entry[0]), entry[1])]
    assert {name for module, name in listed if module == "megjax"} == set(megjax.__all__)


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.startswith("megjax/")}
        wheel.extractall(tmp_path)
    files = [path for path in (ROOT / "megjax").rglob("*") if path.is_file() and path.suffix != ".pyc"]
    assert packed == {path.relative_to(ROOT).as_posix() for path in files}
    script = "import megjax; [getattr(megjax, name) for name in megjax.__all__]; print(megjax.__file__)"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert Path(found.strip()).is_relative_to(tmp_path.resolve())
