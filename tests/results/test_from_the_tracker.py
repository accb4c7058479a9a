"""Waveforms and anatomy as a user gets them: from the tracker, by the worked example and by the command."""

import runpy
import sys
from pathlib import Path

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import megjax
from megjax.cli.main import app
from megjax.recordings.head.simulation import canonical_helmet, mne_field
from tests.made_up import made_up_trans, write_subject
from tests.simulated import LEFT, RIGHT, SPHERE, moments_at, noise_cov

TIMES = np.arange(-100, 200) / 1000
COURSES = np.exp(-0.5 * ((TIMES - np.array([[0.08], [0.11]])) / 0.02) ** 2)
SIZES = {"loud": (40e-9, 30e-9), "soft": (20e-9, 30e-9)}
N_TRIALS = 40


@pytest.fixture(scope="module")
def epochs():
    """Two sources, of which the earlier is twice as strong in one condition."""
    rng, info, places = np.random.default_rng(0), canonical_helmet(), np.array([[LEFT], [RIGHT]])
    fields = mne_field(info, SPHERE, places, moments_at(places, np.ones((2, 1))))
    sizes = np.tile(list(SIZES.values()), (N_TRIALS // 2, 1))
    noise = np.sqrt(np.diag(noise_cov(info).data))[:, None] * rng.standard_normal((N_TRIALS, 306, len(TIMES)))
    events = np.c_[1000 * np.arange(N_TRIALS), np.zeros(N_TRIALS, int), 1 + np.arange(N_TRIALS) % 2]
    data = fields @ (sizes[..., None] * COURSES) + noise
    return mne.EpochsArray(data, info, events, TIMES[0], {"loud": 1, "soft": 2}, verbose="error")


def test_the_worked_example_finds_the_one_source_that_differs(epochs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    epochs.save("tones-epo.fif", verbose="error")
    monkeypatch.setattr(sys, "argv", ["", "tones-epo.fif", "loud", "soft", "--origin-mm", "0", "0", "40"])
    with mne.use_log_level("warning"):
        runpy.run_path(
            str(Path(__file__).parents[2] / "examples" / "compare_conditions.py"), run_name="__main__"
        )
    *_, left, right = capsys.readouterr().out.splitlines()
    assert (left[:11], right) == ("S1 differs:", "S2 shows no difference")
    loud, _, soft = left.split()[2:5]
    assert float(loud) / float(soft) == pytest.approx(2, rel=0.1)
    assert Path("conditions.png").stat().st_size > 10_000


def test_the_command_gives_waveforms_and_anatomy(epochs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("megjax.report.page.picture_html", lambda figure, caption: caption)
    evoked = epochs.average()
    evoked.data += 20 * evoked.data[:, :1]  # offsets, which the waveforms must not keep
    evoked.save("tones-ave.fif", verbose="error")
    noise_cov(evoked.info).save("tones-cov.fif", verbose="error")
    made_up_trans().save("tones-trans.fif")
    write_subject(tmp_path, (0, 0, 0))
    command = (
        "track tones-ave.fif --cov tones-cov.fif --origin-mm 0 0 40 --particles 32 --out out --quiet "
        "--trans tones-trans.fif --subject someone --subjects-dir ."
    )
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.stdout.startswith("2 firm sources."), result.output
    assert "is in: left " in result.stdout
    assert "Slices of the MRI" in Path("out/report.html").read_text(encoding="utf-8")
    mni = megjax.read_track("out/track.h5").sources().query("firm")[["mni_x_mm", "mni_y_mm", "mni_z_mm"]]
    assert_allclose(mni, mne.head_to_mni([LEFT, RIGHT], "someone", made_up_trans(), tmp_path), atol=2)
    assert_allclose(pd.read_csv("out/sources.csv").query("firm")[list(mni)], mni, atol=1e-3)
    volume = nibabel.load("out/posterior.nii.gz")
    voxels = np.rint(mne.transforms.apply_trans(np.linalg.inv(volume.affine), mni.to_numpy())).astype(int)
    assert volume.get_fdata()[tuple(voxels.T)].min() > 0.9
    (waveforms,) = mne.read_evokeds("out/waveforms-ave.fif", verbose="error")
    assert_allclose(waveforms.data, 30e-9 * COURSES, atol=3e-9)
