import numpy as np
import pytest

from experiments.benchmarks.numpy_filter import filter_means
from experiments.benchmarks.paper_speed import NUMPY_FILTERS
from tests.exact import grid_problem, kalman_problem
from tests.replicates import N_REPLICATES, assert_unbiased


@pytest.mark.parametrize("name", NUMPY_FILTERS)
@pytest.mark.parametrize("problem", [grid_problem, kalman_problem])
def test_the_baseline_does_the_same_job(problem, name):
    _, params, observations, free, exact, _ = problem(4)
    means = [
        filter_means(seed, params, observations, 1000, *NUMPY_FILTERS[name]) for seed in range(N_REPLICATES)
    ]
    assert means[0].dtype == NUMPY_FILTERS[name][1]
    assert_unbiased((np.array(means)[..., free] - exact.filter_mean) / np.sqrt(exact.filter_variance))
