"""The result file."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import megjax
from megjax.results import storage
from tests.made_up import made_up_track

# Written by megjax 0.1.0 from a simulation of one dipole. Never write it again.
FORMAT_1 = Path(__file__).with_name("format-1.h5")


@pytest.fixture
def track():
    return megjax.read_track(FORMAT_1)


def test_a_saved_track_reads_back_the_same(tmp_path):
    events = {"times": np.array([0.1, 0.4]), "generator": np.array([1, 1]), "none": np.empty((0, 3))}
    made_up = made_up_track(recurrence=events, anatomy={"from": "somewhere"})
    for track in made_up, made_up_track([]), megjax.read_track(FORMAT_1):
        track.save(tmp_path / "é track.h5", overwrite=True)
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


@pytest.mark.parametrize("name", ["info", "settings", "power", "whitener"])
def test_a_damaged_field_is_refused(tmp_path, name):
    made_up_track().save(path := tmp_path / "track.h5")
    with h5py.File(path, "r+") as file:
        del file[name]
        if name != "whitener":
            file[name] = np.arange(7, dtype=np.uint8)
    with pytest.raises(megjax.InputError, match="damaged"):
        megjax.read_track(path)


def test_a_file_that_another_program_holds_is_in_use(track, tmp_path):
    track.save(path := tmp_path / "track.h5")
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(megjax.InputError, match="in use"):
            megjax.read_track(path)
    np.testing.assert_array_equal(megjax.read_track(path).pos, track.pos)
