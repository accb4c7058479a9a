"""What a track holds."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from jaxtyping import Bool, Float


@dataclass(frozen=True, repr=False, eq=False)
class Fields:
    """The arrays and records of a `DipoleTrack`, with D dipoles at T samples."""

    times: Float[np.ndarray, " T"]
    """s."""
    pos: Float[np.ndarray, "T D 3"]
    """m. The centre of the main mode."""
    pos_cov: Float[np.ndarray, "T D 3 3"]
    """m². The whole posterior's spread about `pos`. The 95% ellipsoid is χ²₃ < 7.815."""
    moment: Float[np.ndarray, "T D 3"]
    """A·m."""
    moment_cov: Float[np.ndarray, "T D 3 3"]
    p_active: Float[np.ndarray, "T D"]
    """Probability that the dipole is on."""
    p_moving: Float[np.ndarray, "T D"]
    """Probability that it is moving, given that it is on."""
    p_main_mode: Float[np.ndarray, "T D"]
    """Share of the posterior in the mode at `pos`. Well under 1, there are several modes."""
    p_count: Float[np.ndarray, "T counts"]
    """Probability that 0, 1, 2, … dipoles are on."""
    gof: Float[np.ndarray, " T"]
    """Goodness of fit in %, as in MNE, of the dipoles that are on. NaN where `missing`."""
    ess: Float[np.ndarray, " T"]
    """The filter's effective sample size, out of ``settings["n_particles"]``."""
    missing: Bool[np.ndarray, " T"]
    """The sample was NaN or annotated as bad, so the track is a prediction."""
    log_evidence: float
    """Natural log of the data's probability under this model, over that under noise alone."""
    log_evidence_still: Float[np.ndarray, " D"]
    """Log evidence that the dipole stays put between jumps. Compare it with `log_evidence_moving` only."""
    log_evidence_moving: Float[np.ndarray, " D"]
    draw_times: Float[np.ndarray, " K"]
    """s. The times at which posterior draws are kept."""
    draws: Float[np.ndarray, "K draws D 3"]
    """m. Equally weighted draws of the positions, NaN where the dipole is off in that draw."""
    signal_times: Float[np.ndarray, " S"]
    """s. The samples of `measured` and `explained`: all, or the strongest stretch of a long recording."""
    measured: Float[np.ndarray, "channels S"]
    """T or T/m, on the channels of `info`, less offsets and projectors. NaN where `missing`."""
    explained: Float[np.ndarray, "channels S"]
    head_origin: Float[np.ndarray, " 3"]
    """m. The centre of the head model."""
    head_surface: Float[np.ndarray, "points 3"]
    """m. Points on the surface that dipoles stay inside."""
    info: mne.Info
    """The channels that were used, and where they were."""
    noise: dict[str, Any]
    """What was estimated of the noise, and from what."""
    settings: dict[str, Any]
    versions: dict[str, str]
    notes: list[str]
    """What was done to the input."""
    warnings: list[str]
