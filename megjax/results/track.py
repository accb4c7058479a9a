"""The result of tracking."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np
from jaxtyping import Float

import megjax
from megjax.checks import checked
from megjax.files import Instance
from megjax.results import conversion, generators, storage, waveforms
from megjax.results.fields import Fields
from megjax.verbosity import log_level

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class DipoleTrack(Fields):
    """The posterior of D dipoles at T samples, in SI units and MNE's head frame.

    A dipole counts as on where `p_active` is at least one half. `pos`, `moment` and their covariances are
    given that it is on. Where it is surely off, `pos` is the head's centre, `pos_cov` spans the head and
    `moment` is zero.
    """

    def __repr__(self) -> str:
        if not len(self.times):
            return "<DipoleTrack | no samples>"
        n_found = int((self.p_active >= 0.5).any(axis=0).sum())
        return (
            f"<DipoleTrack | {n_found} dipole{'s' * (n_found != 1)}, {len(self.times)} samples, "
            f"{self.times[0]:.3f} to {self.times[-1]:.3f} s, "
            f"{len(self.warnings)} warning{'s' * (len(self.warnings) != 1)}>"
        )

    @checked
    @log_level()
    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `read_track` opens. It appears whole or not at all."""
        storage.write_fields(Path(path), [vars(self)], overwrite=overwrite)

    def sources(self) -> pd.DataFrame:
        """One row for each source: when, where, how strong, and whether it is firm. In ms, mm and nAm."""
        return conversion.source_table(self)

    def generators(self) -> pd.DataFrame:
        """One row for each place that fires again and again in a `Raw`, the busiest first. In mm, s and nAm.

        It is empty for any other recording. docs/generators.md lists the columns.
        """
        return generators.generator_table(self)

    def to_annotations(self) -> mne.Annotations:
        """The peak of each generator's events, as "generator 1" and so on, for ``raw.set_annotations``.

        Each has its ``strength`` and ``amplitude_nAm`` among its ``extras``.
        """
        return generators.event_annotations(self)

    @checked
    @log_level()
    def waveforms(self, inst: Instance | str | Path) -> Instance:
        """Each firm source's signal in an `Evoked`, `Epochs` or `Raw` of the same session.

        Returns the same kind of object, with a ``dipole`` channel in A·m for each firm source, named S1, S2,
        … after its row of `sources`. Positive is the way that the current flows at the source's peak. The
        sources are solved together, and the bad channels, projectors and reference of `inst` are honoured.
        `inst` is left unchanged, and need not be loaded. docs/waveforms.md has the details.
        """
        return waveforms.waveforms(self, inst)

    def to_data_frame(self) -> pd.DataFrame:
        """One row for each sample and dipole. Position and moment are NaN where the dipole is off."""
        return conversion.data_frame(self)

    def to_dipoles(self) -> list[mne.Dipole]:
        """An `mne.Dipole` for each dipole that is ever on, at those samples, with 95% confidence limits."""
        return list(conversion.dipoles(self).values())

    @checked
    @log_level()
    def to_mri(self, trans: mne.Transform | str | Path) -> Float[np.ndarray, "T D 3"]:
        """`pos` in the MRI (surface RAS) frame, in m. NaN where the dipole is off."""
        return conversion.mri_positions(self, trans)

    @checked
    @log_level()
    def to_mni(
        self, trans: mne.Transform | str | Path, subject: str, subjects_dir: str | Path | None = None
    ) -> Float[np.ndarray, "T D 3"]:
        """`pos` in MNI coordinates, in mm as is usual. NaN where the dipole is off."""
        return conversion.mni_positions(self, trans, subject, subjects_dir)

    @checked
    @log_level()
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


@checked
@log_level()
def read_track(
    path: str | Path, *, tmin: float | None = None, tmax: float | None = None, decim: int = 1
) -> DipoleTrack:
    """Open a saved track. For a long one, read only `tmin` to `tmax` (s), or every `decim`-th sample."""
    return DipoleTrack(**storage.read_fields(Path(path), tmin, tmax, decim))
