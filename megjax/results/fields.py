"""What a track holds."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.feedback.problems import InputError
from megjax.results.refitting import Call

PER_SAMPLE_AND_DIPOLE = (
    *("pos", "pos_cov", "moment", "moment_cov", "p_active", "p_moving", "p_main_mode"),
    *("source", "firm", "log_odds", "log_odds_moving", "power"),
    *("p_source", "alternative", "disagreement", "named", "head_error"),
)
PER_SAMPLE = ("times", *PER_SAMPLE_AND_DIPOLE, "p_count", "gof", "ess", "missing", "unexplained")
PER_DRAW_TIME = ("draw_times", "draws")
SIGNALS = ("signal_times", "measured", "explained")
WHOLE = (
    *("log_evidence", "log_evidence_still", "log_evidence_moving", *SIGNALS),
    *("head_origin", "head_surface", "field_sources", "fields", "whitener"),
)
GROUPS = {"recurrence": 2, "local_model": 4}  # with the format that first had each
TEXT = ("noise", "settings", "versions", "notes", "warnings", "anatomy")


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
    """The source's probability, over that of it or the likeliest that stands in for it."""
    p_count: Float[np.ndarray, "T counts"]
    """Probability that 0, 1, 2, … dipoles are on."""
    gof: Float[np.ndarray, " T"]
    """Goodness of fit in %, as in MNE, of the dipoles that are on. NaN where `missing`."""
    ess: Float[np.ndarray, " T"]
    """The least effective sample size of any stage of the sampler, out of ``settings["n_particles"]``."""
    missing: Bool[np.ndarray, " T"]
    """The sample was NaN or annotated as bad, so the track is a prediction."""
    log_evidence: float
    """Natural log of the data's probability under this model, over that under noise alone."""
    log_evidence_still: Float[np.ndarray, " D"]
    """Log evidence that the source at the dipole's peak is still. Compare with `log_evidence_moving` only."""
    log_evidence_moving: Float[np.ndarray, " D"]
    draw_times: Float[np.ndarray, " K"]
    """s. The times at which posterior draws are kept."""
    draws: Float[np.ndarray, "K draws D 3"]
    """m. Equally weighted draws of the positions, NaN where the dipole is off in that draw."""
    signal_times: Float[np.ndarray, " S"]
    """s. The samples of `measured` and `explained`: all, or the strongest stretch of a long recording."""
    measured: Float[np.ndarray, "channels S"]
    """T, T/m or V, on the channels of `info`, less offsets and projectors. NaN where `missing`."""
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
    source: Int[np.ndarray, "T D"]
    """The identity, from 1, of the source that the dipole serves, while that would be on. Else 0."""
    firm: Bool[np.ndarray, "T D"]
    """Whether we stand behind that source. It is judged, like the two odds, in the sample's window."""
    log_odds: Float[np.ndarray, "T D"]
    """Log odds for that source."""
    log_odds_moving: Float[np.ndarray, "T D"]
    """Log evidence that it moves, over that it is still."""
    power: Float[np.ndarray, "T D"]
    """The whitened power of the dipole's field above the noise. 0 where it is off."""
    unexplained: Float[np.ndarray, " T"]
    """The whitened power above the noise that no dipole explains."""
    p_source: Float[np.ndarray, "T D"]
    """Probability that there is such a source. NaN in a result of format 1 or 2."""
    alternative: Int[np.ndarray, "T D"]
    """What may be there instead: 0 nothing, 1 a source elsewhere, 2 two for one, 3 one for two."""
    disagreement: Float[np.ndarray, "T D"]
    """The range of `p_source` between the sampler's independent groups of particles."""
    named: Int[np.ndarray, "T D"]
    """0, or which of the user's named sources it is."""
    head_error: Float[np.ndarray, "T D"]
    """m². The part of `pos_cov` along each axis that comes from the head's position and model."""
    field_sources: Int[np.ndarray, " F"]
    """The identities of the sources in `fields`: all, or with method map the firm ones."""
    fields: Float[np.ndarray, "F 3 channels"]
    """T, T/m or V for 1 A·m, before projectors: the lead field at each source's peak."""
    whitener: Float[np.ndarray, "rank channels"]
    """Applies the projectors and all cleaning, and leaves the tracked data's noise with variance 1."""
    anatomy: dict[str, Any] = field(default_factory=dict)
    """How the head lies in MNI space, and the sources' labels. docs/result-file.md lists the keys."""
    recurrence: dict[str, np.ndarray] = field(default_factory=dict)
    """The places that fire again and again, and their events."""
    local_model: dict[str, np.ndarray] = field(default_factory=dict)
    """The lead field about the likely sources, and the noise, from which peaks are placed."""
    call: Call | None = None
    """What `refit` repeats. It is neither saved nor pickled."""


def is_judged(track: Fields) -> bool:
    """False for a result of format 1, which has no verdicts on its sources, no power and no whitener."""
    return len(track.whitener) > 0


def require_draws(track: Fields) -> None:
    if not len(track.draw_times):
        raise InputError("This track keeps no posterior draws. Read a longer window of it.")
