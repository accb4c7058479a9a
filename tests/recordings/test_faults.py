"""Bad trials, constant stretches and unsteady readers leave the rest of a recording as it was."""

import mne
import numpy as np
import pytest

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head.simulation import canonical_helmet
from megjax.recordings.inputs.recording import open_recording
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import NOISE, SPHERE

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
INFO = canonical_helmet()
TYPES = np.array(INFO.get_channel_types())
SIZES = np.array([NOISE[kind] for kind in TYPES])[:, None]


def noise(n, *trials):
    return SIZES * np.random.default_rng(0).standard_normal((*trials, len(SIZES), n))


def raw_of(data):
    return mne.io.RawArray(data, INFO, verbose="error")


def opened(inst, **options):
    as_epochs = isinstance(inst, mne.BaseEpochs) and not options.get("average")
    return open_request(inst, Options(bem=SPHERE, **options), as_epochs=as_epochs)


def gaps(request, step):
    recording, samples = request.recording, range(request.recording.n_times)
    parts = [recording.read(request.sensing.names, samples[k : k + step]) for k in samples[::step]]
    return np.isnan(np.concatenate(parts, axis=-1)).any(axis=1)


def said(request):
    return " ".join(request.remarks.warnings)


@pytest.fixture
def spoilt():
    data = noise(100, 12)
    data[2] *= 30
    data[3] *= 4
    data[5], data[7], data[8, :, 60:] = 0, np.nan, 0
    data[10] += 5 * noise(1) * np.hanning(100)  # a strong response is no fault
    return mne.EpochsArray(data, INFO, tmin=-0.05, verbose="error")


def test_bad_trials_are_named_and_become_gaps(spoilt):
    request = opened(spoilt)
    expected = np.zeros((12, 100), bool)
    expected[[2, 3, 5, 7]] = expected[8, 60:] = True
    np.testing.assert_array_equal(gaps(request, 100), expected)
    assert all(part in said(request) for part in ("trials 2, 3 (far", "trials 5, 7 (constant", "trial 8"))


def test_the_average_is_that_of_the_good_trials(spoilt):
    request, good = opened(spoilt, average=True), [0, 1, 4, 6, 9, 10, 11]
    np.testing.assert_allclose(request.recording.inst.data, spoilt.get_data()[good].mean(axis=0))
    assert request.recording.nave == len(good)
    assert "trials 2, 3" in said(request)


@pytest.mark.parametrize("step", [97, 1000])
def test_constant_stretches_are_gaps_however_they_are_read(step):
    data, expected = noise(1000), np.zeros(1000, bool)
    data[:, 95:101], data[:, 400:] = data[:, 95:96], 3e-12
    data[TYPES == "mag", 200:210] = 0
    expected[95:101] = expected[200:210] = expected[400:] = True
    request = opened(raw_of(data))
    np.testing.assert_array_equal(gaps(request, step)[0], expected)
    assert request.sensing.names == INFO.ch_names
    assert "0.400 to 0.999 s" in said(request)


def test_constant_channels_go_and_leave_no_gap():
    data, dying = noise(1000), np.flatnonzero(TYPES == "grad")[4]
    data[TYPES == "mag"], data[dying, 600:] = 0, 1e-11
    request = opened(raw_of(data))
    assert set(request.sensing.names) == set(np.array(INFO.ch_names)[TYPES == "grad"]) - {
        INFO.ch_names[dying]
    }
    assert not gaps(request, 1000).any()
    assert "all mag channels" in said(request)
    assert INFO.ch_names[dying] in said(request)


def test_a_loud_stretch_is_a_gap_and_a_spike_is_not():
    data = noise(3000)
    data[:, 1000:1400] *= 30
    data[:, 2200:2300] += 100 * noise(1) * np.hanning(100)
    found = gaps(opened(raw_of(data)), 3000)[0]
    assert found[1000:1400].all()
    assert found.sum() <= 500


def test_a_noise_recording_loses_its_padding():
    room = noise(1000)
    room[:, 500:] = 0
    kept = opened(raw_of(noise(300)), noise=raw_of(room)).sensing.noise.read(INFO.ch_names, range(1000))
    np.testing.assert_array_equal(np.isnan(kept[0, 0]), np.arange(1000) >= 500)


def test_zeros_are_refused_but_a_simulation_may_start_with_them():
    with pytest.raises(InputError, match="zero in every channel"):
        opened(raw_of(0 * noise(500)))
    request = opened(mne.EvokedArray(noise(1) * np.r_[np.zeros(60), np.hanning(40)], INFO, -0.06))
    assert not gaps(request, 100).any()
    assert not said(request)


def write_edf(path, rates, n_records=6, claimed=6):
    n, rng = len(rates), np.random.default_rng(0)
    columns = [(16, [f"E{k}" for k in range(n)]), (80, [""] * n), (8, ["uV"] * n)]
    columns += [(8, [end] * n) for end in (-3276, 3276, -32767, 32767)]
    columns += [(80, [""] * n), (8, rates), (32, [""] * n)]
    header = f"{0:<8}{'':160}01.01.2012.00.00{256 * (n + 1):<8}{'':44}{claimed:<8}{1:<8}{n:<4}"
    header += "".join(f"{value:<{width}}" for width, values in columns for value in values)
    path.write_bytes(header.encode() + rng.integers(-999, 999, n_records * sum(rates), "<i2").tobytes())
    return path


@pytest.mark.parametrize("as_path", [True, False])
def test_two_sampling_rates_give_the_preloaded_samples(tmp_path, as_path):
    path, remarks = write_edf(tmp_path / "two.edf", [100, 100, 200]), Remarks()
    lazy = mne.io.read_raw_edf(path, verbose="error")
    part = open_recording(path if as_path else lazy, remarks=remarks).read(["E0"], range(330, 770))
    whole = mne.io.read_raw_edf(path, preload=True, verbose="error").get_data()
    np.testing.assert_array_equal(part[0, 0], whole[0, 330:770])
    assert not lazy.preload
    assert not remarks.warnings


def test_what_mne_warns_of_is_passed_on_but_not_a_name(tmp_path):
    remarks = Remarks()
    raw_of(noise(20)).save(tmp_path / "any.fif", verbose="error")
    open_recording(tmp_path / "any.fif", remarks=remarks)
    assert not remarks.warnings
    open_recording(write_edf(tmp_path / "cut.edf", [100, 100], claimed=9), remarks=remarks)
    assert "Number of records" in remarks.warnings[0]
