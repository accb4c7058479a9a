"""That all which is there, or was asked for, is given."""

import mne
import numpy as np
import pytest

import megjax
from experiments.benchmarks import averages, resting
from megjax.recordings.head.simulation import canonical_helmet
from tests.simulated import FEW, LEFT, RIGHT, SPHERE, evoked_of, moments_at

PLACE = ["x_mm", "y_mm", "z_mm"]


def test_both_waves_of_a_grand_average_are_explained_with_no_cliff(data_dir):
    paths = sorted(data_dir.glob("eeg/oddball/adult*"))[6:12]
    with mne.use_log_level("error"):
        evoked = mne.grand_average([mne.read_evokeds(path, "standard").pick("eeg") for path in paths])
        track = megjax.track_dipoles(evoked, tmax=0.35)
    measured, explained = (np.linalg.norm(each, axis=0) for each in (track.measured, track.explained))
    loud = measured > measured.max() / 2
    assert loud[track.times < 0.13].any() and loud[track.times > 0.15].any()
    assert track.gof[loud].min() > 65
    assert np.abs(np.diff(explained)).max() < 0.3 * measured.max()


def test_a_loud_stretch_that_is_left_out_is_named():
    positions, bump = np.tile([LEFT, RIGHT], (160, 1, 1)), np.r_[np.hanning(60), np.zeros(100)]
    simulation = evoked_of(positions, moments_at(positions, 1e-9 * np.c_[100 * bump, 80 * bump[::-1]]))
    track = megjax.track_dipoles(*simulation, SPHERE, sources=megjax.Source(LEFT), others=False, **FEW)
    assert any("loud signal at 11" in text and " to 14" in text for text in track.warnings)
    assert not megjax.track_dipoles(*simulation, SPHERE, **FEW).warnings


def test_a_weak_source_in_uncleaned_resting_eeg_is_likely(data_dir):
    path = data_dir / "eeg/rest64/S050_eyes_open_raw.fif"
    epochs, place = resting.plant(path, 2000, 30e-9)
    assert resting.sign_flip_p(path, epochs) <= 0.01
    (row,) = megjax.track_dipoles(epochs, **FEW).sources().query("probability >= 0.5").itertuples()
    assert np.linalg.norm(np.subtract((row.x_mm, row.y_mm, row.z_mm), place)) < row.radius_mm


@pytest.mark.parametrize("tmax", [0.3, 4.3])
def test_a_long_window_neither_weakens_a_pair_nor_adds_to_it(tmax):
    times = np.arange(900) / 200
    positions, bump = np.tile([LEFT, RIGHT], (len(times), 1, 1)), np.exp(-0.5 * ((times - 0.1) / 0.02) ** 2)
    moments = moments_at(positions, 60e-9 * np.c_[bump, bump])
    simulation = evoked_of(positions, moments, nave=100, info=canonical_helmet(sfreq=200))
    table = megjax.track_dipoles(simulation[0], None, SPHERE, tmax=tmax, **FEW).sources().sort_values("x_mm")
    assert table["firm"].tolist() == [True, True]
    assert np.linalg.norm(table[PLACE] - 1e3 * np.array([LEFT, RIGHT]), axis=1).max() < 3


def test_refitting_a_results_rows_does_not_shrink_their_regions(data_dir):
    evoked, cov = averages.textbook()[:2]
    first = megjax.track_dipoles(evoked, cov, verbose="error").sources().query("firm")
    again = megjax.track_dipoles(evoked, cov, sources=first, others=False, verbose="error").sources()
    assert (np.sort(again["radius_mm"]) > 0.8 * np.sort(first["radius_mm"])).all()


@pytest.mark.parametrize("window", [(0.02, 0.02), (0.017, 0.0195), (0.007, 0.007)])
def test_one_dipole_at_one_moment_is_one_row_with_a_place(data_dir, window):
    path, (tmin, tmax) = data_dir / "eeg/median_nerve-ave.fif", window
    table = megjax.track_dipoles(path, n_dipoles=1, tmin=tmin, tmax=tmax, **FEW).sources()
    assert len(table) == 1
    assert np.isfinite(table[[*PLACE, "radius_mm"]]).all(axis=None)
