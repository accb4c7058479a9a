from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megjax.inference.resampling import invert, multinomial, residual, stratified, systematic

SCHEMES = [multinomial, residual, stratified, systematic]
N_WEIGHTS, N, N_RUNS = 8, 11, 4000


@cache
def compiled(scheme):
    return jax.jit(jax.vmap(lambda key, weights: scheme(key, weights, N), (0, None)))


def offspring(scheme, weights):
    ancestors = compiled(scheme)(jax.random.split(jax.random.key(0), N_RUNS), jnp.array(weights, float))
    return np.sum(np.asarray(ancestors)[..., None] == np.arange(N_WEIGHTS), axis=1)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.sampled_from([0, 0, 0.3, 1, 2, 7]), min_size=N_WEIGHTS, max_size=N_WEIGHTS).filter(any))
def test_offspring_are_unbiased_and_as_even_as_the_scheme_promises(scheme, weights):
    counts, shares = offspring(scheme, weights), np.array(weights) / np.sum(weights)
    assert np.all(counts.sum(axis=1) == N)
    # Multinomial's error bounds the others', and is zero where there is no weight.
    assert np.all(
        np.abs(counts.mean(axis=0) - N * shares) <= 4.5 * np.sqrt(N * shares * (1 - shares) / N_RUNS)
    )
    fewest, most = {systematic: (-1, 1), stratified: (-2, 2), residual: (-1, N)}.get(scheme, (-N, N))
    assert np.all((counts - N * shares > fewest - 1e-4) & (counts - N * shares < most + 1e-4))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("draw", [0, np.nextafter(np.float32(1), 0, dtype=np.float32)])
def test_a_million_weights_with_the_draw_at_either_end(scheme, draw, monkeypatch):
    n = 10**6
    weights = np.random.default_rng(0).exponential(size=n).astype(np.float32)
    weights[::3] = weights[-1000:] = 0
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, dtype: jnp.full(shape, draw, dtype))
    ancestors = np.asarray(
        jax.jit(lambda weights: scheme(jax.random.key(0), weights, n))(weights / weights.sum())
    )
    assert ancestors.min() >= 0
    assert np.all(weights[ancestors] > 0)


def test_invert_skips_empty_particles_at_both_ends():
    assert invert(jnp.array([0.0, 1, 0, 3, 0]), jnp.array([0, 0.24, 0.25, 1])).tolist() == [1, 1, 3, 3]
