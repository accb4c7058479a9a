"""Every generic sampler lowers for cuda, with no host callback and no coarse matrix product."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

from megjax.inference import resampling
from megjax.inference.filtering import run_filter
from megjax.inference.gibbs import hybrid, random_walk, run_gibbs
from megjax.inference.learning import learn
from megjax.inference.mapping import mapper
from megjax.inference.nuts import run_nuts
from megjax.inference.sis import draw_paths, improved_sis, plain_sis, rejection_sis, weighted_paths
from megjax.inference.smoothing import backward_sample
from megjax.inference.workers import average, run_workers, stack
from megjax.models.paper import MODEL, autoregression
from tests.exact import grid_problem
from tests.lowering import assert_ready_for_cuda

N = 10


def filtered(make_filter, **options):
    return lambda key, params, data: run_filter(key, make_filter(MODEL, params, N, **options), data)


def smoothed(key, params, data):
    _, history = filtered(improved_sis, threshold=0.5)(key, params, data)
    return backward_sample(key, MODEL, params, history, 4), draw_paths(key, weighted_paths(history), 4)


def chains(run, key, params, data, *move, **options):
    starts = jnp.broadcast_to(params.initial_mean, (3, len(data) + 1, 6))
    return run(key, MODEL, params, data, starts, *move, n_warmup=30, n_draws=5, **options)


def nuts(key, params, data):
    return chains(run_nuts, key, params, data, free=[2], bounds=params.bounds)


def learned(key, params, data):
    def to_params(free):
        return params._replace(rho=free[:6], step_sd=params.step_sd * jnp.exp(free[6]))

    return learn(key, MODEL, to_params, jnp.zeros(7), data, partial(improved_sis, MODEL, n_particles=N))


def workers(key, params, data, devices):
    done = run_workers(key, improved_sis(MODEL, params, N), data, 3, map_workers=devices)
    return stack(done), average(done._replace(collected=done.collected.particles), by_evidence=False)


ON_ONE_DEVICE = {
    "plain": filtered(plain_sis),
    "rejection": filtered(rejection_sis),
    "multinomial": filtered(improved_sis, resampler=resampling.multinomial),
    "residual": filtered(improved_sis, resampler=resampling.residual),
    "stratified": filtered(improved_sis, resampler=resampling.stratified),
    "systematic and smoother": smoothed,
    "random walk": lambda key, params, data: chains(
        run_gibbs, key, params, data, random_walk(params.step_sd)
    ),
    "nuts": nuts,
    "learning": learned,
}
ON_FOUR_DEVICES = {
    "workers": workers,
    "global": lambda key, params, data, devices: filtered(improved_sis, map_particles=devices)(
        key, params, data
    ),
    "hybrid chains": lambda key, params, data, devices: chains(
        run_gibbs, key, params, data, hybrid(autoregression(params, len(data)), 2), map_chains=devices
    ),
}


def lower(sampler):
    problem = grid_problem(bounded=True)
    return assert_ready_for_cuda(sampler, jax.random.key(0), problem.params, problem.observations)


@pytest.mark.parametrize("name", ON_ONE_DEVICE)
def test_a_sampler_lowers_for_cuda(name):
    assert lower(ON_ONE_DEVICE[name]).platforms == ("cuda",)


@pytest.mark.parametrize("name", ON_FOUR_DEVICES)
def test_a_sharded_sampler_lowers_for_cuda(name):
    exported = lower(partial(ON_FOUR_DEVICES[name], devices=mapper(jax.devices()[:4], batch_size=2)))
    assert exported.nr_devices == 4
    assert "all_gather" in exported.mlir_module()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: x @ x, "need precision"),
        (lambda x: jnp.convolve(x[0], x[0]), "need precision"),
        (lambda x: jax.pure_callback(abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x), "host callback"),
        (lambda x: jax.debug.print("{}", x), "host callback"),
    ],
)
def test_the_check_finds_a_fault_inside_a_loop(step, message):
    with pytest.raises(AssertionError, match=message):
        assert_ready_for_cuda(lambda xs: jax.lax.map(step, xs), jnp.ones((2, 3, 3)))


def test_the_check_accepts_a_stated_precision():
    exported = assert_ready_for_cuda(lambda x: jnp.matmul(x, x, precision="highest"), jnp.ones((3, 3)))
    assert "dot_general" in exported.mlir_module()
