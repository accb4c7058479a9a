"""The three ways to set the number of dipoles."""

import numpy as np
import pytest

import megjax
from tests.simulated import FEW, LEFT, ORIGIN, RIGHT, SPHERE, error_mm, evoked_of, moments_at, still

BACK = ORIGIN + np.array([0.005, -0.055, 0.025])


def sources(places, sizes, **options):
    positions = np.tile(places, (len(sizes), 1, 1))
    return evoked_of(positions, moments_at(positions, sizes), **options)


def tracked(simulation, **options):
    return megjax.track_dipoles(*simulation, SPHERE, **FEW | options)


@pytest.fixture(scope="module")
def synchronous():
    return sources([LEFT, RIGHT], np.full((60, 2), 20e-9))


def test_two_given_dipoles_in_phase_are_told_apart(synchronous):
    track = tracked(synchronous, n_dipoles=2, tmin=0)
    errors = np.array([[error_mm(track, place, k).max() for k in range(2)] for place in (LEFT, RIGHT)])
    assert errors.min(axis=1).max() < 2
    assert (track.p_active == 1).all()


def test_the_evidence_finds_their_number(synchronous):
    table = megjax.compare_counts(*synchronous, SPHERE, tmin=0, **FEW)
    assert list(table.index) == list(range(6))
    assert table["probability"].idxmax() == 2
    assert table["probability"].sum() == pytest.approx(1)
    assert table["probability"][1] < 1e-6


def test_sources_come_and_go_and_keep_their_columns():
    spans = np.array([[0, 120], [40, 160], [80, 200]])
    on = (np.arange(200)[:, None] >= spans[:, 0]) & (np.arange(200)[:, None] < spans[:, 1])
    track = tracked(sources([LEFT, RIGHT, BACK], 20e-9 * on))
    signal = track.times >= 0
    assert np.mean((track.p_active[signal] >= 0.5) == on) > 0.95
    assert np.mean(track.p_count[signal].argmax(axis=1) == on.sum(axis=1)) >= 0.9
    assert (track.p_count[track.times < -0.02].argmax(axis=1) == 0).all()
    for column, place in enumerate([LEFT, RIGHT, BACK]):
        assert error_mm(track, place, column)[on[:, column]].max() < 3
    off = track.p_active == 0
    assert off.any()
    assert not track.moment[off].any()
    assert [len(dipole.times) for dipole in track.to_dipoles()] == list(np.sum(track.p_active >= 0.5, axis=0))


def test_a_moment_that_swings_through_zero_is_one_dipole():
    sizes = 20e-9 * np.sin(2 * np.pi * 10 * np.arange(200) / 1000)[:, None]
    track = tracked(sources([LEFT], sizes))
    assert track.pos.shape[1] == 1
    assert (track.p_active[(track.times > 0.01) & (track.times < 0.19)] > 0.5).all()
    assert np.corrcoef(track.moment[track.times >= 0, 0] @ moments_at(LEFT, 1.0), sizes[:, 0])[0, 1] > 0.95


@pytest.mark.parametrize("colour", ["white", "low-passed", "AR(1)"])
def test_noise_alone_has_no_dipole(colour):
    track = tracked(still(size=0, n=150, n_baseline=100, colour=colour))
    assert np.mean(track.p_count.argmax(axis=1) == 0) >= 0.95


def test_reaching_the_most_dipoles_allowed_is_a_warning():
    angles = np.arange(6) * np.pi / 3
    ring = ORIGIN + np.c_[0.055 * np.cos(angles), 0.055 * np.sin(angles), np.full(6, 0.03)]
    sizes = 40e-9 * np.sin(np.pi * np.arange(60)[:, None] / 60 * np.arange(3, 9))
    with pytest.warns(RuntimeWarning, match="max_dipoles"):
        megjax.track_dipoles(*sources(ring, sizes), SPHERE, n_particles=32)
    in_phase = sources(ring, np.full((40, 6), 40e-9))
    with pytest.warns(RuntimeWarning, match="max_dipoles|n_particles"):  # So few may not find all six.
        megjax.track_dipoles(*in_phase, SPHERE, n_particles=32)
    table = tracked(in_phase, priors=megjax.Priors(max_dipoles=8), n_particles=None).sources()
    distances = np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)[:, None] - 1e3 * ring, axis=2)
    assert (distances.min(axis=0) < 20).all()  # They are 55 mm apart.
    assert (distances[table.probability >= 0.8].min(axis=1) < 15).all()
