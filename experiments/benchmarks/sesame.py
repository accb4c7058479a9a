"""SESAME, the other sampler of several dipoles, as a peer. It needs `pip install sesameeg`."""

import io
import sys
import time
from contextlib import redirect_stdout
from importlib.util import find_spec
from typing import Any
from unittest.mock import MagicMock, patch

import mne
import numpy as np

from experiments.benchmarks.averages import Average

WINDOW, EVERY = (0.055, 0.135), 2  # s and samples: the response alone, as its manual advises
GRID = 7.0  # mm


def measure(average: Average, seed: int) -> dict[str, Any]:
    """The seconds of its sampling alone, with its default 100 particles, and its dipoles in mm."""
    # It imports PyVista for its plots, and does not depend on it.
    for name in ("pyvista", "pyvistaqt"):
        if name not in sys.modules and find_spec(name) is None:
            sys.modules[name] = MagicMock()
    from sesameeg.mne import prepare_sesame

    np.random.seed(seed)  # noqa: NPY002 (it draws from NumPy's global generator)
    # Version 0.0.3 calls a function that NumPy has dropped.
    with (
        mne.use_log_level("error"),
        redirect_stdout(io.StringIO()),
        patch("numpy.in1d", np.isin, create=True),
    ):
        evoked = average.evoked.copy().apply_baseline().pick("meg", exclude="bads")
        sphere = mne.make_sphere_model("auto", "auto", evoked.info)
        grid = mne.setup_volume_source_space(pos=GRID, sphere=sphere, exclude=20)
        forward = mne.make_forward_solution(evoked.info, None, grid, sphere, eeg=False)
        sampler = prepare_sesame(
            forward, evoked, top_min=WINDOW[0], top_max=WINDOW[1], subsample=EVERY, noise_cov=average.cov
        )
        start = time.perf_counter()
        sampler.apply_sesame(estimate_dip_mom=False)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "dipoles_mm": 1e3 * forward["source_rr"][sampler.est_locs[-1]]}
