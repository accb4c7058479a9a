"""Trees that mne-bids writes, and the layouts of bids-examples. A study and a single file read them alike."""

import json
import shutil

import mne
import mne_bids
import numpy as np
import pytest
from mne.transforms import apply_trans

from megjax.feedback.problems import InputError
from megjax.files import as_instance, as_mri_to_head
from megjax.files.positions import standard_montage
from megjax.recordings.head.simulation import canonical_helmet
from megjax.recordings.inputs.sensors import electrode_positions
from megjax.study import bids
from megjax.study.call import track_study
from megjax.tracking.options.arguments import Options
from tests.made_up import made_up_trans, write_subject

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
CAP = mne.create_info(NAMES, 250.0, "eeg").set_montage(standard_montage("standard_1020"))
PLACES = electrode_positions(CAP)
EVENTS = mne.Annotations([1, 2, 3, 4], [0, 0, 0, 0.5], ["tone", "face", "tone", "BAD_move"])


def write(root, info=CAP, datatype="eeg", **entities):
    samples = 1e-6 * np.random.default_rng(0).standard_normal((info["nchan"], round(6 * info["sfreq"])))
    raw = mne.io.RawArray(samples, info, first_samp=100, verbose="error").set_annotations(EVENTS)
    raw.info["bads"], raw.info["line_freq"] = info.ch_names[3:4], 50
    path = mne_bids.BIDSPath("01", task="a", root=root, datatype=datatype, **entities)
    kind = "BrainVision" if datatype == "eeg" else "FIF"
    return mne_bids.write_raw_bids(
        raw, path, allow_preload=True, format=kind, overwrite=True, verbose="error"
    )


def both_ways(root, file, calls):
    """The header as a study's fit gets it, and as one file's does."""
    track_study(root, root / "derivatives/megjax", conditions="tone")
    return calls[-1][0][0].info, as_instance(file).info


@pytest.mark.parametrize("datatype", ["eeg", "meg"])
def test_runs_are_read_as_mne_bids_reads_them(tmp_path, calls, datatype):
    info = CAP if datatype == "eeg" else canonical_helmet(sfreq=250.0)
    paths = [write(tmp_path, info, datatype, session="x", run=run) for run in (1, 2, 10)]
    theirs, ours = mne_bids.read_raw_bids(paths[0], verbose="error"), as_instance(paths[0].fpath)
    assert (ours.info["bads"], ours.info["line_freq"]) == (theirs.info["bads"], 50)
    assert {*zip(ours.annotations.onset, ours.annotations.description, strict=True)} == {
        *zip(theirs.annotations.onset, theirs.annotations.description, strict=True)
    }
    np.testing.assert_allclose(electrode_positions(ours.info), electrode_positions(info), atol=1e-6)
    track_study(tmp_path, tmp_path / "derivatives/megjax")
    assert [[*map(len, runs)] for runs, _ in calls] == [[1, 1, 1], [2, 2, 2]]
    track_study(tmp_path, tmp_path / "derivatives/megjax", run=["01", 10], conditions="tone")
    assert len(calls[-1][0]) == 2
    with pytest.raises(InputError, match="It has: 1, 10, 2"):
        track_study(tmp_path, tmp_path / "derivatives/megjax", run=3)


@pytest.mark.parametrize(
    ("table", "sidecar", "system", "unit"),
    [
        ("sub-01/eeg/sub-01_", "", "EEGLAB", "mm"),
        ("", "", "CTF", "cm"),
        ("sub-01/sub-01_", "sub-01/eeg/sub-01_task-a_", "EEGLAB", "m"),
        ("sub-01/eeg/sub-01_acq-polhemus_", "sub-01/eeg/sub-01_acq-polhemus_", "EEGLAB", "m"),
        ("sub-01/eeg/sub-01_task-a_", "task-a_", "EEGLAB", "m"),
        ("sub-01/eeg/sub-01_space-MNI305_", "sub-01/eeg/sub-01_space-MNI305_", "MNI305", "mm"),
        ("sub-01/eeg/sub-01_space-fsaverage_", None, "fsaverage", "m"),
        ("sub-01/eeg/sub-01_", "sub-01/eeg/sub-01_", "CapTrak", "m, called mm"),
    ],
)
def test_electrodes_by_inheritance_and_in_any_frame(tmp_path, calls, table, sidecar, system, unit):
    file = write(tmp_path).fpath
    for old in file.parent.glob("*space-*"):
        old.unlink()
    to_file = mne.transforms.rotation(z=-np.pi / 2) if system in ("EEGLAB", "CTF") else np.eye(4)
    to_file = np.linalg.inv(as_mri_to_head("fsaverage")["trans"]) if "space" in table else to_file
    places = {"mm": 1e3, "cm": 1e2}.get(unit, 1) * apply_trans(to_file, PLACES)
    rows = ["\t".join([name, *map(str, place)]) for name, place in zip(NAMES, places, strict=True)]
    (tmp_path / f"{table}electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *rows]))
    if sidecar is not None:
        said = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": unit.split()[-1]}
        (tmp_path / f"{sidecar}coordsystem.json").write_text(json.dumps(said))
    for info in both_ways(tmp_path, file, calls):
        np.testing.assert_allclose(electrode_positions(info), PLACES, atol=1e-6)


def test_inherited_channels_and_events_by_value(tmp_path, calls):
    file = write(tmp_path).fpath
    shutil.move(next(file.parent.glob("*channels.tsv")), tmp_path / "task-a_channels.tsv")
    rows = (
        "onset\tduration\ttrial_type\tvalue\n1\tn/a\ttone\t1\n2\t0\ttone\t2\nn/a\t0\ttone\t3\n3\t0\tn/a\t4\n"
    )
    next(file.parent.glob("*events.tsv")).write_text(rows)
    assert [info["bads"] for info in both_ways(tmp_path, file, calls)] == [["F3"]] * 2
    assert list(as_instance(file).annotations.description) == ["tone/1", "tone/2"]


@pytest.mark.parametrize("datatype", ["eeg", "meg"])
def test_the_transform_is_fitted_to_the_real_fiducials(tmp_path, calls, datatype):
    info = canonical_helmet(sfreq=250.0) if datatype == "meg" else CAP.copy()
    info.set_montage(CAP.get_montage(), on_missing="ignore", verbose="error")
    file, subjects = write(tmp_path, info, datatype).fpath, tmp_path / "derivatives/freesurfer/subjects"
    write_subject(subjects, [0, 0, 0])
    (subjects / "someone").rename(subjects / "sub-01")
    image = (subjects / "sub-01/mri/T1.mgz", info, made_up_trans(), "sub-01", subjects)
    path = mne_bids.BIDSPath("01", session="mri", root=tmp_path, datatype="anat", suffix="T1w")
    mne_bids.write_anat(image[0], path, landmarks=mne_bids.get_anat_landmarks(*image), verbose="error")
    track_study(tmp_path, tmp_path / "derivatives/megjax", conditions="tone")
    alone = Options(subject="sub-01", subjects_dir=subjects).aligned(as_instance(file).info, file)
    for options in (calls[0][1], alone):
        np.testing.assert_allclose(options.trans["trans"], made_up_trans()["trans"], atol=1e-4)


def test_the_folders_of_4d_and_ctf_are_recordings(tmp_path):
    folder = tmp_path / "sub-01/ses-1/meg"
    for name in ("run-1_meg", "run-2_meg.pdf", "run-3_meg.ds"):
        (own := folder / f"sub-01_ses-1_task-a_{name}").mkdir(parents=True)
        (own / ("x.meg4" if name.endswith(".ds") else "config")).touch()
    for name in ("task-a_run-1_meg.json", "acq-crosstalk_meg.fif", "task-noise_meg.fif", "headshape.pos"):
        (folder / f"sub-01_ses-1_{name}").touch()
    (person,) = bids.from_bids(tmp_path, None, None, None, None, None)
    assert [file.name.split("_")[3] for file in person.files] == ["run-1", "run-2", "run-3"]


def test_a_condition_that_only_some_runs_have(tmp_path, calls):
    first, _ = (write(tmp_path, run=run) for run in (1, 2))
    first.copy().update(suffix="events", extension=".tsv").fpath.write_text("onset\ttrial_type\n1\ttone\n")
    track_study(tmp_path, tmp_path / "derivatives/megjax")
    assert [[*map(len, runs)] for runs, _ in calls] == [[1], [1, 2]]
