from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from megjax.results import joining
from megjax.results.fields import PER_DRAW_TIME, PER_SAMPLE, SIGNALS
from tests.made_up import LEFT, RIGHT, made_up_track


@pytest.fixture(scope="module")
def track():
    return made_up_track([LEFT, RIGHT._replace(column=2)], missing=[33])


def joined(track, cuts):
    joiner = joining.Joiner()
    for start, stop in pairwise(cuts):
        part = {name: getattr(track, name)[start:stop] for name in (*PER_SAMPLE, *PER_DRAW_TIME)}
        part |= {name: getattr(track, name)[..., start:stop] for name in SIGNALS}
        if stop != cuts[-1]:
            part |= {"fields": track.fields[:0], "field_sources": track.field_sources[:0]}
        joiner.add(replace(track, **part))
    return joiner.whole()


def test_parts_join_to_the_whole(track):
    whole = joined(track, [0, 0, 40, 40, 41, 60, 100])
    np.testing.assert_equal(vars(whole) | {"info": None}, vars(track) | {"info": None})


def test_of_too_many_signals_the_strongest_stretch_is_kept(track, monkeypatch):
    monkeypatch.setattr(joining, "MOST_SIGNAL_SAMPLES", 25)
    whole = joined(track, range(0, 101, 10))
    assert len(whole.times) == 100
    assert 0 < len(whole.signal_times) <= 25
    assert np.abs(whole.explained).max() == np.abs(track.explained).max()
    np.testing.assert_array_equal(whole.measured, track.measured[:, np.isin(track.times, whole.signal_times)])


def test_an_unused_column_leaves_every_field(track):
    kept = joining.only_columns(track, joining.ever_on(track))
    assert list(kept.sources().dipole) == [1, 2]
    assert kept.sources().drop(columns="dipole").equals(track.sources().drop(columns="dipole"))
    shapes = {name: getattr(value, "shape", ()) for name, value in vars(kept).items()}
    assert not [name for name, shape in shapes.items() if shape[:2] == (100, 3)]
    assert (shapes["draws"], shapes["log_evidence_still"]) == ((100, 64, 2, 3), (2,))


def test_an_empty_track_has_no_samples_in_any_field(track):
    empty = joining.empty_track(track)
    assert not [name for name, value in vars(empty).items() if 100 in getattr(value, "shape", ())]
    assert empty.sources().empty
