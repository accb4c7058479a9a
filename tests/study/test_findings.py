"""From a fit to MNI space, and from real fits to a shared source."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import megjax
from megjax.recordings.head.simulation import mne_lead_field
from megjax.study.call import track_study
from megjax.study.findings import Findings
from megjax.study.tables import MNI
from tests import made_up
from tests.electrodes import LAYERS, cap
from tests.made_up import RIGHT, made_up_track


def test_place_region_and_moment_turn_with_the_head():
    to_mni = [[0, -2, 0, 0.01], [2, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]
    track = made_up_track([RIGHT._replace(firm=False)], anatomy={"head_to_mni": to_mni, "approximate": True})
    found = Findings.of(replace(track, field_sources=track.field_sources[:0], fields=track.fields[:0]))
    np.testing.assert_allclose(found.place, [[50, 90, 140]])
    np.testing.assert_allclose(found.cov[0], np.diag([16, 4, 36]) + 8**2 * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(found.moment[0, [0, 70]], [[0, 0, 0], [12, 0, -16]], atol=1e-6)
    assert found.columns["probability"].tolist() == [0.7]


def test_a_waveform_is_read_over_the_whole_window_apart_from_the_other_source():
    bursts = [RIGHT, RIGHT._replace(column=0, first=30, last=70, pos=(-0.03, 0, 0.07))]
    whole = made_up_track(bursts, info=made_up.cap(), anatomy={"head_to_mni": np.eye(4)})
    whole = replace(whole, measured=whole.explained, whitener=100 * whole.whitener)  # with no noise
    cut = replace(whole, source=whole.source * (np.abs(whole.moment).max(axis=2) > 12e-9))
    np.testing.assert_allclose(Findings.of(cut).moment, 1e9 * whole.moment[:, :2].swapaxes(0, 1), atol=0.05)


def test_a_fit_may_have_no_sources_but_needs_mni_coordinates(tmp_path):
    Findings.of(made_up_track([], anatomy={"head_to_mni": np.eye(4)})).save(tmp_path / "a.npz", "name")
    assert Findings.read(tmp_path / "a.npz", "name").moment.shape == (0, 100, 3)
    with pytest.raises(megjax.InputError, match="no MNI coordinates"):
        Findings.of(made_up_track())


def test_the_trackers_fits_of_three_people_share_their_source(tmp_path):
    rng, info, times = np.random.default_rng(0), cap(), np.arange(-100, 100) / 1000
    places = rng.normal([0.045, 0, 0.06], 0.003, (3, 3))
    course = 40e-9 * np.exp(-0.5 * ((times - 0.05) / 0.015) ** 2)
    for name, field in zip("abc", mne_lead_field(info, LAYERS, places, eeg=True)[:, 2], strict=True):
        data = np.outer(field, course) + 3e-7 * rng.standard_normal((64, len(times)))
        mne.EvokedArray(data, info, times[0], "tone", verbose="error").save(tmp_path / f"{name}-ave.fif")
    cov = mne.Covariance(9e-14 * np.eye(64), info.ch_names, [], [], 10_000)
    study = track_study(
        tmp_path, tmp_path / "out", cov=cov, bem=LAYERS, method="smc", n_particles=32, verbose="error"
    )
    assert study.fits["error"].tolist() == [""] * 3
    to_mni = megjax.read_track(tmp_path / "out/people/a/a_desc-tone_track.h5").anatomy["head_to_mni"]
    truth = 1e3 * mne.transforms.apply_trans(np.array(to_mni), places.mean(axis=0))
    assert study.group["n_people"].tolist() == [3]
    assert np.linalg.norm(study.group[list(MNI)].to_numpy() - truth) < 5
    mean = study.waveforms.groupby("time_ms")["moment_nAm"].mean()
    assert (mean.idxmax(), mean.max()) == pytest.approx((50, 40), rel=0.2)
