"""Electrodes, alone and with MEG, against truths simulated by MNE."""

import mne
import numpy as np
import pytest

import megjax
from experiments.benchmarks import other_heads
from experiments.benchmarks.lifelike_scoring import judge
from experiments.benchmarks.template import area_holds
from megjax.recordings.head.simulation import mne_lead_field
from tests.electrodes import LAYERS, SCALP, cap
from tests.simulated import FEW, LEFT, NOISE, ORIGIN, RIGHT, error_mm, holds, moments_at

RADIAL = 40e-9 * (RIGHT - ORIGIN) / np.linalg.norm(RIGHT - ORIGIN)
TIMES = np.arange(-100, 100) / 1000
PEAK = 50  # samples after time 0


def simulated(places, moments, with_meg=False, skull=1.0, n_trials=8):
    """Epochs and their covariance, in a head whose skull conducts `skull` times as well as MNE's."""
    info = cap(with_meg)
    head = mne.make_sphere_model(ORIGIN, SCALP, sigmas=(0.33, 1.0, 0.004 * skull, 0.33), verbose="error")
    field = np.einsum("di,dic->c", moments, mne_lead_field(info, head, np.array(places), eeg=True))
    sizes = np.array([(NOISE | {"eeg": 1e-6})[kind] for kind in info.get_channel_types()])
    noise = sizes[:, None] * np.random.default_rng(0).standard_normal((n_trials, len(sizes), len(TIMES)))
    data = noise + np.outer(field, np.exp(-0.5 * ((TIMES - PEAK / 1000) / 0.015) ** 2))
    cov = mne.Covariance(np.diag(sizes**2), info.ch_names, [], [], 10_000)
    return mne.EpochsArray(data, info, tmin=TIMES[0], verbose="error"), cov


def tracked(epochs, cov, **options):
    return megjax.track_dipoles(epochs.average(), cov, LAYERS, **FEW | options)


@pytest.fixture(scope="module")
def simulation():
    return simulated([RIGHT], [RADIAL])


@pytest.fixture(scope="module")
def track(simulation):
    return tracked(*simulation)


def test_a_radial_source_and_its_moment(track):
    assert track.sources()["firm"].tolist() == [True]
    assert error_mm(track, RIGHT)[PEAK] < 3
    assert np.linalg.norm(track.moment[100 + PEAK, 0] - RADIAL) < 0.2 * np.linalg.norm(RADIAL)
    assert not track.warnings


@pytest.mark.parametrize(
    ("reference", "projection"),
    [("average", False), ("average", True), (["Cz"], False), (["P9", "P10"], False)],
)
def test_any_reference_gives_the_same_answer(simulation, track, reference, projection):
    epochs = simulation[0].copy().set_eeg_reference(reference, projection=projection, verbose="error")
    other = tracked(epochs, simulation[1])
    assert other.info["nchan"] == 64
    np.testing.assert_allclose(other.pos[100 + PEAK], track.pos[100 + PEAK], atol=1e-4)
    np.testing.assert_allclose(other.moment[100 + PEAK], track.moment[100 + PEAK], atol=4e-10)


def test_interpolated_electrodes_are_left_out(simulation):
    epochs, bads = simulation[0].copy(), ["C4", "Fp1"]
    epochs.info["bads"] = list(bads)
    epochs.interpolate_bads(origin=ORIGIN, verbose="error").set_eeg_reference(verbose="error")
    track = tracked(epochs, mne.compute_covariance(epochs, tmax=0, verbose="error"))
    assert set(epochs.ch_names) - set(track.info.ch_names) == set(bads)
    assert error_mm(track, RIGHT)[PEAK] < 3


@pytest.mark.parametrize("skull", [0.67, 1.5])
def test_the_region_includes_the_skulls_doubt_even_for_exact_data(skull):
    epochs, cov = simulated([RIGHT], [10 * RADIAL], skull=skull)
    track = tracked(epochs, cov, priors=megjax.Priors(misfit=0))
    assert track.sources()["firm"].sum() == 1
    assert holds(track, RIGHT, 0.95)[PEAK]


@pytest.mark.parametrize("skull", [0.67, 1.5])
def test_eeg_adds_a_radial_source_and_does_not_pull_the_one_that_meg_sees(skull):
    both = simulated([LEFT, RIGHT], [moments_at(LEFT, 15e-9), 2 * RADIAL], with_meg=True, skull=skull)
    tables = [tracked(*both, ch_type=ch_type).sources() for ch_type in (None, "all")]
    (by_meg,), (left, right) = (
        1e-3 * table[table["firm"]].sort_values("x_mm")[["x_mm", "y_mm", "z_mm"]].to_numpy()
        for table in tables
    )
    assert np.linalg.norm(by_meg - LEFT) < 0.001
    # The stronger source's misfit widens the left one's posterior, to a standard deviation of about 3 mm.
    assert np.linalg.norm(left - LEFT) < 0.003
    assert np.linalg.norm(right - RIGHT) < 0.006


def test_by_default_a_source_in_a_persons_head_is_found_in_the_template_and_named(data_dir):
    case, (true,) = other_heads.simulate("sample", 2000, "single")
    track = megjax.track_dipoles(case.evoked, case.cov, **FEW)
    (found,) = judge(track, case).sources
    assert found.holds
    assert found.error_mm < 15
    assert area_holds(track, case.sources[0].centre[0], true)
    assert "template fsaverage" in track.methods()


def test_trials_take_the_same_tracker(simulation):
    tracks = megjax.track_epochs(simulation[0][:2], simulation[1], LAYERS, verbose="error")
    assert all(holds(track, RIGHT, 0.95)[PEAK] for track in tracks)


def test_live(simulation, unoptimised):
    epochs, cov = simulation
    with unoptimised():
        part = megjax.OnlineTracker(epochs.info, cov, LAYERS, verbose="error").update(epochs.get_data()[0])
    (place,) = part.pos[100 + PEAK, part.p_active[100 + PEAK] >= 0.5]
    assert np.linalg.norm(place - RIGHT) < 0.008
