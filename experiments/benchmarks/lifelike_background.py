"""The lifelike background: a 1/f cortex, posterior alpha and sensor noise, as large as in audvis."""

from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, rfftfreq
from scipy.stats import wishart

from experiments.benchmarks import lifelike_head
from experiments.benchmarks.scenarios import SFREQ, data_folder

N_DIPOLES, N_ALPHA_DIPOLES = 1000, 30
ALPHA_SHARE = 0.25  # of the brain's power at the gradiometers
POSTERIOR = -0.04  # m: alpha comes from behind this y
LOW_PASS, HIGHEST = 40.0, 100.0  # Hz. Above the second, the low-pass leaves under a thousandth.
SLOWEST = 1.0  # Hz, below which 1/f flattens out
COVARIANCE_SAMPLES = 4000  # independent ones, as in a minute of low-passed baseline


class Background(NamedTuple):
    """Matrices that mix independent series of unit variance into one trial's channels."""

    brain: Float[np.ndarray, "channels channels"]
    alpha: Float[np.ndarray, "channels dipoles"]
    sensor_sd: Float[np.ndarray, " channels"]
    cov: Float[np.ndarray, "channels channels"]
    whitener: Float[np.ndarray, "channels channels"]


def _root(cov: np.ndarray, power: float) -> Float[np.ndarray, "channels channels"]:
    """A factor of the covariance (power 0.5), or the transpose of a whitener (-0.5), whatever the units."""
    sizes = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sizes, sizes))
    return sizes[:, None] ** (2 * power) * vectors * np.maximum(values, 0) ** power


@cache
def background(eeg: bool = False, skull: float = 1.0) -> Background:
    return background_of(lifelike_head.sensors(eeg), lifelike_head.gain(eeg, skull))


def background_of(info: mne.Info, gain: Float[np.ndarray, "points channels"]) -> Background:
    rng, positions = np.random.default_rng(0), lifelike_head.cortex().positions
    kinds = np.array(info.get_channel_types())
    real = mne.read_cov(data_folder() / "neuromag" / "audvis_40hz-cov.fif", verbose="error")
    brain = gain[rng.choice(len(gain), N_DIPOLES, replace=False)].T.astype(float)
    posterior = np.flatnonzero(positions[:, 1] < POSTERIOR)
    alpha = gain[rng.choice(posterior, N_ALPHA_DIPOLES, replace=False)].T.astype(float)
    grad = kinds == "grad"
    alpha *= np.sqrt(ALPHA_SHARE / (1 - ALPHA_SHARE) * np.sum(brain[grad] ** 2) / np.sum(alpha[grad] ** 2))
    sensor_sd, scale = np.zeros((2, len(kinds)))
    # Magnetometers see the same brain as gradiometers, so the gradiometers, which come last, set its size.
    for kind, scaled in (("eeg", kinds == "eeg"), ("mag", kinds == "mag"), ("grad", kinds != "eeg")):
        rows = kinds == kind
        if rows.any():
            names = (
                [name for name in real.ch_names if name.startswith("EEG")]
                if kind == "eeg"
                else list(np.array(info.ch_names)[rows])
            )
            block = mne.pick_channels_cov(real, names, ordered=False, exclude="bads", verbose="error").data
            # The weaker directions of a real covariance hold little but the sensors' own noise.
            floor = np.quantile(np.linalg.eigvalsh(block), 0.35)
            made = np.median(np.sum(brain[rows] ** 2, axis=1) + np.sum(alpha[rows] ** 2, axis=1))
            sensor_sd[rows], scale[scaled] = (
                np.sqrt(floor),
                np.sqrt((np.median(np.diag(block)) - floor) / made),
            )
    brain, alpha = scale[:, None] * brain, scale[:, None] * alpha
    cov = brain @ brain.T + alpha @ alpha.T + np.diag(sensor_sd**2)
    return Background(_root(brain @ brain.T, 0.5), alpha, sensor_sd, cov, _root(cov, -0.5).T)


def draw_background(rng: np.random.Generator, model: Background, n: int) -> Float[np.ndarray, "channels n"]:
    """One trial's background. It is Gaussian, so an average of k trials is this over √k."""
    length = n + 2 * round(SFREQ / SLOWEST)  # so that the end does not wrap round to the start
    frequencies = rfftfreq(length, 1 / SFREQ)[1:]
    frequencies = frequencies[frequencies < HIGHEST]
    passed = 1 / (1 + (frequencies / LOW_PASS) ** 8)  # a fourth-order Butterworth filter, run both ways

    def series(count: int, amplitudes: np.ndarray) -> np.ndarray:
        amplitudes = amplitudes * passed
        return rng.standard_normal((count, 2 * len(passed))) * np.repeat(
            amplitudes / np.linalg.norm(amplitudes), 2
        )

    spectrum = model.brain @ series(len(model.brain), np.maximum(frequencies, SLOWEST) ** -0.5)
    spectrum += model.alpha @ series(N_ALPHA_DIPOLES, np.exp(-(((frequencies - 10) / 2) ** 2)))
    spectrum += model.sensor_sd[:, None] * series(len(model.brain), np.ones_like(passed))
    data = np.empty((len(spectrum), n))
    for channel, row in zip(data, spectrum.view(complex), strict=True):
        channel[:] = irfft(np.r_[0, row], length)[:n] * length / 2
    return data


def estimated_cov(rng: np.random.Generator, model: Background) -> Float[np.ndarray, "channels channels"]:
    """The covariance as a user has it: estimated from other data."""
    unit = wishart.rvs(COVARIANCE_SAMPLES, np.eye(len(model.cov)), random_state=rng) / COVARIANCE_SAMPLES
    root = model.cov @ model.whitener.T
    return root @ unit @ root.T
