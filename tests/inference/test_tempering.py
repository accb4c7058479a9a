"""Tempering, on a Gaussian whose posterior and evidence are known."""

import numpy as np
import pytest
from scipy.stats import norm

from megjax.arrays import fold_in, normal, on_host, xp
from megjax.inference.tempering import Executor, Schedule, Tempering, run_tempering

SEEN, PRECISION, N_PARTICLES = 1.5, 24.0, 512
KEY = np.array([0, 7], np.uint32)
MEAN, SD = SEEN * PRECISION / (1 + PRECISION), (1 + PRECISION) ** -0.5


def gaussian(disagreement, told=None):
    def move(particles, guides, beta, start, stop):
        if told is not None:
            told.append((particles, guides))
        precision = 1 + beta * PRECISION
        deviates = normal(fold_in(KEY, stop), particles.shape, particles.dtype)
        return beta * PRECISION * SEEN / precision + deviates / xp.sqrt(precision)

    def log_likelihoods(particles, powers):
        return -0.5 * powers * PRECISION * (particles[:, None] - SEEN) ** 2

    return Tempering(log_likelihoods, move, disagreement)


def tempered(model, is_on_host=True):
    with on_host(is_on_host):
        particles = normal(KEY, (N_PARTICLES,), np.float32)
        return run_tempering(KEY, model, particles, xp.asarray(0.01, np.float32), Schedule(), Executor())


@pytest.mark.parametrize("is_on_host", [False, True])
def test_it_moves_more_only_if_the_groups_disagree_and_keeps_the_posterior(is_on_host):
    # Between means of 768 independent draws, a range of a quarter of SD is 7 standard errors.
    brief, long = (
        tempered(gaussian(lambda draws, most=most: xp.ptp(draws.mean(axis=1)) / most), is_on_host)
        for most in (SD / 4, 1e-9)
    )
    schedule = Schedule()
    assert long.n_moves - brief.n_moves == (4 - 1) * schedule.n_kept * schedule.thinning * schedule.n_moves
    exact = norm.logpdf(SEEN, 0, np.sqrt(1 + 1 / PRECISION)) + 0.5 * np.log(2 * np.pi / PRECISION)
    for done in (brief, long):
        assert len(np.unique(done.draws[0])) > 0.99 * schedule.n_kept * N_PARTICLES / schedule.n_groups
        assert done.draws.mean() == pytest.approx(MEAN, abs=4 * SD / np.sqrt(done.draws.size))
        # Each of 14 stages adds a variance of about 0.1 over the number of particles.
        assert done.log_evidences.mean() == pytest.approx(exact, abs=4 * np.sqrt(1.4 / N_PARTICLES))


def test_the_kept_draws_decide_neither_their_effort_nor_their_proposals():
    judged, told = [], []
    done = tempered(gaussian(lambda draws: judged.append(draws) or 0.0, told))
    (pilot,), kept = judged, told[-Schedule().n_kept :]
    assert not np.isin(pilot, done.draws).mean() > 0.01
    for particles, guides in kept:
        np.testing.assert_array_equal(guides, kept[0][1])
        assert not np.isin(guides, particles).mean() > 0.01


def test_a_filter_that_repeats_its_moves_weighs_its_particles_once():
    """Its moves do nothing here, so the one particle far above the rest keeps it repeating."""
    model = Tempering(lambda particles, powers: powers * particles[:, None], lambda first, *_: first, None)
    schedule = Schedule(1, n_settling=0, n_kept=1)
    with on_host():
        start = 20 * np.float32(np.arange(N_PARTICLES) == 0)
        done = run_tempering(KEY, model, start, np.float32(0.8), schedule, Executor(), from_prior=False)
    assert done.n_stages > 3
    weight = np.exp(0.2 * 20)
    assert np.sum(done.draws > 0) == pytest.approx(N_PARTICLES * weight / (weight + N_PARTICLES - 1), abs=1)
