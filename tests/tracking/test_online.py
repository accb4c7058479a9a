"""Live tracking."""

import runpy
import threading
from pathlib import Path

import mne
import numpy as np
import pytest

import megjax
from megjax.tracking.engine.filtering import DELAY, Filtering
from tests.compilations import compilations
from tests.simulated import LEFT, RIGHT, SPHERE, evoked_of, holds, moments_at, still


@pytest.fixture(scope="module")
def simulation():
    return still(n=137, n_baseline=100)


def fed(tracker, data, cuts):
    parts = [tracker.update(block) for block in np.split(data, cuts, axis=1)] + [tracker.finish()]
    names = ("times", "pos", "pos_cov", "moment", "gof")
    return {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}, parts


def tracker_for(simulation, **options):
    return megjax.OnlineTracker(
        simulation[0].info, simulation[1], SPHERE, n_dipoles=1, verbose="error", **options
    )


@pytest.mark.parametrize("lag", [0, 0.08])
def test_cuts_change_nothing_and_compile_nothing(simulation, lag):
    data, rng = simulation[0].data, np.random.default_rng(0)
    trackers = [tracker_for(simulation, lag=lag) for _ in range(3)]
    with compilations() as compiled:
        whole, *others = (
            fed(tracker, data, cuts)[0]
            for tracker, cuts in zip(
                trackers, [[], np.arange(237), np.sort(rng.integers(0, 237, 12))], strict=True
            )
        )
    assert not compiled
    np.testing.assert_allclose(whole["times"], np.arange(237) / 1000)
    assert np.linalg.norm(whole["pos"][130:, 0] - LEFT, axis=1).max() < 0.003
    for other in others:
        for name, values in whole.items():
            np.testing.assert_array_equal(other[name], values)


@pytest.mark.parametrize(
    ("block", "answers"),
    [(None, [100] + [0, 20] * 6 + [0, 0, 17]), (0.015, [90] + [15, 15, 0] * 4 + [15, 0, 12])],
)
def test_a_whole_block_is_answered_at_once_after_the_opening(simulation, block, answers):
    tracker = tracker_for(simulation, priors=megjax.Priors(block=block))
    _, parts = fed(tracker, simulation[0].data, np.arange(10, 237, 10))
    assert [len(part.times) for part in parts] == [0] * 9 + answers


def test_auto_keeps_a_fast_source_as_one_dipole_and_its_regions_hold():
    there = LEFT + np.linspace(0, 1, 200)[:, None] * [0, 0.025, 0]
    path = np.tile(np.vstack([there, there[::-1]]), (4, 1))[:, None]
    evoked, cov = evoked_of(path, moments_at(path, np.full((len(path), 1), 20e-9)), n_baseline=0)
    exact = megjax.Priors(misfit=0)
    track = megjax.OnlineTracker(evoked.info, cov, SPHERE, priors=exact, verbose="error").update(evoked.data)
    assert np.mean(track.p_count.argmax(axis=1) == 1) > 0.9
    assert holds(track, path[:, 0], 0.95).mean() > 0.85  # 4 standard errors below 0.95, over 80 blocks


def newcomer(size=40e-9):
    """A second source joins at 300 ms."""
    positions = np.tile([LEFT, RIGHT], (1400, 1, 1))
    sizes = size * np.c_[np.ones(1400), (np.arange(1400) >= 300) & (np.arange(1400) < 600)]
    return evoked_of(positions, moments_at(positions, sizes), n_baseline=100)


def test_a_source_is_found_at_once_and_goes_and_the_sampler_is_seldom_asked(monkeypatch):
    (evoked, cov), asked, answer = newcomer(), [], Filtering._answer
    tracker = megjax.OnlineTracker(evoked.info, cov, SPHERE, verbose="error")
    tracker.update(evoked.data[:, :100])
    monkeypatch.setattr(Filtering, "_answer", lambda *given: asked.append(given[-1].posed) or answer(*given))
    track = tracker.update(evoked.data[:, 100:])
    np.testing.assert_array_equal(
        np.sum(track.p_active[10::20] >= 0.5, axis=1), np.repeat([1, 2, 1], [15, 15, 40])
    )
    table = track.sources()
    assert table["firm"].tolist() == [True, True]
    assert np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]] - 1e3 * np.array([LEFT, RIGHT]), axis=1).max() < 3
    assert 1 < len(asked) <= 4


def test_no_block_waits_for_the_sampler_until_its_answer_is_due(monkeypatch):
    (evoked, cov), may_answer, answer = newcomer(), threading.Event(), Filtering._answer
    quick, slow = (megjax.OnlineTracker(evoked.info, cov, SPHERE, verbose="error") for _ in range(2))
    expected, due = quick.update(evoked.data), 160 + 20 * (DELAY - 1)
    parts = [slow.update(evoked.data[:, :100])]
    monkeypatch.setattr(Filtering, "_answer", lambda *given: may_answer.wait(60) and answer(*given))
    parts.append(slow.update(evoked.data[:, 100:due]))
    may_answer.set()
    parts.append(slow.update(evoked.data[:, due:]))
    assert len(parts[1].times) == due - 100
    np.testing.assert_array_equal(np.concatenate([part.pos for part in parts]), expected.pos)


@pytest.mark.parametrize("size", [40e-9, 400e-9])
def test_the_channels_that_see_a_source_best_may_fail_and_it_stays_one(size):
    evoked, cov = still(size=size, n=1000, n_baseline=100)
    data = evoked.data.copy()
    data[np.argsort(np.abs(data[:, 100:].mean(axis=1)) / np.sqrt(np.diag(cov.data)))[-3:], 400:] = np.nan
    track = megjax.OnlineTracker(evoked.info, cov, SPHERE, verbose="error").update(data)
    assert len(track.sources()) == 1
    assert np.linalg.norm(track.pos[200:, 0] - LEFT, axis=1).max() < 0.003


def test_the_noise_may_come_from_an_earlier_recording():
    evoked, _ = still(size=60e-9, n=200, n_baseline=0, colour="low-passed")
    earlier = mne.io.RawArray(
        still(size=0, n=3000, colour="low-passed", seed=1)[0].data, evoked.info, verbose="error"
    )
    tracker = megjax.OnlineTracker(evoked.info, None, SPHERE, n_dipoles=1, noise=earlier, verbose="error")
    part = tracker.update(evoked.data)
    assert part.noise["level_and_memory_from"] == "noise recording"
    assert part.noise["correlation_time_s"] > 0.008
    assert np.linalg.norm(part.pos[-1, 0] - LEFT) < 0.003


def test_a_wrong_block_is_refused_and_loses_nothing(simulation):
    tracker, data = tracker_for(simulation), simulation[0].data
    tracker.update(data[:, :50])
    with pytest.raises(megjax.InputError, match=r"shape \(306, n_samples\)"):
        tracker.update(data.T)
    assert len(tracker.update(data[:, 50:]).times) + len(tracker.finish().times) == data.shape[1]
    with pytest.raises(megjax.InputError, match="finished"):
        tracker.update(data)


def test_the_example_replays_a_raw_file(tmp_path, monkeypatch, capsys):
    evoked, cov = still(size=50e-9, n=400, n_baseline=0)
    mne.io.RawArray(evoked.data, evoked.info, verbose="error").save(tmp_path / "x_raw.fif", verbose="error")
    cov.save(tmp_path / "x-cov.fif", verbose="error")
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "x_raw.fif"), "--cov", str(tmp_path / "x-cov.fif")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "replay_raw.py"), run_name="__main__")
    last = capsys.readouterr().out.splitlines()[-1].split()
    np.testing.assert_allclose(np.array(last[2:5], float), 1000 * LEFT, atol=2)


def test_faults_are_named_and_cost_neither_the_source_nor_the_clock():
    evoked, cov = still(size=40e-9, n=900, n_baseline=100)
    data = evoked.data.copy()
    data[:, :30] = 0
    data[40, 205:] += 1e-8
    data[41, 205:] -= 1e-8
    data[50, 250:] = np.nan
    data[60, 300:] = 0
    data[70, 350:400] *= 1000
    data[3, 450] = np.inf
    data[:, 500:550] = data[:, 500:501]
    trackers = [tracker_for((evoked, cov)) for _ in range(2)]
    with compilations() as compiled:
        whole, parts = fed(trackers[0], data, [])
        cut, _ = fed(trackers[1], data, np.arange(7, 1000, 37))
    assert not compiled
    for name, values in whole.items():
        np.testing.assert_array_equal(cut[name], values)
    track = parts[0]
    np.testing.assert_allclose(track.times, np.arange(1000) / 1000)
    np.testing.assert_array_equal(np.flatnonzero(track.missing), np.r_[:30, 500:550])
    assert np.linalg.norm(track.pos[200:, 0] - LEFT, axis=1)[~track.missing[200:]].max() < 0.003
    said = " ".join(track.warnings)
    assert [k for k, name in enumerate(evoked.ch_names) if name in said] == [3, 40, 41, 50, 60, 70]
    assert "constant" in said
    # A channel that has recovered gives its own samples again.
    assert np.corrcoef(track.measured[70, 700:], data[70, 700:])[0, 1] > 0.999


def test_a_refused_opening_becomes_a_gap_and_keeps_the_clock(simulation):
    tracker, data = tracker_for(simulation), simulation[0].data
    with pytest.raises(megjax.InputError):
        tracker.update(1e15 * data[:, :100])  # in fT
    parts = [tracker.update(data), tracker.finish()]
    np.testing.assert_allclose(np.concatenate([part.times for part in parts]), np.arange(337) / 1000)
    np.testing.assert_array_equal(np.flatnonzero(parts[0].missing), np.arange(100))
    assert np.linalg.norm(parts[0].pos[-1, 0] - LEFT) < 0.003
