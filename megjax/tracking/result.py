"""The result of tracking."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from jaxtyping import Bool, Float

import megjax
from megjax.tracking import conversion, storage

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class DipoleTrack:
    """The posterior of D dipoles at T samples, in SI units and MNE's head frame.

    A dipole counts as on where `p_active` is at least one half. `pos`, `moment` and their covariances are
    given that it is on. Where it is surely off, `pos` is the head's centre, `pos_cov` spans the head and
    `moment` is zero.
    """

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

    def __repr__(self) -> str:
        if not len(self.times):
            return "<DipoleTrack | no samples>"
        n_found = int((self.p_active >= 0.5).any(axis=0).sum())
        return (
            f"<DipoleTrack | {n_found} dipole{'s' * (n_found != 1)}, {len(self.times)} samples, "
            f"{self.times[0]:.3f} to {self.times[-1]:.3f} s, "
            f"{len(self.warnings)} warning{'s' * (len(self.warnings) != 1)}>"
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `read_track` opens. It appears whole or not at all."""
        storage.write_fields(Path(path), [vars(self)], overwrite=overwrite)

    def sources(self) -> pd.DataFrame:
        """One row for each source found: when, where, how strong and how sure, in ms, mm and nAm."""
        return conversion.source_table(self)

    def to_data_frame(self) -> pd.DataFrame:
        """One row for each sample and dipole. Position and moment are NaN where the dipole is off."""
        return conversion.data_frame(self)

    def to_dipoles(self) -> list[mne.Dipole]:
        """An `mne.Dipole` for each dipole that is ever on, at those samples, with 95% confidence limits."""
        return list(conversion.dipoles(self).values())

    def to_mri(self, trans: mne.Transform | str | Path) -> Float[np.ndarray, "T D 3"]:
        """`pos` in the MRI (surface RAS) frame, in m. NaN where the dipole is off."""
        return conversion.mri_positions(self, trans)

    def to_mni(
        self, trans: mne.Transform | str | Path, subject: str, subjects_dir: str | Path | None = None
    ) -> Float[np.ndarray, "T D 3"]:
        """`pos` in MNI coordinates, in mm as is usual. NaN where the dipole is off."""
        return conversion.mni_positions(self, trans, subject, subjects_dir)

    def to_stc(
        self, src: mne.SourceSpaces, trans: mne.Transform | str | Path | None = None
    ) -> mne.VolSourceEstimate:
        """The expected number of dipoles at each point of a volume source space, at `draw_times`."""
        return conversion.source_estimate(self, src, trans)

    def plot(self) -> Figure:
        """The tracks in three views of the head: `megjax.plot_tracks`."""
        return megjax.plot_tracks(self)

    def plot_time_courses(self) -> Figure:
        """Position, moment and goodness of fit over time: `megjax.plot_time_courses`."""
        return megjax.plot_time_courses(self)


def read_track(
    path: str | Path, *, tmin: float | None = None, tmax: float | None = None, decim: int = 1
) -> DipoleTrack:
    """Open a saved track. For a long one, read only `tmin` to `tmax` (s), or every `decim`-th sample."""
    return DipoleTrack(**storage.read_fields(Path(path), tmin, tmax, decim))
