"""Other makers' formats, BIDS sidecars, and the choice of a condition."""

import json
import struct
import sys
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from scipy.io import savemat

from megjax.feedback.problems import InputError, Remarks
from megjax.files import as_instance
from megjax.recordings.inputs.sensors import electrode_positions
from tests.recordings.test_caps import NAMES, PLACES, table

MICROVOLTS = np.random.default_rng(0).integers(-100, 100, (33, 250)).astype(np.float32)


def test_egi_simple_binary(tmp_path):
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 12, 0, 0, 0, 250, 33, 1, 0, 0, 250, 0)
    (tmp_path / "a.raw").write_bytes(header + MICROVOLTS.T.astype(">f4").tobytes())
    np.testing.assert_allclose(as_instance(tmp_path / "a.raw").get_data(), 1e-6 * MICROVOLTS, rtol=1e-6)


@pytest.mark.parametrize("is_averaged", [False, True])
def test_egi_mff(tmp_path, is_averaged):
    import mffpy

    path, start = tmp_path / "a.mff", datetime(2020, 1, 1, tzinfo=UTC)
    writer, samples = mffpy.Writer(str(path)), mffpy.bin_writer.BinWriter(250)
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    samples.add_block(MICROVOLTS)
    writer.addbin(samples)
    if is_averaged:
        segment = {"status": "unedited", "name": "Average", "beginTime": 0, "endTime": 10**6}
        segment |= {"evtBegin": 0, "evtEnd": 0, "keys": {"#seg": {"type": "long", "data": 40}}}
        segment |= {"channelStatus": [{"signalBin": 1, "exclusion": "badChannels", "channels": []}]}
        writer.addxml("categories", categories={"tone": [segment]})
    writer.write()
    inst = as_instance(path)
    assert getattr(inst, "nave", None) == (40 if is_averaged else None)
    np.testing.assert_allclose(inst.get_data()[:33], 1e-6 * MICROVOLTS, rtol=1e-6)


def test_a_fieldtrip_average(tmp_path):
    average = {"avg": 1e-6 * MICROVOLTS[:19], "time": np.arange(250) / 250, "label": np.array(NAMES, object)}
    savemat(tmp_path / "a.mat", {"erp": average | {"dimord": "chan_time"}})
    np.testing.assert_allclose(as_instance(tmp_path / "a.mat").data, average["avg"])


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + bytes(100))
    with pytest.raises(InputError, match=r"needs another package.*antio"):
        as_instance(tmp_path / "a.cnt")


def write_edf(path, names, unit):
    n, limits = len(names), [(8, -32767), (8, 32767)]
    header = f"{0:<8}{'':160}01.01.2012.00.00{256 * (n + 1):<8}{'':44}{1:<8}{1:<8}{n:<4}"
    header += "".join(f"{name:<16}" for name in names)
    for width, value in [(80, ""), (8, unit), *limits, *limits, (80, ""), (8, 250), (32, "")]:
        header += n * f"{value:<{width}}"
    path.write_bytes(header.encode() + MICROVOLTS[:n].astype("<i2").tobytes())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", ["uV", ""])
def test_bids_sidecars(tmp_path, unit):
    (folder := tmp_path / "sub-1" / "eeg").mkdir(parents=True)
    write_edf(path := folder / "sub-1_task-a_run-1_eeg.edf", [*NAMES, "EXG1"], unit)
    rows = "".join(f"{name}\tEEG\tµV\t{'bad' if name == 'C3' else 'good'}\n" for name in NAMES)
    text = "name\ttype\tunits\tstatus\n" + rows + "EXG1\tVEOG\tµV\tn/a\n"
    (folder / "sub-1_task-a_channels.tsv").write_text(text, encoding="utf-8")
    (folder / "sub-1_task-a_run-2_channels.tsv").write_text("name\tstatus\nCz\tbad\n")
    (folder / "sub-1_space-CapTrak_electrodes.tsv").write_text(table(1e3 * PLACES))
    (tmp_path / "task-a_eeg.json").write_text(json.dumps({"PowerLineFrequency": 50}))
    raw = as_instance(path, remarks=Remarks())
    assert (raw.info["bads"], raw.info["line_freq"], raw.get_channel_types()[-1]) == (["C3"], 50, "eog")
    np.testing.assert_allclose(electrode_positions(raw.info), PLACES, atol=1e-7)
    np.testing.assert_allclose(raw.get_data()[:19], 1e-6 * MICROVOLTS[:19], rtol=1e-6)


def test_a_sidecar_that_disagrees_is_named(tmp_path):
    write_edf(path := tmp_path / "sub-1_eeg.edf", NAMES, "uV")
    (tmp_path / "sub-1_channels.tsv").write_text("name\tunits\nCz\tmV\nOz\tuV\n")
    with pytest.warns(RuntimeWarning, match="lists Oz"), pytest.warns(RuntimeWarning, match="gives Cz in mV"):
        as_instance(path, remarks=Remarks())


@pytest.mark.parametrize(
    ("condition", "chosen"),
    [(0, 0), ("1", 1), (np.int64(2), 2), ("rare", 1), ("TONE", 0), ("3", 2), ("0", 0)],
)
def test_a_condition_by_its_number_or_a_part_of_its_name(condition, chosen):
    events = np.c_[np.arange(3), np.zeros(3, int), [7, 8, 9]]
    data, info = np.arange(3.0).reshape(3, 1, 1), mne.create_info(1, 100.0, "eeg")
    epochs = mne.EpochsArray(
        data, info, events, event_id={"Tone": 7, "Tone, rare": 8, "3": 9}, verbose="error"
    )
    for recording in (epochs, epochs.average(by_event_type=True)):
        assert as_instance(recording, condition).get_data().item() == chosen
        with pytest.raises(InputError, match="several conditions that match 'one'"):
            as_instance(recording, "one")
