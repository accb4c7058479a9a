"""Finding steady tones that no brain makes: the mains and its harmonics, and head-position coils.

The tallest narrow peak of the spectrum is fitted and taken away, until none is left. A tone counts only if
it is there throughout, so a burst or a response at the same frequency does not.
"""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import percentile_filter

from megjax.forward.scanning import N_VISIBLE
from megjax.recordings.cleaning.scan import UNLIKE_SOURCES, Matrix, Scan, unexplained
from megjax.recordings.inputs.stretches import Trials, centred, segments

MAINS = (50.0, 60.0)  # Hz
MAINS_DOUBT = 0.01  # relative: no grid strays further
LOWEST_OTHER = 65.0  # Hz: below it a steady tone may be a brain's answer to a steady stimulus
STRETCH = 2.0  # s over which a tone keeps its phase
MOST_STRETCHES, MOST_LINES = 4, 24
FEWEST_CYCLES = 3
SURROUNDINGS, FLOOR = 30.0, 30  # Hz on either side, and the percentile of power there that is the floor
TALL = 4.0  # times the floor, in one stretch. Chance gives up to about 3, and less in several.
FAINTEST = 1e-3  # of the power that is left: a weaker tone, as in a filter's stop band, moves nothing
UNEXPECTED = 2.5  # times as tall, for a tone at any other frequency
STEADY = 0.3  # share of a tone's power by which taking it away must quieten every quarter of a stretch
N_QUARTERS, N_REFINEMENTS = 4, 3


class Lines(NamedTuple):
    frequencies: Float[np.ndarray, " lines"]
    """Hz, rising."""
    patterns: Float[np.ndarray, "patterns channels"]
    """The amplitudes of their cosines and sines."""

    @classmethod
    def none(cls, n_channels: int) -> "Lines":
        return cls(np.zeros(0), np.zeros((0, n_channels)))


def tones(
    frequencies: Float[np.ndarray, " lines"], times: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "2*lines n"]:
    """The cosines, and then the sines."""
    phases = 2 * np.pi * np.outer(frequencies, times)
    return np.r_[np.cos(phases), np.sin(phases)]


def _expected(info: mne.Info, frequencies: np.ndarray, resolution: float) -> Bool[np.ndarray, " n"]:
    """Which frequencies are a harmonic of the mains, or a coil's in the header."""
    coils = [coil.get("coil_freq", 0) for meas in info["hpi_meas"] for coil in meas.get("hpi_coils", ())]
    named = [
        np.maximum(np.round(frequencies / mains), 1) * mains
        for mains in {*MAINS, info["line_freq"] or MAINS[0]}
    ]
    named += [np.full_like(frequencies, coil) for coil in coils if coil > LOWEST_OTHER]
    return np.any(np.abs(named - frequencies) <= MAINS_DOUBT * np.array(named) + resolution / 2, axis=0)


def _fit(data: Trials, frequencies: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Trials]:
    """The tones' amplitudes, and what they and a straight line leave."""
    basis = np.r_[tones(frequencies, times), [np.ones_like(times), times]]
    amplitudes = data @ np.linalg.pinv(basis, 1e-6)
    return amplitudes[..., :-2], data - amplitudes @ basis


def _refined(data: Trials, frequencies: np.ndarray, times: np.ndarray) -> Float[np.ndarray, " lines"]:
    """Gauss-Newton steps: a tone that is a little off shows as a phase that turns."""
    span, n = np.ptp(times), len(frequencies)
    for _ in range(N_REFINEMENTS):
        waves = tones(frequencies, times)
        basis = np.r_[waves, waves * times / span, [np.ones_like(times), times]]
        cosine, sine, by_cosine, by_sine = np.split(
            (data @ np.linalg.pinv(basis, 1e-6))[..., : 4 * n], 4, axis=-1
        )
        turn = np.sum(sine * by_cosine - cosine * by_sine, axis=(0, 1)) / np.sum(
            cosine**2 + sine**2, axis=(0, 1)
        )
        frequencies = frequencies + np.clip(turn / (2 * np.pi), -0.3, 0.3) / span
    return frequencies


def _heights(rest: Trials, sfreq: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's power over the floor on its louder side, and its share of all the power."""
    n = rest.shape[-1]
    spectra = rfft((rest * np.hanning(n)).astype(np.float32), size)
    power = np.sum(spectra.real**2 + spectra.imag**2, axis=(0, 1), dtype=float) + np.finfo(float).tiny
    half = round(max(SURROUNDINGS / sfreq, 6 / n) * size / 2)
    floors = np.pad(percentile_filter(power, FLOOR, 2 * half + 1, mode="mirror"), half, "reflect")
    padded = np.pad(power, 1)
    is_peak = (power >= padded[:-2]) & (power >= padded[2:])
    shares = power * size / n / power.sum()
    return is_peak * (shares > FAINTEST) * power / np.maximum(
        floors[: len(power)], floors[2 * half :]
    ), shares


def find_lines(
    trials: Trials,
    info: mne.Info,
    projector: Matrix,
    sizes: Float[np.ndarray, " channels"],
    scan: Scan,
    has_baseline: bool,
) -> Lines:
    """The tones in these trials. A tone that runs through a baseline too is known not to be a response."""
    sfreq, none = info["sfreq"], Lines.none(len(sizes))
    stretches = segments(trials, round(STRETCH * sfreq))
    if stretches is None:
        return none
    stretches = projector @ centred(stretches[:: -(-len(stretches) // MOST_STRETCHES)])
    n = stretches.shape[-1]
    # A tone may show in the channels as they are, or only once the noise is whitened.
    views = [stretches / sizes[:, None], scan.rotation[:N_VISIBLE] @ stretches]
    if not all(view.any() for view in views):
        return none
    data = np.concatenate([view / np.linalg.norm(view) for view in views], axis=1)
    times, size, resolution = (np.arange(n) - (n - 1) / 2) / sfreq, next_fast_len(3 * n, real=True), sfreq / n
    grid = np.arange(size // 2 + 1) * sfreq / size
    is_open = (grid >= FEWEST_CYCLES * resolution) & (
        _expected(info, grid, resolution) | (grid > LOWEST_OTHER)
    )
    tall = (
        TALL * (1 + len(stretches) ** -0.5) / 2 * np.where(_expected(info, grid, resolution), 1, UNEXPECTED)
    )
    found = np.zeros(0)
    amplitudes, rest = _fit(data, found, times)
    for _ in range(MOST_LINES):
        heights, shares = np.max(
            [_heights(view, sfreq, size) for view in np.split(rest, [len(sizes)], 1)], axis=0
        )
        candidates = is_open & (heights > tall)
        if not candidates.any():
            break
        peak = grid[np.argmax(candidates * shares)]
        is_open &= np.abs(grid - peak) > resolution
        found = _refined(data, np.r_[found, peak], times)
        amplitudes, rest = _fit(data, found, times)

    patterns, kept = _fit(stretches, found, times)[0].mT, []
    for index in np.argsort(found):
        pair = [index, len(found) + index]
        tone = amplitudes[..., pair] @ tones(found[[index]], times)
        # Where a tone is absent, what is left holds its negative.
        products = np.array_split(np.sum(tone * ((1 - STEADY) * tone + 2 * rest), axis=(0, 1)), N_QUARTERS)
        turned = scan.rotation @ patterns[:, pair].reshape(-1, len(sizes)).T
        if min(map(np.sum, products)) > 0 and (
            _expected(info, found[[index]], resolution)[0]
            or has_baseline
            or unexplained(turned, scan.fields) > UNLIKE_SOURCES
        ):
            kept.append(index)
    rows = [*kept, *(len(found) + index for index in kept)]
    return Lines(found[kept], patterns[:, rows].reshape(-1, len(sizes)))
