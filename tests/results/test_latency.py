"""The latency's interval, against the peaks that the waveforms were made with."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from megjax.results.fields import PER_SAMPLE, SIGNALS
from megjax.results.latency import autocorrelation, peak_interval
from tests.made_up import LEFT, RIGHT, made_up_track

SAMPLES = np.arange(300)  # at 1,000 Hz
FILTERS = {
    "white": ([1.0], [1.0]),
    "low-passed at 40 Hz": signal.butter(4, 40, fs=1000),
    "brown": ([1.0], [1, -0.95]),
    "alpha": ([1.0], [1, -2 * 0.97 * np.cos(2 * np.pi * 0.01), 0.97**2]),
}


def simulated_intervals(noise, height, n, skew):
    """The intervals of bumps of 10 to 30 ms, `height` times the noise, less their true peaks."""
    rng, frequencies = np.random.default_rng(0), np.linspace(0, 0.5, 101)
    power = np.abs(signal.freqz(*FILTERS[noise], frequencies, fs=1)[1]) ** 2
    correlation = autocorrelation(frequencies, power, len(SAMPLES))
    noises = signal.lfilter(*FILTERS[noise], rng.standard_normal((n, 900)))[:, 600:]
    peaks, widths = rng.uniform(130, 170, (n, 1)), rng.uniform(10, 30, (n, 1))
    skew = rng.uniform(*skew, (n, 1))  # It rises over 1 - skew of its width, and falls over 1 + skew.
    bumps = np.exp(-0.5 * ((SAMPLES - peaks) / (widths * (1 + skew * np.sign(SAMPLES - peaks)))) ** 2)
    waveforms = height * bumps + noises / noises.std()
    return np.array([peak_interval(one, correlation, range(80, 220)) for one in waveforms]) - peaks


@pytest.mark.parametrize("noise", FILTERS)
def test_the_interval_holds_the_true_peak_and_is_not_far_wider_than_its_scatter(noise):
    low, high = simulated_intervals(noise, 8, 60, (0, 0.3)).T
    assert np.mean((low <= 0) & (high >= 0)) >= 0.9
    assert np.mean(high - low) < 2.5 * 3.92 * np.std((low + high) / 2)


def test_the_table_has_an_interval_about_each_peak_that_widens_with_the_noise():
    white = {"spectrum_hz": [0, 500], "spectrum": [1, 1]}
    track = made_up_track([LEFT._replace(drift=(0, 0, 0)), RIGHT], noise=white)
    noisy = replace(
        track,
        measured=track.explained + 10 * (track.measured - track.explained),
        whitener=track.whitener / 10,
    )
    clear, vague = (
        one.sources()[["peak_low_ms", "peak_high_ms"]].to_numpy() - [[30], [50]] for one in (track, noisy)
    )
    assert (clear * [-1, 1] >= 0).all()
    assert (np.ptp(clear, axis=1) < 6).all()
    assert (np.ptp(vague, axis=1) > 1.5 * np.ptp(clear, axis=1)).all()


def test_a_waveform_that_still_rises_at_the_windows_end_has_an_open_interval():
    white = {"spectrum_hz": [0, 500], "spectrum": [1, 1]}
    track = made_up_track([LEFT._replace(drift=(0, 0, 0))], noise=white)
    cut = {name: getattr(track, name)[:45] for name in PER_SAMPLE}
    cut |= {name: getattr(track, name)[..., :45] for name in SIGNALS}
    (row,) = replace(track, **cut).sources().itertuples()
    assert 15 < row.peak_low_ms < row.peak_ms == pytest.approx(24)
    assert np.isnan(row.peak_high_ms)


def test_missing_samples_at_the_peak_are_inside_the_interval():
    waveform = 30 * np.exp(-0.5 * ((SAMPLES - 150) / 20) ** 2)
    waveform[140:165] = np.nan
    low, high = peak_interval(waveform, 1.0 * (SAMPLES == 0), range(80, 220))
    assert 135 < low < 150 < high < 165


def test_without_the_signals_there_is_no_interval_and_no_local_fit():
    table = made_up_track([LEFT, RIGHT._replace(first=2050, last=2090)], n_samples=2100).sources()
    assert table[["peak_low_ms", "local_gof_percent"]].isna().to_numpy().tolist() == [[False] * 2, [True] * 2]
