import jax
import numpy as np

from experiments.guided_filter import guided_filter, guided_paths
from megjax.inference.filtering import run_filter
from tests.exact import grid_problem, kalman_problem
from tests.replicates import N_REPLICATES, assert_moments, assert_unbiased

N = 300


@jax.jit
def sample(params, observations):
    def run(key):
        filter_key, path_key = jax.random.split(key)
        state, history = run_filter(filter_key, guided_filter(params, N), observations)
        return state.log_evidence, guided_paths(path_key, params, history, N)

    return jax.lax.map(run, jax.random.split(jax.random.key(0, impl="philox4x32"), N_REPLICATES))


def test_against_both_exact_answers():
    for _, params, observations, free, exact, _ in (grid_problem(4), kalman_problem(4)):
        # It needs six positive variances. These are too small to move the answer.
        log_evidence, paths = sample(params._replace(step_sd=np.maximum(params.step_sd, 1e-3)), observations)
        assert_moments(paths[..., free], np.full(N, -np.log(N)), *exact[2:4])
        assert_unbiased(np.exp(log_evidence - exact.log_evidence) - 1)
