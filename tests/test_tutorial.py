"""The tutorials' code runs, and finds what their text tells the reader to look for."""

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


def run(page, folder, monkeypatch):
    """The names that its code leaves. It must draw just the page's pictures."""
    monkeypatch.chdir(folder)
    text, names = (DOCS / page).read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert {path.name for path in folder.glob("*.png")} == set(re.findall(r"\(images/(.*?)\)", text))
    return names


def test_the_tutorial_finds_both_auditory_cortices(data_dir, tmp_path, monkeypatch):
    for name, copy in SAMPLE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).symlink_to((data_dir / copy).resolve())
    monkeypatch.setattr(mne.datasets.sample, "data_path", lambda: tmp_path)
    names = run("tutorial.md", tmp_path, monkeypatch)

    right, left = names["peaks"].query("70 < peak_ms < 115").itertuples()
    places = [(row.x_mm, row.y_mm, row.z_mm) for row in (right, left)]
    assert np.linalg.norm(np.subtract(places, AUDITORY_CORTEX), axis=1).max() < 8
    assert {right.source, left.source} == set(names["firm"].index)
    assert len(names["waveforms"].ch_names) == 2
    np.testing.assert_array_equal(megjax.read_track("auditory.h5").pos, names["track"].pos)


def test_the_median_nerve_has_its_n20_in_the_hand_area(data_dir, tmp_path, monkeypatch):
    (tmp_path / "median_nerve-ave.fif").symlink_to((data_dir / "eeg/median_nerve-ave.fif").resolve())
    names = run("tutorial-somatosensory.md", tmp_path, monkeypatch)
    both = names["peaks"].loc[[names["n20"], names["p30"]]]
    np.testing.assert_allclose(both["peak_ms"], [20, 30], atol=1.5)
    assert both["moment_nAm"].prod() < 0
    assert all(re.search("left p(ost|re)central", areas) for areas in both["areas"])
    assert len(names["rising"]) == 1
    assert "brainsprite" in (tmp_path / "slices.html").read_text(encoding="utf-8")


def test_the_oddball_study_has_the_adults_n1_pointing_down_and_their_p2_up(data_dir, tmp_path, monkeypatch):
    (tmp_path / "oddball").mkdir()
    for group in ("adult", "child"):
        for path in sorted(data_dir.glob(f"eeg/oddball/{group}*"))[1:6:2]:
            (tmp_path / "oddball" / path.name).symlink_to(path.resolve())
    study = run("tutorial-oddball.md", tmp_path, monkeypatch)["study"]
    assert study.measures["mean_nAm"].notna().sum() == 6 * 2 * 2 * len(study.group)
    assert study.tests["p"].count() == 2 * 2 * len(study.group)
    adults = study.measures.query("group == 'adults' and source in ('A1 left', 'A1 right')")
    n1, p2 = adults.groupby("window")["mean_nAm"].mean()  # Three adults are too few for each side alone.
    assert n1 < 0 < p2
