"""The tracker's small algebra, against NumPy."""

import jax
import numpy as np
import pytest

from megjax.models.tracker.algebra import cholesky_small, invert_positive


def positive(n, seed=0):
    root = np.random.default_rng(seed).standard_normal((n, n + 3))
    return root @ root.T


@pytest.mark.parametrize("n", [3, 30])
def test_inverse_and_log_determinant(n):
    matrix = positive(n)
    with jax.enable_x64():
        inverse, log_det = invert_positive(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_are_not_used_are_left_out(seed):
    matrix, used = positive(9, seed), np.random.default_rng(seed).random(9) < 0.6
    kept, expected = np.ix_(used, used), np.zeros((9, 9))
    expected[kept] = np.linalg.inv(matrix[kept])
    with jax.enable_x64():
        inverse, log_det = invert_positive(matrix, used)
    np.testing.assert_allclose(inverse, expected, atol=1e-10)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrix[kept])[1])


def test_factor():
    matrices = np.stack([positive(3, seed) for seed in range(5)])
    with jax.enable_x64():
        np.testing.assert_allclose(cholesky_small(matrices), np.linalg.cholesky(matrices))


def test_a_matrix_that_is_not_positive_is_flagged():
    assert np.isnan(invert_positive(np.diag([1.0, -1, 1]))[1])
