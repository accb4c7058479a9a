"""Conditions, maps and rhythms, through their calls and their commands."""

import mne
import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from experiments.benchmarks.questions import planted_rhythm
from megjax.cli import questions
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from megjax.recordings.inputs.maps import as_maps
from megjax.results.conditions import read_conditions, with_same_sources
from megjax.tracking.conditions import track_conditions
from megjax.tracking.maps import fit_maps
from megjax.tracking.rhythms import fit_rhythm
from tests import made_up
from tests.simulated import LEFT, SPHERE, evoked_of, moments_at, noise_cov, still

PLACE = ["x_mm", "y_mm", "z_mm"]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    for function in (questions.conditions, questions.maps, questions.rhythm):
        app.command()(function)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def response(seed, place=LEFT, size=60e-9, peak=60, nave=4):
    places, sizes = np.tile(place, (130, 1, 1)), size * np.exp(-0.5 * ((np.arange(130) - peak) / 12) ** 2)
    return evoked_of(places, moments_at(places, sizes[:, None]), seed=seed, nave=nave)


def test_the_command_tells_a_step_from_growth(command, tmp_path):
    step = np.array([0, 0.004, 0.003])
    names = "=a", "<b>", "c"
    made = response(1), response(2, LEFT + step), response(3, size=90e-9, peak=68, nave=1)
    for name, (evoked, _) in zip(names, made, strict=True):
        evoked.comment = name
    mne.write_evokeds("x-ave.fif", [evoked for evoked, _ in made])
    made[0][1].save("x-cov.fif")
    line = "conditions x-ave.fif --cov x-cov.fif --origin-mm 0 0 40 --method map --out out --quiet"
    line += "".join(f" --condition {name}" for name in names)
    assert command(line).exit_code == 0

    result = read_conditions("out/conditions.h5")
    peaks = np.array([result[name].sources().loc[1, ["amplitude_nAm", "peak_ms"]] for name in names], float)
    assert peaks[:, 0] == pytest.approx([60, 60, 90], rel=0.15)
    assert peaks[:, 1] == pytest.approx([60, 60, 68], abs=6)
    stepped, grown = (result.compare("=a", name).loc[1] for name in names[1:])
    assert stepped.p_moved > 0.99
    assert list(stepped[[f"shift_{axis}" for axis in PLACE]]) == pytest.approx(1e3 * step, abs=1)
    assert grown.p_moved < 0.5
    assert (grown.size_ratio, grown.latency_ms) == pytest.approx((1.5, 8), rel=0.08)
    assert result.compare("c", "=a").size_ratio[1] == pytest.approx(1 / grown.size_ratio)
    assert pd.read_csv("out/comparisons.csv")["first"][0] == "'=a"
    assert "From =a to &lt;b&gt;" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in command(line).output
    with pytest.raises(InputError, match="Choose among"):
        result.compare("=a", "d")


def test_sources_keep_their_numbers_where_they_swap_order_or_are_absent():
    left, right = made_up.LEFT._replace(identity=7), made_up.RIGHT._replace(identity=3)
    stories = [left, right], [left._replace(column=1, first=60), right._replace(column=0, first=40)], [right]
    tables = [track.sources() for track in with_same_sources([made_up.made_up_track(own) for own in stories])]
    for table in tables:
        assert list(table.x_mm) == pytest.approx([-50, 45])
    assert [list(table.firm) for table in tables] == [[True, True], [True, True], [False, True]]
    assert list(tables[2].amplitude_nAm) == pytest.approx([0, 20], abs=0.1)


def moved_head(evoked):
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.003
    return evoked


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (moved_head, "head positions 3.0 mm apart"),
        (lambda evoked: evoked.drop_channels(evoked.ch_names[:1]), "other sensors"),
        (lambda evoked: evoked.crop(-0.03), "other times"),
        (lambda evoked: evoked.filter(None, 100, method="iir"), "other filters"),
        (lambda evoked: evoked.apply_baseline(), "other baseline"),
        (lambda evoked: mne.io.RawArray(evoked.data, evoked.info), "raw recording"),
    ],
)
def test_conditions_of_another_session_are_refused(change, words):
    evoked, cov = still()
    with pytest.raises(InputError, match=words):
        track_conditions({"A": evoked, "B": change(evoked.copy())}, cov, SPHERE)


def cap():
    montage = mne.channels.make_standard_montage("biosemi32")
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def test_the_command_gives_maps_one_dipole_a_pair_or_no_brain_source(command):
    info, rng = cap(), np.random.default_rng(0)
    sphere = mne.make_sphere_model("auto", "auto", info)
    places = sphere["r0"] + np.array([[0.02, -0.04, 0.03], [-0.05, 0, 0.02], [0.05, 0, 0.02]])
    lead = mne_lead_field(info, sphere, places, eeg=True)
    maps = np.array([lead[0, 1], lead[1, 0] - lead[2, 0], np.eye(32)[7]]).T
    maps = maps / maps.std(axis=0) + 0.05 * rng.standard_normal(maps.shape)
    pd.DataFrame(np.r_[maps, [[50, 50, 50]]], [*info.ch_names, "EOG1"]).to_csv("maps.csv")
    assert command("maps maps.csv --montage biosemi32 --bem sphere --out out --quiet").exit_code == 0
    table = pd.read_csv("out/maps.csv")
    assert list(table["map"][:4]) == [0, 1, 1, 2]
    assert np.linalg.norm(table[PLACE][:3] - 1e3 * places, axis=1).max() < 6
    assert list(table.brain[:4]) == [True, True, True, False]
    assert info.ch_names[7] in table.why_not_brain[3]
    evoked = mne.EvokedArray(1e-6 * maps[:, :1], info).set_eeg_reference(projection=True)
    peer = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(info), sphere)[0]
    assert table.gof_percent[0] == pytest.approx(peer.gof[0], abs=0.1)


def test_an_icas_maps_are_in_the_sensors_units():
    info, rng = canonical_helmet(), np.random.default_rng(0)
    truth = mne_lead_field(info, SPHERE, LEFT[None])[0, 1]
    data = np.outer(truth, 1e-7 * rng.laplace(size=500))
    data += 0.01 * np.sqrt(np.diag(noise_cov(info).data))[:, None] * rng.standard_normal(data.shape)
    ica = mne.preprocessing.ICA(2, method="infomax", max_iter=50, random_state=0)
    ica.fit(mne.io.RawArray(data, info), verbose="error")
    maps = as_maps(ica, None, False, Remarks())[0]
    is_mag = np.array(info.get_channel_types()) == "mag"
    strongest = maps[:, np.linalg.norm(maps, axis=0).argmax()]
    gains = [strongest[rows] @ truth[rows] / np.sum(truth[rows] ** 2) for rows in (is_mag, ~is_mag)]
    assert gains[0] == pytest.approx(gains[1], rel=0.01)


@pytest.mark.parametrize(
    ("maps", "has_info", "words"),
    [
        (np.ones((3, 32)), True, "has 3 rows"),
        (np.ones((32, 2)), False, "where their sensors are"),
        (np.ones((32, 2)), True, "Map 0, 1 holds NaN, or is zero"),
        (np.ones((32, 2), complex), True, "real numbers"),
        (mne.preprocessing.ICA(), True, "not been fitted"),
    ],
)
def test_bad_maps_are_refused(maps, has_info, words):
    with pytest.raises(InputError, match=words):
        fit_maps(maps, cap() if has_info else None)


def oscillating(seconds, size):
    """A 10 Hz dipole whose phase wanders, and whose crests are of this size at each time."""
    info, rng = canonical_helmet(sfreq=200.0), np.random.default_rng(0)
    times = np.arange(200 * seconds) / 200
    course = size(times) * np.sin(20 * np.pi * times + np.cumsum(0.05 * rng.standard_normal(len(times))))
    field = moments_at(LEFT, 1.0) @ mne_lead_field(info, SPHERE, LEFT[None])[0]
    noise = np.sqrt(np.diag(noise_cov(info).data))[:, None] * rng.standard_normal((len(field), len(times)))
    return mne.io.RawArray(np.outer(field, course) + noise, info)


def test_the_command_finds_a_rhythm_and_none_beside_it(command):
    oscillating(20, lambda times: 20e-9).save("x_raw.fif")
    assert "1 firm source" in command("rhythm x_raw.fif --band 8 12 --origin-mm 0 0 40 --out out").output
    (row,) = pd.read_csv("out/sources.csv").itertuples()
    assert (row.x_mm, row.y_mm, row.z_mm) == pytest.approx(1e3 * LEFT, abs=0.1)
    assert (row.amplitude_nAm, row.peak_hz) == pytest.approx((20 / 2**0.5, 10), rel=0.1)
    done = command("rhythm x_raw.fif --band 30 40 --origin-mm 0 0 40 --out out --overwrite")
    assert "No firm source" in done.output
    assert pd.read_csv("out/sources.csv").empty


def test_a_rhythm_that_stops_is_a_decrease():
    raw = oscillating(30, lambda times: 20e-9 * (times % 2 < 1))
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True).shift_time(-1.0)
    assert fit_rhythm(epochs, 8, 12, bem=SPHERE).empty
    table = fit_rhythm(epochs, 8, 12, bem=SPHERE, decrease=True)
    assert list(table.amplitude_nAm) == pytest.approx([20 / 2**0.5], rel=0.1)


@pytest.mark.parametrize(
    ("band", "options", "words"),
    [
        ((80, 120), {}, "Nyquist"),
        ((12, 8), {}, "must rise"),
        ((8, 12), {"decrease": True}, "Give a baseline"),
        ((8, 12), {"baseline": (0, 1)}, "independent samples"),
        ((8, 12), {"n_dipoles": 1}, "takes no n_dipoles"),
    ],
)
def test_bad_bands_are_refused(band, options, words):
    with pytest.raises(InputError, match=words):
        fit_rhythm(oscillating(4, lambda times: 0), *band, bem=SPHERE, **options)


def test_a_rhythm_in_a_persons_ongoing_meg_is_firm(data_dir):
    with mne.use_log_level("error"):
        raw, place = planted_rhythm(2000)
        table = fit_rhythm(raw, 8, 12, bem=SPHERE)
    assert np.linalg.norm(table.query("firm")[PLACE] - place, axis=1).min() < 5


def test_a_rhythm_that_is_everywhere_says_why_it_has_no_row():
    rng, info = np.random.default_rng(0), canonical_helmet(sfreq=100)
    white, other = np.sqrt(np.diag(noise_cov(info).data))[:, None] * rng.standard_normal(
        (2, info["nchan"], 6000)
    )
    raw = mne.io.RawArray(
        white
        + 2
        * mne.filter.filter_data(
            other, 100, 9, 11, l_trans_bandwidth=1, h_trans_bandwidth=1, verbose="error"
        ),
        info,
        verbose="error",
    )
    with pytest.warns(RuntimeWarning, match="table is empty.*in all patterns alike"):
        table = fit_rhythm(raw, 8, 12, bem=SPHERE)
    assert table.empty and "too widespread" in table.attrs["why_empty"]
