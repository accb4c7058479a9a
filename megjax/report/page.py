"""report.html: one self-contained page, with the answer first.

It is not an `mne.Report`, whose import alone takes about as long as drawing every figure.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from megjax.anatomy.atlas import DEFAULT, OWN
from megjax.anatomy.registration import IN_DEVICE_FRAME, locate_head
from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.verbosity import log_level
from megjax.files import PathLike, Trans
from megjax.report import cloud, generators, glass_brain, health, mri, peaks, signals, tables, time_courses
from megjax.report.frame import picture_html, write_page
from megjax.report.selection import shown_sources
from megjax.report.shares import plot_shares
from megjax.report.tracks import plot_tracks
from megjax.report.waveforms import plot_waveforms
from megjax.results.anatomy import has_mni
from megjax.results.sources import describe_motion, find_sources, has_waveform, is_likely, is_on, total_power
from megjax.results.track import DipoleTrack
from megjax.results.unmixing import unmix
from megjax.runtime.atomic import replacing
from megjax.runtime.threads import one_blas_thread

MOST_CLOSE_UPS = 3


@checked
@log_level()
def save_report(
    track: DipoleTrack,
    path: str | Path,
    *,
    overwrite: bool = False,
    trans: Trans | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
) -> None:
    """Write a track's report as one HTML file that needs no network. It appears whole or not at all.

    `trans` adds MRI coordinates. With a FreeSurfer `subject` too, the sources are shown on that MRI, and
    it gives their MNI coordinates and labels.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    path : path
        The file to write. Its name ends in ``.html``.
    overwrite : bool
        Whether to replace a file that exists.
    trans : mne.Transform or path, optional
        The transform between head and MRI, in either direction.
    subject : str, optional
        The name of the FreeSurfer subject.
    subjects_dir : path, optional
        The folder that holds the subject. By default it is MNE's ``SUBJECTS_DIR``.

    Examples
    --------
    >>> megjax.save_report(track, "report.html")
    """
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is an HTML page, but {path} is not named so. End its name in .html.")
    if not len(track.times):
        raise InputError("This track has no samples, so there is nothing to report. Track some first.")
    if subject is not None and trans is None and "head_to_mri" in track.anatomy:
        trans = mne.Transform("head", "mri", track.anatomy["head_to_mri"])
    if subject is not None:
        remarks = Remarks(warnings=list(track.warnings))
        anatomy = locate_head(
            track.info,
            track.head_origin,
            remarks,
            trans=trans,
            subject=subject,
            subjects_dir=subjects_dir,
            device_frame=track.anatomy == IN_DEVICE_FRAME,
        )
        if track.anatomy.get("atlas", DEFAULT) != DEFAULT and (
            track.anatomy["atlas"] != OWN or OWN in anatomy
        ):
            anatomy["atlas"] = track.anatomy["atlas"]
        track = replace(track, anatomy=anatomy, warnings=remarks.warnings)
    with replacing(path, overwrite=overwrite) as scratch, one_blas_thread():  # It refuses before any drawing.
        data = _figures(track, trans, subject, subjects_dir) | _waveforms(track) | tables.words(track, trans)
        data |= peaks.for_page(track)
        write_page("track.html", scratch, track=track, picture_html=picture_html, **data)


def _figures(
    track: DipoleTrack, trans: Trans | None, subject: str | None, subjects_dir: PathLike | None
) -> dict[str, Any]:
    """By their names in the template. One that would show nothing is false."""
    placed, has_signals, slices = shown_sources(track), len(track.signal_times), None
    if placed and subject is not None and trans is not None:
        slices = mri.plot_tracks_on_mri(track, trans, subject, subjects_dir)
    needs_glass = has_mni(track) and len(placed) > (mri.MOST_ROWS if slices else 0)
    odds = {number: track.log_odds_moving[source.peak, source.column] for number, source in placed.items()}
    moving = [number for number in odds if describe_motion(odds[number]).endswith("moving")]
    is_mapped = has_signals and signals.mapped_sources(track)
    return {
        "generators": track.recurrence and generators.generators_html(track),
        "generator_figures": generators.generator_figures(track),
        "mri": slices,
        "glass_brain": needs_glass and glass_brain.plot_glass_brain(track),
        "signals": has_signals and signals.plot_signals(track),
        "source_maps": is_mapped and signals.plot_source_maps(track),
        "field_maps": has_signals and not is_mapped and signals.plot_field_maps(track),
        "shares": total_power(track) and plot_shares(track),
        "tracks": placed and plot_tracks(track),
        "close_ups": {number: plot_tracks(track, number) for number in sorted(moving[:MOST_CLOSE_UPS])},
        "time_courses": is_on(track).any() and time_courses.plot_time_courses(track),
        "activity": tables.is_counted(track) and time_courses.plot_activity(track),
        "slider": len(track.draw_times) and is_on(track).any() and cloud.slider_data(track),
        "health": health.plot_health(track),
        "spectrum": track.noise.get("spectrum") and health.plot_noise_spectrum(track),
    }


def _waveforms(track: DipoleTrack) -> dict[str, Any]:
    """Of the named rows, and all that the table's moments were solved with, so that the two agree."""
    kept, remarks, unmixing = set(track.field_sources.tolist()), Remarks(), None
    numbers = [
        number
        for number, source in enumerate(find_sources(track), 1)
        if source.identity in kept and (is_likely(track, source) or has_waveform(track, source))
    ]
    try:
        if numbers and len(track.signal_times):
            with log_level("error"):  # The page shows the warnings.
                unmixing = unmix(track, track.info, remarks, numbers)
    except InputError as error:
        remarks.warnings[:] = [str(error)]
    figure = unmixing and plot_waveforms(track, unmixing)
    return {"waveforms": figure, "unmixing": unmixing, "waveform_warnings": remarks.warnings}
