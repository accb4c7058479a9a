from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import multivariate_normal
from scipy.optimize import minimize

from megjax.inference.learning import estimate_score, learn
from megjax.inference.sis import improved_sis
from megjax.models import paper
from tests.exact import LEVEL_MODEL, kalman_problem, level_posterior, level_problem
from tests.keys import quick_key

KEY = quick_key(0)


def level_params(free):
    return {"rho": free[0], "step_sd": jnp.exp(free[1]), "noise_sd": jnp.exp(free[2])}


def level_filter(n_particles):
    return partial(improved_sis, LEVEL_MODEL, n_particles=n_particles)


def assert_mean_is(estimates, exact, precision):
    standard_errors = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(standard_errors < precision)
    assert np.all(np.abs(estimates.mean(axis=0) - exact) < 4 * standard_errors)


def test_the_score_is_the_exact_gradient(unoptimised):
    # A schedule makes the step's index matter, and the mean of x₀ is a parameter.
    with unoptimised():
        problem = kalman_problem(3)
    base = problem.params._replace(schedule=jnp.array([1.0, 0.0, 1.0]))

    def to_params(free):
        return base._replace(
            rho=base.rho.at[3].set(free[0]),
            step_sd=base.step_sd * free[1],
            noise_sd=base.noise_sd * free[2],
            initial_mean=base.initial_mean.at[4].add(free[3]),
        )

    def exact_log_evidence(free):
        """The observations are jointly Gaussian."""
        params = to_params(free)
        design = jax.jacobian(partial(paper.field, params))(params.initial_mean)
        slopes = [params.rho, jnp.ones(6), params.rho]

        def fields(noise):
            states = [params.initial_mean + params.step_sd * noise[0]]
            for slope, step in zip(slopes, noise[1:], strict=True):
                states.append(
                    base.long_run_mean + slope * (states[-1] - base.long_run_mean) + params.step_sd * step
                )
            return (jnp.stack(states[1:])[:, 3:] @ design[:, 3:].T).ravel()

        root = jax.jacobian(fields)(jnp.zeros((4, 6))).reshape(-1, 24)
        covariance = root @ root.T + params.noise_sd**2 * jnp.eye(len(root))
        return multivariate_normal.logpdf(problem.observations.ravel(), fields(jnp.zeros((4, 6))), covariance)

    def score(key):
        make_filter = partial(improved_sis, paper.MODEL, n_particles=4000)
        return estimate_score(
            key, paper.MODEL, to_params, free, problem.observations, make_filter, n_paths=500
        )[1]

    free = jnp.array([0.7, 1.2, 1.1, 0.3])
    with unoptimised():
        estimates = np.asarray(jax.jit(jax.vmap(score))(jax.random.split(KEY, 24)))
        gradient = np.asarray(jax.jit(jax.grad(exact_log_evidence))(free))
    assert_mean_is(estimates, gradient, precision=0.25)


def test_it_climbs_to_the_kalman_maximum():
    observations, start = level_problem(120).observations, np.array([0.0, 1.0, 1.0])

    def loss(free):
        params = {"rho": free[0], "step_sd": np.exp(free[1]), "noise_sd": np.exp(free[2])}
        return -level_posterior(params, observations).log_evidence

    best = minimize(loss, [0.8, -0.5, -0.1], method="L-BFGS-B", tol=1e-5)
    learned = learn(
        KEY, LEVEL_MODEL, level_params, start, observations, level_filter(400), n_paths=64, n_iterations=300
    )
    # A likelihood 0.125 below its peak is half a standard error away.
    assert loss(start) - best.fun > 50
    assert abs(loss(np.asarray(learned.free, float)) - best.fun) < 0.125
    assert not learned.skipped.any()
    assert learned.log_evidence[-50:].mean() == pytest.approx(-best.fun, abs=1)


def test_bad_input_is_refused(unoptimised):
    run = partial(learn, KEY, LEVEL_MODEL, level_params, np.zeros(3, int), make_filter=level_filter(8))
    with pytest.raises(ValueError, match="n_iterations must be at least 1"):
        run(np.zeros((3, 1)), n_iterations=0)
    with pytest.raises(ValueError, match="n_paths must be at least 1"):
        run(np.zeros((3, 1)), n_paths=0)
    with unoptimised(), pytest.raises(FloatingPointError, match="Check the observations for NaN"):
        run(np.full((3, 1), np.nan), n_iterations=2, optimizer=optax.sgd(0.1))
