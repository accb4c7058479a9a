"""The tutorial's code runs, and finds what its text tells the reader to look for."""

import re
from pathlib import Path

import mne
import numpy as np

import megjax

DOCS = Path(__file__).parents[1] / "docs"
# Where MNE's sample data set has each of our copies.
SAMPLE = {
    "MEG/sample/sample_audvis-ave.fif": "neuromag/left_auditory-ave.fif",
    "MEG/sample/sample_audvis-cov.fif": "neuromag/audvis_40hz-cov.fif",
    "MEG/sample/sample_audvis_raw-trans.fif": "neuromag/audvis-trans.fif",
    "subjects": "subjects",
}
AUDITORY_CORTEX = [[48, 14, 71], [-63, 5, 60]]  # mm, right and left, by `mne.fit_dipole`


def test_the_tutorial_finds_both_auditory_cortices(data_dir, tmp_path, monkeypatch):
    for name, copy in SAMPLE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).symlink_to((data_dir / copy).resolve())
    monkeypatch.setattr(mne.datasets.sample, "data_path", lambda: tmp_path)
    monkeypatch.chdir(tmp_path)
    page, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}

    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)

    firm = names["firm"]
    distances = np.linalg.norm(firm[["x_mm", "y_mm", "z_mm"]].to_numpy()[:, None] - AUDITORY_CORTEX, axis=2)
    assert distances.min(axis=0).max() < 14
    right, left = firm["peak_ms"].iloc[distances.argmin(axis=0)]
    assert 70 < right < left < 115
    assert len(names["waveforms"].ch_names) == len(firm)
    np.testing.assert_array_equal(megjax.read_track("auditory.h5").pos, names["track"].pos)
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"\(images/(.*?)\)", page))
