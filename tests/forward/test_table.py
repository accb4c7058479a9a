import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from megjax.forward.table import Table, confine, interpolate

AXIS = np.arange(-20.0, 21, 5)
GRID = np.stack(np.meshgrid(AXIS, AXIS, AXIS, indexing="ij"), axis=-1)
ROWS = np.random.default_rng(0).permutation(len(AXIS) ** 3).reshape(GRID.shape[:3])
points = st.tuples(*[st.floats(-19.5, 19.5)] * 3).map(np.array)
quick = settings(derandomize=True, deadline=None, max_examples=30)
look_up, keep_inside = jax.jit(interpolate, static_argnames="curved"), jax.jit(confine)


def table_of(values):
    packed = np.empty((ROWS.size, *values.shape[3:]))
    packed[ROWS] = values
    return Table(GRID[0, 0, 0], np.array(5.0), ROWS, packed)


@quick
@given(points)
def test_a_quadratic_is_exact(point):
    matrix, vector = np.array([[2, 1, -3], [1, -4, 2], [-3, 2, 5]]) / 100, np.array([1, -2, 0.5])
    value, slope = look_up(table_of(np.sum((GRID @ matrix + vector) * GRID, axis=-1)), point)
    np.testing.assert_allclose(value, (point @ matrix + vector) @ point, atol=1e-4)
    np.testing.assert_allclose(slope, 2 * matrix @ point + vector, atol=1e-4)


@quick
@given(points)
def test_trilinear_value_equals_scipy_and_slope_equals_autodiff(point):
    values = np.random.default_rng(1).standard_normal((*ROWS.shape, 2))
    flat, slope = look_up(table_of(values), point, curved=False)[0], look_up(table_of(values), point)[1]
    np.testing.assert_allclose(flat, RegularGridInterpolator((AXIS,) * 3, values)(point)[0], atol=1e-4)
    np.testing.assert_allclose(slope.T, jax.jacfwd(look_up, 1)(table_of(values), point)[0], atol=1e-5)


@quick
@given(points)
def test_confine_leaves_inside_points_and_brings_in_others(point):
    confined = np.asarray(
        keep_inside(table_of(12 - np.linalg.norm(GRID, axis=-1)), point[None], np.zeros((1, 3)))[0]
    )
    assert np.linalg.norm(confined) <= 12 + 1e-4
    if np.linalg.norm(point) < 11:
        np.testing.assert_allclose(confined, point, atol=1e-5)
