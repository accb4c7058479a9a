"""Running a command in a new process, with nothing cached, to see its time and its peak memory."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

# A process's peak starts at its parent's size, so a small process stands between.
WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Usage(NamedTuple):
    seconds: float
    peak_gb: float
    output: str


def run_python(*arguments: str, cache: str = "") -> Usage:
    """Run this Python with these arguments, and with megjax's cache in the folder `cache`, or with none."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", WATCHER, sys.executable, *arguments],
        env=environment | {"MEGJAX_CACHE_DIR": cache},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Usage(time.perf_counter() - start, int(peak) * bytes_per_unit / 1e9, output)
