"""Tempering, on a Gaussian whose posterior and evidence are known."""

import numpy as np
import pytest
from scipy.stats import norm

from megjax.arrays import fold_in, normal, on_host, xp
from megjax.inference.tempering import Executor, Schedule, Tempering, run_tempering

SEEN, PRECISION, N_PARTICLES = 1.5, 24.0, 512
MEAN, SD = SEEN * PRECISION / (1 + PRECISION), (1 + PRECISION) ** -0.5


def tempered(agree, is_on_host):
    key = np.array([0, 7], np.uint32)

    def move(particles, beta, start, stop):
        precision = 1 + beta * PRECISION
        deviates = normal(fold_in(key, stop), particles.shape, particles.dtype)
        return beta * PRECISION * SEEN / precision + deviates / xp.sqrt(precision)

    model = Tempering(
        lambda particles, powers: -0.5 * powers * PRECISION * (particles[:, None] - SEEN) ** 2, move, agree
    )
    with on_host(is_on_host):
        particles = normal(key, (N_PARTICLES,), np.float32)
        return run_tempering(key, model, particles, xp.asarray(0.01, np.float32), Schedule(), Executor())


@pytest.mark.parametrize("is_on_host", [False, True])
def test_it_goes_on_only_while_the_groups_disagree_and_keeps_the_posterior(is_on_host):
    # Between means of 768 independent draws, a range of a quarter of SD is 7 standard errors.
    brief, long = (
        tempered(lambda draws, most=most: xp.ptp(draws.mean(axis=1)) < most, is_on_host)
        for most in (SD / 4, 0.0)
    )
    schedule = Schedule()
    assert long.n_stages - brief.n_stages == 2 * schedule.n_kept
    assert long.n_moves - brief.n_moves == (2 + 4) * schedule.n_kept * schedule.thinning * schedule.n_moves
    exact = norm.logpdf(SEEN, 0, np.sqrt(1 + 1 / PRECISION)) + 0.5 * np.log(2 * np.pi / PRECISION)
    for done in (brief, long):
        assert len(np.unique(done.draws[0])) > 0.99 * schedule.n_kept * N_PARTICLES / schedule.n_groups
        assert done.draws.mean() == pytest.approx(MEAN, abs=4 * SD / np.sqrt(done.draws.size))
        # Each of 14 stages adds a variance of about 0.1 over the number of particles.
        assert done.log_evidences.mean() == pytest.approx(exact, abs=4 * np.sqrt(1.4 / N_PARTICLES))
