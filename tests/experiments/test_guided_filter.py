import jax
import numpy as np

from experiments.guided_filter import guided_filter, guided_paths
from megjax.inference.filtering import run_filter
from tests.exact import grid_problem, kalman_problem
from tests.replicates import assert_moments, assert_unbiased, replicate

N = 300


def sample(key, params, observations):
    filter_key, path_key = jax.random.split(key)
    state, history = run_filter(filter_key, guided_filter(params, N), observations)
    return state.log_evidence, guided_paths(path_key, params, history, N)


def test_against_both_exact_answers():
    for _, params, observations, free, exact, _ in (grid_problem(4), kalman_problem(4)):
        # It needs six positive variances. These are too small to move the answer.
        lifted = params._replace(step_sd=np.maximum(params.step_sd, 1e-3))
        log_evidence, paths = replicate(sample, lifted, observations)
        assert_moments(paths[..., free], np.full(N, -np.log(N)), *exact[2:4])
        assert_unbiased(np.exp(log_evidence - exact.log_evidence) - 1)
