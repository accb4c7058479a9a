"""One source model for everybody, with the tracker."""

import mne
import numpy as np

from megjax.recordings.head.simulation import mne_lead_field
from megjax.study.call import track_study
from tests.electrodes import LAYERS, cap


def test_someone_in_whom_it_is_too_weak_to_find_has_their_waveform_all_the_same(tmp_path):
    rng, info, times = np.random.default_rng(0), cap(), np.arange(-100, 100) / 1000
    places, course = rng.normal([0.045, 0, 0.06], 0.003, (4, 3)), np.exp(-0.5 * ((times - 0.05) / 0.015) ** 2)
    sizes = np.outer([40, 40, 40, 1.2], [1, -1.5])
    for name, field, own in zip(
        "abcd", mne_lead_field(info, LAYERS, places, eeg=True)[:, 2], sizes, strict=True
    ):
        data = 1e-9 * own[:, None, None] * np.outer(field, course) + 3e-7 * rng.standard_normal(
            (2, 64, len(times))
        )
        averages = [
            mne.EvokedArray(each, info, times[0], key, verbose="error")
            for each, key in zip(data, "AB", strict=True)
        ]
        mne.write_evokeds(tmp_path / f"{name}-ave.fif", averages, verbose="error")
    cov = mne.Covariance(9e-14 * np.eye(64), info.ch_names, [], [], 10_000)
    options = {"cov": cov, "bem": LAYERS, "n_particles": 32, "verbose": "error"}
    measures = track_study(tmp_path, tmp_path / "out", windows={"wave": (0.035, 0.065)}, **options).measures
    assert measures["has"].tolist()[:7] == [True] * 6 + [False]
    np.testing.assert_allclose(
        measures["mean_nAm"], sizes.ravel() * course[135:166].mean(), rtol=0.12, atol=0.5
    )
    assert measures["radius_mm"].iloc[-1] > 1.5 * measures["radius_mm"].iloc[0]
