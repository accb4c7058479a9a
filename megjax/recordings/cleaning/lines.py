"""Finding steady tones: the mains and its harmonics, head-position coils, and steady-state responses.

The tallest narrow peak of the spectrum is fitted and taken away, until none is left. A tone counts only if
it is there throughout, so a burst or a response at the same frequency does not.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import percentile_filter

from megjax.feedback.problems import Remarks, listed
from megjax.forward.scanning import N_VISIBLE
from megjax.recordings.cleaning.scan import UNLIKE_SOURCES, Rough, Scan, unexplained
from megjax.recordings.inputs.stretches import Trials, centred, evenly, segments

MAINS = (50.0, 60.0)  # Hz
MAINS_DOUBT = 0.01  # relative: no grid strays further
LOWEST_OTHER = 65.0  # Hz: below it a steady tone may be a brain's answer to a steady stimulus
FASTEST_RESPONSE = 250.0  # Hz: the cortex follows no faster stimulus, and most head coils lie above
PLAINLY = 0.1  # share of a tone that two dipoles leave, if it is plainly theirs. Real hum leaves 0.2 or more.
STRETCH = 2.0  # s over which a tone keeps its phase
MOST_STRETCHES, MOST_LINES, MOST_RESPONSES = 4, 24, 3
FEWEST_CYCLES = 3
SURROUNDINGS, FLOOR = 30.0, 30  # Hz on either side, and the percentile of power there that is the floor
TALL = 4.0  # times the floor, in one stretch. Chance gives up to about 3, and less in several.
FAINTEST = 1e-3  # of the power that is left: a weaker tone, as in a filter's stop band, moves nothing
UNEXPECTED = 2.5  # times as tall, for a tone at any other frequency
STEADY = 0.3  # share of a tone's power by which taking it away must quieten every quarter of a stretch
BESIDE, IMPURE = np.array([-3, -2, -1, 1, 2, 3]), 0.1  # frequency bins, and their power over a pure tone's
N_QUARTERS, N_REFINEMENTS = 4, 3


class Tone(NamedTuple):
    hertz: float
    patterns: Float[np.ndarray, "patterns channels"]
    """The amplitudes of its cosine and its sine, in each stretch."""
    is_expected: bool
    """It is a harmonic of the mains, or a head coil's."""
    is_pure: bool
    """It leaves next to nothing at the frequencies beside it, unlike a rhythm or a burst."""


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


def _fit(data: Trials, waves: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Trials]:
    """The waves' amplitudes, and what they and a straight line leave."""
    basis = np.r_[waves, [np.ones_like(times), times]]
    amplitudes = data @ np.linalg.pinv(basis, 1e-6)
    return amplitudes[..., :-2], data - amplitudes @ basis


def _refined(data: Trials, frequencies: np.ndarray, times: np.ndarray) -> Float[np.ndarray, " lines"]:
    """Gauss-Newton steps: a tone that is a little off shows as a phase that turns.

    One linear fit gives the step of every tone, where `scipy.optimize` would need one for each.
    """
    span = np.ptp(times)
    for _ in range(N_REFINEMENTS):
        waves = tones(frequencies, times)
        amplitudes = _fit(data, np.r_[waves, waves * times / span], times)[0]
        cosine, sine, by_cosine, by_sine = np.split(amplitudes, 4, axis=-1)
        turn = (sine * by_cosine - cosine * by_sine).sum(axis=(0, 1)) / (cosine**2 + sine**2).sum(axis=(0, 1))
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
    heights = power / np.maximum(floors[: len(power)], floors[2 * half :])
    return is_peak * (shares > FAINTEST) * heights, shares


def _is_pure(data: Trials, hertz: Float[np.ndarray, " 1"], times: np.ndarray, resolution: float) -> bool:
    """Whether the frequencies beside this tone hold far less, in its own patterns."""
    amplitudes, rest = _fit(data, tones(hertz, times), times)
    beside = rest @ tones(hertz + resolution * BESIDE, times).T * 2 / len(times)
    turned = np.linalg.qr(amplitudes)[0].mT @ beside
    return bool(np.sum(turned**2) < IMPURE * np.sum(amplitudes**2))


def _steady_tones(
    trials: Trials, rough: Rough, is_sought: Callable[[np.ndarray, np.ndarray], np.ndarray], most: int
) -> Iterator[Tone]:
    """The tones that are there throughout, rising. `is_sought` takes frequencies, and which are expected."""
    (info, projector, sizes, scan), sfreq = rough, rough.info["sfreq"]
    if (stretches := segments(trials, round(STRETCH * sfreq))) is None:
        return
    stretches = projector @ centred(evenly(stretches, MOST_STRETCHES))
    n = stretches.shape[-1]
    # A tone may show in the channels as they are, or only once the noise is whitened.
    views = [stretches / sizes[:, None], scan.rotation[:N_VISIBLE] @ stretches]
    if not all(view.any() for view in views):
        return
    data = np.concatenate([view / np.linalg.norm(view) for view in views], axis=1)
    times, size, resolution = (np.arange(n) - (n - 1) / 2) / sfreq, next_fast_len(3 * n, real=True), sfreq / n
    grid = np.arange(size // 2 + 1) * sfreq / size
    expected = _expected(info, grid, resolution)
    is_open = (grid >= FEWEST_CYCLES * resolution) & is_sought(grid, expected)
    tall = TALL * (1 + len(stretches) ** -0.5) / 2 * np.where(expected, 1, UNEXPECTED)
    found = np.zeros(0)
    amplitudes, rest = _fit(data, tones(found, times), times)
    for _ in range(most):
        views = np.split(rest, [len(sizes)], 1)
        heights, shares = np.max([_heights(view, sfreq, size) for view in views], axis=0)
        if not (candidates := is_open & (heights > tall)).any():
            break
        peak = grid[np.argmax(candidates * shares)]
        is_open &= np.abs(grid - peak) > resolution
        found = _refined(data, np.r_[found, peak], times)
        amplitudes, rest = _fit(data, tones(found, times), times)

    patterns = _fit(stretches, tones(found, times), times)[0].mT
    for index in np.argsort(found):
        pair = [index, len(found) + index]
        wave = amplitudes[..., pair] @ tones(found[[index]], times)
        # Where a tone is absent, what is left contains its negative.
        products = np.array_split(np.sum(wave * ((1 - STEADY) * wave + 2 * rest), axis=(0, 1)), N_QUARTERS)
        if min(map(np.sum, products)) > 0:
            is_expected = bool(_expected(info, found[[index]], resolution)[0])
            is_pure = _is_pure(data, found[[index]], times, resolution)
            yield Tone(float(found[index]), patterns[:, pair].reshape(-1, len(sizes)), is_expected, is_pure)


def _left_by(n_dipoles: int | None, tone: Tone, scan: Scan) -> float:
    return unexplained(scan.rotation @ tone.patterns.T, scan.fields, n_dipoles)


def _is_response(tone: Tone, scan: Scan) -> bool:
    return (
        not tone.is_expected and tone.hertz < FASTEST_RESPONSE and _left_by(2, tone, scan) <= UNLIKE_SOURCES
    )


def hertz_listed(found: Sequence[Tone]) -> str:
    return listed([f"{tone.hertz:.1f}" for tone in found], 12) + " Hz"


def find_hum(trials: Trials, rough: Rough, has_baseline: bool, remarks: Remarks) -> list[Tone]:
    """The tones to set aside. Any that could be the brain's is warned of."""
    hum, doubtful = [], []
    for tone in _steady_tones(
        trials, rough, lambda hertz, expected: expected | (hertz > LOWEST_OTHER), MOST_LINES
    ):
        if tone.is_expected:
            is_dipolar = _left_by(2, tone, rough.scan) < PLAINLY
        else:
            is_dipolar = _left_by(None, tone, rough.scan) <= UNLIKE_SOURCES
            if _is_response(tone, rough.scan) or (is_dipolar and not has_baseline):
                continue
        hum.append(tone)
        doubtful += [tone] * is_dipolar
    if hum:
        remarks.note(
            f"Set aside steady interference at {hertz_listed(hum)}, such as mains hum or head coils."
        )
    if doubtful:
        remarks.warn(
            f"The steady tone at {hertz_listed(doubtful)} was removed as interference, though sources in the "
            "brain could explain it. If it is a response, keep it with skip='hum' (--skip hum)."
        )
    return hum


def find_responses(trials: Trials, rough: Rough, lowest: float) -> list[Tone]:
    """The steady tones above `lowest` Hz that one or two dipoles explain: steady-state responses."""
    found = _steady_tones(trials, rough, lambda hertz, expected: ~expected & (hertz > lowest), MOST_RESPONSES)
    return [tone for tone in found if tone.is_pure and _is_response(tone, rough.scan)]
