"""The varied simulation: the lifelike head and background, with everything else drawn at random."""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float

from experiments.benchmarks import lifelike, lifelike_head
from experiments.benchmarks.lifelike import TIMES
from experiments.benchmarks.lifelike_background import background, draw_background, estimated_cov

APART = 0.025  # m
EXTENT, MOMENT = (0.002, 0.007), (12e-9, 80e-9)  # m, A·m
N_TRIALS, DECIMATIONS = (60, 400), (1, 2, 4)
FINDABLE = 10.0  # the length at its peak of the part of a whitened field that the others cannot mimic


class Varied(NamedTuple):
    evoked: mne.Evoked
    cov: mne.Covariance
    centres: Float[np.ndarray, "patches 3"]
    peak_times: Float[np.ndarray, " patches"]
    findable: Bool[np.ndarray, " patches"]


def draw_waveform(rng: np.random.Generator, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A bump, two phases, a ringing or a plateau, after time 0. Its peak is 1."""
    latency, width = times[-1] * rng.uniform(0.1, 0.8), rng.uniform(0.008, 0.035)
    lags = (times - latency) / width
    shapes = (
        np.exp(-0.5 * lags**2),
        lags * np.exp(-0.5 * lags**2),
        np.sin(2 * np.pi * rng.uniform(8, 25) * (times - latency)) * np.exp(-np.abs(lags) / 2) * (lags > 0),
        (np.tanh(lags * 2) - np.tanh(2 * (lags - rng.uniform(0.06, 0.15) / width))),
    )
    wave = shapes[rng.integers(len(shapes))] * (times >= 0)
    return wave / np.abs(wave).max()


def simulate(seed: int) -> Varied:
    rng = np.random.default_rng([seed, 20])
    info, model, n = lifelike_head.sensors(), background(), rng.integers(1, 6)
    patches: list[lifelike.Patch] = []
    for patch in lifelike.seen_patches(rng, lifelike_head.gain(), extent=EXTENT):
        if all(np.linalg.norm(patch.centre - other.centre) > APART for other in patches):
            patches.append(patch)
        if len(patches) == n:
            break
    waves, n_trials = np.array([draw_waveform(rng, TIMES) for _ in patches]), int(rng.integers(*N_TRIALS))
    fields = np.array([rng.uniform(*MOMENT) * patch.field for patch in patches]).T
    data = fields @ waves + draw_background(rng, model, len(TIMES)) / np.sqrt(n_trials)
    gains = 1 + lifelike.GAIN_ERROR * rng.standard_normal(len(data))
    whitened = np.sqrt(n_trials) * model.whitener @ fields
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(
            gains[:, None] * data, info, TIMES[0], "varied", n_trials, baseline=(None, 0)
        )
        evoked.decimate(int(rng.choice(DECIMATIONS)))
    return Varied(
        evoked=evoked,
        cov=lifelike.as_covariance(np.outer(gains, gains) * estimated_cov(rng, model), info),
        centres=np.array([patch.centre for patch in patches]),
        peak_times=TIMES[np.abs(waves).argmax(axis=1)],
        findable=np.diag(np.linalg.inv(whitened.T @ whitened)) ** -0.5 >= FINDABLE,
    )
