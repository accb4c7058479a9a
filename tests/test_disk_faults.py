"""Full disks, interrupted publishing, damaged and stale caches, and file systems without locks."""

import errno
import fcntl
import itertools
import os
import resource
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import megjax
from megjax.recordings.head import lead_field, mne_private
from megjax.runtime import cache, code_version
from megjax.tracking.disk.workspace import Workspace, claimed
from tests.made_up import helmet, made_up_track

OLD = dict.fromkeys(["track.h5", "track.csv", "dipole-2.dip"], "old")
NEW = dict.fromkeys(["track.h5", "track.csv", "dipole-1.dip"], "new")


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_named_and_keeps_the_earlier_file(tmp_path):
    track = made_up_track()
    track.save(path := tmp_path / "track.h5")
    before = path.read_bytes()
    for size in np.linspace(0, len(before) - 1, 8, dtype=int):
        with pytest.raises(OSError, match=r"track\.h5: the disk is full") as caught, room_for(size):
            track.save(path, overwrite=True)
        assert caught.value.errno == errno.EFBIG
        assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    track = made_up_track()
    track.save(path := tmp_path / "track.h5")
    named = rf"{tempfile.gettempdir()}: the disk is full.*TMPDIR"
    with pytest.raises(OSError, match=named), room_for(100):
        megjax.read_track(path)
    monkeypatch.setattr("mne.io.write_info", failing(errno.ENOSPC))
    with pytest.raises(OSError, match=named):
        track.save(tmp_path / "other.h5")
    assert list(tmp_path.iterdir()) == [path]


def shown(out):
    return {path.name: path.read_text() for path in out.iterdir() if path.is_file()}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("killed", [True, False])
def test_publishing_that_stops_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch, links, killed):
    if not links:
        monkeypatch.setattr(os, "symlink", failing(errno.EPERM))
    outcomes = []
    for stop in itertools.count():
        (out := tmp_path / str(stop)).mkdir()
        workspace, steps = Workspace(out, overwrite=True, resume=False), itertools.count()
        workspace.begin(None)
        for folder, files in [(out, OLD), (workspace.staging(), NEW)]:
            for name, text in files.items():
                (folder / name).write_text(text)

        def stopping(function, stop=stop, steps=steps):
            def call(*args, **kwargs):
                step = next(steps)
                if killed and step >= stop:  # nothing reaches the disk any more
                    raise SystemExit
                if step == stop:
                    raise PermissionError(errno.EACCES, "open in another program")
                return function(*args, **kwargs)

            return call

        with monkeypatch.context() as patch, suppress(SystemExit, PermissionError):
            for name in ("replace", "unlink", "link", "symlink", "rmdir"):
                patch.setattr(os, name, stopping(getattr(os, name)))
            workspace.publish()
        if links or not killed or "track.h5" in shown(out):
            assert shown(out) in (OLD, NEW)
        with claimed(out):
            outcomes.append(shown(out))
        assert outcomes[-1] in (OLD, NEW)
        assert not any(path.is_symlink() for path in out.iterdir())
        if next(steps) <= stop:
            break
    assert OLD in outcomes
    assert outcomes[-1] == NEW


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Fetches a table as a new process would, and says whether it had to be computed."""
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path))
    values = np.arange(1.0, 1000)

    def was_computed():
        if (found := cache.load("tables", "head")) is None:
            cache.store("tables", "head", values)
            return True
        np.testing.assert_array_equal(found, values)
        return False

    return was_computed


@pytest.mark.parametrize("start", [0, 20, 4000])
def test_a_table_with_a_zeroed_stretch_is_built_again_once(table, tmp_path, start):
    assert [table(), table()] == [True, False]
    with (tmp_path / "tables" / "head").open("r+b") as file:
        file.seek(start)
        file.write(bytes(64))
    assert [table(), table()] == [True, False]


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(cache.MOST_BYTES, "tables", 2500)
    for age, name in enumerate("ba", 1):
        cache.store("tables", name, bytes(1000))
        os.utime(tmp_path / "tables" / name, (1e9 - age,) * 2)
    assert cache.load("tables", "a")
    cache.store("tables", "c", bytes(1000))
    assert sorted(path.name for path in (tmp_path / "tables").iterdir()) == ["a", "c"]


def test_the_cache_is_in_the_users_own_folder_unless_it_is_off_or_cannot_be_written(
    table, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("MEGJAX_CACHE_DIR", "")
    assert [table(), table(), list(tmp_path.iterdir())] == [True, True, []]
    monkeypatch.delenv("MEGJAX_CACHE_DIR")
    assert [table(), table()] == [True, False]
    assert (tmp_path / "megjax").stat().st_mode & 0o077 == 0
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path / "megjax" / "tables" / "head"))
    assert [table(), table()] == [True, True]


def test_an_upgrade_under_a_running_process_changes_no_key_and_stores_nothing(table, tmp_path, monkeypatch):
    before = code_version.digest.__wrapped__()
    monkeypatch.setattr(code_version, "ROOT", shutil.copytree(code_version.ROOT, tmp_path / "megjax"))
    assert code_version.is_unchanged()
    (code_version.ROOT / "forward" / "sphere.py").write_text("upgraded = True")
    assert code_version.digest.__wrapped__() == before
    assert [table(), table()] == [True, True]


@pytest.mark.parametrize(
    ("module", "matters"),
    [
        ("forward.sphere", True),
        ("recordings.inputs.channels", True),
        ("report.page", False),
        ("cli.main", False),
    ],
)
def test_a_key_follows_only_the_code_that_a_module_imports(monkeypatch, module, matters):
    before = code_version.digest.__wrapped__("megjax.recordings.head.lead_field")
    monkeypatch.setitem(code_version._imported, f"megjax.{module}", b"changed = True")
    assert (code_version.digest.__wrapped__("megjax.recordings.head.lead_field") != before) == matters


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(table, tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    assert [table(), table()] == [True, False]
    (work := tmp_path / "out" / ".unfinished").mkdir(parents=True)
    with subprocess.Popen(["true"]) as ended:
        (work / "lock").write_text(f"{socket.gethostname()} {ended.pid}")
    with claimed(work.parent), pytest.raises(FileExistsError, match="in use"), claimed(work.parent):
        pass
    assert not work.exists()


def test_a_track_is_read_without_locks(tmp_path, monkeypatch):
    (track := made_up_track()).save(tmp_path / "track.h5")
    real = h5py.File

    def without_locks(*args, locking=None):
        if locking is not False:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        return real(*args, locking=False)

    monkeypatch.setattr(h5py, "File", without_locks)
    np.testing.assert_array_equal(megjax.read_track(tmp_path / "track.h5").pos, track.pos)


def test_a_table_is_named_for_its_code_and_the_coil_definitions(monkeypatch):
    info = helmet()
    head = SimpleNamespace(
        solution=None, origin=np.zeros(3), boundary=None, surface=np.eye(3), shells=None, bem=None
    )

    def name():
        code_version.digest.cache_clear()
        mne_private._standard_coil_definitions.cache_clear()
        return lead_field._fingerprint(info, head)

    before, read = name(), mne_private._make_forward._read_coil_def_file
    with monkeypatch.context() as patch:
        patch.setattr(mne_private._make_forward, "_read_coil_def_file", lambda path: read(path)[1:])
        assert name() != before
    with monkeypatch.context() as patch:
        patch.setitem(code_version._imported, "megjax.forward.sphere", b"changed = True")
        assert name() != before
    with monkeypatch.context() as patch:
        patch.setitem(code_version._imported, "megjax.tracking.engine.chunks", b"changed = True")
        assert name() == before
    assert name() == before
