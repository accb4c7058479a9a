"""Tempering, on a Gaussian whose posterior and evidence are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from megjax.inference.tempering import Schedule, Tempering, run_tempering

SEEN, PRECISION, N_PARTICLES = 1.5, 24.0, 512
MEAN, SD = SEEN * PRECISION / (1 + PRECISION), (1 + PRECISION) ** -0.5


def tempered(agree):
    def move(key, particle, proposal, beta):
        precision = 1 + beta * PRECISION
        return beta * PRECISION * SEEN / precision + jax.random.normal(key) / jnp.sqrt(precision)

    model = Tempering(
        log_likelihood=lambda particle, beta: -0.5 * beta * PRECISION * (particle - SEEN) ** 2,
        adapt=lambda key, group, beta: jnp.zeros(()),
        move=move,
        agree=agree,
    )
    first, second = jax.random.split(jax.random.key(0))
    return run_tempering(first, model, jax.random.normal(second, (N_PARTICLES,)), jnp.float32(0.01))


def test_it_goes_on_only_while_the_groups_disagree_and_keeps_the_posterior():
    # Between means of 768 independent draws, a range of a quarter of SD is 7 standard errors.
    brief, long = (
        tempered(lambda draws, most=most: jnp.ptp(draws.mean(axis=1)) < most) for most in (SD / 4, 0.0)
    )
    schedule = Schedule()
    assert long.n_stages - brief.n_stages == 2 * schedule.n_kept
    assert long.n_moves - brief.n_moves == (2 + 4) * schedule.n_kept * schedule.thinning * schedule.n_moves
    exact = norm.logpdf(SEEN, 0, np.sqrt(1 + 1 / PRECISION)) + 0.5 * np.log(2 * np.pi / PRECISION)
    for done in (brief, long):
        assert len(np.unique(done.draws[:, 0])) == schedule.n_kept
        assert done.draws.mean() == pytest.approx(MEAN, abs=4 * SD / np.sqrt(done.draws.size))
        # Each of 14 stages adds a variance of about 0.1 over the number of particles.
        assert done.log_evidences.mean() == pytest.approx(exact, abs=4 * np.sqrt(1.4 / N_PARTICLES))
