"""A cheap stand-in for one person's fit and report. A recording's first samples say where its source is."""

import os
from pathlib import Path

import mne
import numpy as np

from megjax.study import fitting
from megjax.study.source_model import Modelled
from tests.made_up import Burst, cap, made_up_track

LEFT = np.array([-0.05, 0.0, 0.06])
TO_MNI = mne.transforms.translation(0, -0.02, -0.04)
LEFT_MNI = [-50, -20, 20]
CALLS, MODELS = [], []


def average(place=LEFT, comment="A", nam=30.0):
    data = np.zeros((32, 100))
    data[:4] = 1e-6 * np.r_[place, nam][:, None]
    return mne.EvokedArray(data, cap(), -0.02, comment, verbose="error")


def fit(runs, options):
    CALLS.append((runs, options))
    inst = runs[0]
    if (fuse := os.environ.get("STAND_IN_FUSE")) and Path(fuse).exists() and inst.comment == "B":
        Path(fuse).unlink()
        os._exit(1)
    if os.environ.get("STAND_IN_KILLER") and inst.get_data().max() > 1e-4:
        os._exit(1)
    *place, nam = 1e6 * (inst if isinstance(inst, mne.Evoked) else inst.average()).data[:4, 0]
    return made_up_track(
        [Burst(0, 30, 70, tuple(place), (0, 1e-9 * nam, 0))],
        info=cap(),
        anatomy={"head_to_mni": TO_MNI.tolist(), "approximate": False, "from": "a test"},
        warnings=["A <b>doubt</b>."],
    )


def model(conditions, options, sources):
    MODELS.append(sources)
    times, found = np.arange(-20, 80) / 1e3, {}
    for name, (inst, *_) in conditions.items():
        nam = 1e6 * (inst if isinstance(inst, mne.Evoked) else inst.average()).data[3, 0]
        moments = np.tile(nam * np.exp(-0.5 * ((times - 0.03) / 0.01) ** 2), (len(sources), 1))
        found[name] = Modelled(
            times, moments, np.array([one.place for one in sources]), np.ones(len(sources))
        )
    return found


def report(track, path, **_):
    path.write_text("A person's report")


def install(setattr=setattr):
    CALLS.clear()
    MODELS.clear()
    setattr(fitting, "track_one", fit)
    setattr(fitting, "fit_model", model)
    setattr(fitting, "save_report", report)


def write_people(folder, names, conditions=("A", "B")):
    """The source is twice as large in the second condition."""
    rng, files = np.random.default_rng(0), [folder / f"{name}-ave.fif" for name in names]
    for file in files:
        place = LEFT + 0.004 * rng.standard_normal(3)
        averages = [
            average(place + 0.001 * rng.standard_normal(3), name, (30 + rng.normal()) * (1 + index))
            for index, name in enumerate(conditions)
        ]
        mne.write_evokeds(file, averages, overwrite=True, verbose="error")
    return files
