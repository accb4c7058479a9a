"""Warnings about where the firm sources lie. Each kind is told once, of the first source that shows it."""

from collections.abc import Sequence

import numpy as np

from megjax.anatomy.grey_matter import GreyMatter
from megjax.recordings.head.geometry import HeadModel
from megjax.results.sources import Source, at_peaks, find_sources
from megjax.results.track import DipoleTrack

ON_EDGE = 0.0005  # m: a fit that is held in by the region ends nearer to its edge than this
AT_THE_EDGE = "A firm source presses on the edge of the region searched"
OFF_THE_CORTEX = "A firm source is far from every point of the source space"


def doubts(part: DipoleTrack, head: HeadModel, cortex: GreyMatter | None) -> list[str]:
    """Of a part of a track. The `cortex` is the user's source space."""
    places = part.pos.swapaxes(0, 1)[part.firm.T]
    places = places[np.diff(places[:, 0], prepend=np.inf) != 0]
    # Live, this runs for every block, so the sources are read only where one might be in doubt.
    if not len(places) or (head.depth(places).min() >= ON_EDGE and cortex is None):
        return []
    sources = [source for source in find_sources(part) if source.firm and source.localised]
    peaks, found = at_peaks(sources), []
    for index in np.flatnonzero(head.depth(part.pos[peaks]) < ON_EDGE)[:1]:
        found.append(
            f"{AT_THE_EDGE}, {_where(part, sources[index])}. It may lie further out, or be no brain source: "
            "eyes, muscles and faulty sensors look like this. Check the head model and the head position."
        )
    for source, place, cov in zip(sources, part.pos[peaks], part.pos_cov[peaks], strict=True):
        if cortex is not None and cortex.is_far(place, cov):
            where = _where(part, source)
            return [*found, f"{OFF_THE_CORTEX}, {where}. Check the transform and the source space."]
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
