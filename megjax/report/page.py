"""report.html: one self-contained page, with the answer first.

It is not an `mne.Report`, whose import alone takes about as long as drawing every figure.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from mne.transforms import apply_trans

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.verbosity import log_level
from megjax.files import PathLike, Trans
from megjax.report import mri, tables
from megjax.report.frame import caption_html, escaped, notes_html, picture_html, save_page, warnings_html
from megjax.report.generators import generator_figures, generators_html
from megjax.report.glass_brain import plot_glass_brain
from megjax.report.health import plot_health, plot_noise_spectrum
from megjax.report.selection import placed_sources, shown_sources
from megjax.report.shares import plot_shares
from megjax.report.signals import mapped_sources, plot_field_maps, plot_signals, plot_source_maps
from megjax.report.slider import slider_html
from megjax.report.time_courses import plot_activity, plot_time_courses
from megjax.report.tracks import plot_tracks
from megjax.report.waveforms import plot_waveforms
from megjax.results.anatomy import IN_DEVICE_FRAME, has_mni, head_to_mri, is_approximate, locate_head
from megjax.results.conversion import paper_columns, source_columns
from megjax.results.sources import (
    at_peaks,
    describe_motion,
    find_sources,
    has_waveform,
    is_likely,
    is_on,
    total_power,
)
from megjax.results.summary import as_rows, leading, others_text, split_rows
from megjax.results.track import DipoleTrack
from megjax.results.unmixing import unmix

MOST_CLOSE_UPS = 3

CAPTIONS = {
    "glass brain": "Each source at its peak, with its 95% region and the current's direction, seen through a "
    "standard brain. A line is the path of one that moves.",
    "approximate": " Without the person's MRI the places are approximate: the dotted line allows for that.",
    "mri": "Slices of the MRI through each source's peak, in MRI (surface RAS) coordinates, with its 95% "
    "region and the current's direction. Its whole path is projected on them.",
    "others": "Such a one may be weak, may be one of several explanations, or may take up what the model "
    "misses of the firm ones. The figures name it in brackets.",
    "waveforms": "These sources, solved together at fixed places and orientations, as by "
    "track.waveforms(evoked, sources={}). Positive is the way that the current flows at the source's peak. "
    "The band is a 95% interval for the noise. The black dot is the table's moment, whose interval also "
    "allows for an error in depth. Where a curve is grey the source was not found on, and it may show "
    "activity from elsewhere.",
    "shares": "The whitened power above the noise, by what explains it. Much that is unexplained points to "
    "activity that is too spread out for a dipole, to an artefact, or to an error in the head model.",
    "tracks": "Dots are positions, and ellipses the outlines of their 95% regions; vaguer ones are fainter. "
    "The black ellipse and the arrow are the region and the current's direction at each source's peak. "
    "The grey shape is where dipoles may lie.",
    "close-up": "S{} close up. A path that stays within its regions is no sign of motion.",
    "time courses": "Bands are 95% intervals. The moment is a size, so a current that reverses dips to zero. "
    "A position is drawn only while its source is on and localised. Dotted curves are not firm.",
    "activity": "A source counts as on above the dotted line. Sources that take turns can share a colour.",
    "signals": "Where the dipoles explain the data, the residual looks like noise throughout. "
    "Dashed lines are the times of the maps below.",
    "maps": "Seen from above. Red is a field that leaves the head, or a positive potential; gradients are "
    "the root mean square of each pair. A clear pattern in the residual points to a missed source, or to an "
    "error in the head model.",
    "alone": " A source's own field is drawn before any projector.",
    "cloud": "Each dot is one draw from the posterior. A tight cloud is a sure position, and separate clouds "
    "of one colour are alternative explanations.",
    "health": "The sampler moves its particles from the prior to the posterior in stages. Top: the fewest "
    "that counted at any stage, out of all (dotted). Middle: how far independent groups of particles differ "
    "on a source's probability. If the first is near 1, or the second over 0.5, run again with "
    "more particles.",
    "noise": "Where the curve is above the dotted line, the noise is stronger than white noise would be, "
    "and the data count for less.",
}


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
        track = replace(track, anatomy=anatomy, warnings=remarks.warnings)
    save_page(chain(_answer(track, trans, subject, subjects_dir), _details(track)), path, overwrite=overwrite)


def _answer(
    track: DipoleTrack, trans: Trans | None, subject: str | None, subjects_dir: PathLike | None
) -> Iterator[tuple[str, str]]:
    """The sources in a brain, the warnings, the signals and field maps, and the waveforms."""
    sources, placed = find_sources(track), shown_sources(track)
    first, others = split_rows(track, as_rows(source_columns(track, sources) | paper_columns(track, sources)))
    in_mri = None if trans is None else 1e3 * apply_trans(head_to_mri(trans), track.pos[at_peaks(sources)])

    brain = ""
    if placed and subject is not None and trans is not None:
        brain = picture_html(mri.plot_tracks_on_mri(track, trans, subject, subjects_dir), CAPTIONS["mri"])
    if has_mni(track) and len(placed) > (mri.MOST_ROWS if brain else 0):
        caption = CAPTIONS["glass brain"] + CAPTIONS["approximate"] * is_approximate(track)
        brain = picture_html(plot_glass_brain(track), caption) + brain
    opening = tables.verdict_html(track, sources) + tables.sources_html(track, first) + brain
    if track.recurrence:
        figures = "".join(picture_html(figure, caption) for figure, caption in generator_figures(track))
        yield "Generators", generators_html(track) + figures
    yield "Sources", opening + (tables.legend_html(track) if first else "")
    yield "Warnings", warnings_html(track.warnings) or "<p>None.</p>"
    if others:
        table = tables.sources_html(track, others) + ("" if first else tables.legend_html(track))
        yield "Not firm", f"<p>{others_text(len(others))} {CAPTIONS['others']}</p>{table}"
    if len(track.signal_times):
        yield "Signals and field maps", _signals(track)
        if numbers := _with_waveforms(track):
            yield "Waveforms", _waveforms(track, numbers)
    if total_power(track):
        yield "What is unexplained", picture_html(plot_shares(track), CAPTIONS["shares"])
    if sources:
        yield "Numbers for a paper", tables.numbers_html(track, leading(first) + leading(others), in_mri)
    yield "Methods", f"<p>{escaped(track.methods())}</p>"


def _signals(track: DipoleTrack) -> str:
    signals = picture_html(plot_signals(track), CAPTIONS["signals"])
    if mapped_sources(track):
        return signals + picture_html(plot_source_maps(track), CAPTIONS["maps"] + CAPTIONS["alone"])
    return signals + picture_html(plot_field_maps(track), CAPTIONS["maps"])


def _with_waveforms(track: DipoleTrack) -> list[int]:
    """The named rows, and all that the table's moments were solved with, so that the two agree."""
    kept = set(track.field_sources.tolist())
    return [
        number
        for number, source in enumerate(find_sources(track), 1)
        if source.identity in kept and (is_likely(track, source) or has_waveform(track, source))
    ]


def _waveforms(track: DipoleTrack, numbers: list[int]) -> str:
    remarks = Remarks()
    try:
        with log_level("error"):  # The page shows the warnings.
            unmixing = unmix(track, track.info, remarks, numbers)
    except InputError as error:
        return warnings_html([str(error)])
    return warnings_html(remarks.warnings) + picture_html(
        plot_waveforms(track, unmixing), CAPTIONS["waveforms"].format(unmixing.numbers)
    )


def _details(track: DipoleTrack) -> Iterator[tuple[str, str]]:
    if placed_sources(track):
        moving = (
            number
            for number, source in shown_sources(track).items()
            if describe_motion(track.log_odds_moving[source.peak, source.column]).endswith("moving")
        )
        close_ups = (
            picture_html(plot_tracks(track, number), CAPTIONS["close-up"].format(number))
            for number in sorted(islice(moving, MOST_CLOSE_UPS))
        )
        yield "Tracks", picture_html(plot_tracks(track), CAPTIONS["tracks"]) + "".join(close_ups)
    if is_on(track).any():
        yield "Time courses", picture_html(plot_time_courses(track), CAPTIONS["time courses"])
    if tables.is_counted(track):
        yield "Number of dipoles", picture_html(plot_activity(track), CAPTIONS["activity"])
    if len(track.draw_times) and is_on(track).any():
        yield "Posterior cloud", f"{slider_html(track)}{caption_html(CAPTIONS['cloud'])}"
    yield "Sampler's health", picture_html(plot_health(track), CAPTIONS["health"])

    plotted = "spectrum_hz", "spectrum"
    noise = {name.replace("_", " "): value for name, value in track.noise.items() if name not in plotted}
    spectrum = (
        picture_html(plot_noise_spectrum(track), CAPTIONS["noise"]) if track.noise.get("spectrum") else ""
    )
    yield "Noise model", spectrum + tables.facts_html(noise)
    if track.notes:
        yield "What was done to the input", notes_html(track.notes)
    yield "Settings", tables.facts_html(track.settings)
    yield "Versions", tables.facts_html(track.versions)
