"""That probabilities are true in real noise, and do not depend on bookkeeping."""

import re
from pathlib import Path

import jax
import mne
import numpy as np
import pytest
from scipy.special import expit

import megjax
from experiments.benchmarks import nulls, resting
from megjax.arrays import on_host
from megjax.models import tracker
from megjax.models.tracker.model.chance import fit_chance
from megjax.models.tracker.model.marks import log_odds_of_responses
from megjax.models.tracker.model.patterns import patterns_of
from megjax.recordings.head.simulation import canonical_helmet
from tests.simulated import FEW, LEFT, RIGHT, SPHERE, error_mm, evoked_of, moments_at, still


def firm(*arguments, **options):
    return megjax.track_dipoles(*arguments, verbose="error", **options).sources().query("firm")


def off_mm(table, place):
    return np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - 1e3 * place, axis=1)


def p_response(*arguments, **options):
    """Of the loudest time course. A source is hardly more probable, and this needs no sampler."""
    model, fields, *_ = jax.device_get(megjax.make_problem(*arguments, verbose="error", **options))
    with on_host():
        return expit(log_odds_of_responses(model, fields).max())


@pytest.mark.parametrize("given", ["trials", "average"])
def test_resting_people_seldom_have_a_response(data_dir, given):
    trials = (resting.plant(path, 2000 + k, 0).epochs for path in resting.recordings(1)[:6] for k in range(5))
    found = np.array([p_response(*nulls.arguments(epochs, given)) for epochs in trials])
    # Of 30, a rate of 12% passes 49 times in 50, and one of 40% once in 25. So do 2% and 20%.
    assert np.sum(found >= 0.5) <= 7
    assert np.sum(found >= 0.95) <= 2


def test_what_the_sign_flip_test_finds_is_a_likely_response(data_dir):
    planted = [
        (path, resting.plant(path, 2010 + k, 30e-9).epochs)
        for path in resting.recordings(1)[:6]
        for k in range(4)
    ]
    found = [p_response(epochs) for path, epochs in planted if resting.sign_flip_p(path, epochs) <= 0.01]
    # Of 18, a rate of 90% passes 35 times in 36, and one of 60% once in 11.
    assert len(found) >= 15
    assert np.mean(np.array(found) >= 0.5) >= 0.75


def test_nulls_of_known_tail_give_its_level_and_spread():
    """The loudest courses of each null are a Poisson process, with one over 30 and a mean excess of 5."""
    loud = 30 - 5 * np.log(np.random.default_rng(0).exponential(size=(2000, 8)).cumsum(axis=1))
    with on_host():
        chance = fit_chance(loud, 0.0, 0.0)
    assert chance[:2] == pytest.approx((30, 5), abs=4 * 5 / np.sqrt(1800))


def test_a_muscles_bursts_in_a_raw_recording_are_no_source_and_a_spike_is_one():
    rng, info = np.random.default_rng(0), canonical_helmet(sfreq=200)
    times = np.arange(8000) / 200
    fast = mne.filter.filter_data(rng.standard_normal(len(times)), 200, 35, None, verbose="error")
    spike = np.exp(-0.5 * ((times - 21.3) / 0.02) ** 2)
    sizes = np.c_[60e-9 * spike, 15e-9 * fast * (times % 8 < 2)]
    positions = np.tile([LEFT, RIGHT], (len(times), 1, 1))
    evoked, _ = evoked_of(positions, moments_at(positions, sizes), n_baseline=0, info=info)
    table = firm(mne.io.RawArray(evoked.data, info, verbose="error"), None, SPHERE, skip="generators")
    assert len(table) == 1
    assert off_mm(table, LEFT) < 5


def test_a_region_about_a_true_source_does_not_weaken_it():
    simulation = still(size=2.2e-9)
    free, confined = (
        megjax.track_dipoles(*simulation, SPHERE, priors=priors, verbose="error").probability(LEFT, 0.02)
        for priors in (None, megjax.Priors(center=LEFT, radius=0.025))
    )
    assert confined >= free - 0.05 > 0.1


def test_one_dipole_serves_the_stronger_source_at_each_time():
    positions, sizes = (
        np.tile([LEFT, RIGHT], (100, 1, 1)),
        np.repeat([[40e-9, 10e-9], [10e-9, 40e-9]], 50, axis=0),
    )
    track = megjax.track_dipoles(
        *evoked_of(positions, moments_at(positions, sizes)), SPHERE, n_dipoles=1, **FEW
    )
    assert error_mm(track, np.repeat([LEFT, RIGHT], 50, axis=0)).max() < 4


@pytest.mark.parametrize("peak", [0.8, 0.84, 0.9])
def test_a_source_across_a_seam_is_one_row_with_its_own_peak(peak):
    times = np.arange(1300) / 1000
    positions, sizes = np.tile(LEFT, (1300, 1, 1)), 40e-9 * np.exp(-0.5 * ((times - peak) / 0.02) ** 2)
    table = firm(*evoked_of(positions, moments_at(positions, sizes[:, None]), nave=4), SPHERE, method="map")
    (row,) = table.itertuples()
    assert off_mm(table, LEFT) < 2
    assert row.peak_ms == pytest.approx(1e3 * peak, abs=6)


def test_a_stimulating_electrodes_brief_pulse_needs_no_tuning():
    positions, pulse = np.tile(LEFT, (20, 1, 1)), 5e-6 * np.r_[np.hanning(10)[1:-1], np.zeros(12)]
    simulation = evoked_of(
        positions, moments_at(positions, pulse[:, None]), n_baseline=12, info=canonical_helmet(sfreq=8000)
    )
    (row,) = (table := firm(*simulation, SPHERE, n_particles=32)).itertuples()
    assert off_mm(table, LEFT) < 2
    assert row.amplitude_nAm == pytest.approx(1e9 * pulse.max(), rel=0.1)


def test_the_median_nerves_first_cortical_response_is_in_the_left_hand_area(data_dir):
    evoked = mne.read_evokeds(data_dir / "eeg/median_nerve-ave.fif", verbose="error")[0]
    track = megjax.track_dipoles(evoked, verbose="error")
    for time in (0.02, 0.03):
        sample = np.abs(track.times - time).argmin()
        column = np.argmax(track.power[sample] * (track.p_active[sample] >= 0.95))
        x, _, z = track.pos[sample, column]
        assert track.p_active[sample, column] >= 0.95
        assert x < -0.02
        assert z > 0.06


def test_a_problems_arrays_hold_the_source_and_its_waveform():
    problem = megjax.make_problem(*still(size=30e-9), SPHERE, verbose="error")
    model, fields, courses, times = problem
    values, rebuild = tracker.continuous(problem.configuration(1e3 * LEFT[None]))

    @jax.jit
    def at(model, place):
        state = rebuild(values | {"position": place[None]})
        return tracker.log_density(model, state, fields), patterns_of(model, state, np.arange(1))[0]

    best, pattern = at(model, 1e3 * LEFT)
    assert all(at(model, 1e3 * LEFT + step)[0] < best - 1 for step in 5 * np.r_[np.eye(3), -np.eye(3)])
    sign = np.sign(values["shape"][0, :3] @ moments_at(LEFT, 1.0))
    waveform = sign * np.asarray(fields @ pattern / (pattern @ pattern)) @ courses
    assert waveform[times >= 0].mean() == pytest.approx(30e-9, rel=0.1)
    assert abs(waveform[times < -0.01].mean()) < 3e-9
    with pytest.raises(megjax.InputError, match="lie in the head"):
        problem.configuration(np.full((1, 3), 300.0))


def test_the_manual_takes_a_real_recording_to_nuts(data_dir, monkeypatch):
    page = (
        (Path(__file__).parents[2] / "docs/own-model.md")
        .read_text(encoding="utf-8")
        .split("### A real recording")[1]
    )
    monkeypatch.chdir(data_dir / "neuromag")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert all(np.isfinite(slope).all() for slope in names["gradient"].values())
    places, table = np.asarray(names["places"]), names["track"].sources().query("probability >= 0.5")
    assert len(np.unique(places[:, 0, 0])) > len(places) / 2
    distances = np.linalg.norm(places.mean(axis=0) - table[["x_mm", "y_mm", "z_mm"]], axis=1)
    # A row may be several dipoles, where the chain has one. Their regions meet.
    assert (distances < table["radius_mm"] + 2.8 * places.std(axis=0).mean(axis=1)).all()
