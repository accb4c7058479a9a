from dataclasses import replace
from itertools import pairwise

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from megjax.results.fields import PER_SAMPLE
from megjax.results.text_files import write_csv, write_dips, write_sources
from tests.made_up import LEFT, RIGHT, made_up_track, made_up_trans, with_name, write_subject


@pytest.fixture(scope="module")
def track():
    return made_up_track([LEFT, RIGHT._replace(column=2)], n_samples=1500, missing=[33])


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @A1", "' @A1"), ("-x", "'-x"), ("\t=2", "'\t=2"), ('ä, "b"\r=3', 'ä, "b"\r=3')],
)
def test_the_sources_file_is_the_table_and_a_name_stays_text(tmp_path, name, cell):
    track = with_name(made_up_track([LEFT, RIGHT._replace(firm=False)]), 0, name)
    write_sources(track, tmp_path / "sources.csv")
    read, table = pd.read_csv(tmp_path / "sources.csv", index_col="source"), track.sources()
    assert (list(read), read.name[1], list(read.firm)) == (list(table), cell, [True, False])
    numbers = table.select_dtypes("number")
    assert_allclose(read[list(numbers)], numbers, rtol=1e-5)


def in_parts(track, cuts=(0, 40, 40, 41, 60, None)):
    for start, stop in pairwise(cuts):
        yield replace(track, **{name: getattr(track, name)[start:stop] for name in PER_SAMPLE})


def test_the_csv_is_the_data_frame(track, tmp_path):
    write_csv(in_parts(track), tmp_path / "track.csv")
    read, frame = pd.read_csv(tmp_path / "track.csv"), track.to_data_frame()
    assert list(read) == list(frame)
    assert_allclose(read, frame.astype(float), rtol=1e-4, atol=1e-9)
    assert "nan" not in (tmp_path / "track.csv").read_text()


def test_times_stay_apart_late_in_a_long_recording(track, tmp_path):
    late = replace(track, times=36_000 + track.times / 5)
    write_csv([late], tmp_path / "track.csv")
    assert_allclose(pd.read_csv(tmp_path / "track.csv").time_ms.unique(), 1e3 * late.times, rtol=0, atol=1e-3)
    first, _ = write_dips([late], tmp_path)
    assert_allclose(mne.read_dipole(first).times, late.to_dipoles()[0].times, rtol=0, atol=5e-5)


def test_no_text_of_the_users_reaches_the_files(track, tmp_path):
    formula = "=SUM(A1:A9)"
    hostile = replace(track, settings={"condition": formula, "file": formula}, warnings=[formula])
    write_csv([hostile], tmp_path / "track.csv")
    for path in [tmp_path / "track.csv", *write_dips([hostile], tmp_path)]:
        assert "=" not in path.read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_mne_reads_back_the_dipoles(track, tmp_path, scale):
    track = replace(track, moment=scale * track.moment)
    paths = write_dips(in_parts(track), tmp_path)
    assert [path.name for path in paths] == ["dipole-1.dip", "dipole-3.dip"]
    for path, dipole in zip(paths, track.to_dipoles(), strict=True):
        read = mne.read_dipole(path)
        assert read.name == dipole.name
        assert_allclose(read.times, dipole.times, atol=5e-5)
        assert_allclose(read.pos, dipole.pos, atol=1e-5)
        assert_allclose(read.amplitude, dipole.amplitude, rtol=1e-4)
        assert_allclose(read.ori, dipole.ori, atol=1e-4)
        assert_allclose(read.gof, dipole.gof, atol=0.01)
        for name, limit in dipole.conf.items():
            assert_allclose(read.conf[name], limit, rtol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_mne_plots_a_file_with_zero_amplitudes(tmp_path):
    plt.switch_backend("agg")
    write_subject(tmp_path, (0, 0, 0))
    (path,) = write_dips([made_up_track([LEFT], n_dipoles=1)], tmp_path)
    read = mne.read_dipole(path)
    assert read.amplitude[0] == 0
    assert all(np.isfinite(limit).all() for limit in read.conf.values())
    figure = read.plot_locations(made_up_trans(), "someone", tmp_path, idx=0, show=False)
    assert " 0.0nAm" in figure.get_suptitle()
    plt.close("all")


def test_files_are_replaced_only_when_asked_and_stale_ones_go(track, tmp_path):
    (tmp_path / "dipole-mine.dip").write_text("mine")
    write_csv([track], tmp_path / "track.csv")
    write_dips([track], tmp_path)
    fewer = made_up_track([LEFT])
    with pytest.raises(FileExistsError):
        write_csv([fewer], tmp_path / "track.csv")
    with pytest.raises(FileExistsError):
        write_dips([fewer], tmp_path)
    write_csv([fewer], tmp_path / "track.csv", overwrite=True)
    write_dips([fewer], tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"track.csv", "dipole-1.dip", "dipole-mine.dip"}
    assert len(pd.read_csv(tmp_path / "track.csv")) == 300


def test_an_interruption_leaves_no_file(track, tmp_path):
    def interrupted():
        yield track
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_csv(interrupted(), tmp_path / "track.csv")
    with pytest.raises(KeyboardInterrupt):
        write_dips(interrupted(), tmp_path)
    assert not list(tmp_path.iterdir())
