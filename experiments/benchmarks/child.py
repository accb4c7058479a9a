"""Running a command in a new process, with nothing cached, to see its time and its peak memory."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Usage(NamedTuple):
    seconds: float
    peak_gb: float
    output: str


def run_python(*arguments: str, cache: str = "") -> Usage:
    """Run this Python with these arguments, and with megjax's cache in the folder `cache`, or with none."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        env=environment | {"MEGJAX_CACHE_DIR": cache},
        stdout=subprocess.PIPE,
        text=True,
    ) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed.")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Usage(time.perf_counter() - start, usage.ru_maxrss * bytes_per_unit / 1e9, output)
