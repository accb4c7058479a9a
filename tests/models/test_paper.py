import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from experiments.grid import reference_field
from megjax.forward.biot_savart import hemisphere
from megjax.inference import sis
from megjax.inference.filtering import run_filter
from megjax.inference.joint import log_joint
from megjax.models import paper, truncated_normal
from tests.exact import kalman_problem

SETTINGS = {
    "initial_mean": [1, 1, 5, 3, 3, 3, -2, 0, 4, 1, -1, 0],
    "long_run_mean": [0, 0, 4, 1, 1, 1],
    "rho": [1, 0.5, 0.9, 0.8, 0.7, 0.6],
    "step_sd": [0, 0, 0.2, 0.3, 0.1, 0.4],
    "noise_sd": 0.25,
    "gain": 50.0,
    "schedule": [False, True],
}
BOUNDS = {"lower": [-3, -np.inf, 3.9, 0.8, -np.inf, -np.inf], "upper": [3, np.inf, 5.1, np.inf, 3.05, np.inf]}
N_STEPS, N_PATHS = 3, 2000


@pytest.fixture(scope="module", params=[{}, BOUNDS], ids=["free", "bounded"])
def simulation(request):
    """Two dipoles, with still components, a schedule, and every kind of bound."""
    params = paper.make_params(hemisphere(10, 10.0), **SETTINGS, **request.param)
    keys = jax.random.split(jax.random.key(0), N_PATHS)
    paths, observations = jax.jit(jax.vmap(lambda key: paper.simulate(key, params, N_STEPS)))(keys)
    return params, np.asarray(paths, float), np.asarray(observations, float)


def means_of(params, paths):
    centre, rho = np.asarray(params.long_run_mean), np.asarray(params.rho)
    start = np.broadcast_to(params.initial_mean, paths[:, 0].shape)
    return np.stack([start, paths[:, 0], centre + rho * (paths[:, 1] - centre), paths[:, 2]], axis=1)


def laws_of(params, paths):
    free = np.asarray(params.step_sd) > 0
    mean, sd = means_of(params, paths)[..., free], np.asarray(params.step_sd)[free]
    lower, upper = (-np.inf, np.inf) if params.bounds is None else np.asarray(params.bounds)[:, free]
    return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd), free


def test_simulation_follows_the_model(simulation):
    params, paths, observations = simulation
    laws, free = laws_of(params, paths[:300])
    levels = laws.cdf(paths[:300, :, free]).reshape(-1, free.sum())
    assert stats.kstest(levels, "uniform").pvalue.min() > 1e-3
    np.testing.assert_allclose(paths[..., ~free], means_of(params, paths)[..., ~free], atol=1e-6)
    noise = (observations - reference_field(params, paths[:, 1:])) / 0.25
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


def test_joint_density_and_its_gradient(simulation):
    params, paths, observations = simulation

    def expected(params):
        laws, free = laws_of(params, paths[:1])
        log_likelihood = stats.norm.logpdf(
            observations[0], reference_field(params, paths[0, 1:]), params.noise_sd
        )
        return laws.logpdf(paths[:1, :, free]).sum() + log_likelihood.sum()

    density = jax.jit(jax.value_and_grad(lambda *args: log_joint(paper.MODEL, *args), (0, 1)))
    value, gradients = density(params, paths[0], observations[0])
    assert value == pytest.approx(expected(params), abs=1e-3)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(gradients))
    for name in ("rho", "step_sd", "noise_sd"):
        at = np.asarray(getattr(params, name), float)
        up, down = (expected(params._replace(**{name: at * (1 + h)})) for h in (1e-5, -1e-5))
        assert np.sum(getattr(gradients[0], name) * at) == pytest.approx((up - down) / 2e-5, abs=5e-3)
    outside, _ = density(params, paths[0] + 2 * np.eye(12)[2], observations[0])
    assert np.isneginf(outside) == (params.bounds is not None)


def test_truncation_holds_far_in_the_tails():
    lower = np.array([-np.inf, -1, 6, -40, 30, -np.inf, -0.01])
    upper = np.array([np.inf, 2, np.inf, -39.9, np.inf, -15, 0.01])
    levels = np.array([[0.01], [0.5], [0.99]])
    found = jax.jit(truncated_normal.quantile)(levels, lower, upper)
    np.testing.assert_allclose(found, stats.truncnorm.ppf(levels, lower, upper), atol=2e-3)
    inside = stats.truncnorm.median(lower, upper)
    log_mass = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, lower, upper)
    np.testing.assert_allclose(
        jax.jit(truncated_normal.log_mass)(lower, upper), log_mass, rtol=1e-5, atol=1e-4
    )


def test_a_silent_components_posterior_is_its_prior():
    model, params, observations, _, exact, _ = kalman_problem(4, radial=False)
    steps = np.arange(1, 5)
    mean, variance = -1 + 2 * 0.9**steps, 0.2**2 * (1 - 0.81 ** (steps + 1)) / (1 - 0.81)
    np.testing.assert_allclose(
        [exact.smooth_mean[:, 2], exact.smooth_variance[:, 2]], [mean, variance], rtol=1e-5
    )
    _, history = run_filter(jax.random.key(0), sis.improved_sis(model, params, 20_000), observations)
    weights, standard = (
        jnp.exp(history.log_weights),
        (history.particles[..., 5].T - mean).T / variance[:, None] ** 0.5,
    )
    tolerance = 4 * np.sqrt(np.sum(2 / history.info.ess))
    np.testing.assert_allclose(np.sum(weights * standard, axis=1), 0, atol=tolerance)
    np.testing.assert_allclose(np.sum(weights * standard**2, axis=1), 1, atol=tolerance)


@pytest.mark.parametrize(
    "wrong",
    [
        {"initial_mean": [1, 2, 3]},
        {"rho": [1, 1]},
        {"rho": np.nan},
        {"step_sd": -1},
        {"noise_sd": 0},
        {"schedule": []},
        {"lower": 4},
    ],
)
def test_bad_parameters_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        paper.make_params(hemisphere(10, 10.0), **SETTINGS | wrong)
