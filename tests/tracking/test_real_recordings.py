"""Known answers on real recordings, and on the lifelike simulation."""

import mne
import numpy as np
import pytest

import megjax
from experiments.benchmarks import averages, lifelike, lifelike_scoring, scenarios, scoring, template
from experiments.benchmarks.averages import place
from megjax.tracking.assembly.doubts import LEFT_OUT
from tests.simulated import FEW

pytestmark = pytest.mark.usefixtures("data_dir")
# mm: `mne.fit_dipole` at 80 ms, and at 100 ms on the left sensors.
AUDITORY_CORTEX = np.array([[48, 14, 71], [-63, 5, 60]])
HESCHL = np.array([[-47, 10, 51], [43, 10, 51]])  # mm, in the head frame of the oddball's cap


def heads(folder):
    return {
        "fitted": {},
        "sphere": {"bem": scenarios.sphere()},
        "bem": {
            "bem": mne.read_bem_solution(folder / "neuromag/audvis-bem-sol.fif", verbose="error"),
            "trans": mne.read_trans(folder / "neuromag/audvis-trans.fif"),
        },
    }


@pytest.mark.parametrize("index", [0, 5, 10, 15])
def test_phantom(index):
    case = scenarios.phantom()[index]
    track = scoring.track(case)
    assert scoring.score(track, case).error_mm.mean() < 1.5
    assert track.sources()["firm"].tolist() == [True]
    assert not track.warnings


@pytest.mark.parametrize("head", ["fitted", "sphere", "bem"])
def test_a_tone_lights_the_two_auditory_cortices(data_dir, head):
    right, left = averages.textbook()._replace(**heads(data_dir)[head]).firm()
    # The right source's whole response lies about 11 mm under its peak's place, and a seed moves it by 1 mm.
    assert np.linalg.norm([place(right), place(left)] - AUDITORY_CORTEX, axis=1).max() < 14
    assert 70 < right["peak_ms"] < left["peak_ms"] < 115
    for row in (right, left):
        assert 15 < row["amplitude_nAm"] < 100
        assert row["motion"] != "moving"


def test_the_odd_and_the_even_sensors_find_the_same_sources():
    odd, even = (averages.textbook().half(odd).firm() for odd in (True, False))
    assert averages.found_again(odd, even) == [True] * 4


@pytest.mark.parametrize("head", ["sphere", "bem"])
def test_right_visual_has_a_firm_row_where_fit_dipole_puts_it(data_dir, head):
    average = averages.audvis()["Right visual"]._replace(**heads(data_dir)[head])
    (row,) = (row for row in average.firm() if 80 <= row["peak_ms"] <= 100)
    # The row is of the whole response, whose wave at 160 ms lies further forward.
    assert np.linalg.norm(place(row) - average.expert(0.08, 0.1)) < 12


def test_a_p3_has_a_few_likely_sources_that_another_seed_finds_again():
    """It is too widespread for any one place to be firm."""
    kept = []
    for average in [*averages.p3().values()][:2]:  # The third has 32 trials, and no plain wave.
        likely = average.likely()
        assert 1 <= len(likely) <= 5
        if sure := [row for row in likely if row["probability"] >= 0.95]:
            kept += averages.found_again(sure, average.likely(seed=1))[: len(sure)]
    assert kept
    assert all(kept)


def test_lifelike_sources_are_counted_placed_and_judged_right():
    cases = [
        lifelike.simulate(seed, story)
        for story in (*lifelike.STORIES, "nothing")
        for seed in range(2000, 2003)
    ]
    tracks = (megjax.track_dipoles(case.evoked, case.cov, case.sphere, **FEW) for case in cases)
    figures = lifelike_scoring.figures(list(map(lifelike_scoring.judge, tracks, cases)))
    # At a true 95%, more than 3 failures among 15 stories or 18 sources has a chance of about 1%.
    assert figures["story_right"] >= 12 / 15
    assert figures["holds"] >= 15 / 18
    assert figures["median_radius_mm"] < 8


def test_a_named_pair_is_at_the_auditory_cortices_of_children(data_dir):
    near = []
    for path in sorted((data_dir / "eeg/oddball").glob("child*-ave.fif"))[2:10:2]:
        options = {"condition": "standard", "tmin": 0.06, "tmax": 0.2, "others": False, "verbose": "error"}
        track = megjax.track_dipoles(path, bem="sphere", sources=megjax.Source(mirrored=True), **options)
        places = track.sources().sort_values("name")[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
        near.append(np.linalg.norm(places - HESCHL, axis=1).max() < template.NEAR_HESCHL)
        assert near[-1] or any(text.startswith(LEFT_OUT) for text in track.warnings)
    assert sum(near) >= 3  # One child's eyes move, and with no other source allowed the pair goes to them.


def test_neighbours_in_turn_are_two_firm_sources():
    """They are 23 mm apart, so some draws have them within one source's width."""
    case = lifelike.simulate(110, "relay")
    track = megjax.track_dipoles(case.evoked, case.cov, case.sphere, verbose="error")
    assert lifelike_scoring.judge(track, case).right
