"""One dipole, against truths simulated by MNE."""

import jax
import mne
import numpy as np
import pytest

import megjax
from megjax.recordings.head import lead_field
from megjax.tracking.engine import runner
from tests.compilations import compilations
from tests.simulated import FEW, LEFT, ORIGIN, RIGHT, SPHERE, error_mm, evoked_of, holds, moments_at, still


def tracked(evoked, cov, **options):
    return megjax.track_dipoles(evoked, cov, SPHERE, n_dipoles=1, **FEW | options)


def along(path, size=20e-9, **options):
    positions = path[:, None]
    return evoked_of(positions, moments_at(positions, np.full((len(path), 1), size)), **options)


EXACT = megjax.Priors(misfit=0)
USUAL = {"priors": EXACT, "n_particles": None}
DRIFT = LEFT + np.linspace(0, 1, 150)[:, None] * [0.005, 0.02, 0.003]


@pytest.fixture(scope="module")
def simulation():
    return still(n=100)


@pytest.fixture(scope="module")
def track(simulation):
    return tracked(*simulation, **USUAL)


def test_a_still_dipole_its_moment_and_its_regions(simulation, track):
    assert np.median(error_mm(track, LEFT)) < 1
    assert holds(track, LEFT).mean() > 0.95
    np.testing.assert_array_equal(track.times, simulation[0].times)
    on = track.times >= 0
    errors = track.moment[on, 0] - moments_at(LEFT, 20e-9)
    assert np.linalg.norm(errors.mean(axis=0)) < 1e-9
    # Two moments are audible, so the mean is 2, with a standard error of 0.2.
    distances = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(track.moment_cov[on, 0]), errors)
    assert 1.2 < distances.mean() < 2.8
    assert (track.p_active == 1).all()
    assert np.linalg.eigvalsh(track.pos_cov).min() > 0
    assert track.log_evidence_still[0] > track.log_evidence_moving[0]
    assert not track.warnings


def test_goodness_of_fit_is_mnes(simulation, track):
    evoked, cov = simulation
    dipole = track.to_dipoles()[0]
    fixed, _ = mne.fit_dipole(evoked, cov, SPHERE, pos=dipole.pos[105], verbose="error")
    np.testing.assert_allclose(track.gof[100:110], fixed.gof[100:110], atol=0.3)


def test_a_drift_is_followed_and_smoothing_helps():
    simulation = along(DRIFT)
    smoothed, filtered = tracked(*simulation), tracked(*simulation, smooth=False, n_particles=None)
    assert error_mm(smoothed, DRIFT).mean() < min(1.5, error_mm(filtered, DRIFT).mean())
    assert smoothed.log_evidence_moving[0] > smoothed.log_evidence_still[0] + 3
    assert smoothed.p_moving[smoothed.times >= 0].mean() > 0.9
    held = tracked(*simulation, priors=megjax.Priors(motion="still"))
    assert np.ptp(held.pos[:, 0], axis=0).max() < 0.001


def test_drawn_paths_hold_a_drift_and_follow_it():
    track = tracked(*along(DRIFT))
    table = track.paths(1, n_paths=200)
    paths = table[["x_mm", "y_mm", "z_mm"]].to_numpy().reshape(200, -1, 3)
    np.testing.assert_allclose(table["time_ms"][:15], 4.5 + 10 * np.arange(15))
    errors = paths.mean(axis=0) - 1e3 * DRIFT[5::10]
    assert np.linalg.norm(errors, axis=1).mean() < 2
    assert (np.abs(errors) < 3 * paths.std(axis=0)).all()
    assert (np.abs(paths[:, -1, 1] - paths[:, 0, 1] - 18.8) < 10).all()
    with pytest.raises(megjax.InputError, match=r"likely source .*\(1\)"):
        track.paths(2)


def test_a_path_within_its_own_region_is_not_moving():
    short = along(LEFT + np.linspace(0, 1, 150)[:, None] * [0, 0.004, 0], size=400e-9)
    assert tracked(*short, priors=EXACT).sources()["motion"].tolist() == ["moving"]
    assert tracked(*short, priors=EXACT, head_error_mm=4).sources()["log_odds_moving"].max() <= 0


def test_a_long_recording_samples_anew_only_where_the_residual_asks(monkeypatch):
    """It creeps by 12 mm in 4 s, and then jumps."""
    path = np.vstack([LEFT + np.linspace(0, 1, 4000)[:, None] * [0, 0.012, 0], np.tile(RIGHT, (1000, 1))])
    carried, carry = [], runner.carry
    monkeypatch.setattr(runner, "carry", lambda *given: carried.append(start := carry(*given)) or start)
    track = megjax.track_dipoles(*along(path), SPHERE, method="map", verbose="error")
    assert (len(carried), sum(start is None for start in carried)) == (7, 2)  # the first, and the jump's
    nearest = np.fmin.reduce([error_mm(track, path, column) for column in range(track.pos.shape[1])])
    assert np.quantile(nearest, 0.95) < 3
    assert len(track.sources()) == 2


@pytest.mark.parametrize("smooth", [True, False])
def test_recovery_after_a_jump(smooth):
    path = np.repeat([LEFT, RIGHT], 50, axis=0)
    assert error_mm(tracked(*along(path), smooth=smooth, n_particles=None), path).max() < 6


def test_the_filter_does_not_look_ahead(simulation):
    evoked, cov = simulation
    changed = evoked.copy()
    changed.data[:, 120:] += still(RIGHT, 60e-9, n=100, nave=10**12)[0].data[:, 120:]
    one, other = (tracked(inst, cov, smooth=False, n_particles=None) for inst in (evoked, changed))
    np.testing.assert_array_equal(one.pos[:120], other.pos[:120])
    assert error_mm(other, RIGHT)[-1] < 3


def test_regions_hold_under_slow_noise():
    """Taken as white, this noise would leave the truth in about a third of the regions."""
    simulations = (still(size=40e-9, n=80, n_baseline=100, colour="low-passed", seed=k) for k in range(8))
    runs = [tracked(*simulation, method="map", n_particles=None) for simulation in simulations]
    # At a true 95%, fewer than 6 of 8 independent runs has a chance of 0.6%.
    assert np.mean([holds(run, LEFT, 0.95).mean() for run in runs]) >= 0.75
    assert np.median([run.noise["correlation_time_s"] for run in runs]) == pytest.approx(0.014, rel=0.35)


@pytest.mark.parametrize(("sfreq", "size", "nave"), [(90, 500e-9, 1), (5000, 3e-9, 100)])
def test_defaults_suit_any_rate_and_strength(sfreq, size, nave):
    info = megjax.recordings.head.simulation.canonical_helmet(sfreq=sfreq)
    track = tracked(*still(size=size, n=max(sfreq // 20, 20), nave=nave, info=info))
    assert np.median(error_mm(track, LEFT)) < 1
    assert np.linalg.norm(track.moment[track.times >= 0, 0].mean(axis=0)) == pytest.approx(size, rel=0.05)


def test_no_draw_leaves_the_head():
    shallow = ORIGIN + 0.0795 * (LEFT - ORIGIN) / np.linalg.norm(LEFT - ORIGIN)
    head = mne.make_sphere_model(ORIGIN, 0.08 / 0.9, verbose="error")
    track = megjax.track_dipoles(*still(shallow, size=3e-9), head, n_dipoles=1, **FEW)
    assert np.linalg.norm(track.draws - ORIGIN, axis=-1).max() < 0.0801
    assert np.median(error_mm(track, shallow)) < 3


def test_a_region_and_an_orientation_confine_the_dipole():
    positions = np.tile([LEFT, RIGHT], (60, 1, 1))
    moments = moments_at(positions, np.tile([40e-9, 20e-9], (60, 1)))
    priors = megjax.Priors(center=RIGHT + 0.005, radius=0.02, orientation=moments[0, 1], moment=20e-9)
    track = tracked(*evoked_of(positions, moments), priors=priors)
    assert np.linalg.norm(track.draws - priors.center, axis=-1).max() < 0.0203
    alone = tracked(*evoked_of(positions[:, 1:], moments[:, 1:]), priors=priors)
    assert np.median(error_mm(alone, RIGHT)) < 1.5
    assert np.abs(np.cross(track.moment[:, 0], moments[0, 1] / 20e-9)).max() < 1e-11


def test_head_error_adds_its_variance(simulation, track):
    wider = tracked(*simulation, **USUAL, head_error_mm=3)
    np.testing.assert_allclose(
        wider.pos_cov - track.pos_cov, np.broadcast_to(9e-6 * np.eye(3), track.pos_cov.shape), atol=1e-12
    )


def test_a_second_recording_pays_for_no_table_and_no_compilation(track, monkeypatch):
    simulation = still(RIGHT, n=73, seed=3)
    simulation[0].info["bads"] = simulation[0].ch_names[:2]
    tracked(*still(n=10))
    monkeypatch.delattr(lead_field, "_values")
    with compilations() as compiled:
        other = tracked(*simulation, seed=5)
    assert not compiled
    assert np.median(error_mm(other, RIGHT)) < 1.5


def test_the_seed_alone_decides_and_another_gives_nearly_the_same(simulation, track):
    np.testing.assert_array_equal(tracked(*simulation, **USUAL).draws, track.draws)
    other = tracked(*simulation, **USUAL, seed=1)
    change = (other.pos - track.pos)[-1, 0]
    # With 30 independent draws in each run, this is χ²₃ / 15, which passes 1 once in 500 times.
    assert 0 < change @ np.linalg.solve(track.pos_cov[-1, 0], change) < 1


def test_single_precision_agrees_with_double_on_a_very_strong_signal():
    one_path = {
        "priors": megjax.Priors(jump_rate=0)
    }  # With jumps, about one seed in ten cuts the drift in two.
    cases = (along(DRIFT, size=2e-6, nave=100), one_path), (still(size=2e-6, nave=100), {"priors": EXACT})
    single, held_single = (tracked(*simulation, **options) for simulation, options in cases)
    with jax.enable_x64():
        double, held_double = (tracked(*simulation, **options) for simulation, options in cases)
    on = single.times >= 0
    assert np.abs(single.pos - double.pos)[on].max() < 2e-4
    assert error_mm(single, DRIFT).mean() < 0.5
    assert np.abs(held_single.pos - held_double.pos)[held_single.times >= 0].max() < 1e-4
    assert held_single.log_evidence == pytest.approx(held_double.log_evidence, rel=1e-2)
    assert min(np.linalg.eigvalsh(cov).min() for cov in (single.pos_cov, single.moment_cov)) > 0


def test_two_equal_sources_give_one_of_them_and_a_warning():
    positions = np.tile([LEFT, LEFT * [-1, 1, 1]], (60, 1, 1))
    with pytest.warns(RuntimeWarning, match="unexplained"):
        track = megjax.track_dipoles(
            *evoked_of(positions, moments_at(positions, np.tile([20e-9, -20e-9], (60, 1)))),
            SPHERE,
            n_dipoles=1,
            n_particles=32,
        )
    assert np.minimum(*(error_mm(track, place) for place in positions[0])).max() < 15
