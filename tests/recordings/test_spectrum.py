"""The noise's spectrum, against processes whose spectrum is known."""

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import toeplitz

from experiments.benchmarks.scenarios import unit_noise
from megjax.recordings.noise import spectrum


def test_the_variances_of_cosines_equal_dense_algebra():
    autocovariance, cosines = 0.8 ** np.arange(25), dct(np.eye(25), axis=0, norm="ortho")
    exact = np.diag(cosines @ toeplitz(autocovariance) @ cosines.T)[1:]
    np.testing.assert_allclose(spectrum.cosine_variances(autocovariance), exact)


@pytest.mark.parametrize(("colour", "rho"), [("white", 0.0), ("AR(1)", 0.9)])
def test_a_short_baseline_with_offsets_gives_the_variance_of_a_mean(colour, rho):
    rng, exact = np.random.default_rng(0), toeplitz(rho ** np.arange(30)).mean()
    found = [
        spectrum.estimate(9 + unit_noise(rng, colour, 160, 100)[None], 1000).variance_of_mean(30)
        for _ in range(30)
    ]
    # One estimate is good to 10%, so their mean to 2%. It leans high on purpose.
    assert 0.94 < np.mean(found) / exact < 1.2


def test_loud_directions_get_their_level():
    levels = np.geomspace(3, 0.6, 160)
    noise = np.sqrt(levels)[:, None] * unit_noise(np.random.default_rng(0), "white", 160, 5000)
    found = spectrum.estimate(noise[None], 1000)
    ratios = found.levels * found.autocovariance(1) / levels
    np.testing.assert_allclose(ratios[:100], 1, atol=0.15)
    # The last directions are pooled with louder ones, which errs on the safe side.
    assert 0.85 < ratios[100:].min() <= ratios[100:].max() < 1.5
