"""The noise of each band, against processes whose bands are known."""

import jax
import numpy as np
import pytest
from scipy.fft import irfft, rfft, rfftfreq

from megjax.models.tracker.reduction.bands import band_shares, make_bands
from megjax.models.tracker.reduction.basis import TemporalBasis
from megjax.models.tracker.reduction.timing import make_timing
from megjax.recordings.noise.bands import EDGES, band_excess
from megjax.recordings.noise.spectrum import white

SFREQ, N_DIRECTIONS, N_SEGMENTS, LENGTH = 200.0, 16, 800, 200
PATTERN = np.ones(N_DIRECTIONS) / N_DIRECTIONS**0.5
ALPHA, FAST = 2, 4


def in_band(rng, band, shape, sfreq=SFREQ):
    """White noise of unit variance, without all that lies outside this band."""
    hertz = rfftfreq(shape[-1], 1 / sfreq)
    return irfft(rfft(rng.standard_normal(shape)) * ((hertz > EDGES[band]) & (hertz <= EDGES[band + 1])))


def along_pattern(band, variances, **how):
    """The excess of each band, when each segment has this further variance in one band and pattern."""
    rng = np.random.default_rng(0)
    own = np.sqrt(variances)[:, None] * in_band(rng, band, (N_SEGMENTS, LENGTH))
    segments = rng.standard_normal((N_SEGMENTS, N_DIRECTIONS, LENGTH)) + PATTERN[:, None] * own[:, None]
    return band_excess(segments, white(N_DIRECTIONS), SFREQ, **how) @ PATTERN @ PATTERN


@pytest.mark.parametrize("bursts", [False, True])
def test_a_steady_rhythm_is_found_in_its_band_and_pattern(bursts):
    found = along_pattern(ALPHA, np.full(N_SEGMENTS, 2.0), bursts=bursts, has_sources=False)
    # A band of 11,200 coefficients is good to 0.04, and a cosine leaks a little into the next band.
    np.testing.assert_allclose(found, 2.0 * (np.arange(len(found)) == ALPHA), atol=0.25)


def test_bursts_are_measured_where_they_are_loud():
    variances = np.resize([9.0, 0, 0, 0, 0, 0, 0, 0], N_SEGMENTS)
    mean, loud = (along_pattern(FAST, variances, bursts=b, has_sources=True)[FAST] for b in (False, True))
    assert mean == pytest.approx(variances.mean(), rel=0.1)
    assert loud == pytest.approx(np.mean((1 + variances) ** 2) / np.mean(1 + variances) - 1, rel=0.1)


def test_a_slow_source_among_the_samples_does_not_count_as_noise():
    variances = np.full(N_SEGMENTS, 20.0)
    assert along_pattern(ALPHA, variances, bursts=True, has_sources=True)[ALPHA] < 0.05 * variances[0]


@pytest.mark.parametrize("band", [1, 3, 4])
def test_a_time_courses_share_of_a_band_is_the_variance_that_this_band_gives_it(band):
    rng, sfreq, n_blocks, size = np.random.default_rng(1), 500.0, 100, 5
    autocovariance = 0.7 ** np.arange(n_blocks * size)
    timing = make_timing(n_blocks, size, autocovariance=autocovariance)
    times = np.arange(n_blocks * size) / sfreq - 0.5
    waves = np.exp(-0.5 * (times / 0.05) ** 2) * np.cos(2 * np.pi * np.array([[6.0], [16], [32]]) * times)
    analysis = waves.reshape(3, n_blocks, size) @ timing.basis.T
    flat = analysis.reshape(3, -1)
    analysis /= np.sqrt(np.sum(flat @ timing.cov * flat, axis=1))[:, None, None]
    basis = TemporalBasis._make([np.ones(3)] * len(TemporalBasis._fields))._replace(analysis=analysis)
    bands = make_bands(timing, size, autocovariance, np.array(EDGES) / sfreq)

    long = in_band(rng, band, (4000 * len(times),), sfreq)
    colour = 0.51**0.5 / np.abs(1 - 0.7 * np.exp(-2j * np.pi * rfftfreq(len(long))))
    columns = irfft(rfft(long) * colour).reshape(4000, n_blocks, size) @ timing.basis.T
    simulated = np.var(np.tensordot(columns, analysis, ([1, 2], [1, 2])), axis=0)
    assert simulated.max() > 0.3
    # A variance from 4,000 draws is good to 2.2%, and a window resolves a band's edge to half a hertz.
    np.testing.assert_allclose(jax.jit(band_shares)(bands, basis)[:, band], simulated, atol=0.08)
