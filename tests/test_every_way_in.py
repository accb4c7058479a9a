"""Each fault through every entry point. The call is stopped once its channels are chosen."""

import re
from functools import cache

import mne
import numpy as np
import pytest

import megjax
from megjax.feedback.problems import Remarks
from megjax.forward.ball import even_directions
from megjax.recordings import preparation
from megjax.recordings.head.simulation import mne_lead_field
from megjax.tracking import maps, request, rhythms
from tests.electrodes import LAYERS, cap
from tests.simulated import ORIGIN

INFO = cap()
FC1, CZ, C3, P4 = map(INFO.ch_names.index, ("FC1", "Cz", "C3", "P4"))


class Chosen(BaseException):
    """A study would report an Exception as one person's fault."""


@cache
def sound(seed):
    """12 trials of 300 samples, against Cz."""
    fields = mne_lead_field(INFO, LAYERS, ORIGIN + 0.06 * even_directions(200), eeg=True).reshape(-1, 64).T
    rng = np.random.default_rng(seed)
    brain = fields @ rng.standard_normal((12, 600, 300))
    trials = 1e-6 * (brain / brain.std() + 0.1 * rng.standard_normal(brain.shape))
    return trials - trials[:, [CZ]]


def epochs(trials):
    return mne.EpochsArray(trials, INFO, tmin=-0.1, verbose="error")


def raw(trials):
    return mne.io.RawArray(np.hstack(trials), INFO, verbose="error")


def stream(trials, _, **head):
    megjax.OnlineTracker(INFO, None, head.pop("bem", None), **head).update(np.hstack(trials))


def study(trials, folder, **head):
    epochs(trials).save(file := folder / "a-epo.fif", verbose="error")
    megjax.track_study([file], folder / "out", **head)


WAYS = {
    "average": lambda trials, _, **head: megjax.track_dipoles(epochs(trials).average(), **head),
    "epochs": lambda trials, _, **head: megjax.track_dipoles(epochs(trials), **head),
    "trials": lambda trials, _, **head: megjax.track_epochs(epochs(trials), **head),
    "raw": lambda trials, _, **head: megjax.track_dipoles(raw(trials), **head),
    "runs": lambda trials, _, **head: megjax.track_dipoles([epochs(sound(1)), epochs(trials)], **head),
    "conditions": lambda trials, _, **head: megjax.track_conditions(
        {"A": epochs(sound(1)).average(), "B": epochs(trials).average()}, **head
    ),
    "maps": lambda trials, _, **head: megjax.fit_maps(trials[0, :, :20], INFO, **head),
    "rhythm": lambda trials, _, **head: megjax.fit_rhythm(raw(trials), 15, 30, **head),
    "stream": stream,
    "study": study,
}


def scaled(pick, factor):
    return lambda trials: trials * np.where(np.arange(64) == pick, factor, 1)[:, None]


def noisy(trials):
    return (
        trials
        + 1e-4 * np.random.default_rng(5).standard_normal(trials.shape) * (np.arange(64) == C3)[:, None]
    )


FAULTS = {
    "none": (lambda trials: trials, set(), None),
    "dead": (scaled(FC1, 0), {"FC1"}, "flat"),
    "NaN": (scaled(C3, np.nan), {"C3"}, "NaN"),
    "noisy": (noisy, {"C3"}, "noisier"),
    "swapped": (
        lambda trials: trials[:, [{C3: P4, P4: C3}.get(k, k) for k in range(64)]],
        {"C3", "P4"},
        "swapped",
    ),
}


@pytest.fixture
def left_out(monkeypatch, tmp_path):
    def stop(sensors, *_):
        raise Chosen(set(INFO.ch_names) - set(sensors.names))

    def run(way, trials, **head):
        with pytest.raises(Chosen) as stopped, mne.use_log_level("error"):
            WAYS[way](trials, tmp_path, **head)
        return stopped.value.args[0], " ".join(said)

    said, warn = [], Remarks.warn
    monkeypatch.setattr(
        Remarks, "warn", lambda self, *texts: (said.extend(texts * (not self.quiet)), warn(self, *texts))
    )
    monkeypatch.setattr(preparation, "_not_interpolated", stop)
    monkeypatch.setattr(megjax.OnlineTracker, "_rehearse", lambda _: None)
    for module in (request, maps, rhythms):
        monkeypatch.setattr(module, "expect_sampler", lambda *_: None)
    return run


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_electrode_is_left_out_and_named(left_out, fault, way):
    spoil, names, word = FAULTS[fault]
    if way == "maps" and fault in ("noisy", "swapped"):
        names, word = set(), None  # A map may be one channel's noise, and a few show no usual smoothness.
    found, said = left_out(way, spoil(sound(0)), bem=LAYERS)
    # The flat reference is kept, unless another fault makes it doubtful.
    assert found - {"Cz"} == names and (fault != "none" or not found)
    assert word is None or way == "maps" or (re.search(word, said) and all(name in said for name in names))
    assert fault != "none" or way == "stream" or not said  # A stream is warned that it has no covariance.


@cache
def forward():
    with mne.use_log_level("error"):
        space = mne.setup_volume_source_space(pos=15.0, sphere=LAYERS)
        return mne.make_forward_solution(INFO, None, space, LAYERS)


@pytest.mark.parametrize("way", WAYS)
def test_a_void_row_of_the_forward_solution_is_left_out(left_out, way):
    solution = forward().copy()
    solution["sol"]["data"][[C3, P4]] = [[0], [np.nan]]
    found, said = left_out(way, sound(0), forward=solution)
    assert found == {"C3", "P4"} and "C3, P4: the forward solution is zero or NaN" in said
