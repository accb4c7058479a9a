"""Peaks, latencies, and a result at home in a notebook."""

import pickle
import re
from html import escape
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import megjax
from experiments.benchmarks import averages
from megjax.cli.main import app
from megjax.models.waves import find_waves
from tests.simulated import FEW, LEFT, RIGHT, SPHERE, evoked_of, moments_at, still

PLACE = ["x_mm", "y_mm", "z_mm"]
PLACES = np.array([LEFT, np.add(LEFT, [0, 0.009, 0]), RIGHT, RIGHT])
LATENCIES, WIDTHS, MOMENTS = np.array([[21, 36, 34, 70], [3, 6, 8, 8], [18, -45, 30, -30]])[:, None]
WAVES = MOMENTS * np.exp(-0.5 * ((np.arange(110)[:, None] - LATENCIES) / WIDTHS) ** 2)


@pytest.fixture(scope="module")
def simulation():
    positions = np.tile(PLACES, (len(WAVES), 1, 1))
    return evoked_of(positions, moments_at(positions, 1e-9 * WAVES), nave=4)


@pytest.fixture(scope="module")
def track(simulation):
    return megjax.track_dipoles(*simulation, SPHERE, **FEW)


def currents(table):
    return table[["moment_nAm"]].to_numpy() * table[["ori_x", "ori_y", "ori_z"]].to_numpy()


def test_each_peak_has_its_own_latency_place_and_current(track):
    table, order = track.peaks(), LATENCIES[0].argsort()
    assert table["source"].tolist() == [1, 2, 1, 2] or table["source"].tolist() == [2, 1, 2, 1]
    np.testing.assert_allclose(table["peak_ms"], LATENCIES[0, order], atol=1)
    assert table["peak_ms"].between(table["peak_low_ms"], table["peak_high_ms"]).all()
    assert np.linalg.norm(table[PLACE] - 1e3 * PLACES[order], axis=1).max() < 2.5
    np.testing.assert_allclose(currents(table), moments_at(PLACES, MOMENTS[0])[order], atol=4)
    assert (table.groupby("source")["moment_nAm"].prod() < 0).all()


def test_peaks_9_mm_apart_are_told_from_peaks_at_one_place_whatever_the_heads_error(track):
    for each in (track, track.refit(head_error_mm=10)):
        left, right = each.compare_peaks(1, 3), each.compare_peaks(2, 4)
        assert left.p_moved > 0.95 > 0.5 > right.p_moved
        assert left.shift_y_low_mm < 9 < left.shift_y_high_mm
    assert each.peaks()["radius_mm"].min() > 28
    assert each.peaks()["p_moved"][3] == left.p_moved


def test_a_latency_an_interval_and_a_rising_phase(track):
    def left(table):
        return table[table["x_mm"] < 0]

    for table, samples, wave in (
        (track.at(0.04), slice(40, 41), 1),
        (track.at(0.032, 0.044), slice(32, 45), 1),
        (track.at(0.023, rising=True), slice(18, 22), 0),
    ):
        assert list(table.columns) == list(track.peaks().columns)
        assert np.linalg.norm(left(table)[PLACE] - 1e3 * PLACES[wave]) < 3
        true = moments_at(PLACES, WAVES[samples].mean(axis=0))[:2].sum(axis=0)
        np.testing.assert_allclose(currents(left(table))[0], true, atol=3)
    quiet = left(track.at(-0.03))
    assert not quiet["is_on"].item() and quiet["radius_mm"].item() > 15


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([21], {}, "from -0.06 to 0.109 s, and not at 21 s. Give times in s"),
        ([0.1, 0.2], {}, "not at 0.1 to 0.2 s"),
        ([0.04, 0.02], {}, "must rise"),
        (["20 ms"], {}, "a number"),
        ([0.02, 0.03], {"rising": True}, "Leave out tmax"),
    ],
)
def test_a_wrong_time_is_refused(track, times, options, message):
    with pytest.raises(megjax.InputError, match=message):
        track.at(*times, **options)


def test_a_saved_result_and_the_command_give_the_same_peaks(track, tmp_path):
    track.save(path := tmp_path / "track.h5")
    pd.testing.assert_frame_equal(megjax.read_track(path).peaks(), track.peaks())
    flags = f"--at 0.021 --at 0.03,0.04 --at 0.036,rising --compare 1 3 --out {tmp_path / 'at.csv'}"
    output = CliRunner().invoke(app, ["peaks", str(path), *flags.split()], catch_exceptions=False).output
    assert "Peaks 1 and 3 lie apart with a probability of" in output
    np.testing.assert_allclose(pd.read_csv(tmp_path / "at.csv")[PLACE][:2], track.at(0.021)[PLACE], rtol=1e-5)
    with pytest.raises(megjax.InputError, match="from 1 to 4, a row of"):
        track.compare_peaks(1, 5)
    with pytest.raises(megjax.InputError, match="from an earlier megjax"):
        megjax.read_track(Path(__file__).parents[1] / "results/format-3.h5").peaks()


def test_noise_has_no_peaks():
    track = megjax.track_dipoles(*still(size=0), SPHERE, **FEW)
    assert track.peaks().empty and track.at(0.02).empty
    assert "No source" in track._repr_html_() and megjax.plot_peaks(track).axes


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_a_waves_noise_seldom_makes_a_second_peak_and_a_small_true_one_is_found(memory):
    rng, times = np.random.default_rng(0), np.arange(300)
    lags = memory**times
    noise = rng.standard_normal((100, 3, 300)) @ np.linalg.cholesky(lags[np.abs(times - times[:, None])]).T
    noise[:, 0] += 20 * np.exp(-0.5 * ((times - 100) / 20) ** 2) - 9 * np.exp(
        -0.5 * ((times - 180) / 15) ** 2
    )
    peaks = [
        [wave.peak for wave in find_waves(course, lags, (times > 50) & (times < 215))] for course in noise
    ]
    # At 5% of runs, more than 12 of 100 has a chance of 1 in 700. At 20%, fewer has one of 1 in 40.
    assert sum(len(own) == 2 and np.abs(np.subtract(own, [100, 180])).max() < 15 for own in peaks) >= 88


def test_smoothing_a_sharp_wave_in_little_noise_makes_no_peak_before_it():
    times, lags = np.arange(200), np.arange(200) == 0
    bumps = np.exp(-0.5 * ((times[:, None] - [121, 136]) / [3, 6]) ** 2) @ [36, -90]
    courses = np.random.default_rng(0).standard_normal((20, 3, 200)) + np.outer([1, 0, 0], bumps)
    found = [find_waves(course, 1.0 * lags, (times > 105) & (times < 160)) for course in courses]
    assert [len(waves) for waves in found] == [2] * 20


def test_the_ctf_average_has_a_row_for_its_early_wave(data_dir):
    evoked, cov, bem, _, noise = averages.somatosensory()
    table = megjax.track_dipoles(evoked, cov, bem, noise=noise, verbose="error").peaks()
    (early,), (main,) = (table[table["peak_ms"].between(*span)].itertuples() for span in ((18, 30), (35, 50)))
    assert np.linalg.norm(np.subtract((main.x_mm, main.y_mm, main.z_mm), (-54, 5, 94))) < 10
    assert early.x_mm < -30 and early.z_mm > 70


def test_the_signals_come_as_evokeds(track, simulation):
    explained, residual = track.to_evoked(), track.to_evoked("residual")
    np.testing.assert_allclose(residual.times, simulation[0].times, atol=1e-12)
    np.testing.assert_allclose(explained.data + residual.data, track.measured)
    whitened = residual.data / np.sqrt(np.diag(simulation[1].data) / residual.nave)[:, None]
    assert whitened[:, 90:100].std() == pytest.approx(1, abs=0.1)


def test_a_refit_changes_one_thing_and_ignores_what_became_of_the_average(simulation):
    evoked = simulation[0].copy()
    first = megjax.track_dipoles(
        evoked, simulation[1], SPHERE, tmax=0.05, priors=megjax.Priors(misfit=0.3), **FEW
    )
    evoked.crop(0.08)
    again = first.refit(motion="still")
    assert again.times[-1] == first.times[-1]
    assert again.settings["priors"] == first.settings["priors"] | {"motion": "still"}
    with pytest.raises(megjax.InputError, match="does not hold its recording"):
        pickle.loads(pickle.dumps(again)).refit(tmax=0.04)


def test_a_notebook_gets_ten_columns_and_a_picture_and_names_stay_text(track):
    named = track.refit(sources=megjax.Source(LEFT, name="<b>S1"))
    page = named._repr_html_()
    assert re.findall("<th>(.*?)</th>", page) == [
        "source",
        *named.summary().columns[named.summary().ne("").any()],
    ]
    assert named.summary().shape[1] == 10
    assert escape("<b>S1") in page and "data:image/png" in page
    assert named.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "n"),
    dict(tracks=3, time_courses=5, activity=2, signals=6, field_maps=6, health=3, cloud=3, peaks=2).items(),
)
def test_a_plot_draws_in_the_given_axes_and_nowhere_else(track, name, n):
    *given, other = (figure := Figure()).subplots(n + 1)
    assert getattr(megjax, f"plot_{name}")(track, axes=given) is figure
    assert all(axes.has_data() for axes in given) and not other.has_data()
    assert len(figure.axes) == n + 1 and not (figure.legends or figure.texts)
    with pytest.raises(megjax.InputError, match=f"needs {n} axes, and got 1"):
        getattr(megjax, f"plot_{name}")(track, axes=other)


def test_a_source_that_a_condition_lacks_has_no_amplitude_and_the_command_needs_no_names(tmp_path):
    (loud, cov), (silent, _) = still(), still(size=0, seed=1)
    loud.comment, silent.comment = "loud", "silent"
    mne.write_evokeds(tmp_path / "a-ave.fif", [loud, silent], verbose="error")
    cov.save(tmp_path / "a-cov.fif", verbose="error")
    flags = f"--cov {tmp_path / 'a-cov.fif'} --origin-mm 0 0 40 --particles 32 --out {tmp_path / 'out'}"
    CliRunner().invoke(
        app, ["conditions", str(tmp_path / "a-ave.fif"), *flags.split()], catch_exceptions=False
    )
    table = pd.read_csv(tmp_path / "out/sources.csv").set_index("condition")
    assert table["amplitude_nAm"]["loud"] == pytest.approx(20, rel=0.2)
    assert table["probability"]["silent"] == 0 and np.isnan(table["amplitude_nAm"]["silent"])
    assert pd.read_csv(tmp_path / "out/peaks.csv")["moment_nAm"].abs().max() == pytest.approx(20, rel=0.2)
    assert "From loud to silent" in megjax.read_conditions(tmp_path / "out/conditions.h5")._repr_html_()
