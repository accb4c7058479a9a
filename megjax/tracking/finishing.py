"""The last touches to a track, which are the same offline, on disk and live."""

from dataclasses import dataclass, replace
from typing import Any

from megjax.problems import Remarks
from megjax.recordings.sensing import Sensing
from megjax.results.anatomy import locate_head
from megjax.results.track import DipoleTrack
from megjax.tracking.options import Options


@dataclass(frozen=True)
class Finish:
    """What is done to a track once the tracker has made it."""

    anatomy: dict[str, Any]

    def __call__(self, part: DipoleTrack) -> DipoleTrack:
        """A part of a track, as the user gets it. Each passes here once, before it is joined or kept."""
        return replace(part, anatomy=self.anatomy)


def make_finish(options: Options, sensing: Sensing, remarks: Remarks) -> Finish:
    """Check what the last touches need, so that a mistake is refused before the work starts."""
    is_used = sensing.head.bem is not None or options.subject is not None or options.src is not None
    if options.trans is not None and not is_used:
        remarks.warn(
            "The head-to-MRI transform was not used for the fit, since the head model is a sphere in the "
            "head frame. Give the BEM, the subject or a source space too, or leave the transform out."
        )
    anatomy = locate_head(
        sensing.info,
        sensing.head.origin,
        remarks,
        trans=options.trans,
        subject=options.subject,
        subjects_dir=options.subjects_dir,
        device_frame=options.device_frame,
    )
    return Finish(anatomy=anatomy)
