"""Warnings about where the firm sources lie. Each kind is told once, of the first source that shows it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from megjax.recordings.head.geometry import HeadModel
from megjax.results.sources import Source, at_peaks, find_sources
from megjax.results.track import DipoleTrack

ON_EDGE = 0.0005  # m: a fit that is held in by the region ends nearer to its edge than this
AT_THE_EDGE = "A firm source presses on the edge of the region searched"
OFF_THE_CORTEX = "A firm source is far from every point of the source space"


def doubts(free: DipoleTrack, head: HeadModel, far: Bool[np.ndarray, "T D"] | None) -> list[str]:
    """Of a part of the free fit. `far` marks where it is far from a source space."""
    places = free.pos.swapaxes(0, 1)[free.firm.T]
    places = places[np.diff(places[:, 0], prepend=np.inf) != 0]
    # Live, this runs for every block, so the sources are read only where one might be in doubt.
    if not len(places) or (head.depth(places).min() >= ON_EDGE and (far is None or not far.any())):
        return []
    sources = [source for source in find_sources(free) if source.firm and source.localised]
    if not sources:
        return []
    peaks, found = at_peaks(sources), []
    for index in np.flatnonzero(head.depth(free.pos[peaks]) < ON_EDGE)[:1]:
        found.append(
            f"{AT_THE_EDGE}, {_where(free, sources[index])}. It may lie further out, or be no brain source: "
            "eyes, muscles and faulty sensors look like this. Check the head model and the head position."
        )
    for index in np.flatnonzero([] if far is None else far[peaks])[:1]:
        found.append(
            f"{OFF_THE_CORTEX}: the free fit is {_where(free, sources[index])}. Its place on the source "
            "space is not to be trusted. Check the transform, or track without src."
        )
    return found


def lasting(earlier: Sequence[str], new: Sequence[str]) -> list[str]:
    """The first warning of each kind."""
    firsts = (
        next((text for text in (*earlier, *new) if text.startswith(kind)), None)
        for kind in (AT_THE_EDGE, OFF_THE_CORTEX)
    )
    return [text for text in firsts if text]


def _where(track: DipoleTrack, source: Source) -> str:
    place = ", ".join(f"{1e3 * value:.0f}" for value in track.pos[source.peak, source.column])
    return f"at ({place}) mm and {1e3 * track.times[source.peak]:.0f} ms"
