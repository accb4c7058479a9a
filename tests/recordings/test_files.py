"""Files are read by what they hold, and a damaged one is named."""

import gzip

import mne
import numpy as np
import pytest

from megjax.feedback.problems import InputError
from megjax.files import as_covariance
from megjax.recordings.head.simulation import canonical_helmet
from megjax.recordings.inputs.recording import open_recording
from tests.simulated import noise_cov


@pytest.fixture(scope="module")
def insts():
    info, data = canonical_helmet(), np.random.default_rng(0).normal(0, 1e-12, (306, 4000))
    return {
        "raw": mne.io.RawArray(data, info, verbose="error"),
        "ave": mne.EvokedArray(data[:, :400], info, verbose="error"),
        "epo": mne.EpochsArray(np.stack(np.split(data, 10, axis=1)), info, verbose="error"),
        "cov": noise_cov(info),
    }


@pytest.mark.parametrize("kind", ["raw", "ave", "epo"])
@pytest.mark.parametrize("name", ["sujet é 1.fif", "x-ave.fif.gz", "DATA.FIF", "run.1", "DATA.FIF.GZ", "run"])
def test_any_name(tmp_path, insts, kind, name):
    insts[kind].save(plain := tmp_path / f"x-{kind}.fif")
    content = plain.read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(content, 0) if name.lower().endswith("gz") else content)
    read = open_recording(tmp_path / name).inst
    np.testing.assert_allclose(read.get_data(), insts[kind].get_data(), rtol=1e-6)


def test_split_files(tmp_path, insts):
    parts = insts["raw"].save(tmp_path / "x_raw.fif", split_size="3MB", buffer_size_sec=0.5)
    assert len(parts) > 1
    assert open_recording(parts[0]).n_times == 4000
    parts[1].unlink()
    with pytest.raises(InputError, match=parts[1].name):
        open_recording(parts[0])


def test_a_ctf_folder_with_a_final_slash(data_dir):
    assert open_recording(f"{data_dir}/ctf/somMDYO-18av.ds/").n_times == 626


@pytest.mark.parametrize("kind", ["raw", "ave", "epo", "cov"])
@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.6, 0.95])
def test_a_cut_file_is_named(tmp_path, insts, kind, share):
    insts[kind].save(path := tmp_path / f"x-{kind}.fif")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{path.name}.*(cut short|empty)"):
        (as_covariance if kind == "cov" else open_recording)(path)


def test_a_raw_file_cut_between_two_buffers(tmp_path, insts):
    insts["raw"].save(path := tmp_path / "x_raw.fif")
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(np.array([300, 4, 306 * 4000], ">i4").tobytes())])
    with pytest.raises(InputError, match="cut short"):
        open_recording(path)


@pytest.mark.parametrize("condition", [None, "Left", "Smell", 4, -1])
def test_conditions_are_listed(data_dir, condition):
    with pytest.raises(InputError, match="Choose one of: 'Left Auditory', 'Right Auditory'"):
        open_recording(data_dir / "neuromag/audvis-ave.fif.gz", condition=condition)


@pytest.mark.parametrize("band", [(1, 0), (40, 1), (-1, 40), (0, 600), (0, 1e-6), (np.nan, 40), (0, 0)])
def test_a_band_that_makes_no_filter(insts, band):
    with pytest.raises(InputError, match="The band"):
        open_recording(insts["raw"], band=band)


def test_a_band_filters_as_mne_does(insts):
    raw = insts["raw"].copy().pick([0, 1])
    read = open_recording(raw, band=(5, 40)).read(raw.ch_names, range(1000, 2000))
    np.testing.assert_allclose(read[0], raw.filter(5, 40).get_data()[:, 1000:2000], atol=1e-20)
