"""The promise that an old result file always opens."""

from dataclasses import replace
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import megjax
from megjax.results.fields import TEXT
from megjax.results.migration import from_format_1, from_format_2
from tests.made_up import LEFT, ORIGIN, RIGHT, made_up_track

# Each was written by megjax, from a simulation of 50 nAm at SIMULATED. Never write them again.
FORMAT_1 = Path(__file__).with_name("format-1.h5")
FORMAT_2 = Path(__file__).with_name("format-2.h5")
FORMAT_3 = Path(__file__).with_name("format-3.h5")
SIMULATED = ORIGIN + np.array([-0.047, 0.011, 0.033])


def migrated(track):
    return replace(track, **from_format_1(vars(track)), **from_format_2(vars(track)))


def test_format_1_opens_whole():
    track = megjax.read_track(FORMAT_1)
    with h5py.File(FORMAT_1) as file:
        assert file.attrs["format_version"] == 1
        assert set(file) <= set(vars(track))
        for name in set(file) - {"info", *TEXT}:
            np.testing.assert_array_equal(getattr(track, name), file[name][()])
    assert np.linalg.norm(track.to_dipoles()[0].pos[-1] - SIMULATED) < 0.003
    assert (track.settings["n_dipoles"], track.versions["megjax"]) == (1, "0.1.0")
    assert track.info["nchan"] == len(track.measured) == track.noise["rank"]


@pytest.mark.parametrize("path", [FORMAT_1, FORMAT_2])
def test_an_old_result_answers_the_new_questions(path):
    track = megjax.read_track(path)
    assert track.probability(SIMULATED, 0.01) > 0.9
    assert track.probability(SIMULATED * [-1, 1, 1], 0.01) == 0
    assert track.to_nifti().get_fdata().max() > 0.9
    assert "earlier version" in track.methods()
    assert track.sources().volume_without_head_error_mm3.isna().all()


def test_format_3_opens_whole_with_its_probabilities_and_names():
    track = megjax.read_track(FORMAT_3)
    with h5py.File(FORMAT_3) as file:
        assert file.attrs["format_version"] == 3
        for name in set(file) - {"info", "recurrence", *TEXT}:
            field = "p_source" if name == "probability" else name
            np.testing.assert_array_equal(getattr(track, field), file[name][()])
    (row,) = track.sources().itertuples()
    assert (row.name, row.firm, row.why_not_firm) == ("left", True, "")
    assert_allclose([row.probability, row.x_mm, row.radius_mm], [0.99505, -46.3627, 6.6413], atol=1e-4)


def test_the_first_file_of_conditions_opens_and_compares_as_it_did():
    """Commit 4258284 wrote it, from a simulation of 30 and 60 nAm. Never write it again."""
    conditions = megjax.read_conditions(FORMAT_3.with_name("conditions-4258284.h5"))
    (row,) = conditions.compare("weak", "strong").itertuples()
    assert_allclose([row.p_moved, row.shift_mm, row.size_ratio], [0.40705, 2.67771, 1.88788], atol=1e-4)
    assert [track.sources().firm.item() for track in conditions.values()] == [True, True]


def test_format_2_opens_whole_with_its_verdicts_anatomy_and_waveforms():
    track = megjax.read_track(FORMAT_2)
    with h5py.File(FORMAT_2) as file:
        assert file.attrs["format_version"] == 2
        assert set(file) <= set(vars(track))
        for name in set(file) - {"info", "recurrence", *TEXT}:
            np.testing.assert_array_equal(getattr(track, name), file[name][()])
    released = dict(peak_ms=13, x_mm=-47.1731, radius_mm=5.7583, amplitude_nAm=50.5429, motion="undecided")
    released |= dict(firm=True, share_percent=100, log_odds=190.6306, mni_y_mm=-30.4527)
    released |= dict(mni_approximate=False, label="Left-Cerebral-Cortex")
    (row,) = track.sources().to_dict("records")
    assert {name: row[name] for name in released} == pytest.approx(released, abs=1e-4)
    waveforms = track.waveforms(mne.EvokedArray(track.measured, track.info, verbose="error"))
    assert waveforms.data.mean() == pytest.approx(50e-9, rel=0.03)


def test_format_1_keeps_the_table_that_it_had_and_nothing_is_firm():
    released = dict(dipole=1, start_ms=0, peak_ms=0, end_ms=11, x_mm=-46.8911, y_mm=10.6882, z_mm=74.8167)
    released |= dict(radius_mm=2.8459, amplitude_nAm=50.2931, amplitude_sd_nAm=3.1294, gof_percent=93.6345)
    released |= dict(p_active=1, p_main_mode=1, motion="undecided", log_odds_moving=-0.3466)
    (row,) = megjax.read_track(FORMAT_1).sources().to_dict("records")
    assert {name: row[name] for name in released} == pytest.approx(released, abs=1e-4)
    assert not row["firm"]
    assert np.isnan([row["share_percent"], row["log_odds"]]).all()


@pytest.mark.parametrize("n_dipoles", ["auto", 1])
@pytest.mark.parametrize("gap", [0, 10])
def test_a_jump_or_a_gap_started_a_source_which_shared_its_dipoles_motion(n_dipoles, gap):
    later = RIGHT._replace(column=0, first=71 + gap, last=91 + gap)
    table = migrated(made_up_track([LEFT, later], n_samples=120, n_dipoles=n_dipoles)).sources()
    assert (list(table.dipole), list(table.log_odds_moving)) == ([1, 1], [12, 12])
    assert_allclose(table.x_mm, [-50, 45])
    assert_allclose(table[["start_ms", "end_ms"]], [[10, 50], [51 + gap, 71 + gap]])


def test_a_given_dipole_that_faded_and_returned_at_one_place_was_one_source():
    again = LEFT._replace(first=80, last=95, drift=(0, 0, 0))
    assert len(migrated(made_up_track([LEFT, again], n_dipoles=1)).sources()) == 1


def test_a_dipole_that_was_never_localised_had_a_row_with_no_position():
    (row,) = migrated(made_up_track([], n_dipoles=1)).sources().itertuples()
    assert np.isnan([row.x_mm, row.y_mm, row.z_mm]).all()
    assert row.radius_mm == pytest.approx(100, abs=0.1)


@pytest.fixture(scope="module")
def track():
    return made_up_track()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.booleans(), min_size=41, max_size=41))
def test_sources_cover_exactly_the_samples_that_are_on(track, on):
    p_active = np.zeros_like(track.p_active)
    p_active[LEFT.first : LEFT.last + 1, 0] = on
    table = migrated(replace(track, p_active=p_active)).sources()
    covered = [ms for row in table.itertuples() for ms in range(round(row.start_ms), round(row.end_ms) + 1)]
    assert covered == (10 + np.flatnonzero(on)).tolist()
    assert len(table) == (np.diff(np.array(on, int), prepend=0) == 1).sum()
