"""Arguments of the wrong kind, and calls from a forked process."""

import os

import numpy as np
import pytest

import megjax
from megjax.feedback.checks import checked
from megjax.runtime import threads
from tests.simulated import SPHERE, still

WRONG = [
    ("tmin", "0.02"),
    ("tmax", [0.1]),
    ("baseline", ("a", "b")),
    ("device_frame", "False"),
    ("smooth", 2),
    ("ch_type", ["meg"]),
    ("subject", 3),
    ("noise", np.zeros(3)),
    ("verbose", "loud"),
    ("seed", 1.5),
    ("priors", {}),
]


@pytest.fixture(scope="module")
def simulation():
    return still(n=10)


@pytest.mark.parametrize("call", ["track_dipoles", "track_epochs", "compare_counts"])
@pytest.mark.parametrize(("name", "value"), WRONG)
def test_a_wrong_option_is_named(simulation, call, name, value):
    with pytest.raises(megjax.InputError, match=f"{name} must be .*, got ") as caught:
        getattr(megjax, call)(*simulation, SPHERE, **{name: value})
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("lag", lambda evoked: megjax.OnlineTracker(evoked.info, None, SPHERE, lag=-1)),
        ("info", lambda evoked: megjax.OnlineTracker(evoked, None, SPHERE)),
        ("max_dipoles", lambda evoked: megjax.compare_counts(evoked, max_dipoles="auto")),
        ("decim", lambda _: megjax.read_track("track.h5", decim=1.5)),
        ("path", lambda _: megjax.read_track(None)),
        ("orientation", lambda _: megjax.Priors(orientation="up")),
        ("track", lambda evoked: megjax.plot_tracks(evoked)),
        ("track", lambda _: megjax.save_report("track.h5", "report.html")),
    ],
)
def test_a_wrong_argument_is_named(simulation, name, call):
    with pytest.raises(megjax.InputError, match=f"{name} must be .*, got "):
        call(simulation[0])


@pytest.mark.parametrize("nave", [np.nan, np.inf, "3", None])
def test_nave_must_be_a_count(simulation, nave):
    evoked = simulation[0].copy()
    evoked.nave = nave
    with pytest.raises(megjax.InputError, match="has nave = "):
        megjax.track_dipoles(evoked, simulation[1], SPHERE)


def test_numpy_values_lists_and_paths_pass_unchanged(tmp_path):
    given = {"tmin": np.float32(0), "tmax": np.array(0.1), "smooth": np.True_, "overwrite": 0}
    given |= {"baseline": [None, 0], "decim": np.int64(2), "path": tmp_path, "verbose": "Error"}
    assert checked(lambda **options: options)(**given) == given


def test_a_forked_child_is_told_to_use_spawn(simulation, monkeypatch):
    threads.refuse_fork()
    child = os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: child)
    with pytest.raises(RuntimeError, match="spawn"):
        megjax.track_dipoles(*simulation, SPHERE)
