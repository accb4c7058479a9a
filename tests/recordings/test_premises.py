"""Averages that are not what a fit takes them for, on real EEG noise. Each is named, or mended."""

import re

import mne
import numpy as np
import pytest

from megjax.recordings.head.simulation import mne_lead_field
from megjax.tracking.assembly.doubts import unlike_brains
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request


@pytest.fixture(scope="module")
def planted(data_dir):
    """80 trials with random signs, and a source of `wave` nAm."""
    real = mne.read_epochs(data_dir / "eeg/visual-epo.fif", verbose="error").pick("eeg").crop(-0.5, 0.4)
    info = mne.create_info(real.ch_names, real.info["sfreq"], "eeg").set_montage(real.get_montage())
    noise = (real.get_data() - real.average().data) * np.random.default_rng(7).choice([-1, 1], (80, 1, 1))
    ball = mne.make_sphere_model("auto", "auto", info, verbose="error")
    field = 1e-9 * mne_lead_field(info, ball, np.array([[0.04, 0.0, 0.08]]), eeg=True)[0].T @ [0.6, 0, 0.8]
    return lambda wave: mne.EpochsArray(
        noise + np.outer(field, wave(real.times)), info, tmin=real.tmin, verbose="error"
    )


def response(times):
    return 100 * np.exp(-0.5 * ((times - 0.1) / 0.02) ** 2)


def prepared(inst, **options):
    with mne.use_log_level("error"):
        opened = open_request(inst, Options(**options))
        return opened.prepare(will_sample=False), " ".join(opened.remarks.warnings)


@pytest.mark.parametrize(
    ("wave", "words"),
    [
        (
            lambda t: 150 * np.where(t < 0, 1 + 2 * t, np.exp(-20 * t)),
            "grows or fades throughout the baseline",
        ),
        (lambda t: 150 * (t < 0), "gone afterwards"),
        (lambda t: 150 + response(t), None),
        (response, None),
    ],
)
def test_a_source_in_the_baseline(planted, wave, words):
    said = prepared(planted(wave).average())[1]
    assert words in said if words else not said


def test_a_covariance_that_holds_the_response(planted):
    average = (epochs := planted(response)).average()
    alone = mne.EpochsArray(average.data[None], average.info, tmin=average.tmin, verbose="error")
    for source, tmax, holds in ((alone, None, True), (alone, 0, False), (epochs, None, False)):
        cov = mne.compute_covariance(source, tmax=tmax, verbose="error")
        assert ("hold the response" in prepared(average, cov=cov)[1]) == holds


@pytest.mark.parametrize("lifetime", [0.002, 0.015])
def test_a_smooth_pulse_and_its_tail_leave_the_response(planted, lifetime):
    clean = planted(response).resample(1000, verbose="error").average()
    places = np.array([channel["loc"][:3] for channel in clean.info["chs"]])
    spread, spoilt = np.exp(-np.linalg.norm(places - places[10], axis=1) / 0.06), clean.copy()
    spoilt.data += 1e-3 * np.outer(spread, (clean.times >= 0) * np.exp(-clean.times.clip(0) / lifetime))
    found, said = prepared(spoilt)
    whitened = found.noise.whitener @ found.read(range(len(clean.times)))[0]
    assert "dwarfs the rest" in said and clean.times[np.isnan(whitened[0])].max() <= 0.0201
    assert abs(clean.times[np.nanargmax(np.linalg.norm(whitened, axis=0))] - 0.1) < 0.015


def test_maps_side_by_side(planted, data_dir):
    maps = np.loadtxt(data_dir / "eeg/visual_ica_maps.csv", str, delimiter=",", skiprows=1)
    info, rows = planted(response).info, {name: values for name, *values in maps}
    average = mne.EvokedArray(1e-6 * np.array([rows[name] for name in info.ch_names], float), info)
    for cov in (mne.make_ad_hoc_cov(info), None):
        assert "fit_maps" in prepared(average, cov=cov, n_dipoles=1)[1]
        assert "fit_maps" not in prepared(planted(response).average().crop(0), cov=cov)[1]


def test_an_envelope_is_no_potential_and_an_offset_is(planted):
    epochs = planted(response)
    assert "never negative" in prepared(epochs.copy().apply_hilbert(envelope=True).average())[1]
    assert not prepared(epochs.apply_function(lambda x: x + 0.002).average())[1]


def test_channels_rejected_trial_by_trial(planted):
    data = (epochs := planted(response)).get_data()
    data[np.random.default_rng(0).random(data.shape[:2]) < 0.2] = np.nan
    opened = open_request(mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, verbose="error"), Options())
    np.testing.assert_allclose(opened.recording.inst.data, np.nanmean(data, axis=0), atol=1e-18)
    errors = opened.recording.averaged[0].get_data().std(axis=0) / 80**0.5
    np.testing.assert_allclose(errors, np.nanstd(data, axis=0) / np.isfinite(data).sum(axis=0) ** 0.5)


@pytest.mark.parametrize(("nam", "words"), [(0.1, "0.1 nAm.*too small"), (113e3, "113,000 nAm.*too large")])
def test_a_moment_that_no_brain_gives(nam, words):
    assert re.search(words, *unlike_brains(1e-9 * np.array([nam / 2, nam])))
    assert not unlike_brains(1e-9 * np.array([0.1, 2000]))
