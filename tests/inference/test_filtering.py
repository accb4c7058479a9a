import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from megjax.inference import sis
from megjax.inference.filtering import particle_filter, run_filter
from megjax.inference.resampling import multinomial, residual, stratified
from tests.exact import level_problem
from tests.keys import quick_key
from tests.replicates import assert_moments, assert_unbiased, replicate

KEY = quick_key(0)


def mean_only(state, info):
    return jnp.exp(state.log_weights) @ state.particles


@pytest.mark.parametrize(
    ("options", "promise"),
    [
        ({"resampler": multinomial, "threshold": 0.7}, None),
        ({"resampler": residual, "threshold": 1}, None),
        ({"resampler": stratified, "threshold": 1}, lambda particle: 3 * particle[0]),
    ],
    ids=["adaptive", "residual", "misleading-promise"],
)
def test_every_way_of_resampling_is_exact(options, promise):
    model, params, observations, _, exact, _ = level_problem(4)
    sampler = particle_filter(sis.sis_proposal(model, params)._replace(promise=promise), 2000, **options)
    state, history = replicate(lambda key: run_filter(key, sampler, observations))
    assert_unbiased(np.exp(state.log_evidence - exact.log_evidence) - 1)
    assert_moments(history.particles, history.log_weights, *exact[:2])
    kept = np.all(history.info.ancestors == np.arange(2000), axis=-1)
    np.testing.assert_array_equal(kept[:, 1:], history.info.ess[:, :-1] >= options["threshold"] * 2000)


def test_chunks_give_the_same_result_and_compile_once():
    model, params, observations, *_ = level_problem(4)
    sampler = sis.improved_sis(model, params, 50, threshold=0.8)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def go_on(state, chunk):
        return run_filter(KEY, sampler, chunk, state=state)

    state, _ = run_filter(KEY, sampler, observations[:0])
    state, first = go_on(state, observations[:2])
    state, second = go_on(state, observations[2:])
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), first, second)
    chex.assert_trees_all_close((state, joined), run_filter(KEY, sampler, observations), atol=1e-5)


@pytest.mark.parametrize("make_filter", [sis.improved_sis, sis.rejection_sis])
def test_a_nan_weight_is_no_weight_and_all_nan_is_a_failure(make_filter):
    model, params, observations, *_ = level_problem(4)
    positive = model._replace(log_observation=lambda params, state, y, t: jnp.log(state[0]) + 0 * y[0])
    sampler = make_filter(positive, params, 200)
    run = jax.jit(lambda observations: run_filter(KEY, sampler, observations))
    _, history = run(observations)
    assert np.all(np.exp(history.log_weights)[history.particles[..., 0] < 0] == 0)
    np.testing.assert_allclose(np.exp(history.log_weights).sum(axis=1), 1, rtol=1e-5)
    broken = observations.at[1].set(jnp.nan)
    state, history = run(broken)
    assert history.info.failed.tolist() == [False, True, False, False]
    assert state.log_evidence == -np.inf
    with pytest.raises(FloatingPointError, match="zero or NaN"):
        run_filter(KEY, sampler, broken)


def test_float32_agrees_with_float64_and_kalman_over_100_000_steps():
    # With no memory in the level, the exact evidence is a sum, and the filter's mean is linear.
    model, n_steps, n = level_problem(4).model, 100_000, 64
    params = {"rho": 0.0, "step_sd": 0.5, "noise_sd": 1.0}
    observations = np.random.default_rng(0).normal(0, 1.25**0.5, (n_steps, 1))
    exact = np.sum(-0.5 * observations**2 / 1.25 - 0.5 * np.log(2 * np.pi * 1.25))
    for x64 in (False, True):
        with jax.enable_x64(x64):
            state, means = run_filter(
                jax.random.key(0, impl="philox4x32"),
                sis.improved_sis(model, params, n),
                observations,
                collect=mean_only,
            )
        assert means.dtype == (np.float64 if x64 else np.float32)
        # A step's weights have a relative variance of 0.25 on average, which biases the log by half of that.
        assert float(state.log_evidence) == pytest.approx(
            exact - n_steps * 0.125 / n, abs=5 * (n_steps * 0.25 / n) ** 0.5
        )
        assert np.std(np.asarray(means) - 0.2 * observations) < 1.3 * (0.2 * 1.25 / n) ** 0.5


def test_memory_for_summaries_does_not_grow_with_particles_times_steps():
    model, params, *_ = level_problem(4)
    sampler = sis.improved_sis(model, params, 1000)
    run = jax.jit(lambda observations: run_filter(KEY, sampler, observations, collect=mean_only))
    memory = run.lower(jnp.zeros((10_000, 1))).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 100 * (1000 + 10_000)


@pytest.mark.parametrize("wrong", [{"n_particles": 0}, {"threshold": 50}])
def test_bad_settings_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        sis.improved_sis(*level_problem(4)[:2], **{"n_particles": 10} | wrong)
