import jax.numpy as jnp
import numpy as np
import pytest

from megjax.inference import sis
from megjax.inference.filtering import run_filter
from megjax.inference.smoothing import backward_sample
from tests.exact import level_problem
from tests.keys import quick_key

KEY = quick_key(0)


def test_the_cap_on_rounds_is_reported():
    model, params, *_ = level_problem(4)
    _, history = run_filter(
        KEY, sis.rejection_sis(model, params, 500, max_rounds=5), jnp.array([[0.0], [8.0]])
    )
    assert history.info.capped.tolist() == [False, True]
    assert history.info.rounds[0] < history.info.rounds[1] == 5
    np.testing.assert_allclose(np.exp(history.log_weights).sum(axis=1), 1, rtol=1e-5)


def test_drawing_many_paths_without_replacement_is_biased():
    n = 4000
    heavy = np.arange(n) % 2
    paths = sis.WeightedPaths(jnp.arange(n)[None], jnp.log((0.2 + 1.6 * heavy) / n))
    assert heavy[sis.draw_paths(KEY, paths, n)].mean() == pytest.approx(0.9, abs=4 * 0.3 / n**0.5)
    assert heavy[sis.draw_paths(KEY, paths, 100, replace=False)].mean() == pytest.approx(0.9, abs=4 * 0.03)
    assert sorted(sis.draw_paths(KEY, paths, n, replace=False)[0].tolist()) == list(range(n))
    with pytest.raises(ValueError, match="without replacement"):
        sis.draw_paths(KEY, paths, n + 1, replace=False)


def test_backward_sampling_keeps_the_early_states_that_ancestry_loses():
    model, params, observations, *_ = level_problem(300)
    _, history = run_filter(KEY, sis.improved_sis(model, params, 200), observations)
    assert len(np.unique(sis.weighted_paths(history).states[0])) < 10
    assert len(np.unique(backward_sample(quick_key(1), model, params, history, 200)[0])) > 60
