"""The one list of what a user can ask for, with each default. Calls and commands pass it on whole."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import mne

from megjax.anatomy import frames
from megjax.anatomy.atlas import Atlas
from megjax.anatomy.frames import head_to_mri
from megjax.anatomy.landmarks import landmarks_file, trans_from_landmarks
from megjax.anatomy.registration import locate_head
from megjax.feedback.checks import check
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.steps import Skip, Step, skipped
from megjax.files import Conductor, Instance, PathLike, Trans, as_forward, as_source_space
from megjax.files.labels import is_area
from megjax.recordings.cleaning.rank import Rank
from megjax.recordings.head.sensing import Sensing, check_sensing
from megjax.recordings.head.source_space import cortex_of
from megjax.recordings.inputs.baseline import Baseline
from megjax.recordings.inputs.channels import ChannelType
from megjax.recordings.inputs.recording import Band, Recording, open_recording
from megjax.runtime.threads import refuse_fork
from megjax.tracking.options.named import Named, as_sources
from megjax.tracking.options.settings import OFFLINE, Count, Devices, Priors, Settings, check_settings

Noise: TypeAlias = Instance | PathLike | None
Method: TypeAlias = Literal["auto", "smc", "map"]

LONGEST_SAMPLED = 20.0  # s of an average that "auto" samples. Its cost grows with the window.


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `track_dipoles`, which says what each means, as they were given."""

    cov: mne.Covariance | PathLike | None = None
    bem: Conductor | None = None
    trans: Trans | None = None
    forward: mne.Forward | PathLike | None = None
    method: Method = "auto"
    n_dipoles: Count = "auto"
    tmin: float | None = None
    tmax: float | None = None
    smooth: bool = True
    n_particles: int | None = None
    rank: Rank = None
    seed: int = 0
    condition: str | int | None = None
    baseline: Baseline = "auto"
    noise: Noise = None
    priors: Priors | None = None
    sources: Named = None
    others: bool = True
    head_error_mm: float = 0.0
    device_frame: bool = False
    devices: Devices = None
    ch_type: ChannelType | None = None
    subject: str | None = None
    subjects_dir: PathLike | None = None
    src: mne.SourceSpaces | PathLike | None = None
    atlas: Atlas | None = None
    skip: Skip = ()

    # The command's own. In Python, MNE does these to the recording.
    bads: tuple[str, ...] = ()
    band: Band | None = None
    average: bool = False
    montage: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.sources, PathLike) or hasattr(self.sources, "columns"):  # A table is read once.
            object.__setattr__(self, "sources", as_sources(self.sources))

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **others: Any) -> Self:
        """Those of a call's `locals()` that are options, so that the call need not list them again."""
        given = {field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
        return cls(**given | others)

    def settings(self, block: float = OFFLINE) -> Settings:
        """The tracker's options, checked."""
        refuse_fork()
        return check_settings(
            n_dipoles=self.n_dipoles,
            n_particles=self.n_particles,
            priors=self.priors,
            head_error_mm=self.head_error_mm,
            seed=self.seed,
            devices=self.devices,
            sources=self.sources,
            others=self.others,
            block=block,
        )

    @property
    def skipped(self) -> tuple[Step, ...]:
        """The steps that are switched off, checked."""
        check("skip", self.skip)
        return skipped(self.skip)

    def method_for(self, recording: Recording, window: range) -> Literal["smc", "map"]:
        """The method that was asked for, or the one that suits this window."""
        check("method", self.method)
        if self.method == "smc" and not self.smooth:
            raise InputError(
                "method='smc' samples the whole window at once, so later samples inform earlier positions. "
                "Leave out smooth=False, or use method='map'."
            )
        if self.method != "auto":
            return self.method
        is_short = len(window) - 1 <= LONGEST_SAMPLED * recording.info["sfreq"]
        return "smc" if isinstance(recording.inst, mne.Evoked) and is_short and self.smooth else "map"

    def aligned(self, info: mne.Info, path: Path | None) -> Self:
        """With the transform that a BIDS data set's landmarks give, if the subject has none."""
        if self.trans is None and self.subject and path and (landmarks := landmarks_file(path)):
            return replace(self, trans=trans_from_landmarks(info, landmarks, self.subject, self.subjects_dir))
        return self

    def sensing(self, info: mne.Info, label: str, remarks: Remarks) -> Sensing:
        """The sensors, the head, its anatomy and the covariance, checked against each other."""
        forward, src = as_forward(self.forward), None if self.src is None else as_source_space(self.src)
        sensing = check_sensing(
            info,
            label,
            self.cov,
            self.bem,
            self.trans,
            remarks,
            noise=None if self.noise is None else open_recording(self.noise, band=self.band, remarks=remarks),
            bads=self.bads,
            ch_type=self.ch_type,
            device_frame=self.device_frame,
            montage=self.montage,
            forward=forward,
        )
        head = sensing.head
        self._check_transform_is_used(head.is_sphere or head.placement is not None, remarks)
        if self.src is not None and self.device_frame:
            raise InputError(
                "In the device's frame the cortex's place is unknown. Leave out src or device_frame."
            )
        cortex = None if src is None else cortex_of(src, self.trans, head, remarks)
        given = {
            name: getattr(self, name)
            for name in ("trans", "subject", "subjects_dir", "device_frame", "atlas")
        }
        doubts = frames.among_models(forward, src, self.trans, self.subject)
        if self.subject is None and any(doubts):
            remarks.warn(f"{doubts[0]} Give the transform that the solution was made with.")
        anatomy = locate_head(
            sensing.info, head.origin, remarks, placement=head.placement, doubts=doubts, **given
        )
        if self.trans is not None:  # Labels are placed by it, with or without the MRI.
            anatomy = {"head_to_mri": head_to_mri(self.trans)["trans"].tolist()} | anatomy
        return replace(sensing, anatomy=anatomy, cortex=cortex)

    def _check_transform_is_used(self, head_is_fitted: bool, remarks: Remarks) -> None:
        labels = [source.label for source in as_sources(self.sources) if not is_area(source.label)]
        needs = self.subject, self.src, *labels
        if self.trans is not None and head_is_fitted and all(need is None for need in needs):
            remarks.warn(
                "The head-to-MRI transform was not used for the fit, since the head model is a sphere or the "
                "template, in the head frame. Give the BEM, the subject or a source space too, or leave the "
                "transform out."
            )
