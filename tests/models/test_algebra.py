"""The tracker's small algebra and its linear Gaussian steps, against NumPy."""

import jax
import numpy as np
import pytest
from megjax.models.tracker.dynamics import Transition, predict, with_positions

from megjax.models.tracker.algebra import colour, invert_positive
from megjax.models.tracker.likelihood import Belief


def positive(n, seed=0):
    root = np.random.default_rng(seed).standard_normal((n, n + 3))
    return root @ root.T


@pytest.mark.parametrize("n", [3, 30])
def test_inverse_and_factor(n):
    matrix, noise = positive(n), np.arange(n) - 1.0
    with jax.enable_x64():
        inverse, log_det = invert_positive(matrix)
        np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
        np.testing.assert_allclose(log_det, np.linalg.slogdet(matrix)[1])
        np.testing.assert_allclose(jax.jit(colour)(matrix, noise), np.linalg.cholesky(matrix) @ noise)


def test_a_matrix_that_is_not_positive_is_flagged():
    assert np.isnan(invert_positive(np.diag([1.0, -1, 1]))[1])


def test_a_step_and_an_update_equal_the_kalman_filter():
    mean, cov, seen, noise = np.arange(6.0), positive(6), np.ones(3), positive(3, 1)
    moved = np.block([[np.eye(3), np.eye(3)], [np.zeros((3, 3)), 0.9 * np.eye(3)]])
    ahead = Belief(moved @ mean, moved @ cov @ moved.T + 0.2 * np.eye(6))
    gain = ahead.cov[:, :3] @ np.linalg.inv(ahead.cov[:3, :3] + noise)
    after = Belief(ahead.mean + gain @ (seen - ahead.mean[:3]), ahead.cov - gain @ ahead.cov[:3])
    with jax.enable_x64():
        prior = predict(Transition(np.ones(3, bool), np.full(3, 0.9), np.full(6, 0.2)), Belief(mean, cov))
        belief = with_positions(
            prior, Belief(after.mean[:3], after.cov[:3, :3]), np.linalg.inv(ahead.cov[:3, :3])
        )
    np.testing.assert_allclose(belief.mean, after.mean)
    np.testing.assert_allclose(belief.cov, after.cov, atol=1e-10)
