import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from experiments.real_data import RealData, run
from experiments.runner import main

TEXT = (Path(__file__).parents[2] / "configs" / "small" / "real_data.toml").read_text(encoding="utf-8")
RECORDING = "neuromag/audvis-ave.fif.gz"


@pytest.fixture(scope="module")
def unpacked(data_dir, tmp_path_factory):
    """MNE takes seconds to read the recording in its packed form."""
    path = tmp_path_factory.mktemp("unpacked") / "audvis-ave.fif"
    path.write_bytes(gzip.decompress((data_dir / RECORDING).read_bytes()))
    return path


def analyse(folder, unpacked, old="", new=""):
    text = TEXT.replace(old, new).replace(RECORDING, unpacked.as_posix())
    (folder / "mine.toml").write_text(text, encoding="utf-8")
    main(RealData, run, [str(folder / "mine.toml"), "--out", str(folder / "out")])
    return json.loads((folder / "out" / "results.json").read_text())


def test_it_finds_the_visual_cortex(unpacked, tmp_path):
    results = analyse(tmp_path, unpacked)
    fit_dipole_cm = np.array([-2.2, -5.9, 6.9])
    assert results["n_sensors"] == 102
    assert np.linalg.norm([results["best_fit"][f"{axis}_cm"] for axis in "xyz"] - fit_dipole_cm) < 1.5
    assert results["best_fit"]["explained_percent"] > 60
    with Image.open(tmp_path / "out" / "animation.gif") as animation:
        assert animation.n_frames > 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("audvis-ave", "missing-ave", "recording: no neuromag/missing-ave"),
        ("audvis-ave", "audvis-cov", "cannot read"),
        (RECORDING, "neuromag/neuromag122_raw.fif", "needs magnetometers"),
        ("Right visual", "Visual", "set condition to one of.*Right visual"),
        ("[0.08, 0.1]", "[80, 100]", "spans -0.200 to 0.499 s. Set start_window"),
        ("[0, 0, 4]", "[0, 0, 12]", "origin_cm"),
    ],
)
def test_mistakes_are_named(unpacked, tmp_path, old, new, message):
    with pytest.raises(SystemExit, match=message):
        analyse(tmp_path, unpacked, old, new)
