"""The result file, and the promise that an old one always opens."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import megjax
from megjax.results import storage
from tests.simulated import LEFT

# Written by megjax 0.1.0 from a simulation of 50 nAm at LEFT. Never write it again.
FORMAT_1 = Path(__file__).with_name("format-1.h5")


@pytest.fixture
def track():
    return megjax.read_track(FORMAT_1)


def test_format_1_opens_whole(track):
    with h5py.File(FORMAT_1) as file:
        assert file.attrs["format_version"] == 1
        assert set(file) <= set(vars(track))
        for name in set(file) - {"info", *storage.TEXT}:
            np.testing.assert_array_equal(getattr(track, name), file[name][()])
    assert np.linalg.norm(track.to_dipoles()[0].pos[-1] - LEFT) < 0.003
    assert (track.settings["n_dipoles"], track.versions["megjax"]) == (1, "0.1.0")
    assert track.info["nchan"] == len(track.measured) == track.noise["rank"]


def test_a_saved_track_reads_back_the_same(track, tmp_path):
    track.save(tmp_path / "é track.h5")
    again = megjax.read_track(tmp_path / "é track.h5")
    assert again.info.ch_names == track.info.ch_names
    np.testing.assert_equal(vars(again) | {"info": None}, vars(track) | {"info": None})


def test_a_window_is_read_alone(track):
    part = megjax.read_track(FORMAT_1, tmin=0.003, tmax=0.009, decim=2)
    np.testing.assert_allclose(part.times, [0.003, 0.005, 0.007, 0.009])
    np.testing.assert_array_equal(part.moment, track.moment[3:10:2])


def test_nothing_is_replaced_unasked_or_by_a_failed_write(track, tmp_path, monkeypatch):
    path = tmp_path / "track.h5"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        track.save(path)
    monkeypatch.delattr(storage, "TEXT")
    with pytest.raises(NameError):
        track.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_a_later_format_and_a_cut_file_are_refused(track, tmp_path):
    track.save(path := tmp_path / "track.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(megjax.InputError, match=rf"version 99.*version {storage.FORMAT_VERSION}"):
        megjax.read_track(path)
    path.write_bytes(FORMAT_1.read_bytes()[:5000])
    with pytest.raises(megjax.InputError, match="cut short"):
        megjax.read_track(path)
