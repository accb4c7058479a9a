"""The checks that need no samples: of the sensors, the head and the covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from megjax import files
from megjax.anatomy.grey_matter import GreyMatter
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head import forward_solution
from megjax.recordings.head.geometry import HeadModel, cap_fits, head_model
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.cap import checked_cap, with_montage
from megjax.recordings.inputs.inspection import NOISE_LABEL, inspect
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.sensors import sensor_info


@dataclass(frozen=True)
class Sensing:
    """The sensors, the head and a covariance: all that is known before any sample is read."""

    info: mne.Info
    """Every placed channel, good or bad, of the kinds in use (MEG, EEG), with any compensating references."""
    names: list[str]
    """The channels that are not known to be bad."""
    head: HeadModel
    cov: mne.Covariance | None
    cov_label: str
    noise: Recording | None
    anatomy: dict[str, Any] = field(default_factory=dict)
    """How the head lies in the brain's frames, as a result records it."""
    cortex: GreyMatter | None = None
    """The user's source space."""


def check_sensing(
    info: mne.Info,
    label: str,
    cov: mne.Covariance | files.PathLike | None,
    bem: files.Conductor | None,
    trans: files.Trans | None,
    remarks: Remarks,
    *,
    noise: Recording | None = None,
    bads: Sequence[str] = (),
    ch_type: str | None = None,
    device_frame: bool = False,
    montage: str | None = None,
    forward: mne.Forward | files.PathLike | None = None,
) -> Sensing:
    """Make every check that needs none of the recording's samples."""
    cov_label = f"The covariance {cov}" if isinstance(cov, files.PathLike) else "The covariance"
    covariance = files.as_covariance(cov)
    bads = [*bads, *(covariance["bads"] if covariance else ()), *(noise.info["bads"] if noise else ())]
    forward = files.as_forward(forward)
    if forward is not None:
        if bem is not None or device_frame:
            raise InputError(
                "A forward solution holds its own head model, in the head frame. Leave out bem and "
                "device_frame (--bem, --origin-mm and --device-frame), or the forward solution."
            )
        ch_type = ch_type or forward_solution.default_type(info, forward)
    picks = channels.of_type(info, ch_type, label)
    has_coils, has_electrodes = (
        np.isin(picks, kind(info)).any() for kind in (channels.coils, channels.electrodes)
    )
    if montage is not None:
        if not has_electrodes:
            raise InputError(
                "A montage places electrodes, and none are in use. Add --ch-type eeg or all, or leave it out."
            )
        info = with_montage(info, montage, label, remarks, lambda own: cap_fits(own, bem, trans))
    if has_electrodes:
        if isinstance(bem, list):  # solved once
            bem = files.as_conductor(bem)
        is_tied = has_coils or bem is not None or trans is not None
        fits_mri = not has_coils and cap_fits(info, bem, trans)
        info = checked_cap(info, bads, label, remarks, may_turn=not is_tied, fits_mri=fits_mri)
    if forward is not None:
        info = forward_solution.with_its_geometry(info, forward, remarks)
    names = channels.usable(info, bads, ch_type, label, remarks)
    if forward is not None:
        info, names = forward_solution.shared_channels(info, names, forward, label, remarks)
    if covariance is not None:
        channels.require(names, covariance.ch_names, cov_label)
    if noise is not None:
        channels.require(names, noise.info.ch_names, noise.label)
        if has_coils and noise.info.compensation_grade != info.compensation_grade:
            raise InputError(
                "The noise recording has another compensation grade than the data. Match them with "
                f"apply_gradient_compensation({info.compensation_grade})."
            )
        if not np.isclose(noise.info["sfreq"], info["sfreq"], rtol=0.01):
            raise InputError(
                f"The noise recording is sampled at {noise.info['sfreq']:g} Hz, and the data at "
                f"{info['sfreq']:g} Hz. Resample it to match."
            )
        noise, names = inspect(noise, names, range(noise.n_times), None, (), remarks, NOISE_LABEL)
    if has_coils and info.get("maxshield"):
        remarks.warn(
            "Active shielding (MaxShield) was on, and the data were not MaxFiltered. Its fields distort the "
            "brain's, so positions may be wrong. Run mne.preprocessing.maxwell_filter first."
        )
    info = sensor_info(info, names, device_frame, label, remarks)
    head = head_model(info, bem, trans, device_frame, remarks, forward)
    return Sensing(info, names, head, covariance, cov_label, noise)
