"""Cleaned, joined and contaminated recordings give the clean one's answer, and say what was set aside."""

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

import megjax
from megjax.feedback.verbosity import log_level
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from megjax.recordings.preparation import prepare
from megjax.tracking.feeding import track_trials
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import LEFT, ORIGIN, RIGHT, SPHERE, holds, moments_at, noise_cov

INFO = canonical_helmet()
SIZES = np.sqrt(np.diag(noise_cov(INFO).data))
TIMES = np.arange(-150, 120) / 1000
PEAK, N_TRIALS = 0.05, 30


def pattern(place, size=1.0):
    return moments_at(place, size) @ mne_lead_field(INFO, SPHERE, place[None])[0]


@pytest.fixture(scope="module")
def mixing():
    """Makes white noise into that of the sensors and of 200 dipoles in the brain, 3 times as large."""
    places = np.random.default_rng(0).standard_normal((200, 3))
    places = ORIGIN + 0.06 * places / np.linalg.norm(places, axis=1, keepdims=True)
    brain = mne_lead_field(INFO, SPHERE, places).reshape(600, -1).T
    return np.c_[np.diag(SIZES), 3 * brain / np.sqrt(np.mean(np.sum(brain**2, axis=1) / SIZES**2))]


@pytest.fixture(scope="module")
def cov(mixing):
    return mne.Covariance(mixing @ mixing.T, INFO.ch_names, [], [], 100_000)


def background(mixing, n, seed=0):
    white = np.random.default_rng(seed).standard_normal((mixing.shape[1], n + 50))
    return mixing @ lfilter([0.6], [1, -0.8], white)[:, 50:]


def response(size=60e-9, peak=PEAK):
    return np.outer(pattern(LEFT, size), np.exp(-0.5 * ((TIMES - peak) / 0.015) ** 2))


@pytest.fixture(scope="module")
def trials(mixing):
    return np.stack(np.split(background(mixing, N_TRIALS * len(TIMES)), N_TRIALS, axis=1))


def epochs_of(data, info=INFO):
    return mne.EpochsArray(data, info, tmin=TIMES[0], baseline=(None, 0), verbose="error")


def average_of(trials, added):
    return mne.EvokedArray(trials.mean(axis=0) + added, INFO, TIMES[0], nave=len(trials), verbose="error")


def own_cov(epochs, **options):
    return mne.compute_covariance(epochs, tmax=0, verbose="error", **options)


def one_source(inst, cov, within=3, time=PEAK, **options):
    """The track, if it has one firm source, at the true place. No other is on."""
    track = megjax.track_dipoles(inst, cov, SPHERE, method="map", verbose="error", **options)
    assert track.sources()["firm"].sum() == 1
    sample = np.abs(track.times - time).argmin()
    (place,) = track.pos[sample, track.p_active[sample] >= 0.5]
    assert 1e3 * np.linalg.norm(place - LEFT) < within
    return track


def told(track):
    return " ".join(track.notes + track.warnings)


@pytest.mark.parametrize("cov_is_cleaned", [True, False])
def test_interpolated_channels_are_named_and_left_out(trials, cov, cov_is_cleaned):
    epochs = epochs_of(trials + response())
    bads = [INFO.ch_names[k] for k in np.argsort(-np.abs(pattern(LEFT)) / SIZES)[[0, 5, 20, 200]]]
    epochs.info["bads"] = list(bads)
    epochs.interpolate_bads(origin=ORIGIN, mode="fast", verbose="error")
    track = one_source(epochs.average(), own_cov(epochs) if cov_is_cleaned else cov)
    if cov_is_cleaned:
        assert set(INFO.ch_names) - set(track.info.ch_names) == set(bads)


def test_what_ica_removed_leaves_the_lead_field_too(trials, cov):
    """A component like the source's field is taken out as ICA does it, and the header does not say so."""
    removed = pattern(LEFT + np.array([0.005, 0.025, 0.01]))
    unmixing = np.linalg.solve(cov.data, removed)
    epochs = epochs_of(
        (np.eye(306) - np.outer(removed, unmixing) / (removed @ unmixing)) @ (trials + response())
    )
    assert "emptied 1 of the MEG's directions" in told(one_source(epochs.average(), own_cov(epochs)))


@pytest.mark.parametrize("is_one_side", [False, True])
def test_maxfiltered_data_with_a_projector_get_no_warning(trials, is_one_side):
    raw = mne.io.RawArray(np.hstack(trials + response()), INFO, verbose="error")
    raw = mne.preprocessing.maxwell_filter(raw, origin=ORIGIN, verbose="error")
    row = {
        "nrow": 1,
        "ncol": 306,
        "row_names": None,
        "col_names": INFO.ch_names,
        "data": pattern(RIGHT)[None],
    }
    raw.add_proj(mne.Projection(data=row, desc="heart"), verbose="error")
    epochs = epochs_of(np.split(raw.get_data(), N_TRIALS, axis=1), raw.info)
    picks = [channel["ch_name"] for channel in INFO["chs"] if channel["loc"][0] < -0.04 or not is_one_side]
    assert not one_source(epochs.average().pick(picks), own_cov(epochs, rank="info"), within=4).warnings


def test_a_covariance_from_a_few_epochs_is_shrunk_and_the_region_holds(trials):
    epochs = epochs_of(trials[:3] + response(200e-9))
    track = one_source(epochs.average(), own_cov(epochs), within=5)
    assert track.noise["shrinkage"] > 0.1
    assert holds(track, LEFT, 0.95)[50]


@pytest.mark.parametrize("baseline", [(-0.15, -0.08), None])
def test_a_response_before_time_zero_is_not_taken_as_noise(trials, baseline):
    evoked = average_of(trials, response(200e-9, peak=0)).apply_baseline(baseline, verbose="error")
    track = one_source(evoked, None, within=5, time=0, tmin=-0.04, tmax=0.04)
    assert f"baseline is from -0.150 to {'-0.080' if baseline else '-0.041'} s" in told(track)


def test_a_spike_in_the_baseline_is_left_out_of_the_noise(trials, cov):
    spike = np.outer(pattern(RIGHT, 400e-9), np.exp(-0.5 * ((TIMES + 0.09) / 0.005) ** 2))
    assert "of the baseline out of the noise" in told(
        one_source(average_of(trials, response() + spike), cov, tmin=0)
    )


@pytest.mark.parametrize("hertz", [50, 60, 293])
def test_hum_and_head_coils_are_set_aside(trials, cov, hertz):
    hum = np.outer(
        pattern(ORIGIN + np.array([0.02, 0.07, 0.03]), 100e-9), np.sin(2 * np.pi * hertz * TIMES + 1)
    )
    assert "steady interference" in told(one_source(average_of(trials, response() + hum), cov))


def test_a_stimulus_artefact_is_a_gap(trials, cov):
    artefact = np.outer(
        300 * SIZES * np.random.default_rng(1).standard_normal(306), np.abs(TIMES - 0.002) < 0.0015
    )
    track = one_source(average_of(trials, response() + artefact), cov)
    assert track.missing[np.abs(TIMES - 0.002) < 0.0015].all()
    assert track.missing.sum() < 10


def test_a_blink_is_set_aside(trials, cov):
    eyes = np.array([[-0.03, 0.085, -0.012], [0.03, 0.085, -0.012]])
    field = np.einsum("i,eic->c", [0, 0.5e-6, 1e-6], mne_lead_field(INFO, SPHERE, eyes))
    blink = np.outer(field, np.exp(-0.5 * ((TIMES - 0.09) / 0.03) ** 2))
    track = one_source(average_of(trials, response() + blink), cov, within=4)
    assert "of the eyes" in told(track)


def test_a_channel_that_drifts_is_no_source(trials, cov):
    drift = np.outer(np.arange(306) == 100, 30 * SIZES[100] * np.maximum(TIMES, 0) / TIMES[-1])
    assert INFO.ch_names[100] in told(one_source(average_of(trials, response() + drift), cov))


@pytest.mark.parametrize("n", [1, 3])
def test_a_few_samples_under_an_ad_hoc_covariance(trials, n):
    evoked = average_of(trials, response()).crop(PEAK, PEAK + (n - 1) / 1000)
    one_source(evoked, mne.make_ad_hoc_cov(INFO, verbose="error"), within=8)


@pytest.mark.parametrize("n", [1, 100])
def test_data_that_are_no_field_in_tesla(trials, cov, n):
    epochs = epochs_of(trials + response()).crop(0, (n - 1) / 1000, verbose="error")
    in_femtotesla = epochs.average()
    in_femtotesla.data *= 1e15
    for inst, cause in (
        (epochs.standard_error(), "standard error"),
        (in_femtotesla, "multiply them by 1e-1"),
    ):
        with pytest.raises(megjax.InputError, match=cause):
            megjax.track_dipoles(inst, cov, SPHERE, verbose="error")


def test_the_rank_of_one_sensor_type_leaves_the_other_whole(trials, cov):
    assert one_source(average_of(trials, response()), cov, rank={"mag": 90}).noise["rank"] == 204 + 90


@pytest.mark.parametrize("band", [None, (1, 40)])
def test_each_run_has_its_own_offsets_and_filtering(mixing, cov, band, tmp_path):
    offsets = 300 * SIZES[:, None] * np.random.default_rng(2).standard_normal((2, 306, 1))
    runs = [mne.io.RawArray(background(mixing, 900, k) + offsets[k], INFO, verbose="error") for k in range(2)]
    mne.concatenate_raws(runs, verbose="error").save(tmp_path / "joined_raw.fif", verbose="error")
    opened = open_request(tmp_path / "joined_raw.fif", Options(cov=cov, bem=SPHERE, band=band))
    with log_level("error"):
        (track,) = track_trials(opened.plan(), [0], opened.remarks)
    assert "joined from 2 runs" in told(track)
    assert not (track.p_active >= 0.5).any()


def test_runs_with_different_head_positions_get_a_warning(mixing, cov, tmp_path):
    for k in range(2):
        raw = mne.io.RawArray(background(mixing, 300, k), INFO, verbose="error")
        raw.info["dev_head_t"]["trans"][0, 3] += 0.008 * k
        raw.save(tmp_path / f"{k}_raw.fif", verbose="error")
    runs = [mne.io.read_raw_fif(tmp_path / f"{k}_raw.fif", verbose="error") for k in range(2)]
    joined = mne.concatenate_raws(runs, on_mismatch="ignore", verbose="error")
    with log_level("error"):
        opened = open_request(joined, Options(cov=cov, bem=SPHERE))
        prepare(opened.sensing, opened.recording, opened.window, "auto", None, opened.remarks)
    assert "up to 8 mm apart" in opened.remarks.warnings[0]
