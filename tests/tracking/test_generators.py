"""Recurring spikes in ongoing activity: known dipoles at known times, in a background of 300 others."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import megjax
from experiments.benchmarks import resting
from experiments.benchmarks.scenarios import unit_noise
from experiments.benchmarks.spikes import add_spikes, recorded
from megjax.cli.main import app
from megjax.generators.screening import learn_screen
from megjax.generators.search import find_series
from megjax.models.verdict import Kind
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from megjax.recordings.preparation import prepare
from megjax.report.generators import generator_figures, generators_html
from megjax.tracking.disk.workspace import Workspace
from megjax.tracking.generators import as_arrays
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import LEFT, ORIGIN, RIGHT, SPHERE, moments_at, noise_cov, still

TIMES = np.arange(18_000) / 1000
# 7.999 s is at the end of a chunk, and the two generators fire together at 10.3 s.
LEFT_TIMES, RIGHT_TIMES = (
    np.array([1.2, 3.05, 4.4, 7.999, 10.3, 13.7, 16.9]),
    np.array([2.1, 6.3, 10.31, 15.2]),
)
LEFT_SIZES = np.array([1.0, 1.0, 2.0, 1.0, 1.0, 1.0, 1.0])
MOMENT = 90e-9


@cache
def background():
    info, rng = canonical_helmet(), np.random.default_rng(0)
    directions = rng.standard_normal((300, 3))
    places = ORIGIN + 0.06 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    fields = np.einsum("pic,pi->cp", mne_lead_field(info, SPHERE, places), rng.standard_normal((300, 3)))
    brain = 1.5e-9 * lfilter([0.25], [1, -0.97], rng.standard_normal((300, len(TIMES))))
    sensors = np.sqrt(np.diag(noise_cov(info).data))[:, None] * unit_noise(rng, "white", 306, len(TIMES))
    return fields @ brain + sensors


def field_at(place):
    return moments_at(place, MOMENT) @ mne_lead_field(canonical_helmet(), SPHERE, place[None])[0]


def bumps(times, width=0.012, sizes=1.0):
    return np.sum(sizes * np.exp(-0.5 * ((TIMES[:, None] - times) / width) ** 2), axis=1)


def spikes(times, sizes=1.0):
    return bumps(times, sizes=sizes) - 0.3 * bumps(times + 0.06, 0.02, sizes)


def ongoing(*parts, first_samp=0):
    data = background() + sum(np.outer(field, course) for field, course in parts)
    return mne.io.RawArray(data, canonical_helmet(), first_samp, verbose="error")


def two_generators():
    return (field_at(LEFT), spikes(LEFT_TIMES, LEFT_SIZES)), (field_at(RIGHT), spikes(RIGHT_TIMES))


def arrays(raw, **options):
    """The covariance is an empty room's."""
    with mne.use_log_level("error"):
        opened = open_request(raw, Options(cov=noise_cov(raw.info), bem=SPHERE, **options))
        prepared = prepare(opened.sensing, opened.recording, opened.window, "auto", None, opened.remarks)
    return as_arrays(prepared, opened.window)


def search(raw, **options):
    """The times of each sharp pattern, the busiest first, and the kinds of the others."""
    stream, grid = arrays(raw, **options)
    found, start = find_series(stream, grid).patterns, options.get("tmin", 0)
    sharp = [start + each.series.steps / stream.rate for each in found if each.kind is Kind.SHARP]
    return sorted(sharp, key=len)[::-1], {each.kind for each in found} - {Kind.SHARP}


def assert_times(found, *expected):
    assert [len(times) for times in found] == [len(times) for times in expected]
    for times, true in zip(found, expected, strict=True):
        np.testing.assert_allclose(times, true, atol=0.008)


@pytest.fixture(scope="module")
def raw():
    raw = ongoing(*two_generators(), first_samp=12_345)
    return raw.set_meas_date(datetime(2020, 1, 2, 3, 4, 5, 678, UTC))


@pytest.fixture(scope="module")
def track(raw):
    return megjax.track_dipoles(raw, None, SPHERE, tmin=0.5, verbose="error")


def test_each_generator_is_placed_and_counted(track):
    table = track.generators()
    assert table["generator"].tolist() == [1, 2]
    assert table["n_events"].tolist() == [7, 4]
    errors = np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]] - 1e3 * np.array([LEFT, RIGHT]), axis=1)
    assert (errors < np.minimum(table["radius_mm"], 4)).all()
    assert (table["radius_mm"] < 15).all()
    np.testing.assert_allclose(
        table["amplitude_nAm"], 1e9 * MOMENT * np.array([LEFT_SIZES.mean(), 1]), rtol=0.25
    )
    np.testing.assert_allclose(table["per_minute"], np.array([7, 4]) * 60 / 17.5, rtol=0.02)


@pytest.mark.parametrize("dated", [True, False])
def test_annotations_land_on_the_spikes(raw, track, dated, tmp_path):
    track.save(tmp_path / "track.h5")
    saved, marked = megjax.read_track(tmp_path / "track.h5", tmin=3, tmax=4), raw.copy()
    if not dated:
        saved.info.set_meas_date(None)
        marked.set_meas_date(None)
    marked.set_annotations(saved.to_annotations())
    events, codes = mne.events_from_annotations(marked, verbose="error")
    times = (events[:, 0] - 12_345) / 1000
    assert_times([times[events[:, 2] == codes[f"generator {n}"]] for n in (1, 2)], LEFT_TIMES, RIGHT_TIMES)
    left = [mark["extras"] for mark in marked.annotations if mark["description"] == "generator 1"]
    np.testing.assert_allclose(
        [extras["amplitude_nAm"] for extras in left], 1e9 * MOMENT * LEFT_SIZES, rtol=0.35
    )


def test_the_report_shows_every_event(track):
    (places, _), (events, _) = generator_figures(track)
    assert [text.get_text() for text in places.axes[0].texts][-2:] == ["G1", "G2"]
    drawn = [[line[0, 0] for line in axes.collections[0].get_segments()] for axes in events.axes[1::2]]
    assert_times(drawn, LEFT_TIMES, RIGHT_TIMES)
    assert "2 generators, with 11 events" in generators_html(track)


def test_each_event_has_its_own_dipole_and_a_still_spike_does_not_travel(track):
    events, table = track.events(), track.generators()
    assert events["kind"].tolist() == ["sharp"] * 11
    true = 1e3 * np.array([LEFT, RIGHT])[events["generator"] - 1]
    errors = np.linalg.norm(events[["x_mm", "y_mm", "z_mm"]] - true, axis=1)
    assert np.median(errors) < 5
    assert len(np.unique(errors)) == 11
    assert ((table["spread_mm"] > 0) & (table["spread_mm"] < 6)).all()
    assert (table["p_travels"] < 0.5).all()
    np.testing.assert_allclose(table["width_ms"], 2.355 * 12, atol=8)


def test_a_spike_that_travels_is_placed_on_its_rising_phase():
    onset = LEFT + np.array([0.0, 0.03, 0.005])
    early = 0.6 * field_at(onset), bumps(LEFT_TIMES - 0.025)
    raw = ongoing((2 * field_at(LEFT), spikes(LEFT_TIMES)), early).crop(0, 11)
    (row,) = megjax.track_dipoles(raw, None, SPHERE, verbose="error").generators().itertuples()
    assert np.linalg.norm([row.rising_x_mm, row.rising_y_mm, row.rising_z_mm] - 1e3 * onset) < 8
    assert row.p_travels > 0.95
    assert row.travel_mm > 15


def test_muscle_and_slow_waves_are_not_sharp():
    fast = np.diff(np.random.default_rng(2).standard_normal(len(TIMES) + 8).cumsum()[::4], 2).repeat(4)[
        : len(TIMES)
    ]
    muscle = (
        field_at(LEFT),
        spikes(LEFT_TIMES) + 0.4 * fast * bumps(LEFT_TIMES, 0.12) * (bumps(LEFT_TIMES, 0.03) < 0.5),
    )
    assert search(ongoing(muscle, (8 * field_at(RIGHT), bumps(RIGHT_TIMES, 0.055)))) == (
        [],
        {Kind.MUSCLE, Kind.SLOW},
    )


def test_generators_of_an_earlier_version_have_no_kind(track):
    new = "kind", "width", "rising_pos", "rising_pos_cov", "travel", "p_travels", "event_pos", "event_gof"
    old = replace(
        track, recurrence={name: each for name, each in track.recurrence.items() if name not in new}
    )
    assert old.generators()[["n_events", "kind"]].to_numpy().tolist() == [[7, ""], [4, ""]]
    assert old.events()["x_mm"].isna().all()
    assert len(old.to_annotations()) == 11
    assert "sharp" not in generators_html(old)
    assert len(generator_figures(old)) == 2


def test_uncleaned_eeg_is_no_list_of_sources_and_spikes_in_it_come_first(data_dir):
    """Against nulls without its loud stretches, this minute had five firm rows."""
    path = resting.recordings(0)[-1]
    healthy = megjax.track_dipoles(recorded(path), verbose="error")
    assert healthy.sources()["firm"].sum() <= 1
    assert "eyes" in healthy.generators()["kind"].tolist()
    assert "sharp" not in healthy.generators()["kind"].tolist()
    case = add_spikes(path, 7)
    with mne.use_log_level("error"):
        found, _ = open_request(case.raw, Options()).search_and_plan()
    times = found["event_time"][found["event_generator"] == 0]
    assert found["kind"][0] == Kind.SHARP.rank
    assert np.mean(np.abs(case.times[:, None] - times).min(axis=1) < 0.05) >= 0.85
    assert np.linalg.norm(1e3 * found["pos"][0] - case.place) < 20


def test_an_average_has_no_generators(track):
    average = megjax.track_dipoles(*still(), SPHERE, verbose="error")
    assert average.generators().empty
    assert list(average.generators()) == list(track.generators())
    assert len(average.to_annotations()) == 0
    assert generator_figures(average) == []


def test_the_command_writes_them_after_an_interruption(raw, tmp_path, monkeypatch):
    raw.copy().crop(0, 5).save(tmp_path / "x_raw.fif", verbose="error")
    command = [
        "track",
        str(tmp_path / "x_raw.fif"),
        "--origin-mm",
        "0",
        "0",
        "40",
        "--out",
        str(tmp_path / "out"),
    ]
    keep = Workspace.keep

    def keep_and_stop(*arguments):
        keep(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "keep", keep_and_stop)
        assert CliRunner().invoke(app, command).exit_code == 130
    monkeypatch.setattr("megjax.report.page.save_report", lambda *_, **__: None)
    result = CliRunner().invoke(app, [*command, "--resume"], catch_exceptions=False)
    assert "1 generator, with 3 events" in result.stdout
    assert pd.read_csv(tmp_path / "out" / "generators.csv")["n_events"].tolist() == [3]
    assert len(pd.read_csv(tmp_path / "out" / "events.csv")) == 3
    marked = raw.copy().set_annotations(mne.read_annotations(tmp_path / "out" / "generators-annot.fif"))
    assert_times([marked.annotations.onset - raw.first_time], LEFT_TIMES[:3])


def test_background_alpha_and_a_lone_spike_are_no_generator():
    alpha = np.sin(2 * np.pi * 10 * TIMES)
    steady = field_at(LEFT), alpha * (1 + 0.8 * np.sin(2 * np.pi * 0.3 * TIMES))
    bursts = field_at(RIGHT), 1.5 * alpha * bumps(np.array([2.03, 5.5, 9.27, 14.6]), 0.12)
    lone = field_at(ORIGIN + np.array([0.0, -0.05, 0.03])), 3 * spikes(np.array([11.0]))
    assert search(ongoing(steady, bursts, lone))[0] == []


def test_heartbeats_blinks_and_a_faulty_channel_are_told_from_spikes():
    heart = 12 * field_at(ORIGIN + np.array([0.0, 0.01, -0.025]))  # as deep as a dipole can seem
    eyes = 5 * field_at(np.array([0.03, 0.07, 0.01]))
    found, artefacts = search(
        ongoing(
            *two_generators(),
            (heart, bumps(np.arange(0.55, 18, 0.83), 0.01)),
            (eyes, bumps(np.array([0.95, 5.1, 9.25, 12.6]), 0.04)),
            (4e-11 * (np.arange(306) == 100), bumps(np.array([2.6, 6.9, 11.7, 14.2]), 0.008)),
        )
    )
    assert_times(found, LEFT_TIMES, RIGHT_TIMES)
    assert set(artefacts) == {Kind.HEART, Kind.EYES, Kind.CHANNEL}


def test_spikes_far_above_the_background():
    raw = ongoing(*((30 * field, course) for field, course in two_generators()))
    assert_times(search(raw)[0], LEFT_TIMES, RIGHT_TIMES)


def test_spikes_as_regular_as_a_pulse_are_still_spikes():
    times = np.arange(0.6, 17.6, 0.9)
    assert_times(search(ongoing((field_at(LEFT), spikes(times))))[0], times)


def test_offsets_drift_hum_and_bad_stretches_change_nothing_else():
    pattern = np.random.default_rng(1).standard_normal(306) * background().std(axis=1)
    raw = ongoing(
        *two_generators(),
        (pattern, 300 + 20 * TIMES),
        (np.roll(pattern, 3), 3 * np.sin(2 * np.pi * 180 * TIMES)),
    )
    raw.set_annotations(mne.Annotations([4.0], [1.0], "BAD_movement"))
    assert_times(search(raw, tmin=0.5)[0], np.delete(LEFT_TIMES, 2), RIGHT_TIMES)


def test_the_second_pass_finds_spikes_too_faint_for_the_first():
    sizes = np.array([1.0, 1.0, 1.0, 1.0, 0.24, 0.24, 0.24])
    raw = ongoing((field_at(LEFT), spikes(LEFT_TIMES, sizes)))
    screen = learn_screen(*arrays(raw))
    first = [found.step for chunk in screen.stream.chunks() for found in screen.candidates(chunk)]
    assert np.abs(np.array(first)[:, None] / screen.stream.rate - LEFT_TIMES).min(axis=0).max() > 0.1
    ((series, *_),) = find_series(screen.stream, screen.grid).patterns
    assert_times([series.steps / screen.stream.rate], LEFT_TIMES)


@pytest.mark.parametrize("sfreq", [100, 600])
def test_other_sampling_rates(sfreq):
    raw = ongoing(*two_generators()).resample(sfreq, verbose="error")
    assert_times(search(raw)[0], LEFT_TIMES, RIGHT_TIMES)


def test_the_search_can_be_switched_off(raw):
    assert open_request(raw, Options(bem=SPHERE, skip="generators")).search_and_plan()[0] == {}
