"""Moving dipoles as a state-space model, against a grid, a Kalman filter and MCMC.

The exact answers use the ball's formula for the lead field, and dense algebra.
"""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.special import logsumexp

from experiments import ball
from megjax.inference.filtering import run_filter
from megjax.inference.gibbs import random_walk, run_gibbs
from megjax.inference.mapping import mapper
from megjax.inference.smoothing import backward_sample
from megjax.models import tracker
from megjax.models.tracker.filter.model import paces_of, places_of
from tests.lowering import assert_ready_for_cuda
from tests.replicates import assert_moments, assert_unbiased, replicate

START, OTHER = np.array([-31.0, 12.0, 40.0]), np.array([30.0, -20.0, 42.0])
N_STEPS, N_PARTICLES = 6, 1000
PATH = START + np.arange(N_STEPS)[:, None] * [0.0, 1.5, 0.0]


def lead_at(places):
    return np.asarray(ball.lead_at(np.reshape(places, (-1, 3)).astype(np.float32)), float)


def blocks_of(paths, size):
    """Two samples at each step. Each source's field has this length."""
    rng = np.random.default_rng(0)
    fields = np.einsum("ni,nis->ns", np.cross(paths, [0.2, 1, 0.1]).reshape(-1, 3), lead_at(paths))
    fields = (size * fields / np.linalg.norm(fields, axis=1, keepdims=True)).reshape(
        len(paths), -1, ball.N_SENSORS
    )
    signal = rng.choice([-1, 1], (len(paths), 2, fields.shape[1])) @ fields
    return signal + rng.standard_normal(signal.shape)


def turned(blocks):
    return (blocks @ np.asarray(ball.head().directions).T).astype(np.float32)


def log_likelihoods(leads, block, power):
    """Leads are (candidates, sources, 3, sensors)."""
    leads = leads * np.sqrt(power) / np.linalg.norm(leads, axis=(2, 3), keepdims=True)
    leads = leads.reshape(len(leads), -1, ball.N_SENSORS)
    precision, matches = np.eye(leads.shape[1]) + leads @ leads.mT, leads @ block.T
    explained = np.sum(matches * np.linalg.solve(precision, matches), axis=(1, 2))
    constant = np.sum(block**2) + block.size * np.log(2 * np.pi)
    return 0.5 * (explained - len(block) * np.linalg.slogdet(precision)[1] - constant)


def filtered(key, motion, observations):
    first, second = jax.random.split(key)
    state, history = run_filter(first, tracker.guided_filter(motion, N_PARTICLES), observations)
    paths = backward_sample(second, tracker.MOTION, motion, history, 200)
    return history.particles, history.log_weights, paths, state.log_evidence


def test_the_density_of_two_sources_is_the_dense_one_and_skips_a_missing_sample():
    places, motion = np.array([START, OTHER]), tracker.make_motion(ball.head(), [START, OTHER], power=300.0)
    (block,), density = blocks_of(places[None], 10), jax.jit(tracker.MOTION.log_observation)
    state = np.c_[places, [0.5, 1.5]].ravel().astype(np.float32)
    for given, kept in ((block, block), (np.vstack([block[0], np.nan * block[1]]), block[:1])):
        assert density(motion, state, turned(given), 0) == pytest.approx(
            log_likelihoods(lead_at(places)[None], kept, 300)[0], abs=0.1
        )
    assert density(motion, 3 * state, turned(block), 0) == -np.inf
    slope = jax.jit(jax.grad(tracker.MOTION.log_observation, 1))(motion, state, turned(block), 0)
    ends = (
        log_likelihoods(lead_at(places + np.array([[step, 0, 0], [0, 0, 0]]))[None], block, 300)[0]
        for step in (0.05, -0.05)
    )
    assert slope[0] == pytest.approx(np.subtract(*ends) / 0.1, abs=0.05)


def test_the_filter_gives_a_grids_places_paces_and_evidence():
    """The signal is weak, so that the posterior is no Gaussian, and both paces keep some of it."""
    steps, spread, power, p_change, spacing = (1.0, 3.0), 3.0, 500.0, 0.2, 1.0
    blocks = blocks_of(PATH[:, None], 14)
    grid = START + spacing * (np.indices((45, 45, 45)).transpose(1, 2, 3, 0) - 22) + [0, 3, 0]
    is_in, leads = np.linalg.norm(grid, axis=-1) < ball.RADIUS, lead_at(grid)[:, None]
    first = np.exp(-0.5 * np.sum((grid - START) ** 2, axis=-1) / spread**2)
    belief, evidence, rows = np.stack([first, first]) / (2 * first.sum()), 0.0, []
    for block in blocks:
        mixed = (1 - p_change) * belief + p_change * belief.mean(axis=0)
        moved = np.stack(
            [
                gaussian_filter(own, step / spacing, mode="constant")
                for own, step in zip(mixed, steps, strict=True)
            ]
        )
        logs = log_likelihoods(leads, block, power).reshape(is_in.shape)
        evidence += logsumexp(logs, b=moved.sum(axis=0) * is_in)
        belief = moved * is_in * np.exp(logs - logs.max())
        belief /= belief.sum()
        mean = np.tensordot(belief.sum(axis=0), grid, 3)
        rows.append((mean, np.tensordot(belief.sum(axis=0), (grid - mean) ** 2, 3), belief[1].sum()))
    mean, variance, p_fast = map(np.array, zip(*rows, strict=True))
    motion = tracker.make_motion(
        ball.head(), [START], power=power, spread=spread, steps=steps, p_change=p_change
    )
    states, log_weights, _, evidences = replicate(filtered, motion, turned(blocks))
    assert_moments(places_of(states)[..., 0, :], log_weights, mean, variance)
    assert_unbiased(np.sum(np.exp(log_weights) * paces_of(states)[..., 0], axis=2) - p_fast)
    # The table's error is a few hundredths of a nat in each block.
    assert np.mean(evidences) == pytest.approx(evidence, abs=0.3)


@pytest.fixture(scope="module")
def sharp():
    """A strong signal at one pace, whose likelihood is Gaussian in the place."""
    blocks = blocks_of(PATH[:, None], 60)
    motion = tracker.make_motion(ball.head(), [START], power=2e4, spread=2.0, steps=(1.0, 1.0))
    return blocks, motion, replicate(filtered, motion, turned(blocks))


def test_filter_and_smoother_give_a_kalman_filters_answer(sharp):
    blocks, _, (states, log_weights, paths, _) = sharp
    mean, cov, rows, eye = START, 4 * np.eye(3), [], np.eye(3)
    for block, true in zip(blocks, PATH, strict=True):

        def cost(places, block=block):
            return -log_likelihoods(lead_at(places)[:, None], block, 2e4)

        seen = minimize(lambda place, cost=cost: cost(place)[0], true, method="Powell", tol=1e-8).x
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        offsets = 0.25 * np.einsum(
            "sk,kijx->sijx", signs, np.stack(np.broadcast_arrays(eye[:, None], eye[None]))
        )
        information = np.tensordot(signs.prod(axis=1), cost(seen + offsets).reshape(4, 3, 3), 1) / 0.25
        gain = (cov + eye) @ np.linalg.inv(cov + eye + np.linalg.inv(information))
        mean, cov = mean + gain @ (seen - mean), (eye - gain) @ (cov + eye)
        rows.append((mean, cov))
    smoothed = [rows[-1]]
    for mean, cov in rows[-2::-1]:
        gain, (later, later_cov) = cov @ np.linalg.inv(cov + eye), smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - mean), cov + gain @ (later_cov - cov - eye) @ gain.T))
    for draws, weights, exact in (
        (states, np.exp(log_weights), rows),
        (paths, np.full(paths.shape[:3], 1 / 200), smoothed),
    ):
        means, covs = map(np.array, zip(*exact, strict=True))
        standard = (places_of(draws)[..., 0, :] - means[:, None]) / np.sqrt(np.diagonal(covs, 0, 1, 2))[
            :, None
        ]
        # The likelihood's skew and the table's error are each under a tenth of a standard deviation.
        assert np.abs(np.einsum("rtn,rtni->ti", weights, standard) / len(draws)).max() < 0.2
        np.testing.assert_allclose(np.einsum("rtn,rtni->ti", weights, standard**2) / len(draws), 1, atol=0.15)
    assert np.abs(np.array([row[0] for row in rows]) - [row[0] for row in smoothed]).max() > 0.2


def test_gibbs_gives_the_smoothers_paths(sharp):
    """The paper's comparison: both sample whole paths given all the data."""
    blocks, motion, (_, _, paths, _) = sharp
    starts = np.tile(
        np.c_[np.vstack([START, PATH]), np.full(N_STEPS + 1, 0.5)].astype(np.float32), (16, 1, 1)
    )
    move = random_walk(np.array([0.5, 0.5, 0.5, 0.3], np.float32))
    run = partial(run_gibbs, model=tracker.MOTION, move=move, n_warmup=300, n_draws=1500)
    chains = jax.jit(run)(jax.random.key(0), params=motion, observations=turned(blocks), initial_paths=starts)
    ours, theirs = np.asarray(paths)[..., :3], np.asarray(chains.paths)[:, :, 1:, :3].swapaxes(1, 2)
    sd = ours.std(axis=(0, 2))
    assert_unbiased((ours.mean(axis=2) - theirs.mean(axis=2)) / sd)
    assert_unbiased((ours.var(axis=2) - theirs.var(axis=2)) / sd**2)


def test_devices_and_vmap_change_nothing_and_it_lowers_for_cuda():
    paths = np.stack([PATH, np.tile(OTHER, (N_STEPS, 1))], axis=1)
    motion, observations = tracker.make_motion(ball.head(), paths[0], power=2e4), turned(blocks_of(paths, 60))

    def places(map_particles, motion, observations):
        state, _ = run_filter(
            jax.random.key(0),
            tracker.guided_filter(motion, 64, map_particles=map_particles),
            observations[:2],
        )
        return jax.numpy.einsum(
            "n,nki->ki", jax.numpy.exp(state.log_weights), places_of(state.particles), precision="highest"
        )

    batched = jax.jit(jax.vmap(partial(places, jax.vmap), (None, 0)))(
        motion, np.stack([observations, observations[::-1]])
    )
    shared = jax.jit(partial(places, mapper(jax.devices()[:2]), motion))(observations)
    assert np.linalg.norm(batched[0] - paths[1], axis=1).max() < 3
    np.testing.assert_allclose(shared, batched[0], atol=0.3)
    assert_ready_for_cuda(partial(places, jax.vmap), motion, observations)
