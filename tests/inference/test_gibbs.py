import jax
import jax.numpy as jnp
import numpy as np
import pytest

from megjax.inference import gibbs
from megjax.inference.autoregression import Autoregression
from megjax.inference.mapping import mapper
from tests.exact import level_problem
from tests.keys import quick_key

N_TIMES = 7
RNG = np.random.default_rng(0)
OFFSET, SD, PATH = RNG.normal(size=N_TIMES), RNG.uniform(0.5, 2, N_TIMES), RNG.normal(size=N_TIMES)
SLOPE = np.array([0, 0.9, 1, -0.5, 0.7, 1, 0.3])


@pytest.mark.parametrize("size", [1, 3, N_TIMES])
def test_hybrid_proposal_is_the_dense_gaussian_conditional(size):
    mixing = np.linalg.inv(np.eye(N_TIMES) - np.diag(SLOPE[1:], -1))
    mean, precision = mixing @ OFFSET, np.linalg.inv(mixing * SD**2 @ mixing.T)
    move = gibbs.hybrid(Autoregression(*(jnp.asarray(a)[:, None] for a in (OFFSET, SLOPE, SD))), size)
    propose = jax.jit(jax.vmap(lambda *args: move.propose(*args, 1.0), (0, None, None)))
    keys = jax.random.split(quick_key(0), 20_000)
    for start in range(0, N_TIMES, size):
        block = np.arange(start, min(start + size, N_TIMES))
        covariance = np.linalg.inv(precision[np.ix_(block, block)])
        centre = PATH[block] - covariance @ precision[block] @ (PATH - mean)
        window = PATH[np.clip(np.arange(start - 1, start + size + 1), 0, N_TIMES - 1), None]
        draws, log_corrections = propose(keys, window, start)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        new, old = (np.asarray(draws)[:, : len(block), 0] - centre) @ whiten, (PATH[block] - centre) @ whiten
        np.testing.assert_allclose(new.mean(axis=0), 0, atol=4 / np.sqrt(len(keys)))
        np.testing.assert_allclose(
            new.T @ new / len(keys), np.eye(len(block)), atol=4 * np.sqrt(2 / len(keys))
        )
        np.testing.assert_allclose(log_corrections, 0.5 * (np.sum(new**2, axis=1) - old @ old), atol=1e-3)


def test_with_no_data_hybrid_moves_are_all_accepted_on_any_number_of_devices():
    model, params, observations, _, _, prior = level_problem(4)
    blind = model._replace(log_observation=lambda *args: 0.0)

    def run(map_chains):
        arguments = (
            quick_key(0),
            blind,
            params,
            observations,
            jnp.zeros((3, 5, 1)),
            gibbs.hybrid(prior, 2),
        )
        return jax.jit(lambda: gibbs.run_gibbs(*arguments, n_warmup=2, n_draws=5, map_chains=map_chains))()

    alone, sharded = run(jax.vmap), run(mapper(jax.devices()[:2]))
    np.testing.assert_allclose(alone.acceptance, 1, atol=1e-4)
    np.testing.assert_allclose(alone.paths, sharded.paths, atol=1e-5)


def test_a_path_without_its_first_state_is_refused():
    model, params, observations, _, _, prior = level_problem(4)
    arguments = quick_key(0), model, params, observations, jnp.zeros((2, 4, 1)), gibbs.hybrid(prior)
    with pytest.raises(ValueError, match=r"\(chains, 5, dim\)"):
        gibbs.run_gibbs(*arguments, n_warmup=1, n_draws=1)
