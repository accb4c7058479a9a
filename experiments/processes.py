"""Several JAX processes on this machine, joined by gloo over loopback. They stand in for several hosts."""

import multiprocessing
import pickle
import socket
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

import jax
from jax.extend.backend import register_backend_factory

LOOPBACK = "127.0.0.1"


def run_processes(
    job: Callable[[], Any], n_processes: int, *, devices_each: int = 1, timeout: float = 3600
) -> list[Any]:
    """Call `job` in each of `n_processes` new processes, which see one another's CPU devices.

    Returns their results in order. The job and its result must pickle. No process outlives the call.
    """
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        address = f"{LOOPBACK}:{probe.getsockname()[1]}"
    context = multiprocessing.get_context("spawn")
    deadline = time.monotonic() + timeout
    processes, pending, results = [], {}, {}
    try:
        for rank in range(n_processes):
            receiver, sender = context.Pipe(duplex=False)
            # The job travels as bytes: importing its module might start JAX before the processes have met.
            arguments = (pickle.dumps(job), address, n_processes, rank, devices_each, sender)
            process = context.Process(target=_work, args=arguments, daemon=True)
            process.start()
            processes.append(process)
            sender.close()
            pending[rank] = receiver
        while pending:
            ready = wait(list(pending.values()), max(deadline - time.monotonic(), 0))
            if not ready:
                raise TimeoutError(f"Processes {list(pending)} gave no result in {timeout} s.")
            for rank in [rank for rank, receiver in pending.items() if receiver in ready]:
                try:
                    failure, results[rank] = pending.pop(rank).recv()
                except EOFError:
                    raise RuntimeError(
                        f"Process {rank} ended with no result. See its output above."
                    ) from None
                if failure:
                    raise RuntimeError(f"Process {rank} failed:\n{failure}")
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
    finally:
        for process in processes:
            process.kill()
            process.join()
    return [results[rank] for rank in range(n_processes)]


def _work(job: bytes, address: str, n_processes: int, rank: int, n_devices: int, sender: Connection) -> None:
    try:
        _join(address, n_processes, rank, n_devices)
        sender.send((None, pickle.loads(job)()))
    except Exception:
        sender.send((traceback.format_exc(), None))
        return
    jax.distributed.shutdown()


def _join(address: str, n_processes: int, rank: int, n_devices: int) -> None:
    # Gloo listens on whatever the machine's name resolves to, and JAX has no public setting for that.
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    jax.config.update("jax_platforms", "cpu")
    # With a warm cache, the processes have been seen to wait in their collectives for ever.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", n_devices)
    jax.distributed.initialize(
        address, n_processes, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=LOOPBACK)
    register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo), fail_quietly=False)
