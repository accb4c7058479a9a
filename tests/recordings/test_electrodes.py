"""Electrodes that disagree with their neighbours are named and left out, and sound ones never are."""

from functools import cache

import mne
import numpy as np
import pytest

from megjax.forward.ball import even_directions
from megjax.recordings.preparation import prepare
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.electrodes import LAYERS, cap
from tests.simulated import ORIGIN

INFO = cap()
C3, C1, P4, CZ = map(INFO.ch_names.index, ("C3", "C1", "P4", "Cz"))


def potentials(places):
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": places}, verbose="error")
    return mne.make_forward_solution(INFO, None, space, LAYERS, verbose="error")["sol"]["data"]


@cache
def background():
    rng, fields = np.random.default_rng(0), potentials(ORIGIN + 0.06 * even_directions(200))
    brain = fields @ rng.standard_normal((fields.shape[1], 400))
    return 1e-6 * (brain / brain.std() + 0.1 * rng.standard_normal(brain.shape))


def left_out(inst, **options):
    with mne.use_log_level("error"):
        opened = open_request(inst, Options(**options))
        used = prepare(opened.sensing, opened.recording, opened.window, "auto", None, opened.remarks).info
    return set(opened.sensing.names) - set(used.ch_names), " ".join(opened.remarks.warnings)


@pytest.mark.parametrize("reference", [None, CZ])
@pytest.mark.parametrize(
    ("picks", "mixing", "word"),
    [
        ([C3, C1], [[0.51, 0.49], [0.49, 0.51]], "bridged"),
        ([C3, P4], [[0, 1], [1, 0]], "swapped"),
        ([C3], [[-1]], "reversed"),
        ([C3], [[3]], "wrongly scaled"),
        ([P4], [[0.2]], "wrongly scaled"),
    ],
)
def test_each_fault_is_named(picks, mixing, word, reference):
    data = background() - (0 if reference is None else background()[reference])
    data[picks] = mixing @ data[picks]
    names, said = left_out(mne.EvokedArray(data, INFO, -0.2), bem=LAYERS)
    assert names == {INFO.ch_names[pick] for pick in picks}
    assert word in said


def test_a_strong_shallow_source_is_no_fault():
    under = INFO["chs"][C3]["loc"][:3] - ORIGIN
    field = potentials((ORIGIN + 0.8 * under)[None]) @ under
    response = np.outer(1e-4 * field / np.abs(field).max(), np.exp(-0.5 * ((np.arange(400) - 300) / 20) ** 2))
    assert left_out(mne.EvokedArray(background() + response, INFO, -0.2), bem=LAYERS) == (set(), "")


@pytest.mark.parametrize("name", ["p3", "oddball/adult04", "oddball/adult06", "oddball/child62"])
def test_real_averages_get_no_false_warning(data_dir, name):
    assert left_out(mne.read_evokeds(data_dir / f"eeg/{name}-ave.fif", 1, verbose="error")) == (set(), "")
