"""The 95% interval of a source's peak latency, from its waveform and the noise's spectrum.

The waveform is taken as a Gaussian process with a Matérn 5/2 kernel, under noise with the measured
autocovariance. Its size and smoothness are integrated out on a grid, and the interval holds the peaks of
95% of the curves that are drawn from its posterior.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh, toeplitz

from megjax.results.fields import Fields
from megjax.results.sensors import signal_samples
from megjax.results.sources import Source, at_peaks, unit_vectors
from megjax.results.unmixing import unmix_each

REACH = 6.0  # standard deviations of the noise under the highest sample, past which none can be the peak
BEYOND = 0.5  # of the time for which a source was found on: so far outside it may its true peak be
MOST_BINS = 100  # A longer stretch is averaged in bins. The cost grows as the cube.
FLANK = 5  # samples, at least, on each side of those that can be the peak
SMOOTHNESS = 2.0 ** np.arange(-4, 2)  # the kernel's lengths, as shares of the stretch
SIZES = 2.0 ** np.arange(-1.5, 2, 0.5)  # the process's standard deviations, over the highest sample
WHITE = 1e-3  # of the noise's variance: no band is taken to be quieter, however the data were filtered
N_CURVES = 1000


def latency_intervals(track: Fields, sources: list[Source]) -> Float[np.ndarray, "sources 2"]:
    """In s. NaN for a source whose lead field or signals the track does not keep, and for an open end."""
    intervals = np.full((len(sources), 2), np.nan)
    has_field = np.isin([source.identity for source in sources], track.field_sources)
    rows = np.flatnonzero(has_field & (signal_samples(track, at_peaks(sources)[0]) >= 0))
    if not (len(rows) and track.noise.get("spectrum")):
        return intervals
    half_step = 0.5 / track.info["sfreq"]
    known = [sources[row] for row in rows]
    weights, sds = unmix_each(track, known, unit_vectors(track.moment[at_peaks(known)]))
    correlation = autocorrelation(
        np.array(track.noise["spectrum_hz"]) / track.info["sfreq"],
        track.noise["spectrum"],
        len(track.signal_times),
    )
    for row, waveform in zip(rows, weights / sds[:, None] @ track.measured, strict=True):
        start, peak, end = track.times[[sources[row].samples[0], sources[row].peak, sources[row].samples[-1]]]
        margin = BEYOND * (end - start) + half_step
        life = np.searchsorted(track.signal_times, [start - margin, end + margin])
        found = track.signal_times[0] + 2 * half_step * peak_interval(waveform, correlation, range(*life))
        intervals[row] = np.minimum(found[0], peak), np.maximum(found[1], peak)
    # A waveform that may be highest at an end of the window may peak anywhere beyond it.
    is_open = np.stack([intervals[:, 0] <= track.times[0], intervals[:, 1] >= track.times[-1]], axis=1)
    intervals[is_open] = np.nan
    return intervals


def autocorrelation(
    frequencies: Float[np.ndarray, " f"], power: Float[np.ndarray, " f"], n_lags: int
) -> Float[np.ndarray, " lags"]:
    """Of noise with this spectrum. Frequencies are in cycles a sample."""
    covariance = np.fft.irfft(np.interp(np.fft.rfftfreq(4 * n_lags + 256), frequencies, power))[:n_lags]
    return covariance / covariance[0]


def peak_interval(
    waveform: Float[np.ndarray, " samples"], correlation: Float[np.ndarray, " samples"], among: range
) -> Float[np.ndarray, " 2"]:
    """Where the waveform without its noise is highest, `among` these samples. The noise has variance 1.

    The ends are in samples, and NaN if all those samples are.
    """
    own = waveform[among.start : among.stop]
    if not np.isfinite(own).any():
        return np.full(2, np.nan)
    highest = np.nanmax(own)
    first, last = among.start + np.flatnonzero(~(own < highest - REACH))[[0, -1]]
    flank = max((last - first) // 2, FLANK)
    start, stop = max(first - flank, 0), min(last + flank + 1, len(waveform))
    width = -(-(stop - start) // MOST_BINS)
    n = (stop - start) // width
    binned = waveform[start : start + n * width].reshape(n, width).mean(axis=1)
    centres, present = start + width * np.arange(n) + (width - 1) / 2, np.isfinite(binned)
    if not present.any():
        return np.array([first - 0.5, last + 0.5])
    within = np.arange(1 - width, width)
    of_bins = (
        correlation[np.abs(width * np.arange(n)[:, None] + within)] @ (width - np.abs(within)) / width**2
    )
    noise = (toeplitz(of_bins) + WHITE * np.eye(n))[np.ix_(present, present)]
    curves = _posterior_curves(binned, noise, max(highest, 1))
    allowed = (centres > first - width) & (centres < last + width)
    allowed[np.abs(centres - last).argmin()] = True
    peaks = centres[allowed][curves[:, allowed].argmax(axis=1)]
    low, high = np.quantile(peaks, [0.025, 0.975], method="inverted_cdf")
    return np.array([low - width / 2, high + width / 2])


def _posterior_curves(
    values: Float[np.ndarray, " n"], noise: Float[np.ndarray, "present present"], size: float
) -> Float[np.ndarray, "curves n"]:
    """Draws of the curve under `values`, of which some may be NaN. They are the same at every call."""
    n, present, variances = len(values), np.isfinite(values), (size * SIZES) ** 2
    kernels, solutions, log_evidence = [], [], []
    for length in n * SMOOTHNESS:
        lags = np.sqrt(5) * np.arange(n) / length
        kernels.append(toeplitz((1 + lags + lags**2 / 3) * np.exp(-lags)) + 1e-10 * np.eye(n))
        # In this basis the noise is white and the process is diagonal.
        powers, basis = eigh(kernels[-1][np.ix_(present, present)], noise)
        totals = 1 + variances[:, None] * np.maximum(powers, 0)
        log_evidence.append(-0.5 * (np.log(totals) + (values[present] @ basis) ** 2 / totals).sum(axis=1))
        solutions.append((basis, totals))
    weights, rng = np.exp(log_evidence - np.max(log_evidence)), np.random.default_rng(0)
    counts = rng.multinomial(N_CURVES, weights.ravel() / weights.sum()).reshape(weights.shape)
    curves = []
    for i in np.flatnonzero(counts.any(axis=1)):
        (basis, totals), chosen = solutions[i], np.repeat(np.arange(len(SIZES)), counts[i])
        variance = variances[chosen, None]
        # A draw from the prior is corrected by what it and a draw of the noise miss of the data.
        prior = np.sqrt(variance) * rng.standard_normal((len(chosen), n)) @ np.linalg.cholesky(kernels[i]).T
        missed = (values - prior)[:, present] @ basis - rng.standard_normal((len(chosen), len(basis)))
        curves.append(prior + variance * (missed / totals[chosen]) @ basis.T @ kernels[i][present])
    return np.concatenate(curves)
