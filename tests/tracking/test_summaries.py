"""What is made of the draws: modes, labels, the evidence of motion, the noise's correction and warnings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from megjax.models.tracker.dynamics import Dynamics
from megjax.tracking.inflation import inflation
from megjax.tracking.modes import cluster, main_mode
from megjax.tracking.motion import VAGUE, no_motion, weigh
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

from megjax.tracking.health import Health

quick = settings(max_examples=25, derandomize=True, deadline=None)


@quick
@given(st.integers(0, 2**32 - 1), st.integers(72, 110))
def test_the_position_is_the_main_modes_and_the_spread_is_everythings(seed, n_main):
    points = np.random.default_rng(seed).standard_normal((128, 3))
    points[n_main:, 0] += 60
    mode = main_mode(points)
    assert np.linalg.norm(mode.centre) < 1
    offsets = points - mode.centre
    np.testing.assert_allclose(mode.within + mode.beyond, offsets.T @ offsets / 128, atol=1e-9)


@quick
@given(st.integers(0, 2**32 - 1), st.integers(2, 5))
def test_shuffled_labels_are_sorted_out(seed, n):
    rng = np.random.default_rng(seed)
    labels = rng.permuted(np.tile(np.arange(n), (128, 1)), axis=1)
    positions = 30.0 * labels[..., None] + 2 * rng.standard_normal((128, n, 3))
    found = np.take_along_axis(labels, cluster(positions, np.ones((128, n), bool)), axis=1)
    assert (found == found[0]).all()
    assert sorted(found[0]) == list(range(n))


def test_the_evidence_of_each_pace_equals_a_dense_gaussian():
    n, noise, keep = 12, 0.7, 0.9
    walks, speeds = np.array([0.0, 0.01, 0.5]), np.array([0.0, 0.8, 0.0])
    dynamics = Dynamics(*[None] * 5, walks, speeds, keep, None, None)
    seen = np.cumsum(np.random.default_rng(0).standard_normal((n, 3)), axis=0)
    information = (1 / noise - 1 / VAGUE) * np.eye(3)
    motion = no_motion(1)
    for t in range(n):
        motion = weigh(
            motion, dynamics, seen[t : t + 1], np.zeros(3), information, np.ones(1), np.array([t == 0])
        )
    summed = np.tri(n, k=-1)
    for pace, (walk, speed) in enumerate([(0, 0), (0.01 / 9, 0.8 / 9), (0.01, 0.8), (0.5, 0)]):
        steps = walk * np.eye(n) + speed * toeplitz(keep ** np.arange(n))
        cov = VAGUE + summed @ steps @ summed.T + noise * np.eye(n)
        exact = multivariate_normal(cov=cov).logpdf((seen - seen[0]).T).sum()
        assert motion.log_evidence[pace, 0] == pytest.approx(exact, rel=1e-6)


def test_inflation_is_the_variance_of_a_weighted_sum():
    autocovariance = 0.6 ** np.arange(8)
    sizes = 10 + 5 * np.sin(np.arange(8))
    moments = sizes[:, None, None, None] * [1, 0, 0]
    ratios = inflation(autocovariance[:, None, None], moments, np.ones((8, 1)), slice(0, 8))
    np.testing.assert_allclose(ratios, sizes @ toeplitz(autocovariance) @ sizes / (sizes @ sizes), rtol=1e-4)


@pytest.mark.parametrize(
    ("trouble", "word"), [({"ess": 1.2}, "collapsed"), ({"least_main_share": 0.55}, "several modes")]
)
def test_lasting_trouble_is_a_warning_but_not_in_silence(trouble, word):
    values = {"ess": 60, "least_main_share": 1, "unexplained_share": 0, "p_full": 0} | trouble
    values = {name: np.full(10, value) for name, value in values.items()}
    (warning,) = Health().after(np.ones(10, bool), **values).warnings()
    assert word in warning
    assert not Health().after(np.zeros(10, bool), **values).warnings()
