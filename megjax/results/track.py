"""The result of tracking."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans

import megjax
from megjax.anatomy.frames import head_to_mri
from megjax.anatomy.registration import mri_to_mni
from megjax.feedback.checks import checked
from megjax.feedback.verbosity import log_level
from megjax.files import Instance
from megjax.results import conversion, generators, methods, places, refitting, storage, waveforms
from megjax.results.fields import Fields
from megjax.results.sources import is_on
from megjax.results.summary import counted
from megjax.results.unmixing import Choice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image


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
        dipoles = counted(int(is_on(self).any(axis=0).sum()), "dipole")
        span = f"{len(self.times)} samples, {self.times[0]:.3f} to {self.times[-1]:.3f} s"
        return f"<DipoleTrack | {dipoles}, {span}, {counted(len(self.warnings), 'warning')}>"

    def _repr_html_(self) -> str:
        return megjax._notebook_html(self)

    def refit(self, **changes: Any) -> DipoleTrack:
        """Track the same recording again, with some arguments changed. A saved result cannot.

        Parameters
        ----------
        **changes
            Arguments of `track_dipoles`, or fields of `Priors`.

        Returns
        -------
        DipoleTrack
            A new result.

        Examples
        --------
        >>> early = track.refit(tmax=0.04)
        >>> still = track.refit(motion="still")
        """
        return refitting.refit(self.call, changes)

    @checked
    @log_level()
    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `read_track` opens. It appears whole or not at all.

        Parameters
        ----------
        path : path
            The file to write, such as ``track.h5``.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> track.save("track.h5")
        """
        storage.write_fields(Path(path), [vars(self)], overwrite=overwrite)

    def summary(self) -> pd.DataFrame:
        """The ten columns of `sources` that say most: where, when, how strong and how sure.

        Returns
        -------
        pandas.DataFrame
            Indexed as `sources` is. In ms, mm and nAm.
        """
        return self.sources()[list(conversion.SUMMARY)]

    def peaks(self) -> pd.DataFrame:
        """One row for each peak of each likely or named source, with that peak's own place.

        Returns
        -------
        pandas.DataFrame
            Indexed by the peak's number, from 1 in order of time. In ms, mm and nAm, and the head frame.
            docs/peaks.md lists the columns.

        Examples
        --------
        >>> track.peaks()[["source", "peak_ms", "moment_nAm", "x_mm", "y_mm", "z_mm", "radius_mm"]]
        """
        from megjax.results import peaks  # It imports JAX, which nothing else in a saved result needs.

        return peaks.as_table(peaks.peak_columns(self))

    @checked
    def at(self, tmin: float, tmax: float | None = None, *, rising: bool = False) -> pd.DataFrame:
        """Each likely or named source at a latency, over an interval, or on a rising phase.

        Parameters
        ----------
        tmin : float
            The latency, or the interval's start, in s.
        tmax : float, optional
            The interval's end, in s. Its mean field is fitted.
        rising : bool
            Fit the wave that holds `tmin`, from half its height up to its peak.

        Returns
        -------
        pandas.DataFrame
            With the columns of `peaks`.

        Examples
        --------
        >>> track.at(0.02)
        >>> track.at(0.08, 0.12)
        """
        from megjax.results import peaks

        return peaks.as_table(peaks.columns_at(self, tmin, tmax, rising=rising))

    def compare_peaks(self, first: int, second: int) -> pd.Series:
        """Whether two peaks lie apart. The error of the head's position and model cancels.

        Parameters
        ----------
        first, second : int
            Their numbers in `peaks`.

        Returns
        -------
        pandas.Series
            ``p_moved``, ``shift_mm`` and the shift along each axis, with 95% intervals, as in
            `Conditions.compare`.
        """
        import pandas as pd

        from megjax.results import peaks

        return pd.Series(peaks.compare_peaks(self, first, second))

    @checked
    def paths(self, source: int, *, n_paths: int = 100, seed: int = 0) -> pd.DataFrame:
        """Whole paths of one source, drawn backwards from a particle filter. It compiles for a few seconds.

        Parameters
        ----------
        source : int
            Its number in `sources`. It must be likely.
        n_paths : int
            How many to draw. They are equally weighted.
        seed : int
            Of the draws.

        Returns
        -------
        pandas.DataFrame
            ``path``, ``time_ms``, ``x_mm``, ``y_mm`` and ``z_mm``, in the head frame. A path has a row for
            each block in which the source is strong enough to be placed.

        Examples
        --------
        >>> track.paths(1).groupby("time_ms")[["x_mm", "y_mm", "z_mm"]].quantile([0.025, 0.975])
        """
        import pandas as pd

        from megjax.results import paths

        return pd.DataFrame(paths.path_columns(self, source, n_paths, seed))

    def sources(self) -> pd.DataFrame:
        """One row for each source: when, where, how strong, and whether it is firm. In ms, mm and nAm.

        Returns
        -------
        pandas.DataFrame
            Indexed by the source's number, from 1 in order of onset. Values are at the source's peak, and
            each column's name ends in its unit. docs/report.md lists the columns.

        Examples
        --------
        >>> track.sources().query("firm")[["peak_ms", "x_mm", "y_mm", "z_mm", "radius_mm", "probability"]]
        """
        return conversion.source_table(self)

    def labels(self) -> pd.DataFrame:
        """One row for each source and each named area that has 5% or more of its posterior.

        Returns
        -------
        pandas.DataFrame
            ``source`` is its number in `sources`, ``label`` the area, and ``label_probability`` the share of
            the posterior at its peak, with the template's error in it. Each source's likeliest comes first.

        Examples
        --------
        >>> track.labels().query("source == 1")
        """
        return conversion.label_table(self)

    @checked
    @log_level()
    def probability(
        self,
        center: Sequence[float] | None = None,
        radius: float | None = None,
        *,
        label: mne.Label | str | Path | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        trans: mne.Transform | str | Path | None = None,
    ) -> float:
        """The posterior probability that a source lies in a ball, an area or a label, at some time in a span.

        Parameters
        ----------
        center : array of shape (3,), optional
            The ball's centre, in m and the head frame.
        radius : float, optional
            In m: the ball's radius, by default 0.015, or how near to a label's vertices counts as in it, by
            default 0.01.
        label : str, mne.Label or path, optional
            In place of `center`: the name of an area, as in `labels`, or a label or its file. A name without
            its side means both.
        tmin, tmax : float, optional
            The span, in s. By default it is the whole track.
        trans : mne.Transform or path, optional
            The transform between head and MRI, which places a label. By default it is the one that was
            tracked with.

        Returns
        -------
        float
            The share of the 128 posterior draws that have such a source. Sources too unlikely for a row of
            `sources` are not counted. For an area, it comes from each source's probability and its share in
            that area.

        Examples
        --------
        >>> track.probability(center=(-0.05, 0.01, 0.055), radius=0.02, tmin=0.08, tmax=0.12)
        >>> track.probability(label="left superior temporal")
        >>> track.probability(label=mne.read_label("Aud-lh.label"), trans="sample-trans.fif")
        """
        return places.probability(self, center, radius, label, tmin, tmax, trans)

    def methods(self) -> str:
        """A paragraph for a paper, with what COBIDAS-MEEG asks of a source analysis.

        Returns
        -------
        str
            The data, head model and conductivities, noise, priors, sampler and versions. Square brackets
            mark what only you know. Add how the data were recorded and cleaned before they were tracked.

        Examples
        --------
        >>> print(track.methods())
        """
        return methods.methods_text(self)

    def generators(self) -> pd.DataFrame:
        """One row for each place that fires again and again in a `Raw`, the sharp ones first.

        It is empty for any other recording. docs/generators.md lists the columns.

        Returns
        -------
        pandas.DataFrame
            Positions are in the head frame, and each column's name ends in its unit.
        """
        import pandas as pd

        return pd.DataFrame(generators.generator_columns(self))

    def events(self) -> pd.DataFrame:
        """One row for each event of each generator, with that event's own dipole. In mm, s and nAm.

        Returns
        -------
        pandas.DataFrame
            In order of time, and in the head frame. docs/generators.md lists the columns.

        Examples
        --------
        >>> track.events().query("kind == 'sharp'")
        """
        import pandas as pd

        return pd.DataFrame(generators.event_columns(self))

    def to_annotations(self) -> mne.Annotations:
        """The peak of each generator's events, as "generator 1" and so on, for ``raw.set_annotations``.

        Each has its ``kind``, ``strength`` and ``amplitude_nAm`` among its ``extras``.

        Returns
        -------
        mne.Annotations
            Onsets are in s, on the clock of the recording's own annotations.
        """
        return generators.event_annotations(self)

    @checked
    @log_level()
    def waveforms(self, inst: Instance | str | Path, *, sources: Choice = "firm") -> Instance:
        """Each source's signal in an `Evoked`, `Epochs` or `Raw` of the same session.

        Positive is the way that the current flows at the source's peak. The sources are solved together, and
        the bad channels, projectors and reference of `inst` are honoured. docs/waveforms.md has the details.

        Parameters
        ----------
        inst : mne.Evoked, mne.Epochs, mne.io.Raw or path
            It is left unchanged, and need not be loaded.
        sources : "firm", "all" or list of int
            The firm and the named sources, every row of `sources`, or the rows with these numbers.

        Returns
        -------
        mne.Evoked, mne.Epochs or mne.io.Raw
            Of the same kind as `inst`, with a ``dipole`` channel in A·m for each source, named S1, S2, …
            after its row.

        Examples
        --------
        >>> track.waveforms(epochs)["loud"].average(picks="dipole").plot()
        >>> track.waveforms(evoked, sources=[1, 3])
        """
        return waveforms.waveforms(self, inst, sources)

    def to_data_frame(self) -> pd.DataFrame:
        """One row for each sample and dipole. Position and moment are NaN where the dipole is off.

        Returns
        -------
        pandas.DataFrame
            In ms, mm and nAm, and the head frame. docs/report.md lists the columns.
        """
        import pandas as pd

        return pd.DataFrame(conversion.sample_columns(self))

    def to_evoked(self, kind: Literal["explained", "residual", "measured"] = "explained") -> mne.Evoked:
        """The signal that the likely sources explain, what they leave, or the two together.

        Parameters
        ----------
        kind : "explained", "residual" or "measured"
            Which of them.

        Returns
        -------
        mne.Evoked
            At `signal_times`, on the channels that were used, less offsets and projectors. Potentials are
            against the average of the electrodes. A missing sample is zero.

        Examples
        --------
        >>> track.to_evoked("residual").plot()
        """
        return conversion.evoked(self, kind)

    def to_dipoles(self) -> list[mne.Dipole]:
        """An `mne.Dipole` for each dipole that is ever on, at those samples, with 95% confidence limits.

        Returns
        -------
        list of mne.Dipole
            In s, m and A·m, and the head frame.
        """
        return list(conversion.dipoles(self).values())

    @checked
    @log_level()
    def to_mri(self, trans: mne.Transform | str | Path) -> Float[np.ndarray, "T D 3"]:
        """`pos` in the MRI (surface RAS) frame, in m. NaN where the dipole is off.

        Parameters
        ----------
        trans : mne.Transform or path
            The transform between head and MRI, in either direction.

        Returns
        -------
        array of shape (samples, dipoles, 3)
            In m.
        """
        return np.where(is_on(self)[..., None], apply_trans(head_to_mri(trans), self.pos), np.nan)

    @checked
    @log_level()
    def to_mni(
        self, trans: mne.Transform | str | Path, subject: str, subjects_dir: str | Path | None = None
    ) -> Float[np.ndarray, "T D 3"]:
        """`pos` in MNI coordinates, in mm as is usual. NaN where the dipole is off.

        Parameters
        ----------
        trans : mne.Transform or path
            The transform between head and MRI, in either direction.
        subject : str
            The name of the FreeSurfer subject.
        subjects_dir : path, optional
            The folder that holds the subject. By default it is MNE's ``SUBJECTS_DIR``.

        Returns
        -------
        array of shape (samples, dipoles, 3)
            In mm.
        """
        return 1e3 * apply_trans(mri_to_mni(subject, subjects_dir), self.to_mri(trans))

    @checked
    @log_level()
    def to_stc(
        self, src: mne.SourceSpaces, trans: mne.Transform | str | Path | None = None
    ) -> mne.VolSourceEstimate:
        """The expected number of dipoles at each point of a volume source space, at `draw_times`.

        Parameters
        ----------
        src : mne.SourceSpaces
            A volume source space, as from `mne.setup_volume_source_space`.
        trans : mne.Transform or path, optional
            The transform between head and MRI. It is needed unless `src` is in the head frame.

        Returns
        -------
        mne.VolSourceEstimate
            Without a unit. Its sum over the points is the expected number of dipoles at that time.

        Examples
        --------
        >>> track.to_stc(src, trans).plot(src, "sample", subjects_dir)
        """
        return conversion.source_estimate(self, src, trans)

    @checked
    def to_nifti(
        self, *, radius: float = 0.01, tmin: float | None = None, tmax: float | None = None
    ) -> Nifti1Image:
        """The posterior as a volume: at each voxel, the probability that a source lies within `radius` of it.

        Parameters
        ----------
        radius : float
            In m, from 0.002 to 0.03.
        tmin, tmax : float, optional
            The span, in s. By default it is the whole track.

        Returns
        -------
        nibabel.Nifti1Image
            Probabilities on a grid of 2 mm: FSL's of MNI152 if the track has MNI coordinates, and else in the
            track's own frame. The header's ``descrip`` says which.

        Examples
        --------
        >>> nilearn.plotting.plot_glass_brain(track.to_nifti(tmin=0.08, tmax=0.12))
        >>> track.to_nifti().to_filename("posterior.nii.gz")
        """
        return places.to_nifti(self, radius, tmin, tmax)

    def plot(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """The tracks in three views of the head: `megjax.plot_tracks`.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes, optional
            Three to draw in.

        Returns
        -------
        matplotlib.figure.Figure
            Theirs, or one that pyplot does not manage. Save it with ``savefig``.
        """
        return megjax.plot_tracks(self, axes=axes)

    def plot_time_courses(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Position, moment and goodness of fit over time: `megjax.plot_time_courses`.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes, optional
            Five to draw in.

        Returns
        -------
        matplotlib.figure.Figure
            Theirs, or one that pyplot does not manage. Save it with ``savefig``.
        """
        return megjax.plot_time_courses(self, axes=axes)


@checked
@log_level()
def read_track(
    path: str | Path, *, tmin: float | None = None, tmax: float | None = None, decim: int = 1
) -> DipoleTrack:
    """Open a saved track. For a long one, read only `tmin` to `tmax` (s), or every `decim`-th sample.

    Parameters
    ----------
    path : path
        A ``track.h5``, written by this or any earlier megjax.
    tmin, tmax : float, optional
        The span to read, in s.
    decim : int
        Read every so many samples.

    Returns
    -------
    DipoleTrack
        In SI units and the head frame.

    Examples
    --------
    >>> track = megjax.read_track("result/track.h5", tmin=120, tmax=122)
    """
    return DipoleTrack(**storage.read_fields(Path(path), tmin, tmax, decim))
