"""Nulls: stretches that are like the data, but hold no response. They show what chance gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import dct, idct, next_fast_len

from megjax.forward.scanning import N_VISIBLE
from megjax.models.tracker.model.chance import N_NULLS
from megjax.recordings.inputs.stretches import Trials, centred, evenly, known, segments
from megjax.recordings.noise.bands import STOP_BAND
from megjax.recordings.noise.spectrum import SLOW_HZ, Segments, Spectrum, cosine_variances

# The slowest noise, at about 1 Hz, is the loudest and the least known. A second of it gives two samples.
SAMPLES_A_SECOND = 2.0
PRIOR_WORTH = 5.0  # such samples: how well its level and pattern follow from faster noise, in resting EEG


class Quiet(NamedTuple):
    """What was seen of the noise, along the noise model's directions."""

    samples: Trials | None
    are_trials: bool
    """If so, each is a trial less the average, scaled to the average's noise."""
    mixing: Float[np.ndarray, "directions n"]
    """Takes independent slow noise with the model's spectrum to noise with the patterns that were seen."""
    doubt: float
    """The relative variance of the noise's level along any one pattern, as these samples give it."""
    tail: float
    """The same for the next stretch. Ongoing activity waxes and wanes, however long it has been watched."""


def describe_quiet(
    samples: Trials | None,
    parts: Segments | None,
    found: Spectrum,
    sfreq: float,
    shrinkage: float,
    *,
    are_trials: bool,
) -> Quiet:
    """`parts` are whitened segments of the noise, if there are any, and `found` is their spectrum.

    Their patterns count as far as they belie the covariance (Ledoit and Wolf 2004). Where sources are seen,
    they also stand for the patterns that it lacks, as far as its `shrinkage` says that it is a guess.
    """
    eye = np.eye(len(found.levels))
    if parts is None:
        return Quiet(None, False, eye, *[2 * (1 + shrinkage) / PRIOR_WORTH] * 2)
    n = parts.shape[-1]
    variances = cosine_variances(found.autocovariance(n))[: max(int(2 * n * SLOW_HZ / sfreq), 1)]
    heard = np.flatnonzero(variances > STOP_BAND * np.median(variances))
    patterns = np.hstack(dct(parts, norm="ortho")[..., 1 + heard] / np.sqrt(variances[heard]))
    cov = patterns @ patterns.T / (n_patterns := patterns.shape[1])
    by_chance = (np.mean(np.sum(patterns**2, axis=0) ** 2) - np.sum(cov**2)) / max(n_patterns - 1, 1)
    belied = max(1 - by_chance / np.sum((cov - eye) ** 2), 0)
    guessed = shrinkage * (np.arange(len(eye)) < N_VISIBLE)
    # A few patterns would each take far too much of the noise.
    roots = np.sqrt(np.maximum(belied, guessed) * min(2 * n_patterns / N_VISIBLE, 1))
    values, vectors = np.linalg.eigh(eye + np.outer(roots, roots) * (cov - eye))
    mixing = vectors * np.sqrt(values.clip(0))
    if are_trials:  # They show all the noise there is, and only the covariance that whitens them is in doubt.
        return Quiet(samples, True, mixing, *[2 * shrinkage / (PRIOR_WORTH + len(parts))] * 2)
    worths = PRIOR_WORTH + SAMPLES_A_SECOND * len(parts) * n / sfreq, PRIOR_WORTH
    return Quiet(samples, False, mixing, *(2 * (1 + shrinkage) / worth for worth in worths))


def draw_nulls(
    quiet: Quiet,
    spectrum: Spectrum,
    offset_variance: float,
    n_samples: int,
    sfreq: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "nulls directions samples"]:
    """Trials are averaged with random signs, and a long recording of noise is cut into stretches.

    Of a short one, such as an average's baseline, the patterns are mixed anew under the `spectrum`.
    """
    trials = quiet.samples
    if trials is not None and quiet.are_trials and trials.shape[-1] >= n_samples:
        trials = trials[..., (trials.shape[-1] - n_samples) // 2 :][..., :n_samples]
        signs = rng.choice([-1, 1], (N_NULLS, len(trials))) / np.sqrt(len(trials))
        return np.where(known(trials).any(axis=0), np.tensordot(signs, np.nan_to_num(trials), 1), np.nan)
    parts, n_directions = segments(trials, n_samples), len(quiet.mixing)
    if parts is not None and parts.shape[-1] == n_samples and 2 * len(parts) >= N_NULLS:
        return centred(evenly(parts, 2 * N_NULLS))
    # Cosines would mirror the noise about their ends, so the stretch is cut from the middle of a longer one.
    n_long = next_fast_len(n_samples + min(n_samples, round(sfreq)))
    frequencies = np.arange(n_long) / (2 * n_long)
    variances = np.interp(frequencies, spectrum.frequencies, spectrum.power)
    variances[0] += n_long * offset_variance
    coefficients = rng.standard_normal((N_NULLS, n_directions, n_long), np.float32)
    slow = frequencies * sfreq <= SLOW_HZ
    coefficients[..., slow] = quiet.mixing @ coefficients[..., slow]
    waves = idct(np.sqrt(variances, dtype=np.float32) * coefficients, norm="ortho")
    return waves[..., (n_long - n_samples) // 2 :][..., :n_samples]
