"""The tracker on several devices and processes, and how little of it is Python."""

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
from megjax.tracking import offline
from megjax.tracking.engine import chunks, plan
from tests.compilations import compilations
from tests.lowering import assert_ready_for_cuda
from tests.simulated import LEFT, RIGHT, SPHERE, error_mm, evoked_of, moments_at, still

PLACES = [LEFT, RIGHT, LEFT, LEFT, RIGHT]


def track_trials(devices="all"):
    trials = [still(place, size=50e-9, n=37, seed=k) for k, place in enumerate(PLACES)]
    evoked, cov = trials[0]
    epochs = mne.EpochsArray([one.data for one, _ in trials], evoked.info, tmin=evoked.tmin, verbose="error")
    return megjax.track_epochs(epochs, cov, SPHERE, devices=devices, verbose="error")


def in_a_process():
    jax.config.update("jax_disable_most_optimizations", True)
    return [device.process_index for device in jax.devices()], track_trials()


def test_trials_over_two_processes_give_what_one_process_gives():
    alone = track_trials(1)
    assert max(error_mm(track, place).max() for track, place in zip(alone, PLACES, strict=True)) < 2
    for owners, tracks in run_processes(in_a_process, 2, timeout=400):
        assert owners == [0, 1]
        for ours, theirs in zip(tracks, alone, strict=True):
            np.testing.assert_allclose(ours.pos, theirs.pos, atol=2e-5)
            np.testing.assert_allclose(ours.pos_cov, theirs.pos_cov, atol=2e-8)
            np.testing.assert_array_equal(ours.firm, theirs.firm)


def test_trials_side_by_side_as_on_an_accelerator_give_what_each_gives_alone(monkeypatch, unoptimised):
    alone = track_trials(1)
    monkeypatch.setattr(offline, "side_by_side", lambda devices: 3)
    with unoptimised():
        together = track_trials(1)
    for ours, theirs in zip(together, alone, strict=True):
        # Other rounding may send the particles another way, but not out of a quarter of the region.
        change, cov = (ours.pos - theirs.pos)[-1, 0], theirs.pos_cov[-1, 0]
        assert change @ np.linalg.solve(cov, change) < 0.5
        np.testing.assert_array_equal(ours.firm[-1], theirs.firm[-1])


def test_windows_side_by_side_as_on_an_accelerator_give_what_each_gives_alone(monkeypatch, unoptimised):
    positions = np.repeat([[LEFT], [RIGHT], [LEFT]], [800, 800, 1400], axis=0)
    simulation = evoked_of(positions, moments_at(positions, np.full((3000, 1), 30e-9)))
    alone = megjax.track_dipoles(*simulation, SPHERE, method="map", verbose="error")
    monkeypatch.setattr(chunks, "side_by_side", lambda devices: 3)
    with unoptimised():
        together = megjax.track_dipoles(*simulation, SPHERE, method="map", verbose="error")
    assert len(alone.sources()) == 2
    np.testing.assert_array_equal(together.source, alone.source)
    np.testing.assert_allclose(together.pos[alone.firm], alone.pos[alone.firm], atol=1e-3)


def test_three_devices_share_the_particles_and_agree_with_one(unoptimised):
    simulation = still(size=50e-9)
    one = megjax.track_dipoles(*simulation, SPHERE, verbose="error")
    with unoptimised():
        three = megjax.track_dipoles(*simulation, SPHERE, devices=3, verbose="error")
    assert three.settings["devices"].startswith("3 ")
    np.testing.assert_allclose(three.pos, one.pos, atol=2e-5)
    np.testing.assert_allclose(three.ess, one.ess, rtol=0.02)
    assert three.log_evidence == pytest.approx(one.log_evidence, abs=0.1)


def test_a_chunk_and_its_head_lower_for_cuda_on_four_devices(monkeypatch):
    calls = {}

    def record(call, *args, **kwargs):
        calls[call.__name__] = call.__wrapped__, jax.device_get(args), kwargs
        return call(*args, **kwargs)

    for module, name in ((chunks, "scan_chunk"), (plan, "_padded_head")):
        monkeypatch.setattr(module, name, partial(record, getattr(module, name)))
    megjax.track_dipoles(*still(n=10), SPHERE, verbose="error")
    function, args, options = calls["_padded_head"]
    assert_ready_for_cuda(function, *args, **options)
    function, args, options = calls["scan_chunk"]
    options |= {"devices": tuple(jax.devices())}
    assert assert_ready_for_cuda(lambda *args: function(*args, **options), *args).nr_devices == 4


def test_python_hands_over_chunks_and_nothing_else():
    def calls(n):
        simulation = still(n=n)
        with cProfile.Profile() as profile:
            megjax.track_dipoles(*simulation, SPHERE, verbose="error")
        return pstats.Stats(profile).total_calls

    calls(10)
    assert (calls(12_000) - calls(4000)) / 800 < 30  # for each block of 10 ms


def test_a_compilation_on_another_thread_is_seen():
    with compilations() as names, ThreadPoolExecutor() as pool:
        pool.submit(jax.jit(lambda x: x + 1), 1.0).result()
    assert names
