"""Reading sources from made-up draws, whose answer is known."""

import jax
import numpy as np
import pytest

from experiments import ball
from megjax.arrays import on_host
from megjax.inference.tempering import Tempered
from megjax.models import tracker
from megjax.models.tracker.model.prior import OFF, SINGLE, Components
from megjax.models.tracker.sampler.moves import Particle
from megjax.models.tracker.summary.sources import find_sources
from megjax.models.verdict import ELSEWHERE, OR_ONE, OR_TWO

N_GROUPS, N_DRAWS, N_SLOTS = 4, 400, 4
PLACES = np.array([[-40.0, 10, 40], [35, -20, 40], [30, 40, 30]])


def read(is_there, seed=0, centres=PLACES, spread=2, patterns=None, amplitudes=None):
    """Of draws with a dipole about each centre that `is_there`, in slots of any order.

    By default each is strong, with a pattern and a time course of its own.
    """
    rng, slots = np.random.default_rng(seed), np.tile(np.arange(N_SLOTS), (N_DRAWS, 1))
    places, order = centres + spread * rng.standard_normal((N_DRAWS, 3, 3)), rng.permuted(slots, axis=1)
    patterns = np.eye(3, ball.N_SENSORS) if patterns is None else patterns
    amplitudes = 30 * np.eye(3) if amplitudes is None else amplitudes

    def in_slots(values):
        padded = np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)
        return padded[np.arange(N_DRAWS)[:, None], order]

    on, zeros = in_slots(is_there), np.zeros(slots.shape)
    shapes = np.ones((*slots.shape, 12))
    components = Components(
        np.where(on, SINGLE, OFF), slots, zeros > 0, slots, in_slots(places), shapes, zeros, 0 * slots
    )
    state = tracker.Configuration(components, np.zeros((N_DRAWS, 2, 3)), zeros[:, 0], zeros[:, :3])
    particles = Particle(state, *(in_slots(each * is_there[..., None]) for each in (patterns, amplitudes)))
    draws = jax.tree.map(lambda leaf: leaf.reshape(N_GROUPS, -1, *leaf.shape[1:]), particles)
    head, done = jax.device_get(ball.head()), Tempered(draws, np.zeros(N_GROUPS), 1.0, 1, 1)
    with on_host():
        model = tracker.make_model(head, tracker.make_prior(head, n_slots=N_SLOTS), np.full(3, 900.0))
        found = find_sources([seed], model, np.zeros((3, ball.N_SENSORS)), done)
    distances = np.linalg.norm(found.position - centres[:, None], axis=2) + 1e3 * (found.fitted == 0)
    return found, distances.argmin(axis=1), places


@pytest.mark.parametrize("seed", range(3))
def test_a_source_has_the_share_the_mean_and_the_scatter_of_its_dipoles(seed):
    is_there = np.random.default_rng(seed).random((N_DRAWS, 3)) < [1, 0.7, 0.3]
    found, rows, places = read(is_there, seed)
    np.testing.assert_allclose(found.probability[rows], is_there.mean(axis=0), atol=1e-4)
    assert found.probability.sum() == pytest.approx(is_there.mean(axis=0).sum(), abs=1e-3)
    by_group = is_there.reshape(N_GROUPS, -1, 3).mean(axis=1)
    np.testing.assert_allclose(found.disagreement[rows], np.ptp(by_group, axis=0), atol=1e-4)
    np.testing.assert_allclose(found.numbers[:4], np.bincount(is_there.sum(axis=1), minlength=4) / N_DRAWS)
    for source, row in enumerate(rows):
        own = places[is_there[:, source], source]
        np.testing.assert_allclose(found.position[row], own.mean(axis=0), atol=1e-3)
        np.testing.assert_allclose(found.cov[row], np.cov(own.T, bias=True), atol=1e-3)
    assert not found.alternative[rows].any()


def test_two_sources_that_are_never_together_stand_in_for_each_other():
    first = np.arange(N_DRAWS) % 5 < 3
    found, rows, _ = read(np.c_[np.ones(N_DRAWS, bool), first, ~first])
    assert found.alternative[rows].tolist() == [0, ELSEWHERE, ELSEWHERE]
    np.testing.assert_allclose(found.p_main_mode[rows], [1, 0.6, 0.4], atol=1e-4)


def test_a_pair_and_one_dipole_between_them_are_three_rows_that_say_so():
    is_pair, centres = np.arange(N_DRAWS) % 5 < 2, np.array([[0.0, 0, 40], [-35, 0, 40], [35, 0, 40]])
    in_step = np.outer([40, 20, 20], [1, 0, 0])
    found, rows, _ = read(np.c_[~is_pair, is_pair, is_pair], centres=centres, spread=6, amplitudes=in_step)
    np.testing.assert_allclose(found.probability[rows], [0.6, 0.4, 0.4], atol=0.02)
    assert found.alternative[rows].tolist() == [OR_TWO, OR_ONE, OR_ONE]


def test_a_source_whose_place_is_vague_is_one_row_with_all_its_draws():
    found, _, _ = read(np.tile([True, False, False], (N_DRAWS, 1)), centres=0 * PLACES, spread=15)
    assert found.probability.max() > 0.97
    np.testing.assert_allclose(np.sqrt(np.diag(found.cov[found.probability.argmax()])), 15, rtol=0.12)


def test_two_halves_in_step_add_their_fields():
    """The misfit hides a power under 37. Each half has 16, the sum of their powers 32, and their field 64."""
    centres, halves = np.array([[-40.0, 0, 40], [-40, 12, 40], [0, 0, 0]]), np.outer([4, 4, 0], [1, 0, 0])
    same = np.tile(np.eye(1, ball.N_SENSORS), (3, 1))
    found, rows, _ = read(np.tile([True, True, False], (N_DRAWS, 1)), 0, centres, 2, same, halves)
    assert found.probability.sum() == pytest.approx(found.probability[rows[0]], abs=1e-3)
    assert found.probability[rows[0]] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(found.position[rows[0]], [-40, 6, 40], atol=0.4)
