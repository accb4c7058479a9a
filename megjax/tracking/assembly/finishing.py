"""The last touches to a track, which are the same offline, on disk and live."""

from dataclasses import replace

from megjax.recordings.head.sensing import Sensing
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly.doubts import doubts, firm_moments, lasting, left_out, unlike_brains


def finish(
    sensing: Sensing, part: DipoleTrack, before: DipoleTrack | None = None, *, looks: bool = True
) -> DipoleTrack:
    """A part of a track, as the user gets it. Each passes here once, before it is joined or kept.

    `before` is the last part that was finished. Its warnings of this step's making are carried on. Unless it
    `looks`, it finds no new ones.
    """
    new = doubts(part, sensing.head, sensing.cortex) + left_out(part) if looks else []
    new += unlike_brains(firm_moments(part)) if looks else []
    warnings = lasting(before.warnings if before else (), new)
    return replace(part, anatomy=sensing.anatomy, warnings=part.warnings + warnings)
