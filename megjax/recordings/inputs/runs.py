"""The runs that were joined into one raw recording."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np

from megjax import files
from megjax.anatomy.frames import apart
from megjax.feedback.problems import InputError, Remarks
from megjax.files.events import JOINS

MOVED = 0.002  # m: a smaller difference between head positions is within their error


def find_runs(raw: mne.io.BaseRaw) -> list[range]:
    """The samples of each run."""
    marks = raw.annotations
    chosen = np.array([str(text).lower().startswith(JOINS) for text in marks.description], bool)
    starts = np.round((marks.onset[chosen] - raw.first_time) * raw.info["sfreq"]).astype(int)
    edges = np.unique(np.r_[0, starts, raw.n_times].clip(0, raw.n_times))
    return [range(start, stop) for start, stop in pairwise(edges.tolist())]


def head_movement(positions: Sequence[mne.Transform | None]) -> float:
    """The furthest that these values of ``dev_head_t`` put the cortex from where the first does, in m."""
    poses = [np.eye(4) if position is None else np.linalg.inv(position["trans"]) for position in positions]
    return max(apart(poses[0], pose) for pose in poses)


def _head_position(path: Path) -> mne.Transform | None:
    with suppress(InputError, OSError):
        return files.as_instance(path.parent if path.parent.suffix == ".ds" else path).info["dev_head_t"]
    return None


def check_head_positions(raw: mne.io.BaseRaw, remarks: Remarks) -> None:
    """Joining keeps only the first run's head position. The others are in the files, if there are any."""
    paths = list(dict.fromkeys(Path(path) for path in raw.filenames if path))
    positions = [found for path in paths if len(paths) > 1 and (found := _head_position(path)) is not None]
    # A position that is not the first file's was set on purpose, as MaxFilter's destination is.
    own = (raw.info["dev_head_t"] or {}).get("trans", 0)
    if len(positions) < 2 or not np.allclose(positions[0]["trans"], own):
        remarks.note("The runs' own head positions are not known, so all are taken to have the recording's.")
        return
    if (moved := head_movement(positions)) > MOVED:
        remarks.warn(
            f"The joined runs have head positions up to {1e3 * moved:.0f} mm apart, and only the first is "
            "used, so sources in the others are misplaced by about that much. Give the runs as a list, "
            "which brings them to one position, or use mne.preprocessing.maxwell_filter(destination=…)."
        )
