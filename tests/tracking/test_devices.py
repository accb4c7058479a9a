"""The tracker on several devices, on batches of trials, and lowered for a GPU."""

from functools import partial

import jax
import mne
import numpy as np
import pytest

import megjax
from megjax.models.tracker.head import tracker_head
from megjax.tracking import plan, steps
from tests.lowering import assert_ready_for_cuda
from tests.simulated import LEFT, RIGHT, SPHERE, error_mm, still

OPTIONS = {"n_dipoles": 1, "verbose": "error"}


def test_three_devices_share_the_particles_and_agree_with_one():
    simulation = still(size=50e-9)
    one, three = (megjax.track_dipoles(*simulation, SPHERE, devices=n, **OPTIONS) for n in (1, 3))
    assert three.settings["devices"].startswith("3 ")
    on = one.times >= 0
    assert np.abs(three.pos - one.pos)[on].max() < np.sqrt(one.pos_cov[on].max())
    assert three.log_evidence == pytest.approx(one.log_evidence, abs=2)


def test_every_trial_is_tracked_as_if_alone():
    places = [LEFT, RIGHT, LEFT, LEFT, RIGHT]
    trials = [still(place, size=50e-9, n=40, seed=k) for k, place in enumerate(places)]
    evoked, cov = trials[0]
    epochs = mne.EpochsArray(
        [trial.data for trial, _ in trials], evoked.info, tmin=evoked.tmin, verbose="error"
    )
    tracks = megjax.track_epochs(epochs, cov, SPHERE, devices=2, **OPTIONS)
    assert max(error_mm(track, place).max() for track, place in zip(tracks, places, strict=True)) < 2


def test_every_step_lowers_for_cuda(monkeypatch):
    calls = {}

    def record(name, step, *args, **kwargs):
        calls[name] = args
        return step(*args, **kwargs)

    originals = {name: getattr(steps, name) for name in ("start", "forward", "backward", "measure")}
    for name, step in originals.items():
        monkeypatch.setattr(steps, name, partial(record, name, step))
    monkeypatch.setattr(plan, "_tracker_head", partial(record, "head", plan._tracker_head))
    megjax.track_dipoles(*still(n=10), SPHERE, verbose="error")
    calls = {name: jax.device_get(args[name not in ("measure", "head") :]) for name, args in calls.items()}
    assert_ready_for_cuda(partial(tracker_head, levelled=True), *calls["head"])
    assert_ready_for_cuda(originals.pop("measure").__wrapped__, *calls["measure"])
    for name, n_devices in [("start", 1), ("forward", 1), ("forward", 4), ("backward", 1)]:
        layout = steps.Layout(5, 128, 1, tuple(jax.devices()[:n_devices]))
        exported = assert_ready_for_cuda(partial(originals[name].__wrapped__, layout), *calls[name])
        assert exported.nr_devices == n_devices
        # Batched LAPACK calls can hang a CPU with few cores.
        assert (
            "lapack"
            not in jax.jit(partial(originals[name].__wrapped__, layout)).lower(*calls[name]).as_text()
        )
