"""The tracker as pure JAX, against dense algebra and quadrature, under point magnetometers."""

import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy.special import softmax
from scipy.stats import binom, chi2, multivariate_normal

from experiments import ball
from experiments.ball import N_SENSORS, lead_at
from megjax.models import tracker
from megjax.models.tracker.reduction.basis import to_columns
from megjax.models.tracker.reduction.timing import make_timing
from megjax.models.tracker.summary.activity import forward_backward
from tests.lowering import assert_ready_for_cuda

PAGE = Path(__file__).parents[2] / "docs" / "own-model.md"
N_SAMPLES, N_RUNS = 60, 24
PLACES = np.array([[-31.0, 12, 44], [36, -17, 38]], np.float32)
EXACT = tracker.Beliefs(misfit=0.0)


@pytest.fixture(scope="module")
def head():
    return ball.head()


def samples_of(places, sizes, seed):
    """Tangential dipoles of these sizes, (samples, dipoles), in unit noise."""
    moments = np.cross(places, [0.2, 1, 0.1])
    fields = np.einsum(
        "di,dis->ds", moments / np.linalg.norm(moments, axis=1, keepdims=True), lead_at(places)
    )
    return (sizes @ fields + np.random.default_rng(seed).standard_normal((len(sizes), N_SENSORS))).astype(
        "f4"
    )


@pytest.fixture(scope="module")
def run(head):
    jitted = jax.jit(tracker.track)
    return lambda samples, beliefs=EXACT, seed=0: jax.device_get(
        jitted(jax.random.key(seed), head, samples, beliefs)
    )


@pytest.mark.parametrize("misfit", [0, 0.3])
def test_likelihood_equals_dense_gaussian_and_has_its_gradient(head, misfit):
    samples, turn = samples_of(PLACES, np.full((4, 2), 2.0), 1), np.asarray(head.directions, float)
    shape = turn.T @ np.diag(head.misfit_shape) @ turn

    def dense(positions):
        lead = np.asarray(lead_at(positions), float).reshape(-1, N_SENSORS)
        covs = [np.eye(N_SENSORS) + 9 * lead.T @ lead + misfit**2 * 9 * np.sum(lead**2) * shape] * len(
            samples
        )
        constant = samples.size / 2 * np.log(2 * np.pi)
        return constant + sum(
            multivariate_normal(cov=c).logpdf(y) for c, y in zip(covs, samples, strict=True)
        )

    positions, steps = PLACES + 3, 0.05 * np.eye(6).reshape(6, 2, 3)
    ours = partial(tracker.log_likelihood, head, fields=samples @ turn.T, moment=3.0, misfit=misfit)
    value, gradient = jax.jit(jax.value_and_grad(ours))(positions)
    slopes = np.array([(dense(positions + step) - dense(positions - step)) / 0.1 for step in steps])
    # The table is within 0.1% of the field, and within 2% of its slopes.
    assert value == pytest.approx(dense(positions), abs=0.3)
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=0.04 * np.abs(slopes).max())


def test_the_chain_of_off_and_on_equals_enumeration():
    log_odds, beliefs = np.array([-3.0, 1, 4, -1, 0.5, -2]), tracker.Beliefs(p_birth=0.1, p_end=0.3)
    histories, moves = np.argwhere(np.ones([2] * 6)), np.array([[0.9, 0.1], [0.3, 0.7]])
    priors = np.array([0.75, 0.25])[histories[:, 0]] * moves[histories[:, :-1], histories[:, 1:]].prod(axis=1)
    exact = softmax(np.log(priors) + histories @ log_odds) @ histories
    ours = jax.nn.sigmoid(forward_backward(beliefs, jnp.asarray(log_odds[:, None])))
    np.testing.assert_allclose(ours[:, 0], exact, atol=1e-5)


def test_a_still_dipole_equals_quadrature(run):
    """The exact posterior is that of one dipole with a known time course, so the tracker is told of one."""
    course = np.hanning(N_SAMPLES)
    samples = samples_of(PLACES[:1], 2 * course[:, None], 3)
    axis = np.linspace(-6, 6, 31)
    grid = PLACES[0] + np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    patterns = np.linalg.svd(lead_at(grid), full_matrices=False)[2][:, :2]
    weights = softmax(0.5 * np.sum((patterns @ (course @ samples)) ** 2, axis=1) / (course @ course))
    mean, cov = weights @ grid, np.cov(grid.T, aweights=weights)

    # One run's widths err by 4%.
    runs = [run(samples, EXACT._replace(fewest=1, most=1, rotating=0.0), seed)[0] for seed in range(4)]
    place, region = (
        np.mean([getattr(one, name)[3, one.firm[3]] for one in runs], axis=0)
        for name in ("position", "position_cov")
    )
    # The tracker must learn the course too. These bounds are what that costs, and the table's error.
    (error,) = place - mean
    assert error @ np.linalg.solve(cov, error) < 0.7**2
    widths = np.sqrt(np.linalg.eigvals(np.linalg.solve(cov, region[0])))
    np.testing.assert_allclose(widths, 1.18, atol=0.15)  # The noise's unknown level alone makes them 1.11.


def test_regions_are_calibrated_for_two_sources(run):
    sizes, distances = 3 * np.c_[np.hanning(N_SAMPLES), np.linspace(0.3, 1, N_SAMPLES)], []
    for seed in range(N_RUNS):
        posterior, _ = run(samples_of(PLACES, sizes, seed))
        columns = np.flatnonzero(posterior.probability[3] > 0.5)
        assert len(columns) == 2
        columns = columns[np.argsort(posterior.position[3, columns, 0])]
        errors, covs = posterior.position[3, columns] - PLACES, posterior.position_cov[3, columns]
        distances += list(np.einsum("di,dij,dj->d", errors, np.linalg.inv(covs), errors))
    # The mean of 48 draws of χ²₃ is 3 ± 0.35. Regions a third too wide or too narrow would fail.
    assert np.mean(distances) == pytest.approx(3, abs=3.5 * chi2.std(3) / np.sqrt(2 * N_RUNS))


def test_a_strong_source_does_not_take_the_odds_of_a_weak_neighbour(run):
    """Without the strong one, the neighbour could walk into its place, and the fit would be as good."""
    places, course = np.array([PLACES[0], PLACES[0] + [5, 28, 0]], np.float32), np.hanning(N_SAMPLES)
    late = np.r_[np.zeros(N_SAMPLES - 20), np.hanning(20)]
    for size in np.linspace(0.5, 3, 6):
        posterior, _ = run(samples_of(places, np.c_[4 * course, size * late], 0))
        column = np.argmax(posterior.power[2])
        assert posterior.firm[2, column] and posterior.log_odds[2, column] > 40


@pytest.mark.parametrize(("memory", "is_white"), [(np.ones(1), True), (0.999 ** np.arange(160), False)])
def test_part_of_a_block_has_the_noise_of_a_whole_one(memory, is_white):
    timing, blocks = make_timing(16, 10, autocovariance=memory), np.ones((2, 10, 1), np.float32)
    blocks[1, 4:] = np.nan
    whole, part = to_columns(timing, blocks)[0][:, 0, 0]
    # The mean of 4 white samples has 2.5 times the variance of that of 10. Of slow ones, it has the same.
    assert (whole / part) ** 2 == pytest.approx(2.5 if is_white else 1, rel=0.01)


def test_noise_and_missing_samples_hold_no_source(run):
    for samples in (samples_of(PLACES, np.zeros((N_SAMPLES, 2)), 0), np.full((N_SAMPLES, N_SENSORS), np.nan)):
        posterior, evidence = run(samples.astype(np.float32))
        assert (posterior.p_count[:, 0] > 0.9).all()
        assert abs(evidence) < 1


def test_misfit_does_not_average_away(run):
    """Two dipoles 14 mm apart stand for a patch. However strong, it is one source, in a region that holds."""
    patch = PLACES[0] + np.array([[0, 7, 0], [0, -7, 0]], np.float32)
    gains = 1 + 0.05 * np.random.default_rng(0).standard_normal(N_SENSORS, np.float32)
    for size in (2, 200):
        samples = gains * samples_of(patch, size * np.tile(np.hanning(N_SAMPLES)[:, None], 2), 0)
        posterior, _ = run(samples, tracker.Beliefs())
        (column,) = np.flatnonzero(posterior.firm[3])
        error, cov = posterior.position[3, column] - PLACES[0], posterior.position_cov[3, column]
        assert error @ np.linalg.solve(cov, error) < chi2.ppf(0.95, 3)
        assert posterior.log_odds_moving[3, column] < 0


def test_trials_under_vmap_and_shard_map_are_tracked_as_if_alone(head, run):
    sizes = 3 * np.c_[np.hanning(N_SAMPLES), np.linspace(0.3, 1, N_SAMPLES)]
    trials = np.stack([samples_of(PLACES, sizes * on, 0) for on in np.argwhere([[1, 1]] * 2)])
    many = jax.shard_map(
        jax.vmap(lambda samples: tracker.track(jax.random.key(0), head, samples, EXACT, n_particles=32)),
        mesh=Mesh(jax.devices()[:2], ("trials",)),
        in_specs=PartitionSpec("trials"),
        out_specs=PartitionSpec("trials"),
    )
    together, evidences = jax.device_get(jax.jit(many)(trials))
    assert together.firm[:, 3].sum(axis=1).tolist() == [0, 1, 1, 2]
    for k, (alone, evidence) in enumerate(map(run, trials)):
        # Other rounding sends the particles another way, so the runs differ by their Monte Carlo error.
        for place in together.position[k, 3, together.firm[k, 3]]:
            errors, covs = (alone.position[3] - place)[alone.firm[3]], alone.position_cov[3, alone.firm[3]]
            assert np.einsum("di,dij,dj->d", errors, np.linalg.inv(covs), errors).min() < 2
        assert evidences[k] == pytest.approx(evidence, abs=15)


@pytest.fixture(scope="module")
def run_filter(head):
    jitted = jax.jit(partial(tracker.track, smooth=False, block_size=5, n_particles=32))
    return lambda samples, seed=0: jax.device_get(jitted(jax.random.key(seed), head, samples, EXACT))


def test_the_filter_finds_two_sources_in_turn(run_filter):
    sizes = 3 * np.c_[np.ones(N_SAMPLES), np.arange(N_SAMPLES) >= 20]
    posterior, evidence = run_filter(samples_of(PLACES, sizes, 0))
    assert (posterior.p_active >= 0.5).sum(axis=1)[np.array([3, -1])].tolist() == [1, 2]
    errors, covs = posterior.position[-1, :2] - PLACES, posterior.position_cov[-1, :2]
    assert np.einsum("di,dij,dj->d", errors, np.linalg.inv(covs), errors).max() < chi2.ppf(0.999, 3)
    assert np.trace(covs, axis1=1, axis2=2).max() < 5**2
    assert evidence > 100


def filtered_errors(run_filter, places, sizes, n_runs):
    """Of the nearest likely source to each place in the last block, and their covariances."""
    errors, covs = [], []
    for seed in range(n_runs):
        posterior, _ = run_filter(samples_of(places, sizes, seed), seed)
        offsets, is_likely = posterior.position[-1] - places[:, None], posterior.probability[-1] >= 0.5
        columns = np.argmin(np.where(is_likely, np.linalg.norm(offsets, axis=2), np.inf), axis=1)
        errors.append(offsets[np.arange(len(places)), columns])
        covs.append(posterior.position_cov[-1, columns])
    return np.array(errors), np.array(covs)


def test_the_filters_cloud_does_not_shrink_about_weak_still_sources(run_filter):
    sizes = 3 * np.c_[np.ones(N_SAMPLES), np.arange(N_SAMPLES) >= 20]
    errors, covs = filtered_errors(run_filter, PLACES, sizes, 5 * N_RUNS)
    misses = np.einsum("rdi,rdij,rdj->rd", errors, np.linalg.inv(covs), errors) > chi2.ppf(0.95, 3)
    # The regions of only 32 particles miss one in eight. Without stirring, they miss one in three.
    assert misses.mean() < binom.ppf(0.999, misses.size, 1 / 8) / misses.size


def test_the_filter_does_not_draw_weak_sources_together(run_filter):
    places = np.vstack([PLACES, [0, 45, 35]]).astype(np.float32)
    sizes = 4 * np.sin(np.arange(N_SAMPLES)[:, None] / [3, 5, 7] + [0, 1, 2])
    errors, _ = filtered_errors(run_filter, places, sizes, 2 * N_RUNS)
    inward = np.sum(errors * (places.mean(axis=0) - places), axis=2) > 0
    assert inward.sum() < binom.ppf(0.9999, inward.size, 0.5)


@pytest.mark.parametrize("smooth", [True, False])
def test_it_lowers_for_cuda(head, smooth):
    samples = np.zeros((N_SAMPLES, N_SENSORS), np.float32)
    jitted = jax.jit(tracker.track if smooth else partial(tracker.track, smooth=False))
    assert_ready_for_cuda(jitted, jax.random.key(0), head, samples, EXACT)
    # On a CPU a batched call to LAPACK can hang a machine with few cores.
    assert "custom_call" not in jitted.lower(jax.random.key(0), head, samples, EXACT).as_text()


def test_the_manuals_page_runs_and_its_samplers_agree():
    """Its tracker has the shapes of this file's, and so shares its compilation."""
    names, page = {}, PAGE.read_text(encoding="utf-8").split("### A real recording")[0]
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    paths, chains = np.asarray(names["paths"]), np.asarray(names["chains"].paths)[:, :, 1:]
    # Each side has over 400 effective draws.
    assert np.all(
        np.abs(paths.mean(axis=1) - chains.mean(axis=(0, 1))) < 4 * np.sqrt(2 / 400) * paths.std(axis=1)
    )
    assert names["rhat"] < 1.05
    assert names["fields"].shape == (15, 40)
    assert (names["posterior"].p_active[:, 0] > 0.9).tolist() == [False] * 2 + [True] * 4
    assert np.linalg.norm(names["drawn"][-1, :, :3].mean(axis=0) - names["place"]) < 3
    assert np.linalg.norm(names["found"] - names["place"], axis=1).max() < 3


def test_samples_of_the_wrong_shape_are_refused(head):
    with pytest.raises(ValueError, match=r"shape \(n, 40\)"):
        tracker.track(jax.random.key(0), head, np.zeros((N_SENSORS, N_SAMPLES)))


def test_making_a_head_lowers_for_cuda(head):
    slopes = head.nodes, np.ones((len(head.nodes), 3, N_SENSORS), np.float32)
    assert_ready_for_cuda(tracker.make_head, head.fields, head.depth, head.nodes, skull_slopes=slopes)
