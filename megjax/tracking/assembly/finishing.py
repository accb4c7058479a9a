"""The last touches to a track, which are the same offline, on disk and live."""

from dataclasses import dataclass, replace
from typing import Any

from megjax.feedback.problems import InputError, Remarks
from megjax.models.cortex import Patches
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.head.source_space import patches_of
from megjax.results.anatomy import head_to_mri, locate_head
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly.cortex import on_cortex
from megjax.tracking.assembly.doubts import doubts, lasting
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.named import as_sources


@dataclass(frozen=True)
class Finish:
    """What is done to a track once the tracker has made it."""

    head: HeadModel
    patches: Patches | None
    anatomy: dict[str, Any]

    def __call__(self, part: DipoleTrack, before: DipoleTrack | None = None) -> DipoleTrack:
        """A part of a track, as the user gets it. Each passes here once, before it is joined or kept.

        `before` is the last part that was finished. Its warnings of this step's making are carried on.
        """
        placed, far = (part, None) if self.patches is None else on_cortex(part, self.patches)
        warnings = lasting(before.warnings if before else (), doubts(part, self.head, far))
        return replace(placed, anatomy=self.anatomy, warnings=part.warnings + warnings)


def make_finish(options: Options, sensing: Sensing, remarks: Remarks) -> Finish:
    """Check what the last touches need, so that a mistake is refused before the work starts."""
    is_used = not sensing.head.is_sphere or options.subject is not None or options.src is not None
    is_used |= any(source.label is not None for source in as_sources(options.sources))
    if options.trans is not None and not is_used:
        remarks.warn(
            "The head-to-MRI transform was not used for the fit, since the head model is a sphere in the "
            "head frame. Give the BEM, the subject or a source space too, or leave the transform out."
        )
    if options.src is not None and options.device_frame:
        raise InputError(
            "In the device's frame the cortex's place is unknown. Leave out src or device_frame."
        )
    patches = None if options.src is None else patches_of(options.src, options.trans, sensing.head, remarks)
    anatomy = locate_head(
        sensing.info,
        sensing.head.origin,
        remarks,
        trans=options.trans,
        subject=options.subject,
        subjects_dir=options.subjects_dir,
        device_frame=options.device_frame,
    )
    if options.trans is not None:  # Labels are placed by it, with or without the MRI.
        anatomy = {"head_to_mri": head_to_mri(options.trans)["trans"].tolist()} | anatomy
    return Finish(head=sensing.head, patches=patches, anatomy=anatomy)
