"""Compiled programs that are kept, in memory and on disk."""

import gc
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from megjax.feedback import progress
from megjax.feedback.verbosity import log_level
from megjax.runtime import programs
from megjax.runtime.programs import Program

HERE, MAPPINGS = tuple(jax.devices()[:1]), Path("/proc/self/maps")
traced, may_trace = [], threading.Event()


def scaled(values, *, factor):
    may_trace.wait()
    traced.append(factor)
    return {"total": values.sum(), "scaled": factor * jnp.sort(values)}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(programs, "_announced", threading.Event())
    programs._entries.pop(scaled, None)
    traced.clear()
    may_trace.set()


def as_in_a_new_process(values, factor, devices=HERE):
    programs._entries.pop(scaled, None)
    result = Program(scaled, devices, constants=(("factor", factor),))(values)
    assert result["total"] == values.sum()
    assert result["scaled"].devices() == set(devices)
    np.testing.assert_array_equal(result["scaled"], factor * values)


def test_a_program_is_traced_once_for_each_signature_and_again_if_its_file_is_damaged(tmp_path):
    settings = dict(jax.config.values)
    for values, factor in [(np.ones(3), 2), (np.arange(3.0), 2), (np.ones(3), 3), (np.ones(4), 3)]:
        as_in_a_new_process(values, factor)
    assert traced == [2, 3, 3]
    for path in (tmp_path / "programs").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    for _ in range(2):
        as_in_a_new_process(np.ones(3), 2)
    assert traced == [2, 3, 3, 2]
    assert dict(jax.config.values) == settings


def test_each_precision_and_set_of_devices_has_its_own():
    for _ in range(2):
        for devices in (HERE, jax.devices()[1:2], jax.devices()[1:]):
            as_in_a_new_process(np.ones(3), 2, tuple(devices))
        with jax.enable_x64():
            as_in_a_new_process(np.ones(3) + 1e-12, 2)
    assert len(traced) == 4


def test_one_that_came_from_jaxs_own_cache_is_kept_too(tmp_path):
    script = """
import jax, numpy as np
from megjax.runtime.programs import Program
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(Program(jax.numpy.cumsum, tuple(jax.devices()))(np.ones(3)))
"""
    for folder in "abb":
        environment = {
            "MEGJAX_CACHE_DIR": str(tmp_path / folder),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        }
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
        assert done.stdout.strip() == "[1. 2. 3.]", done.stderr
        assert all(line.startswith("Compiling") for line in done.stderr.splitlines())


@pytest.mark.skipif(not MAPPINGS.exists(), reason="Only Linux lists a process's memory mappings.")
def test_a_process_does_not_grow_with_the_shapes_that_it_has_seen(monkeypatch):
    monkeypatch.setenv("MEGJAX_CACHE_DIR", "")

    def mappings_after(sizes):
        for size in sizes:
            Program(scaled, HERE, constants=(("factor", 2),))(np.ones(size))
        gc.collect()
        return MAPPINGS.read_text().count(" r-xp ")

    few = mappings_after(range(2, 4 + programs.IN_MEMORY))
    # Each program has at least one mapping of code.
    assert mappings_after(range(20, 40)) - few < 10


def test_a_fault_reaches_the_caller_and_is_not_kept():
    program = Program(scaled, HERE, constants=(("factor", np.ones(5).tobytes()),))
    for _ in range(2):
        with pytest.raises(TypeError):
            program(np.ones(3))
    assert len(traced) == 2


@pytest.mark.parametrize("verbose", ["info", "warning"])
def test_a_wait_for_the_compiler_is_announced_once_and_has_a_bar(verbose, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "DELAY", 0.01)
    monkeypatch.setattr(progress, "TICK", 0.02)
    may_trace.clear()
    with log_level(verbose):
        for factor in (2, 3):
            program = Program(scaled, HERE, constants=(("factor", factor),))
            programs.rehearse(lambda program=program: program.expect(np.ones(3)))
        while not programs._announced.is_set():
            time.sleep(0.01)
        threading.Timer(0.3, may_trace.set).start()
        programs.wait_for_all()
    said, is_shown = capsys.readouterr().err, verbose == "info"
    assert sorted(traced) == [2, 3]
    assert said.count(f"This happens once. The programs are kept in {tmp_path}") == is_shown
    assert ("Compiling: " in said and "%|" in said) == is_shown
