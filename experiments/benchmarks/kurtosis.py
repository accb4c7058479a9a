"""A kurtosis beamformer, the usual automatic way to find spikes in MEG: the peer of `track.generators()`."""

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.bem import ConductorModel
from scipy.signal import find_peaks
from scipy.stats import median_abs_deviation

from experiments.benchmarks.lifelike_rows import ball, forward_at

BAND, RATE = (10.0, 60.0), 200.0  # Hz
BRAIN, COARSE, FINE = 0.085, 0.01, 0.0025  # m: the radius that is scanned, and the spacing of two grids
APART = 0.025  # m between two peaks of the map
THRESHOLD, SEPARATION = 5.0, 0.2  # robust standard deviations, and s between two spikes
SAMPLES_AT_ONCE = 2000


class _Beamformer:
    def __init__(self, raw: mne.io.BaseRaw, cov: mne.Covariance, sphere: ConductorModel) -> None:
        self.raw = raw.copy().resample(RATE, method="polyphase").filter(*BAND)
        self._cov, self._sphere, self._data_cov = cov, sphere, mne.compute_raw_covariance(self.raw)
        self.data = self.raw.get_data()

    def weights(self, points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points channels"]:
        forward = forward_at(points, self.raw.info, self._sphere)
        filters = mne.beamformer.make_lcmv(
            self.raw.info,
            forward,
            self._data_cov,
            noise_cov=self._cov,
            pick_ori="max-power",
            reduce_rank=True,
        )
        return filters["weights"] @ filters["whitener"]

    def kurtosis(self, weights: Float[np.ndarray, "points channels"]) -> Float[np.ndarray, " points"]:
        weights, (second, fourth) = weights.astype(np.float32), np.zeros((2, len(weights)))
        for first in range(0, self.raw.n_times, SAMPLES_AT_ONCE):
            squares = (weights @ self.data[:, first : first + SAMPLES_AT_ONCE].astype(np.float32)) ** 2
            second += squares.sum(axis=1)
            fourth += np.einsum("ij,ij->i", squares, squares)
        return self.raw.n_times * fourth / second**2 - 3


def kurtosis_beamformer(
    raw: mne.io.BaseRaw, cov: mne.Covariance, sphere: ConductorModel, n_generators: int
) -> tuple[Float[np.ndarray, "generators 3"], list[Int[np.ndarray, " events"]]]:
    """The highest peaks of the map, as many as there truly are, and the samples at which each spikes."""
    beamformer, places, events = _Beamformer(raw, cov, sphere), [], []
    grid = ball(sphere["r0"], BRAIN, COARSE)
    grid = grid[np.linalg.norm(grid - sphere["r0"], axis=1) > COARSE]
    values = beamformer.kurtosis(beamformer.weights(grid))
    is_peak = [
        value >= values[np.linalg.norm(grid - point, axis=1) < APART].max()
        for point, value in zip(grid, values, strict=True)
    ]
    for index in np.argsort(-np.where(is_peak, values, -np.inf))[:n_generators]:
        near = ball(grid[index], COARSE, FINE)
        weights = beamformer.weights(near)
        best = beamformer.kurtosis(weights).argmax()
        places.append(near[best])
        series = weights[best] @ beamformer.data
        height = THRESHOLD * median_abs_deviation(series, scale="normal")
        peaks = find_peaks(np.abs(series), height, distance=SEPARATION * RATE)[0]
        events.append(np.round(peaks * raw.info["sfreq"] / RATE).astype(int))
    return np.reshape(places, (-1, 3)), events
