"""Comparing a source between conditions, on fields from MNE's forward model."""

from functools import cache

import numpy as np
import pytest

from megjax.models.contrast import Average, Shared, contrast
from megjax.models.spectra import Scatter, find_excess, largest_by_chance
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from tests.simulated import LEFT, SPHERE

N, N_DIRECTIONS, MEMORY = 80, 40, 0.7
STEP = np.array([0.0, 3.0, -2.0])  # mm
MOMENT = np.array([0.1, 1.0, 0.0])


@cache
def leads():
    """At the fitted place and its neighbours; at the true place, 4 mm from it; and a step from that."""
    offsets = np.array([np.zeros(3), *0.5 * np.eye(3), *-0.5 * np.eye(3), [4, 0, 0], np.add([4, 0, 0], STEP)])
    lead = mne_lead_field(canonical_helmet(), SPHERE, LEFT + 1e-3 * offsets)[..., ::3]
    lead = lead @ np.linalg.svd(lead.reshape(-1, lead.shape[-1]))[2][:N_DIRECTIONS].T
    return lead / np.linalg.norm(MOMENT @ lead[0])


def noise(rng, *shape):
    lags = np.abs(np.arange(N) - np.arange(N)[:, None])
    return rng.standard_normal((*shape, N_DIRECTIONS, N)) @ np.linalg.cholesky(MEMORY**lags).T


def compared(seed, *, place=7, size=1.0, delay=0.0, moment=MOMENT, loudness=1.0, n_trials=0):
    """Both conditions share a misfit of 30%, which grows with the source."""
    rng, lead = np.random.default_rng(seed), leads()
    misfit = 0.3 * rng.standard_normal(N_DIRECTIONS) / N_DIRECTIONS**0.5
    pair = []
    for field, gain, peak in ((MOMENT @ lead[7], 1, 45), (moment @ lead[place], size, 45 + delay)):
        signal = np.outer(field + misfit, 120 * gain * np.exp(-0.5 * ((np.arange(N) - peak) / 6) ** 2))
        trials = loudness * noise(rng, n_trials) if n_trials else None
        pair.append(Average(signal + loudness * noise(rng), 1.0, trials))
    shared = Shared(
        lead=np.array([[lead[0], *(lead[1:4] - lead[4:7])]]),
        on=np.abs(np.arange(N) - 47)[None] < 15,
        autocovariance=MEMORY ** np.arange(N),
        misfit_shape=np.full(N_DIRECTIONS, 1 / N_DIRECTIONS),
    )
    return contrast(shared, 0, *pair)


def test_a_step_is_seen_and_measured_despite_a_shared_error():
    found = [compared(seed, place=8) for seed in range(10)]
    assert all(one.shift.p_moved > 0.95 for one in found)
    assert np.mean([one.shift.mean for one in found], axis=0) == pytest.approx(STEP, abs=0.8)


@pytest.mark.parametrize(
    "change", [{"size": 2.0}, {"delay": 4.0}, {"moment": [0.1, 0.9, 0.4]}, {"loudness": 2.0, "n_trials": 30}]
)
def test_other_changes_and_louder_noise_are_no_step(change):
    found = [compared(seed, **change).shift.p_moved for seed in range(15)]
    assert max(found) < 0.95
    assert np.median(found) < 0.3


@pytest.mark.parametrize("size", [1.5, -1.5])
def test_a_reversed_current_is_named(size):
    found = compared(0, size=size)
    assert found.polarity == np.sign(size)
    assert (found.size_ratio[0], found.delay[0]) == pytest.approx((1.5, 0), abs=0.5)


def test_intervals_hold_the_ratio_and_the_delay():
    found = [compared(seed, size=1.5, delay=2.5) for seed in range(30)]
    for name, truth, widest in (("size_ratio", 1.5, 0.2), ("delay", 2.5, 1.0)):
        _, low, high = np.array([getattr(one, name) for one in found]).T
        assert np.mean((low < truth) & (truth < high)) >= 0.85
        assert np.median(high - low) < widest


def test_a_source_that_one_condition_lacks_has_only_a_ratio():
    found = compared(0, size=0.0)
    assert np.isnan([found.shift.p_moved, found.delay[0], found.shift.distance[0]]).all()
    assert found.size_ratio[2] < 0.1


def test_noise_passes_the_threshold_of_a_band_once_in_a_hundred():
    from scipy.linalg import eigh

    draws = np.random.default_rng(0).standard_normal((2000, 12, 90))
    tops = [eigh(x[:, :30] @ x[:, :30].T / 30, x[:, 30:] @ x[:, 30:].T / 60)[0][-1] for x in draws]
    assert 0.002 < np.mean(np.array(tops) > largest_by_chance(12, 30, 60)) < 0.02


def test_a_steep_spectrum_is_no_peak():
    def scatter(low, high, peak=0.0):
        frequencies = np.arange(low, high + 1.0)
        powers = np.ones((len(frequencies), 12)) / frequencies[:, None]
        powers[:, 0], powers[:, 1] = frequencies**-4, powers[:, 1] * (1 + peak)
        return Scatter(frequencies, powers[..., None] * np.eye(12), 1000.0)

    flanks = [scatter(4, 7), scatter(13, 48)]
    assert not len(find_excess(scatter(8, 12), flanks, are_flanks=True).ratios)
    assert find_excess(scatter(8, 12, 3.0), flanks, are_flanks=True).ratios == pytest.approx([4], rel=0.25)


def test_a_deep_rhythm_stands_out_of_the_leading_directions_where_it_does_not_of_all():
    def scatter(ratio, direction, n_samples):
        powers = np.where(np.arange(64) == direction, ratio, 1.0)
        return Scatter(np.array([10.0]), np.diag(powers)[None], n_samples)

    ratio = (largest_by_chance(16, 38, 230) + largest_by_chance(64, 38, 230)) / 2
    deep, shallow = (
        find_excess(scatter(ratio, direction, 38), [scatter(1, 0, 230)], are_flanks=False)
        for direction in (2, 40)
    )
    assert deep.ratios == pytest.approx([ratio])
    assert not len(shallow.ratios)
