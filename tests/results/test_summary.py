"""What the command says of a track, also of one that is too long to read whole."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from megjax.anatomy.registration import locate_head
from megjax.feedback.problems import Remarks
from megjax.results import long_files
from megjax.results.summary import summary_text
from tests.made_up import LEFT, ORIGIN, RIGHT, Burst, as_format_1, cap, made_up_track, with_name


def words(track):
    return " ".join(summary_text(track).split())


def test_firm_sources_come_first_and_the_unexplained_is_timed():
    unexplained = np.zeros(100)
    unexplained[80:] = 667.5  # with the sources' 18,450 and 8,200, it makes 40,000
    track = made_up_track([LEFT._replace(firm=False), RIGHT], unexplained=unexplained, info=cap())
    text = words(replace(track, anatomy=locate_head(track.info, ORIGIN, Remarks())))
    assert text.isascii()
    expected = [
        "1 firm source.",
        "S2 30 to 70 50 45.0, -20.0, 70.0 5.1 20.0",
        "still ~ ",
        "Not firm",
        "S1 10 to 50",
        "the others 46%, and 33% is unexplained, mostly at 60 to 80 ms.",
        "(~) are approximate",
    ]
    places = [text.index(part) for part in expected]
    assert places == sorted(places)


def test_a_name_a_probability_and_an_alternative_are_shown():
    track = made_up_track([LEFT._replace(firm=False), RIGHT])
    text = words(with_name(replace(track, alternative=2 * (track.source > 0)), 0, "A1\x1b[2J"))
    assert ">0.99 still" in text
    assert (
        "0.70 moving A1?[2J S1: probability under 0.95; the data also fit two sources instead of this one."
        in text
    )


def test_no_source_no_firm_source_and_no_verdict_are_told_apart(tmp_path):
    assert words(made_up_track([])) == "No source found. No signal stands above the noise."
    assert words(made_up_track([LEFT._replace(firm=False)])).startswith("No firm source. Not firm: 1 ")
    old = words(as_format_1(made_up_track(), tmp_path / "old.h5"))
    assert old.startswith("2 sources, not judged")
    assert "S2 30 to 70" in old
    assert not [phrase for phrase in ("No source", "No firm", "Not firm", "nan", "%") if phrase in old]


@pytest.mark.parametrize("judged", [True, False])
def test_an_overview_has_the_sources_of_the_whole(tmp_path, monkeypatch, judged):
    monkeypatch.setattr(long_files, "MOST_SHOWN", 100)
    monkeypatch.setattr(long_files, "SAMPLES_PER_PART", 400)
    rng = np.random.default_rng(0)
    bursts = [
        Burst(
            i % 3, 40 * i + 3, 40 * i + rng.choice([4, 9, 110]), ORIGIN + rng.uniform(-0.04, 0.04, 3)
        )._replace(moment=rng.normal(0, 2e-8, 3), identity=1 + i % 25, firm=i % 2 == 0)
        for i in range(35)
    ]
    track = made_up_track(bursts, n_samples=1500, info=cap(), unexplained=rng.exponential(9, 1500))
    track.save(path := tmp_path / "track.h5")
    if not judged:
        track = as_format_1(track, path)
    overview = long_files.read_overview(path)
    assert len(overview.times) < 250
    if judged:
        pd.testing.assert_frame_equal(overview.sources(), track.sources())
        assert "more, which track.sources() lists" in words(overview)
    else:
        np.testing.assert_array_equal(overview.pos, track.pos[::15])
