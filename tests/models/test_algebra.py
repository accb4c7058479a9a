"""The tracker's small algebra, against NumPy."""

import jax
import numpy as np
import pytest

from megjax.models.tracker.algebra import eliminate, inverse_root, invert_positive, one_of

pytestmark = pytest.mark.usefixtures("on_each_platform")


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
        np.testing.assert_allclose(
            inverse_root(matrices), np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12
        )


@pytest.mark.parametrize("n", [3, 5])
def test_a_matrix_that_is_not_positive_is_flagged(n):
    assert np.isnan(invert_positive(np.diag(np.r_[1.0, -1, np.ones(n - 2)]))[1])


def test_each_flag_takes_an_equal_share_of_the_deviates():
    flags, shares = np.array([0, 1, 0, 1, 1], bool), np.r_[np.arange(30) / 30 + 0.01, 1.0]
    assert jax.vmap(one_of, (None, 0))(flags, shares).tolist() == 10 * [1] + 10 * [3] + 11 * [4]


def test_fields_that_single_precision_cannot_part_leave_a_solution():
    fields = 3e3 * np.ones((4, 1), np.float32) * np.random.default_rng(0).standard_normal(30, np.float32)
    solved = eliminate(
        np.eye(4, dtype=np.float32) + fields @ fields.T, fields @ fields[0], np.zeros(4, np.float32)
    )
    assert np.isfinite(solved[2])
    assert np.sum(solved[0]) == pytest.approx(1, abs=1e-3)


def test_elimination_under_two_vmaps_equals_dense_algebra_and_has_its_gradient():
    precisions = np.eye(5) + np.array([positive(5, seed) for seed in range(6)]).reshape(2, 3, 5, 5)
    pull, noise = np.random.default_rng(0).standard_normal((2, 5))
    solve = jax.vmap(jax.vmap(lambda precision: eliminate(precision, pull, noise)))
    with jax.enable_x64():
        mean, deviation, log_det = solve(precisions)
        slopes = jax.grad(lambda precisions: solve(precisions)[2].sum())(precisions)
    np.testing.assert_allclose(mean, np.linalg.inv(precisions) @ pull)
    np.testing.assert_allclose(deviation, np.linalg.inv(np.linalg.cholesky(precisions).mT) @ noise)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(precisions)[1])
    np.testing.assert_allclose(slopes, np.linalg.inv(precisions), atol=1e-10)
