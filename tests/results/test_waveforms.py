"""Waveforms, against the amplitudes that the data were made from."""

import datetime
from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from megjax import InputError
from megjax.feedback.problems import Remarks
from megjax.results import waveforms
from megjax.results.unmixing import unmix
from tests.made_up import LEFT, RIGHT, Burst, as_format_1, cap, lead_fields, made_up_track, with_name

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DOUBTFUL = Burst(2, 40, 60, (0, -0.05, 0.07), firm=False)
NEAR = RIGHT._replace(pos=(-0.03, 0.01, 0.08), moment=(5e-9, 20e-9, 0))  # Its field overlaps LEFT's.
TRUTH = 2e-8 * np.random.default_rng(0).standard_normal((2, 600))


@pytest.fixture(scope="module", autouse=True)
def quiet():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(scope="module")
def track():
    return made_up_track([LEFT, DOUBTFUL, NEAR], info=cap(meg=True))


def measured(info, bursts=(LEFT, NEAR)):
    fields = lead_fields(info, np.array([burst.pos for burst in bursts]))
    directions = [np.array(burst.moment) / np.linalg.norm(burst.moment) for burst in bursts]
    return np.einsum("sk,skc,st->ct", directions, fields, TRUTH)


@pytest.fixture
def evoked(track):
    return mne.EvokedArray(measured(track.info), track.info, -0.1, "Tone", nave=17)


def assert_true(data, truth=TRUTH):
    assert_allclose(data, truth, rtol=0, atol=1e-12)


def test_an_average_gives_each_firm_source_without_the_other(track, evoked, tmp_path):
    track.save(tmp_path / "track.h5")
    before = evoked.shift_time(0.0004).data.copy()
    result = megjax.read_track(tmp_path / "track.h5").waveforms(evoked)
    assert_true(result.data)
    assert (result.ch_names, result.get_channel_types()) == (["S1", "S3"], ["dipole"] * 2)
    assert (result.comment, result.nave, result.info["lowpass"]) == ("Tone", 17, evoked.info["lowpass"])
    assert_allclose(result.times, evoked.times, rtol=0, atol=1e-12)
    assert_array_equal(evoked.data, before)


def test_rows_that_are_not_firm_get_a_waveform_if_asked_for_or_named(track):
    doubtful = 1e-8 * np.sin(np.arange(600))
    field = lead_fields(track.info, np.array([DOUBTFUL.pos]))[0, 1]
    evoked = mne.EvokedArray(measured(track.info) + np.outer(field, doubtful), track.info)
    for result in track.waveforms(evoked, sources="all"), with_name(track, 2, "V1").waveforms(evoked):
        assert result.ch_names == ["S1", "S2", "S3"]
        assert_true(result.data, [TRUTH[0], doubtful, TRUTH[1]])
    assert_true(track.waveforms(evoked, sources=[2]).data, [doubtful])  # The firm ones do not leak into it.
    for wrong in "some", [4], [], [1.5], True, None:
        with pytest.raises(InputError, match="numbers of the 3 rows"):
            track.waveforms(evoked, sources=wrong)
    lacking = replace(track, field_sources=track.field_sources[::2], fields=track.fields[::2])
    with pytest.raises(InputError, match="lacks the field of S2"):
        lacking.waveforms(evoked, sources=[2])


def test_positive_is_the_current_at_the_peak(track, evoked):
    moment = track.moment.copy()
    moment[45:56, 0] *= -1.1
    assert_true(replace(track, moment=moment).waveforms(evoked).data, TRUTH * [[-1], [1]])


def test_potentials_of_the_wrong_size_do_not_pull_a_waveform_from_megs(track, evoked):
    is_eeg = np.array(track.info.get_channel_types()) == "eeg"
    clear = replace(track, whitener=track.whitener * np.where(is_eeg, 10, 1))
    evoked.data[is_eeg] *= 1.5
    assert_allclose(clear.waveforms(evoked).data @ np.linalg.pinv(TRUTH), np.eye(2), atol=0.01)
    assert_true(clear.waveforms(evoked.pick("eeg")).data, 1.5 * TRUTH)


def test_the_stated_noise_is_the_waveforms_and_the_least_possible():
    track = made_up_track([LEFT, NEAR])
    noise = (
        np.random.default_rng(1).standard_normal((track.info["nchan"], 4000))
        / np.diag(track.whitener)[:, None]
    )
    sd = track.waveforms(mne.EvokedArray(noise, track.info)).data.std(axis=1)
    assert_allclose(unmix(track, track.info, Remarks()).sd, sd, rtol=0.04)
    fields = track.whitener @ measured(track.info) @ np.linalg.pinv(TRUTH)
    assert_allclose(sd, np.sqrt(np.diag(np.linalg.inv(fields.T @ fields))), rtol=0.04)


def test_other_bad_channels_projectors_and_orders_are_honoured(track, evoked):
    evoked.info["bads"] = [evoked.ch_names[i] for i in (4, 20, 310)]
    evoked.data[[4, 20, 310]] = [[np.nan], [1], [1]]
    picks = mne.pick_types(evoked.info, meg="mag")
    vector = evoked.data[picks, :1].T / np.linalg.norm(evoked.data[picks, 0])  # It takes much of the signal.
    names = [evoked.ch_names[pick] for pick in picks]
    data = dict(nrow=1, ncol=len(names), row_names=None, col_names=names, data=vector)
    evoked.add_proj([mne.Projection(data=data)])
    assert_true(track.waveforms(evoked).data)
    evoked.data[4] = 1
    evoked.apply_proj().reorder_channels(evoked.ch_names[:30:-1])
    assert_true(track.waveforms(evoked).data)


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["T7", "T8"]])
def test_any_reference_gives_the_same(reference):
    track = made_up_track(info=cap())
    evoked = mne.EvokedArray(measured(track.info, (LEFT, RIGHT)), track.info).set_eeg_reference(reference)
    assert_true(track.waveforms(evoked).data)
    assert_true(track.waveforms(evoked.drop_channels(["Cz"])).data)


@pytest.fixture(params=[None, datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC)], ids=["undated", "dated"])
def raw(request, track, tmp_path, monkeypatch):
    """Not loaded, and longer than is read at once."""
    monkeypatch.setattr(waveforms, "SAMPLES_AT_ONCE", 130)
    raw = mne.io.RawArray(measured(track.info), track.info, first_samp=2500).set_meas_date(request.param)
    raw.set_annotations(mne.Annotations([0.21], [0.02], ["BAD_blink"], ch_names=[raw.ch_names[:1]]))
    raw.save(tmp_path / "a_raw.fif")
    return mne.io.read_raw_fif(tmp_path / "a_raw.fif")


def test_a_raw_keeps_its_clock_and_annotations(track, raw):
    result = track.waveforms(raw)
    assert not raw.preload
    assert_true(result.get_data())
    assert (result.first_samp, result.info["meas_date"]) == (2500, raw.info["meas_date"])
    assert_array_equal(
        np.flatnonzero(np.isnan(result.get_data(0, reject_by_annotation="NaN"))), range(210, 230)
    )


def test_epochs_keep_their_events_and_mne_works_on_them(track, raw):
    events = np.c_[2500 + np.arange(20, 520, 100), np.zeros(5, int), [1, 2, 1, 2, 1]]
    metadata = pd.DataFrame({"trial": range(5)})
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.02, 0.079, baseline=None, metadata=metadata)
    result = track.waveforms(epochs)
    assert not epochs.preload
    assert_true(result.get_data(), TRUTH.reshape(2, 6, 100).swapaxes(0, 1)[[0, 1, 3, 4]])
    assert (list(result["a"].metadata.trial), result.drop_log[2]) == ([0, 4], ("BAD_blink",))
    assert_allclose(result.times, epochs.times, rtol=0, atol=1e-12)
    power = result.compute_tfr("morlet", [80.0], picks="dipole", n_cycles=2, average=True)
    assert power.data.shape == (2, 1, 100)
    if raw.info["meas_date"]:
        plt.switch_backend("agg")
        figure = result.average(picks="dipole").plot(show=False)
        assert figure.axes[0].get_ylabel() == "nAm"
        result.set_channel_types({"S1": "misc"}, on_unit_change="ignore")
        averages = [result[name].average(picks="all") for name in "ab"]
        assert mne.viz.plot_compare_evokeds(averages, picks="S1", show_sensors=False, show=False)
        plt.close("all")


def test_the_commands_file_holds_the_tracked_window(track, raw, evoked, tmp_path):
    data, asked = raw.get_data(), []

    def read(samples):
        asked.append(len(samples))
        return data[:, samples]

    written = mne.io.read_raw_fif(
        waveforms.write_waveforms(track, raw, range(100, 555), read, tmp_path, Remarks())
    )
    assert_true(written.get_data(), TRUTH[:, 100:555])
    assert written.first_samp == 2600
    assert_array_equal(
        np.flatnonzero(np.isnan(written.get_data(0, reject_by_annotation="NaN"))), range(110, 130)
    )
    (average,) = mne.read_evokeds(
        waveforms.write_waveforms(track, evoked, range(150, 400), read, tmp_path, Remarks())
    )
    assert_true(average.data, TRUTH[:, 150:400])
    assert average.times[0] == pytest.approx(0.05)
    assert max(asked) <= 130


@pytest.mark.parametrize("gap", [0, 0.004])
def test_sources_that_cannot_be_told_apart_are_named(gap):
    twin = LEFT._replace(column=2, first=60, last=90, pos=(-0.05, gap, 0.06))
    track = made_up_track([LEFT, RIGHT, twin])
    with pytest.warns(RuntimeWarning, match="tell S1 and S3 apart"):
        result = track.waveforms(mne.EvokedArray(measured(track.info, (LEFT, RIGHT)), track.info))
    assert_true(result.data[1], TRUTH[1])
    assert_true(result.data[0] + result.data[2], TRUTH[0])


def test_a_source_that_the_good_channels_barely_see_is_named():
    track = made_up_track()
    right = [channel["ch_name"] for channel in track.info["chs"] if channel["loc"][0] > 0.03]
    with pytest.warns(RuntimeWarning, match="field of S1, so"):
        track.waveforms(mne.EvokedArray(measured(track.info), track.info).pick(right).pick("grad"))


def test_another_head_position_or_session_is_refused(track, evoked):
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.001
    track.waveforms(evoked)
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.005
    with pytest.raises(InputError, match=r"another head position.* 6\.0 mm.*maxwell_filter"):
        track.waveforms(evoked)
    with pytest.warns(RuntimeWarning, match="noisy"):
        assert_true(track.waveforms(evoked.pick("eeg")).data)
    for channel in evoked.info["chs"]:
        channel["loc"][2] += 0.01
    with pytest.raises(InputError, match="electrodes are 10 mm"):
        track.waveforms(evoked)
    with pytest.raises(InputError, match="none of the track's channels"):
        track.waveforms(evoked.rename_channels(lambda name: f"other {name}"))


def test_with_nothing_firm_or_too_few_channels_the_reason_is_given(track, evoked, tmp_path):
    with pytest.raises(InputError, match="no firm source"):
        made_up_track([DOUBTFUL]).waveforms(evoked)
    with pytest.raises(InputError, match="format 1"):
        as_format_1(track, tmp_path / "old.h5").waveforms(evoked)
    with pytest.raises(InputError, match="cannot separate 2"):
        track.waveforms(evoked.pick([0, 1]))
