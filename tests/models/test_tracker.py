"""The tracker as pure JAX, against dense algebra and quadrature, under point magnetometers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from megjax.models.tracker.courses import to_columns
from megjax.models.tracker.story import RIVAL, STILL, fields_of, no_story
from scipy.special import softmax
from scipy.stats import chi2, multivariate_normal

from megjax.forward.biot_savart import dipole_field, hemisphere
from megjax.forward.table import Table
from megjax.models import tracker
from megjax.models.tracker.activity import _switching
from megjax.models.tracker.head import look_up
from megjax.models.tracker.likelihood import Parameters, expand, solve
from megjax.models.tracker.timing import make_timing
from tests.lowering import assert_ready_for_cuda

N_SENSORS, N_SAMPLES, N_RUNS = 40, 60, 40
PLACES = np.array([[-31.0, 12, 44], [36, -17, 38]], np.float32)
EXACT = tracker.Beliefs(misfit=0.0)


@jax.jit
def lead_at(places):
    """The true lead field, (places, 3, sensors), which the head only tabulates."""
    field = partial(dipole_field, sensors=hemisphere(N_SENSORS, 110.0), gain=1e4)
    return jax.vmap(lambda place: jax.vmap(partial(field, place))(jnp.eye(3)))(places)


@pytest.fixture(scope="module")
def head():
    axis = np.arange(-77.5, 80, 5, dtype=np.float32)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    points, nodes = grid.reshape(-1, 3), grid[::2, ::2, ::2].reshape(-1, 3)
    table = Table(points[0], np.float32(5), np.arange(len(points)).reshape(grid.shape[:3]), lead_at(points))
    depth = table._replace(values=70 - np.linalg.norm(points, axis=1))
    return jax.jit(tracker.make_head)(table, depth, nodes[np.linalg.norm(nodes, axis=1) < 70])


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
    return lambda samples, beliefs=EXACT: jax.device_get(jitted(jax.random.key(0), head, samples, beliefs))


@pytest.mark.parametrize("misfit", [0, 0.3])
def test_likelihood_equals_dense_gaussian_and_has_its_gradient(head, misfit):
    samples, turn = samples_of(PLACES, np.full((4, 2), 2.0), 1), np.asarray(head.directions, float)
    shape = turn.T @ np.diag(head.misfit_shape) @ turn

    def dense(positions):
        lead = np.asarray(lead_at(positions), float).reshape(-1, N_SENSORS)
        covs = [np.eye(N_SENSORS) + 9 * lead.T @ lead + misfit**2 * (y @ y) * shape for y in samples]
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


def test_score_equals_autodiff_and_information_is_the_curvature_at_a_strong_source(head):
    moments = 30 * np.random.default_rng(0).standard_normal((4, 2, 3))
    fields = jnp.einsum("tdi,dis->ts", moments, look_up(head, PLACES, 0.0)[:, 0])
    spreads, ones = np.tile(np.eye(3) / 3, (2, 1, 1)), jnp.ones(4)

    def fit(positions):
        parameters = Parameters(positions, spreads, jnp.full((4, 2), 3e3), ones, 50 * ones, 0.0)
        lead = look_up(head, positions, 0.0, slopes=True)
        solution = solve(head, lead[:, 0], parameters, fields, ones > 0)
        return solution.log_likelihood, expand(head, lead, solution)

    climb = jax.jit(jax.grad(fit, has_aux=True))
    gradient, local = climb(PLACES + 1)
    np.testing.assert_allclose(local.score[:6], gradient.ravel(), rtol=2e-3, atol=2e-3)
    steps = 0.1 * np.eye(6, dtype=np.float32).reshape(6, 2, 3)
    curvature = np.array([np.ravel(climb(PLACES - s)[0] - climb(PLACES + s)[0]) / 0.2 for s in steps])
    np.testing.assert_allclose(climb(PLACES)[1].information[:6, :6], curvature, atol=0.03 * curvature.max())


def test_the_skulls_score_equals_autodiff_beside_a_rival(head):
    """The moments are small, so the determinant's part is as large as the residual's."""
    rng, ones = np.random.default_rng(1), jnp.ones(4)
    head = head._replace(skull=jnp.diag(jnp.linspace(0.3, 0.9, len(head.present))))
    story = no_story(head, 2, 1, 4)._replace(kinds=jnp.array([STILL, RIVAL]))
    parameters = story.parameters._replace(positions=PLACES, sizes=jnp.full((4, 2), 30.0))
    lead = fields_of(head, story, parameters)[:, 0]
    fields = jnp.einsum("tdi,dis->ts", 3 * rng.standard_normal((4, 2, 3)), lead)
    fields += rng.standard_normal(fields.shape)

    def fit(skull):
        lead = fields_of(head, story, parameters._replace(skull=skull))
        solution = solve(head, lead[:, 0], parameters, fields, ones > 0)
        return solution.log_likelihood, expand(head, lead, solution).score[-1]

    gradient, score = jax.jit(jax.grad(fit, has_aux=True))(0.0)
    np.testing.assert_allclose(score, gradient, atol=1e-3)


def test_the_chain_of_off_and_on_equals_enumeration():
    log_odds, beliefs = np.array([-3.0, 1, 4, -1, 0.5, -2]), tracker.Beliefs(p_birth=0.1, p_end=0.3)
    histories, moves = np.argwhere(np.ones([2] * 6)), np.array([[0.9, 0.1], [0.3, 0.7]])
    priors = np.array([0.75, 0.25])[histories[:, 0]] * moves[histories[:, :-1], histories[:, 1:]].prod(axis=1)
    exact = softmax(np.log(priors) + histories @ log_odds) @ histories
    ours = jax.nn.sigmoid(_switching(beliefs, jnp.asarray(log_odds[:, None])))
    np.testing.assert_allclose(ours[:, 0], exact, atol=1e-5)


def test_a_still_dipole_equals_quadrature(run):
    """The exact posterior is that of a known time course, with a free moment."""
    course = np.hanning(N_SAMPLES)
    samples = samples_of(PLACES[:1], 2 * course[:, None], 3)
    axis = np.linspace(-6, 6, 31)
    grid = PLACES[0] + np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    patterns = np.linalg.svd(lead_at(grid), full_matrices=False)[2][:, :2]
    weights = softmax(0.5 * np.sum((patterns @ (course @ samples)) ** 2, axis=1) / (course @ course))
    mean, cov = weights @ grid, np.cov(grid.T, aweights=weights)

    posterior, _ = run(samples)
    (column,) = np.flatnonzero(posterior.firm[3])
    # The tracker must learn the course too. These bounds are what that costs, and Laplace's method.
    error = posterior.position[3, column] - mean
    assert error @ np.linalg.solve(cov, error) < 0.7**2
    widths = np.sqrt(np.linalg.eigvals(np.linalg.solve(cov, posterior.position_cov[3, column])))
    np.testing.assert_allclose(widths, 1.05, atol=0.2)


def test_regions_are_calibrated_for_two_sources(run):
    sizes, distances = 3 * np.c_[np.hanning(N_SAMPLES), np.linspace(0.3, 1, N_SAMPLES)], []
    for seed in range(N_RUNS):
        posterior, _ = run(samples_of(PLACES, sizes, seed))
        columns = np.flatnonzero(posterior.firm[3])
        if len(columns) != 2:
            continue
        columns = columns[np.argsort(posterior.position[3, columns, 0])]
        errors, covs = posterior.position[3, columns] - PLACES, posterior.position_cov[3, columns]
        distances += list(np.einsum("di,dij,dj->d", errors, np.linalg.inv(covs), errors))
    # The search is greedy, and about one run in 200 ends in a wrong story.
    assert len(distances) >= 2 * (N_RUNS - 1)
    # The mean of 80 draws of χ²₃ is 3 ± 0.27. Regions a third too wide or too narrow would fail.
    assert np.mean(distances) == pytest.approx(3, abs=3.5 * chi2.std(3) / np.sqrt(2 * N_RUNS))


def test_a_strong_source_does_not_take_the_odds_of_a_weak_neighbour(run):
    """Without the strong one, the neighbour could walk into its place, and the story would be as good."""
    places, course = np.array([PLACES[0], PLACES[0] + [5, 28, 0]], np.float32), np.hanning(N_SAMPLES)
    late = np.r_[np.zeros(N_SAMPLES - 20), np.hanning(20)]
    for size in np.linspace(0.5, 3, 11):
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
    trials = np.stack(
        [samples_of(PLACES, np.tile(on, (N_SAMPLES, 1)), 0) for on in 2 * np.argwhere([[1, 1]] * 2)]
    )
    many = jax.shard_map(
        jax.vmap(lambda samples: tracker.track(jax.random.key(0), head, samples, EXACT)),
        mesh=Mesh(jax.devices()[:2], ("trials",)),
        in_specs=PartitionSpec("trials"),
        out_specs=PartitionSpec("trials"),
    )
    together, evidences = jax.device_get(jax.jit(many)(trials))
    assert together.firm[:, 3].sum(axis=1).tolist() == [0, 1, 1, 2]
    for k, (alone, evidence) in enumerate(map(run, trials)):
        np.testing.assert_allclose(together.position[k], alone.position, atol=0.02)
        assert evidences[k] == pytest.approx(evidence, abs=0.05)


@pytest.mark.parametrize("smooth", [True, False])
def test_it_lowers_for_cuda(head, smooth):
    samples = np.zeros((N_SAMPLES, N_SENSORS), np.float32)
    exported = assert_ready_for_cuda(partial(tracker.track, smooth=smooth), jax.random.key(0), head, samples)
    # On a CPU a batched call to LAPACK can hang a machine with few cores.
    assert "custom_call" not in exported.mlir_module()


def test_samples_of_the_wrong_shape_are_refused(head):
    with pytest.raises(ValueError, match=r"shape \(n, 40\)"):
        tracker.track(jax.random.key(0), head, np.zeros((N_SENSORS, N_SAMPLES)))
