"""Fields of known dipoles from MNE's forward model, so that the tracker is never judged by its own."""

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel

from megjax.feedback.verbosity import log_level
from megjax.forward.ball import fit_ball


def mne_lead_field(
    info: mne.Info,
    bem: ConductorModel,
    positions: Float[np.ndarray, "points 3"],
    trans: mne.Transform | None = None,
    *,
    eeg: bool = False,
) -> Float[np.ndarray, "points 3 channels"]:
    """The MEG channels' reading of 1 A·m along each axis, at positions in the head frame. With `eeg`, the
    electrodes' follows."""
    places, inverse = np.unique(positions, axis=0, return_inverse=True)
    if trans is not None:
        places = mne.transforms.apply_trans(trans, places)
    with log_level("error"):
        sources = mne.setup_volume_source_space(
            pos={"rr": places, "nn": np.tile([0.0, 0, 1], (len(places), 1))}
        )
        forward = mne.make_forward_solution(
            info, trans, sources, bem, eeg=eeg, ignore_ref=not info.compensation_grade
        )
    return forward["sol"]["data"].T.reshape(len(places), 3, -1)[inverse.ravel()]


def mne_field(
    info: mne.Info,
    bem: ConductorModel,
    positions: Float[np.ndarray, "samples dipoles 3"],
    moments: Float[np.ndarray, "samples dipoles 3"],
    trans: mne.Transform | None = None,
    *,
    eeg: bool = False,
) -> Float[np.ndarray, "channels samples"]:
    """The summed field of these dipoles. `trans` is from the head to the MRI."""
    lead = mne_lead_field(info, bem, positions.reshape(-1, 3), trans, eeg=eeg).reshape(*positions.shape, -1)
    return np.einsum("tdic,tdi->ct", lead, moments)


def canonical_helmet(system: str = "neuromag", sfreq: float = 1000.0) -> mne.Info:
    """One of MNE's real helmets, around a head whose centre is 40 mm above the head frame's origin."""
    channels = mne.channels.read_meg_canonical_info(system, verbose="error")["chs"]
    info = mne.create_info([channel["ch_name"] for channel in channels], sfreq, "mag")
    for own, canonical in zip(info["chs"], channels, strict=True):
        own.update({key: canonical[key] for key in ("loc", "coil_type", "unit", "kind", "coord_frame")})
    sensors = np.array([channel["loc"][:3] for channel in channels])
    centre = fit_ball(sensors).origin
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*([0, 0, 0.04] - centre)))
    return info
