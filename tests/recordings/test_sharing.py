"""Runs that share a process, a folder or a cache leave each other alone."""

import logging
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest
from mne.utils import logger

from megjax.feedback.problems import Remarks
from megjax.feedback.verbosity import log_level
from megjax.runtime import cache
from megjax.tracking.disk.workspace import claimed


def test_overlapping_threads_keep_their_own_log_levels():
    before, meeting = logger.level, threading.Barrier(2, timeout=20)

    def call(level):
        with log_level(level):
            meeting.wait()
            with mne.use_log_level("critical"):  # what verbose= does inside MNE
                meeting.wait()
            meeting.wait()
            return logger.level, logger.isEnabledFor(logging.WARNING)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, ["debug", "error"])) == [(logging.DEBUG, True), (logging.ERROR, False)]
    assert logger.level == before
    with mne.use_log_level("critical"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: logger.level).result() == logging.CRITICAL


def test_only_the_calls_own_verbose_hides_a_warning():
    remarks = Remarks()
    with mne.use_log_level("error"), pytest.warns(RuntimeWarning) as shown:
        with log_level("error"), log_level():
            remarks.warn("hidden")
        with log_level():
            remarks.warn("shown")
    assert [str(each.message) for each in shown] == ["shown"]
    assert remarks.warnings == ["hidden", "shown"]


def test_a_folder_in_use_is_refused_and_an_unused_one_goes(tmp_path):
    out = tmp_path / "new" / "out"
    with claimed(out):
        for _ in range(2):
            with pytest.raises(FileExistsError, match="in use by another run"), claimed(out):
                pass
    assert not list(tmp_path.iterdir())


def test_a_killed_run_leaves_no_lock(tmp_path):
    script = "import sys, filelock; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(); input()"
    command = [sys.executable, "-uc", script, str(tmp_path / ".unfinished" / "lock")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(FileExistsError, match="in use"), claimed(tmp_path):
            pass
        other.kill()
    with claimed(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_the_cache_clears_what_a_killed_run_left_but_not_what_another_writes(tmp_path, monkeypatch):
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path))
    (tmp_path / "tables").mkdir()
    left, written = (tmp_path / "tables" / f".unfinished-0123456789a{k}" for k in "ab")
    for scratch in (left, written):
        scratch.write_bytes(b"cut")
    os.utime(left, (time.time() - 60,) * 2)
    cache.store("tables", "first", np.ones(2))
    assert sorted(path.name for path in left.parent.iterdir()) == [written.name, "first"]
