"""A BIDS recording's events.tsv, as annotations under the names that mne-bids gives them."""

from collections import defaultdict
from pathlib import Path

import mne
import numpy as np

from megjax.files.tables import read_titled

# How MNE, EEGLAB and BrainVision mark a break in a recording.
JOINS = ("edge", "bad boundary", "bad_acq_skip", "boundary", "new segment")


def read_events(path: Path) -> mne.Annotations:
    """By their type, or else their value. A type with several values is "type/value"."""
    table = read_titled(path, ["onset"])
    types, values = table.texts("trial_type", "stim_type"), table.texts("value")
    if not any(types):
        types, values = values if any(values) else ["event"] * len(types), [""] * len(types)
    onsets, durations = table.numbers([table.column("onset"), table.column("duration")]).T
    kept = [row for row, kind in enumerate(types) if kind and np.isfinite(onsets[row])]
    seen = defaultdict(set)
    for row in kept:
        seen[types[row]].add(values[row])
    names = [types[row] + f"/{values[row] or 'na'}" * (len(seen[types[row]]) > 1) for row in kept]
    return mne.Annotations(onsets[kept], np.nan_to_num(durations[kept]), names)


def apply_events(raw: mne.io.BaseRaw, path: Path) -> None:
    """They replace the file's own annotations, but for those of bad stretches and breaks."""
    events = read_events(path)
    own = raw.annotations[
        [str(text).lower().startswith(("bad", *JOINS)) for text in raw.annotations.description]
    ]
    raw.set_annotations(events, emit_warning=False, verbose="error")
    raw.annotations.append(own.onset, own.duration, own.description, own.ch_names)
