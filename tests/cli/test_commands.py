"""The commands, as a user runs them."""

import errno
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from typer.testing import CliRunner

import megjax
from megjax.cli.main import app
from megjax.recordings.head.simulation import mne_lead_field
from megjax.tracking.disk.workspace import LOCK, Workspace
from tests.simulated import LEFT, error_mm, still

HEAD = "--origin-mm 0 0 40 --dipoles 1 --method map"
LONG = f"track long_raw.fif --cov x-cov.fif {HEAD} --band 0 100 --quiet"
SMOOTHING = "megjax.tracking.engine.smoothing"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The folder that the commands run in, with the recordings."""
    folder = tmp_path_factory.mktemp("sujet é")
    with pytest.MonkeyPatch.context() as patch, mne.use_log_level("error"):
        patch.chdir(folder)
        evoked, cov = still(size=50e-9, n=40)
        evoked.save("x-ave.fif")
        cov.save("x-cov.fif")
        trials = [still(size=sign * 50e-9, n=40, seed=k)[0].data for k, sign in enumerate([1, -1, 1, -1])]
        events = np.c_[200 * np.arange(4), np.zeros(4, int), [1, 2, 1, 2]]
        mne.EpochsArray(trials, evoked.info, events, -0.06, {"up": 1, "down": 2}).save("x-epo.fif")
        mne.io.RawArray(still(size=0, n=1000, seed=7)[0].data, evoked.info).save("room_raw.fif")
        fading = still(n=2600, n_baseline=0)[0].data * np.linspace(1.2, 0.8, 2600)
        mne.io.RawArray(fading, evoked.info).save("long_raw.fif")
        hum = (
            np.outer(evoked.data[::-1, -1], 5 * np.sin(0.6 * np.pi * np.arange(400)))
            * (np.diag(cov.data) / np.diag(cov.data)[::-1])[:, None] ** 0.5
        )
        drift = 100 * evoked.data[:, :1]
        data = still(size=50e-9, n=200, n_baseline=200)[0].data + hum + drift
        mne.io.RawArray(data, evoked.info).save("hum_raw.fif")
        mne.EvokedArray(np.ones((9, 9)), mne.create_info(9, 100.0, "eeg")).save("eeg-ave.fif")
        evoked.info["dev_head_t"] = None
        evoked.save("unplaced-ave.fif")
        (folder / "empty.fif").touch()
        (folder / "notes.txt").write_text("not a recording")
        yield folder


def run(command, out):
    return CliRunner().invoke(app, [*command.split(), "--out", str(out)], catch_exceptions=False)


def tracked(command, out):
    result = run(command, out)
    assert result.exit_code == 0, result.output
    return megjax.read_track(out / "track.h5")


def contents(out):
    """A killed run leaves its lock's file, which any later run clears away."""
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file() and path.name != LOCK}


def refused(command, out, message):
    before, existed = contents(out), out.exists()
    result = run(command, out)
    assert result.exit_code == 1
    assert result.stderr.startswith("megjax: ")
    assert result.stderr.count("\n") == 1
    assert message in result.stderr
    assert (contents(out), out.exists()) == (before, existed)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than tracking."""
    monkeypatch.setattr("megjax.report.page.save_report", lambda track, path, **_: path.touch())


def test_the_demo_and_its_report_made_again(folder, tmp_path, monkeypatch):
    result = run("demo --quiet", tmp_path)
    assert result.exit_code == 0
    errors = [float(line.split()[4]) for line in result.stdout.splitlines() if "mean error" in line]
    assert len(errors) == 2
    assert max(errors) < 6
    assert {"track.h5", "track.csv", "dipole-1.dip", "report.html"} <= {p.name for p in tmp_path.iterdir()}
    refused("demo", tmp_path, "--overwrite")
    (tmp_path / "track.h5").rename("demo.h5")
    refused("report demo.h5", tmp_path / "report.html", "exists")
    monkeypatch.setattr("megjax.report.page.picture_html", lambda figure, caption: caption)
    assert run("report demo.h5", tmp_path / "again.html").exit_code == 0
    assert "<html" in (tmp_path / "again.html").read_text()
    with h5py.File("demo.h5", "r+") as file:
        file.attrs["format_version"] = 7
    refused("report demo.h5", tmp_path / "new.html", "version 7, and this megjax reads up to version 4")


def test_averaged_epochs_on_chosen_channels(folder, tmp_path, no_report):
    options = "--average --condition up --ch-type grad --bad MEG0112 --bad meg0113"
    track = tracked(f"track x-epo.fif --cov x-cov.fif {HEAD} {options}", tmp_path)
    assert (track.settings["nave"], len(track.info.ch_names)) == (2, 202)
    assert np.median(error_mm(track, LEFT)) < 2


def test_a_band_and_a_baseline(folder, tmp_path, no_report):
    track = tracked(f"track hum_raw.fif {HEAD} --band 0 100 --baseline 0.02 0.17 --tmin 0.22", tmp_path)
    assert track.noise["covariance_from"] == "baseline"
    assert np.median(error_mm(track, LEFT)) < 2
    assert np.median(track.gof) > 90


def test_a_noise_recording_in_the_device_frame(folder, tmp_path, no_report):
    to_device = np.linalg.inv(mne.io.read_info("x-ave.fif")["dev_head_t"]["trans"])
    origin = " ".join(map(str, mne.transforms.apply_trans(to_device, [0, 0, 0.04]) * 1e3))
    options = f"--noise room_raw.fif --device-frame --origin-mm {origin} --dipoles 1 --method map"
    track = tracked(f"track unplaced-ave.fif {options}", tmp_path)
    assert track.noise["covariance_from"] == "noise recording"
    assert np.median(error_mm(track, mne.transforms.apply_trans(to_device, LEFT))) < 2


def write_brainvision(stem, names, volts):
    """A format that holds no positions, at 1 kHz."""
    (1e6 * volts.T).astype("<f4").tofile(f"{stem}.eeg")
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        f"[Common Infos]\nDataFile={stem}.eeg\nMarkerFile={stem}.vmrk\nDataFormat=BINARY",
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\nSamplingInterval=1000",
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]",
        *(f"Ch{number}={name},,1,uV" for number, name in enumerate(names, 1)),
    ]
    Path(f"{stem}.vhdr").write_text("\n".join(header))
    Path(f"{stem}.vmrk").write_text("Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n")


def test_a_radial_source_in_another_makers_eeg_file_on_a_source_space(folder, tmp_path, no_report):
    with mne.use_log_level("error"):
        montage = mne.channels.make_standard_montage("biosemi64")
        info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
        sphere = mne.make_sphere_model("auto", "auto", info)
        volume = mne.setup_volume_source_space(pos=5.0, sphere=(0, 0, 0.04, 0.08))
        volume.save("volume-src.fif")
        np.savetxt("same-trans.txt", np.eye(4))
    radial = (LEFT - sphere["r0"]) / np.linalg.norm(LEFT - sphere["r0"])
    pattern = 50e-9 * radial @ mne_lead_field(info, sphere, LEFT[None], eeg=True)[0]
    volts = np.outer(pattern, np.r_[np.zeros(200), np.hanning(40)])
    volts += 2e-7 * np.random.default_rng(0).standard_normal(volts.shape)
    write_brainvision("cap", info.ch_names, volts - volts[info.ch_names.index("Cz")])
    command = "track cap.vhdr --montage biosemi64 --baseline 0 0.19 --tmin 0.2 --dipoles 1 --misfit 0"
    options = "--bem sphere --method smc --particles 32 --src volume-src.fif --trans same-trans.txt"
    track = tracked(f"{command} {options}", tmp_path)
    assert track.settings["priors"]["misfit"] == 0
    assert error_mm(track, LEFT)[20] < 5
    assert "source space" in track.settings["anatomical_prior"]["from"]
    assert track.moment[20, 0] @ radial == pytest.approx(50e-9, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.fif", "no file absent.fif"),
        ("empty.fif", "empty.fif is empty"),
        ("notes.txt", "Cannot read notes.txt"),
        (".", "Cannot read ."),
        ("x-cov.fif", "Cannot read x-cov.fif"),
        ("eeg-ave.fif", "have no positions. Name the cap"),
        ("unplaced-ave.fif", "no head position"),
        ("x-epo.fif", "'up', 'down'"),
        ("long_raw.fif --average", "no epochs"),
        ("x-ave.fif --cov x-ave.fif", "as a noise covariance"),
        ("x-ave.fif --noise eeg-ave.fif", "eeg-ave.fif has none"),
        ("x-ave.fif --tmin 10 --tmax 30", "spans -0.06 to 0.039 s"),
        ("x-ave.fif --baseline -0.01 -0.009", "Widen it"),
        ("x-ave.fif --bad MEG9", "no channel MEG9"),
        ("x-ave.fif --ch-type eeg", "has no EEG channels"),
        ("x-ave.fif --ch-type ecog", "'eeg' or 'all'"),
        ("x-ave.fif --montage biosemi64", "--ch-type eeg"),
        ("eeg-ave.fif --montage mine", "biosemi64"),
        ("eeg-ave.fif --montage biosemi64", "none of the electrodes"),
        ("x-ave.fif --misfit 2", "misfit must be from 0 to 1"),
        ("x-ave.fif --band 1 900", "half the sampling rate"),
        ("x-ave.fif --origin-mm 0 0 0.04", "looks like metres"),
        ("x-ave.fif --origin-mm 0 0 nan", "origin"),
        ("x-ave.fif --bem x-cov.fif", "just one"),
        ("x-ave.fif --trans absent.fif", "no file absent.fif"),
        ("x-ave.fif --particles 1000000000", "20000"),
        ("x-ave.fif --dipoles many", "1 to 8"),
        ("x-ave.fif --rank 0", "rank must be"),
        ("x-ave.fif --devices 999", "devices must be"),
    ],
)
def test_refusals(folder, tmp_path, arguments, message):
    refused(f"track {HEAD} {arguments}", tmp_path / "out", message)


def test_an_output_that_cannot_be_used(folder, tmp_path):
    (tmp_path / "track.csv").write_text("mine")
    refused("track x-ave.fif", tmp_path, "track.csv exists")
    refused("track x-ave.fif", tmp_path / "track.csv" / "out", "not a folder")
    (tmp_path / "report.html").mkdir()
    refused("track x-ave.fif --overwrite", tmp_path, "report.html is a folder")


@pytest.fixture(scope="module")
def short_chunks():
    """The long recording's three windows make two chunks, however many cores there are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"{SMOOTHING}.STEPS", 2)
        patch.setattr(f"{SMOOTHING}.at_once", lambda devices: 1)
        yield


@pytest.fixture(scope="module")
def unbroken(folder, short_chunks):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("megjax.report.page.save_report", lambda track, path, **_: path.touch())
        return tracked(LONG, folder / "unbroken")


def resumes(out, unbroken):
    assert [path.name for path in out.iterdir()] == [".unfinished"]
    refused(LONG, out, "--resume")
    refused(f"{LONG} --resume --seed 1", out, "(seed)")
    refused(f"{LONG} --resume".replace("long_raw", "room_raw"), out, "(file)")
    track = tracked(f"{LONG} --resume", out)
    for name in ("pos", "pos_cov", "moment", "draws", "ess", "log_evidence", "explained"):
        np.testing.assert_array_equal(getattr(track, name), getattr(unbroken, name))
    assert not (out / ".unfinished").exists()


def interrupted(out, monkeypatch, error):
    """Run until the second checkpoint is being written."""
    savez = np.savez

    def failing(path, *arrays, n_chunks, **named):
        savez(path, *arrays, n_chunks=n_chunks, **named)
        if n_chunks == 2:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", failing)
        return run(LONG, out)


@pytest.mark.parametrize(
    ("error", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left on device"), 1)]
)
def test_resuming_after_ctrl_c_or_a_full_disk(unbroken, tmp_path, no_report, monkeypatch, error, code):
    result = interrupted(tmp_path, monkeypatch, error)
    assert result.exit_code == code
    assert "--resume" in result.stderr
    resumes(tmp_path, unbroken)


def test_a_disk_too_small_for_the_result(unbroken, folder, tmp_path, no_report):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    size = (folder / "unbroken" / "track.h5").stat().st_size
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 3000, limits[1]))
    try:
        result = run(LONG, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.exit_code == 1
    assert "the disk is full" in result.stderr
    resumes(tmp_path, unbroken)


def test_resuming_after_a_kill(unbroken, tmp_path, no_report, request):
    script = (
        "import os; from megjax.cli.main import main\n"
        "from megjax.tracking.disk.workspace import Workspace as W\n"
        f"import {SMOOTHING} as own; own.STEPS, own.at_once = 2, lambda devices: 1\n"
        "keep = W.keep; W.keep = lambda *args: (keep(*args), os.kill(os.getpid(), 9)); main()"
    )
    environment = os.environ | {"PYTHONPATH": str(request.config.rootpath), "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-c", script, *LONG.split(), "--out", tmp_path]
    assert subprocess.run(command, env=environment).returncode == -signal.SIGKILL
    resumes(tmp_path, unbroken)


def test_ctrl_c_does_not_wait_for_the_compiler(folder, tmp_path, request):
    # A shell starts a job in the background with the signal ignored.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import megjax.__main__"
    environment = os.environ | {"PYTHONPATH": str(request.config.rootpath), "MEGJAX_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-c",
        script,
        *f"track x-ave.fif --cov x-cov.fif {HEAD} --out".split(),
        tmp_path / "out",
    ]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        assert any("This happens once" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.stderr.read()
    assert process.returncode == 130
    assert not list(tmp_path.glob("programs/move-*"))


def test_only_signals_that_may_be_shown_are_stored(unbroken, tmp_path, no_report, monkeypatch):
    monkeypatch.setattr("megjax.results.joining.MOST_SIGNAL_SAMPLES", 1)
    monkeypatch.setattr("megjax.tracking.disk.workspace.shutil.rmtree", lambda *_, **__: None)
    track = tracked(LONG, tmp_path)
    chunks = [megjax.read_track(path) for path in sorted(tmp_path.glob(".unfinished/chunk-*.h5"))]
    assert [len(chunk.signal_times) > 0 for chunk in chunks] == [True] + [False] * (len(chunks) - 1)
    assert 0 < len(track.signal_times) < len(track.times)
    np.testing.assert_array_equal(track.explained, unbroken.explained[:, : len(track.signal_times)])


def test_a_damaged_checkpoint(folder, tmp_path):
    (tmp_path / ".unfinished").mkdir()
    (tmp_path / ".unfinished" / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut")
    refused(f"{LONG} --resume", tmp_path, "damaged")


def test_overwriting_leaves_no_old_dipole_and_keeps_other_files(tmp_path):
    for name in ("track.h5", "dipole-3.dip", "dipole-1-by-hand.dip", "notes.txt"):
        (tmp_path / name).write_text("old")
    workspace = Workspace(tmp_path, overwrite=True, resume=False)
    workspace.begin(None)
    (workspace.staging() / "track.h5").write_text("new")
    workspace.publish()
    found = {path.name: text for path, text in contents(tmp_path).items()}
    assert found == {"track.h5": b"new", "dipole-1-by-hand.dip": b"old", "notes.txt": b"old"}
