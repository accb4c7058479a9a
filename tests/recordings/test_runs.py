"""Runs with their own head positions, against MNE's field of a head that stayed still."""

import mne
import numpy as np
import pytest

import megjax
from megjax.feedback.problems import InputError
from megjax.recordings.head.simulation import canonical_helmet
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.electrodes import LAYERS, cap
from tests.simulated import FEW, LEFT, SPHERE, still

MOVE = mne.transforms.translation(0.006, 0.0, 0.008) @ mne.transforms.rotation(y=np.radians(8))
KINDS = {
    "averages": lambda run: run,
    "epochs": lambda run: mne.EpochsArray([run.data] * 2, run.info, tmin=run.tmin, verbose="error"),
    "raw": lambda run: mne.io.RawArray(run.data, run.info, first_samp=7, verbose="error"),
}


def run_at(move, info=None, **options):
    info = info or canonical_helmet()
    info["dev_head_t"] = mne.Transform("meg", "head", move @ info["dev_head_t"]["trans"])
    evoked, cov = still(info=info, **options)
    evoked.comment = "tone"
    return evoked, cov


@pytest.mark.parametrize("kind", KINDS)
def test_the_joined_field_is_the_still_heads(kind):
    (first, cov), (second, _) = (run_at(move, nave=10**6, seed=k) for k, move in enumerate((np.eye(4), MOVE)))
    before, runs = second.data.copy(), [KINDS[kind](run) for run in (first, second)]
    runs[1].info["bads"] = ["MEG 0113"]
    runs[1].drop_channels("MEG 0112")
    opened = open_request(runs, Options(cov=cov, bem=SPHERE))
    names = [name for name in opened.sensing.names if name.endswith("1")]
    joined, truth = opened.recording.inst.get_data(names)[:, -1], first.get_data(names)[:, -1]
    assert np.linalg.norm(second.get_data(names)[:, -1] - truth) > 0.2 * np.linalg.norm(truth)
    assert np.linalg.norm(joined - truth) < 0.02 * np.linalg.norm(truth)
    assert len(opened.sensing.names) == 304 and 0.5 < opened.settings.head_error_mm < 2
    assert kind == "averages" or np.array_equal(second.data, before)


def test_runs_10_mm_and_8_degrees_apart_give_the_true_place():
    runs = [run_at(move, nave=20, seed=k) for k, move in enumerate((np.eye(4), MOVE, MOVE))]
    track = megjax.track_dipoles([run for run, _ in runs], runs[0][1], SPHERE, **FEW)
    (row,) = track.sources().query("firm").itertuples()
    assert np.linalg.norm([row.x_mm, row.y_mm, row.z_mm] - 1e3 * LEFT) < 1
    assert not track.warnings and any("Joined 3 runs" in note for note in track.notes)


def test_electrodes_alone_need_no_head_position():
    data = 1e-6 * np.random.default_rng(0).standard_normal((370, 200))
    runs = [mne.EvokedArray(data, cap(with_meg=True), -0.1, "tone") for _ in range(2)]
    runs[1].info["dev_head_t"] = None
    opened = open_request(runs, Options(bem=LAYERS, ch_type="eeg"))
    assert (opened.recording.nave, opened.settings.head_error_mm) == (2, 0)
    with pytest.raises(InputError, match="Run 2 has no head position"):
        open_request(runs, Options(bem=SPHERE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run.resample(500), "another sampling rate"),
        (lambda run: run.crop(0), "other times"),
        (lambda run: run_at(mne.transforms.translation(0, 0, 0.045))[0], "too far"),
    ],
)
def test_what_cannot_be_joined_is_named(change, message):
    first, cov = run_at(np.eye(4))
    with pytest.raises(InputError, match=message):
        open_request([first, change(first.copy())], Options(cov=cov, bem=SPHERE))
