"""That probabilities are true in real noise, and do not depend on bookkeeping."""

import jax
import mne
import numpy as np
import pytest

import megjax
from experiments.benchmarks import nulls
from megjax.models import tracker
from megjax.models.tracker.model.density import patterns_of, sample_prior
from megjax.models.tracker.model.prior import OFF, SINGLE
from megjax.recordings.head.simulation import canonical_helmet
from tests.simulated import FEW, LEFT, RIGHT, SPHERE, error_mm, evoked_of, moments_at, still


def firm(*arguments, **options):
    return megjax.track_dipoles(*arguments, verbose="error", **options).sources().query("firm")


def off_mm(table, place):
    return np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - 1e3 * place, axis=1)


def test_null_averages_of_real_eeg_have_no_source(data_dir):
    tables = [
        megjax.track_dipoles(
            *nulls.arguments(nulls.null_trials("eeg", seed), given), tmin=0, verbose="error"
        ).sources()
        for given in ("trials", "covariance", "average")
        for seed in (2000, 2001)
    ]
    # At the rates that are promised, 5, 10 and 15%, three of these six has a chance of 1.5%.
    assert sum((table["probability"] >= 0.95).any() for table in tables) <= 2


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
        column = np.argmax(np.linalg.norm(track.moment[sample], axis=1) * (track.p_active[sample] >= 0.95))
        x, _, z = track.pos[sample, column]
        assert track.p_active[sample, column] >= 0.95
        assert x < -0.02
        assert z > 0.06


def test_an_adults_table_says_that_one_deep_source_or_two_lateral_ones_would_fit(data_dir):
    """In a sphere, and with no anatomy, these data do not decide."""
    path = data_dir / "eeg/oddball/adult15-ave.fif"
    flat = megjax.Priors(grey_matter=False)
    table = megjax.track_dipoles(
        path, bem="sphere", priors=flat, condition="standard", tmax=0.25, verbose="error"
    ).sources()
    (deep,) = table[table.why_not_firm.str.contains("two lateral sources instead")].itertuples()
    lateral = table.x_mm[table.why_not_firm.str.contains("one deep source instead")]
    assert len(lateral) > 0  # Each has a probability of 0.15 to 0.5, so only one may be listed.
    assert (np.abs(lateral - deep.x_mm) > 15).all()
    assert not deep.firm
    assert 0.2 < deep.p_main_mode < 0.95


def test_a_problems_arrays_hold_the_source_and_its_waveform():
    model, fields, courses, times = megjax.make_problem(*still(size=30e-9), SPHERE, verbose="error")

    @jax.jit
    def at(place):
        state = sample_prior(jax.random.key(0), model)
        own, slots = state.components, np.arange(model.prior.n_slots)
        own = own._replace(
            kind=0 * own.kind + np.where(slots == 0, SINGLE, OFF),
            twin=0 * own.twin + slots,
            second=own.second & False,
            host=0 * own.host + slots,
            position=own.position.at[0].set(place),
            shape=(0 * own.shape).at[0, :3].set(3**0.5 * moments_at(LEFT, 1.0)),
            size=0 * own.size,
        )
        state = state._replace(components=own, levels=0 * state.levels)
        return tracker.log_density(model, state, fields), patterns_of(model, state, slots)[0]

    best, pattern = at(1e3 * LEFT)
    assert all(at(1e3 * LEFT + step)[0] < best - 1 for step in 5 * np.r_[np.eye(3), -np.eye(3)])
    waveform = np.asarray(fields @ pattern / (pattern @ pattern)) @ courses
    assert waveform[times >= 0].mean() == pytest.approx(30e-9, rel=0.1)
    assert abs(waveform[times < -0.01].mean()) < 3e-9
