"""Two real processes, joined by gloo over loopback."""

import contextlib
import ipaddress
import multiprocessing
import os
import socket
import stat
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.processes import run_processes
from megjax.inference.filtering import run_filter
from megjax.inference.mapping import mapper
from megjax.inference.sis import improved_sis
from megjax.inference.workers import run_workers, stack
from tests.exact import level_problem


def run_schemes(devices):
    problem, map_items = level_problem(), mapper(devices)

    @jax.jit
    def run(key, observations):
        pooled = improved_sis(problem.model, problem.params, 101, map_particles=map_items)
        small = improved_sis(problem.model, problem.params, 20)
        workers = run_workers(key, small, observations, 5, map_workers=map_items)
        return run_filter(key, pooled, observations), stack(workers, by_evidence=False), stack(workers)

    return [np.asarray(leaf) for leaf in jax.tree.leaves(run(jax.random.key(0), problem.observations))]


def own_sockets():
    """The address, port and whether it listens, for each internet socket of this process."""
    found = []
    for entry in Path("/dev/fd").iterdir():
        with contextlib.suppress(OSError):  # The descriptor that listed the folder has closed since.
            if stat.S_ISSOCK(os.fstat(int(entry.name)).st_mode):
                with socket.socket(fileno=os.dup(int(entry.name))) as copy:
                    if copy.family in (socket.AF_INET, socket.AF_INET6):
                        listens = copy.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
                        found.append((*copy.getsockname()[:2], bool(listens)))
    return found


def job():
    owners = [device.process_index for device in jax.devices()]
    return {"owners": owners, "results": run_schemes(jax.devices()), "sockets": own_sockets()}


def fail_in_second_process():
    if jax.process_index() == 1:
        raise ValueError("on purpose")
    return run_schemes(jax.devices())


@pytest.fixture(scope="module")
def reports():
    return run_processes(job, 2, devices_each=2, timeout=300)


def test_both_processes_get_the_one_device_result(reports):
    expected = run_schemes(None)
    for report in reports:
        assert report["owners"] == [0, 0, 1, 1]
        for ours, theirs in zip(report["results"], expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_every_socket_is_on_loopback(reports):
    for report in reports:
        # The second process has no coordinator, so what listens there is gloo.
        assert any(listens for _, _, listens in report["sockets"])
        for host, port, _ in report["sockets"]:
            address = ipaddress.ip_address(host)
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback, (host, port)


def test_one_failure_ends_every_process():
    with pytest.raises(RuntimeError, match=r"(?s)Process 1 failed.*on purpose"):
        run_processes(fail_in_second_process, 2, timeout=300)
    assert not multiprocessing.active_children()
