"""The ways to run the tracker's steps: in tiles, in batches, on several devices, and in NumPy.

A whole run of particles follows its rounding. So one stage is compared exactly, and runs within their Monte
Carlo error.
"""

import cProfile
import pstats
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import mne
import numpy as np
import pytest

import megjax
from experiments.processes import run_processes
from megjax.inference.mapping import everywhere
from megjax.inference.tempering import Schedule
from megjax.models.tracker import window
from megjax.models.tracker.layout import FULL, QUICK
from megjax.results.sources import region_radius
from megjax.runtime import threads
from megjax.runtime.programs import Program
from megjax.tracking.engine import plan as planning
from megjax.tracking.engine import runner, smoothing
from megjax.tracking.engine.runner import Runner, as_arrays, in_numpy, key_of
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.compilations import compilations
from tests.lowering import assert_ready_for_cuda
from tests.simulated import LEFT, RIGHT, SPHERE, error_mm, evoked_of, mne_field, moments_at, still

PLACES = [LEFT, RIGHT, LEFT]
ONE_STAGE = FULL._replace(n_particles=20, schedule=Schedule(1, n_moves=1, n_settling=0, n_kept=1, thinning=1))


def track_trials(devices="all"):
    trials = [still(place, size=50e-9, n=37, seed=k) for k, place in enumerate(PLACES)]
    evoked, cov = trials[0]
    epochs = mne.EpochsArray([one.data for one, _ in trials], evoked.info, tmin=evoked.tmin, verbose="error")
    return megjax.track_epochs(epochs, cov, SPHERE, devices=devices, verbose="error")


def in_a_process():
    jax.config.update("jax_disable_most_optimizations", True)
    return [device.process_index for device in jax.devices()], track_trials()


def assert_alike(ours, theirs):
    """With 16 independent draws in each run, the distance is χ²₃ / 8, which passes 2 once in 900 times. The
    log of the ratio of two radii has a standard deviation of 0.15."""
    np.testing.assert_array_equal(ours.firm, theirs.firm)
    on = theirs.firm
    change, covs = (ours.pos - theirs.pos)[on], theirs.pos_cov[on]
    assert np.einsum("ti,tij,tj->t", change, np.linalg.inv(covs), change).max() < 2
    np.testing.assert_allclose(np.log(region_radius(ours.pos_cov[on]) / region_radius(covs)), 0, atol=0.5)


def test_trials_over_two_processes_give_what_one_process_gives():
    alone = track_trials(1)
    assert max(error_mm(track, place).max() for track, place in zip(alone, PLACES, strict=True)) < 2
    (owners, first), (_, second) = run_processes(in_a_process, 2, timeout=400)
    assert owners == [0, 1]
    for ours, same, theirs in zip(first, second, alone, strict=True):
        np.testing.assert_array_equal(ours.pos, same.pos)
        assert_alike(ours, theirs)


@pytest.fixture(scope="module")
def problem():
    """The plan of a source that moves and one that is still, and its window."""
    positions = np.stack(
        [np.linspace(LEFT, LEFT + np.array([0, 0.02, 0]), 200), np.tile(RIGHT, (200, 1))], axis=1
    )
    sizes = 40e-9 * np.c_[np.ones(200), np.hanning(200)]
    evoked, cov = evoked_of(positions, moments_at(positions, sizes))
    plan = open_request(evoked, Options(cov=cov, bem=SPHERE, method="map")).plan()
    samples = plan.setup.directions @ plan.prepared.read(plan.blocks.window)[0]
    blocks = np.pad(samples.T, ((1000 - 260, 0), (0, 0)), constant_values=np.nan).reshape(100, 10, -1)
    return plan, blocks, *in_numpy(window.reduce_window, plan.tracker, blocks, n_basis=8)


def test_three_devices_that_share_the_particles_take_the_step_of_one_that_takes_tiles(problem, unoptimised):
    scene, fields, keys = problem[0].setup.scene, problem[2], [key_of(0)]
    # Fields of zeros make the first power high and all weights alike, so the one stage resamples nothing.
    fields, layout = fields._replace(values=0 * fields.values, powers=0 * fields.powers), ONE_STAGE
    (tiled,) = Runner(tuple(jax.devices()[:1]), 1).sample(scene, layout, keys, [fields])
    with unoptimised():
        (shared,) = as_arrays(
            Runner(tuple(jax.devices()[:3]), 1).sample(as_arrays(scene), layout, keys, [fields])
        )
    assert shared.n_moves == tiled.n_moves > 0
    assert len(np.unique(tiled.draws.patterns[0], axis=0)) > 15
    for ours, theirs in zip(*map(jax.tree.leaves, (shared.draws, tiled.draws)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def test_a_whole_run_on_three_devices_agrees_with_one(monkeypatch, unoptimised):
    """It has the sizes of `ONE_STAGE`, and so shares that compilation."""
    layout = QUICK._replace(n_particles=20, schedule=QUICK.schedule._replace(n_settling=6, n_kept=1))
    monkeypatch.setattr(planning, "QUICK", layout)
    run = partial(megjax.track_dipoles, *still(size=50e-9), SPHERE, method="map", verbose="error")
    with unoptimised():
        three = run(devices=3)
    assert three.settings["devices"].startswith("3 ")
    assert_alike(three, run())


def test_windows_in_compiled_batches_as_on_an_accelerator_give_what_numpy_and_tiles_give(
    monkeypatch, unoptimised
):
    positions = np.repeat([[LEFT], [RIGHT], [LEFT]], [800, 800, 200], axis=0)
    simulation = evoked_of(positions, moments := moments_at(positions, np.full((1800, 1), 30e-9)))
    alone = megjax.track_dipoles(*simulation, SPHERE, method="map", verbose="error")
    monkeypatch.setattr(runner, "side_by_side", lambda devices: 3)
    monkeypatch.setattr(smoothing, "MANY_WINDOWS", 1)
    with unoptimised():
        together = megjax.track_dipoles(*simulation, SPHERE, method="map", verbose="error")
    assert len(alone.sources()) == len(together.sources()) == 2
    np.testing.assert_array_equal(together.source, alone.source)
    np.testing.assert_allclose(
        together.pos[alone.firm], alone.pos[alone.firm], atol=4e-3
    )  # Each is the mean of 64 draws, which errs by 1 mm.
    # Rounding sends a chain another way, as another seed does. Seeds differ by up to 8% of the peak, and by a
    # fifth in their mean error.
    np.testing.assert_allclose(together.explained, alone.explained, atol=0.12 * np.abs(alone.explained).max())
    true = mne_field(simulation[0].info, SPHERE, positions, moments)
    errors = [np.abs(track.explained[:, -1800:] - true).mean() for track in (together, alone)]
    assert errors[0] < 1.5 * errors[1]


def test_trials_side_by_side_as_on_an_accelerator_give_what_each_gives_alone(monkeypatch, unoptimised):
    alone = track_trials(1)
    monkeypatch.setattr(runner, "side_by_side", lambda devices: 3)
    with unoptimised():
        together = track_trials(1)
    for ours, theirs in zip(together, alone, strict=True):
        assert_alike(ours, theirs)


def test_numpy_reduces_and_summarises_as_xla_does_and_compiles_nothing(problem):
    plan, blocks, fields, basis = problem
    tracker, key = plan.tracker, key_of(0)
    (done,) = Runner(plan.settings.devices, 1).sample(tracker.scene, plan.layout, [key], [fields])

    def same(function, *arguments, unlike=lambda result: result, **constants):
        before = jax.tree.map(np.copy, arguments[2:])
        with compilations() as compiled:
            ours = in_numpy(function, *arguments, **constants)
        assert not compiled
        jax.tree.map(np.testing.assert_array_equal, arguments[2:], before)
        theirs = as_arrays(
            Program(function, plan.settings.devices, constants=tuple(constants.items()))(*arguments)
        )
        for (path, one), other in zip(
            jax.tree.leaves_with_path(unlike(ours)), jax.tree.leaves(unlike(theirs)), strict=True
        ):
            assert one.dtype == other.dtype, path
            np.testing.assert_allclose(
                one, other, atol=0.01 * np.abs(other).max(initial=0) + 1e-4, err_msg=str(path)
            )
        return ours

    # Only the leading courses are signal. The others follow the rounding of noise.
    same(
        window.reduce_window,
        tracker,
        blocks,
        n_basis=8,
        unlike=lambda both: (both[0].values[:2], both[0].powers[:2], both[1].columns),
    )
    sources = same(
        window.read_draws,
        tracker.scene,
        key,
        fields,
        done,
        unlike=lambda found: found._replace(kept=found.kept[:3]),
    )
    followed = same(window.follow_window, tracker, fields, basis, sources)
    assert followed.timeline.paths.log_odds_moving.max() > 5
    same(window.close_window, tracker, blocks, fields, basis, sources, followed)


def test_the_sampler_lowers_for_cuda_on_four_devices(problem):
    plan, fields = problem[0], problem[2]
    sample = partial(window.sample_fields, sizes=FULL.sizes, sharing=(tuple(jax.devices()), None))
    arguments = as_arrays((plan.setup.scene, FULL.schedule, key_of(0), fields))
    assert assert_ready_for_cuda(everywhere(sample, jax.devices()), *arguments).nr_devices == 4


def test_one_sampler_serves_every_window_rate_method_count_head_and_question():
    evoked, cov = still(size=50e-9)
    megjax.track_dipoles(evoked, cov, SPHERE, method="map", verbose="error")
    other = mne.make_sphere_model((0.001, 0, 0.042), None, verbose="error")
    with compilations() as compiled:
        for options in (
            {},
            {"n_particles": 36, "n_dipoles": 2},
            {"bem": other, "method": "map"},
        ):
            megjax.track_dipoles(evoked, cov, **{"bem": SPHERE} | options, verbose="error")
        for samples in (evoked.copy().resample(2000), still(n=2500)[0]):
            megjax.track_dipoles(samples, cov, SPHERE, n_particles=16, verbose="error")
        megjax.track_conditions({"a": evoked, "b": evoked}, cov, SPHERE, n_particles=16, verbose="error")
        megjax.fit_maps(evoked.data[:, -1], evoked.info, SPHERE, verbose="error")
    assert not compiled


def test_the_number_of_cores_changes_nothing(monkeypatch):
    simulation, tracks = still(n=1100), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "n_threads", lambda cores=cores: cores)
        tracks.append(
            megjax.track_dipoles(*simulation, SPHERE, method="map", n_particles=24, verbose="error")
        )
    np.testing.assert_array_equal(tracks[0].draws, tracks[1].draws)
    assert tracks[0].log_evidence == tracks[1].log_evidence


def test_pythons_work_for_a_window_hardly_grows_with_its_samples():
    def calls(n):
        simulation = still(n=n)
        with cProfile.Profile() as profile:
            megjax.track_dipoles(*simulation, SPHERE, method="map", verbose="error")
        return pstats.Stats(profile).total_calls

    calls(10)
    assert calls(900) < 1.3 * calls(100)


def test_a_compilation_on_another_thread_is_seen():
    with compilations() as names, ThreadPoolExecutor() as pool:
        pool.submit(jax.jit(lambda x: x + 1), 1.0).result()
    assert names
