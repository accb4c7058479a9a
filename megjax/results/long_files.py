"""Reading a saved track in memory that does not grow with its length."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from megjax.results import storage
from megjax.results.fields import PER_SAMPLE, is_judged
from megjax.results.joining import Joiner
from megjax.results.sources import find_sources
from megjax.results.track import DipoleTrack, read_track

MOST_SHOWN = 20_000  # samples in an overview, besides three for each source
SAMPLES_PER_PART = 5000


def read_parts(path: Path, length: int = SAMPLES_PER_PART) -> Iterator[DipoleTrack]:
    """Consecutive parts of a track, each with the totals of the whole."""
    return (DipoleTrack(**fields) for fields in storage.read_in_parts(path, length))


def read_overview(path: Path) -> DipoleTrack:
    """A saved track, thinned to what a report can show. Its `sources()` are those of the whole."""
    with storage.opened(path) as file:
        stride = -(-len(file["times"]) // MOST_SHOWN)
    if stride <= 1:
        return read_track(path)
    joiner = Joiner()
    for part in read_parts(path, stride * -(-SAMPLES_PER_PART // stride)):
        if not is_judged(part):  # Format 1 has no identities that would hold from part to part.
            return read_track(path, decim=stride)
        joiner.add(_thinned(part, stride))
    return joiner.whole()


def _thinned(part: DipoleTrack, stride: int) -> DipoleTrack:
    """Every `stride`-th sample, and each source's first, peak and last. They take on the others' power."""
    marks = [(source.samples[0], source.peak, source.samples[-1]) for source in find_sources(part)]
    kept = np.union1d(np.arange(0, len(part.times), stride), np.array(marks, int))
    fields: dict[str, Any] = {name: getattr(part, name)[kept] for name in PER_SAMPLE}
    fields["unexplained"] = np.add.reduceat(np.nan_to_num(part.unexplained).astype(float), kept)
    # The least power keeps a source's sum even where all its kept samples have none.
    power = np.nan_to_num(fields["power"]).astype(float) + np.finfo(np.float32).tiny
    identities, index = np.unique(part.source, return_inverse=True)
    whole = np.bincount(index.ravel(), np.nan_to_num(part.power).ravel())
    thin = np.bincount(index[kept].ravel(), power.ravel(), len(identities))
    fields["power"] = power * whole[index[kept]] / thin[index[kept]]
    return replace(part, **fields)
