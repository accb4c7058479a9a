"""report.html: one self-contained `mne.Report`, with the answer first."""

from base64 import b64encode
from collections.abc import Iterator
from importlib.resources import files
from io import BytesIO
from itertools import islice
from pathlib import Path

import mne
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from megjax.atomic import replacing
from megjax.problems import InputError
from megjax.report import tables
from megjax.report.health import plot_health, plot_noise_spectrum
from megjax.report.mri import plot_tracks_on_mri
from megjax.report.selection import localised_sources
from megjax.report.signals import plot_field_maps, plot_signals
from megjax.report.slider import slider_html
from megjax.report.time_courses import plot_activity, plot_time_courses
from megjax.report.tracks import plot_tracks
from megjax.results.sources import is_on
from megjax.results.track import DipoleTrack

MOST_CLOSE_UPS = 3
DPI = 130
LARGE_PICTURE = 400_000  # bytes. A busier one is cut to 256 colours.

CAPTIONS = {
    "tracks": "Dots are positions, and ellipses the outlines of their 95% regions; vaguer ones are fainter. "
    "The black ellipse and the arrow are the region and the current's direction at each source's peak. "
    "The grey shape is where dipoles may lie.",
    "close-up": "S{} close up. A path that stays within its regions is no sign of motion.",
    "mri": "The strongest sources on slices through their peaks, in MRI (surface RAS) coordinates. "
    "Each whole path is projected on its slices.",
    "time courses": "Bands are 95% intervals. The moment is a size, so a current that reverses dips to zero. "
    "A position is drawn only while its dipole is on and localised.",
    "activity": "A dipole counts as on above the dotted line. It can serve several sources in turn.",
    "signals": "Where the dipoles explain the data, the residual looks like noise throughout. "
    "The dashed line is the time of the maps below.",
    "maps": "Seen from above. Red is a field that leaves the head; gradients are the root mean square of "
    "each pair. A clear pattern in the residual points to a missed source, or to an error in the head model.",
    "cloud": "Each dot is one draw from the posterior. A tight cloud is a sure position, and separate clouds "
    "of one colour are rival explanations.",
    "health": "Dips in the effective sample size are usual where a source starts or jumps. If it stays near "
    "1, run again with more particles. A share well under 1 means that other places are plausible too.",
    "noise": "Where the curve is above the dotted line, the noise is stronger than white noise would be, "
    "and the data count for less.",
}


def save_report(
    track: DipoleTrack,
    path: str | Path,
    *,
    overwrite: bool = False,
    trans: mne.Transform | str | Path | None = None,
    subject: str | None = None,
    subjects_dir: str | Path | None = None,
) -> None:
    """Write a track's report as one HTML file that needs no network. It appears whole or not at all.

    `trans` adds MRI coordinates. With a FreeSurfer `subject` too, it adds MNI coordinates and MRI slices.
    """
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is an HTML page, but {path} is not named so. End its name in .html.")
    if not len(track.times):
        raise InputError("This track has no samples, so there is nothing to report. Track some first.")
    if subject is not None and trans is None:
        raise InputError("The MRI needs the transform between head and MRI. Give trans with subject.")
    with replacing(path, overwrite=overwrite) as scratch, mne.use_log_level("warning"):
        report = mne.Report(title="megjax dipole report", image_format="png")
        report.add_custom_css(files("megjax.report").joinpath("page.css").read_text(encoding="utf-8"))
        for title, html in _sections(track, trans, subject, subjects_dir):
            report.add_html(html, title, tags=("megjax",))
        report.save(scratch, open_browser=False)


def _sections(
    track: DipoleTrack,
    trans: mne.Transform | str | Path | None,
    subject: str | None,
    subjects_dir: str | Path | None,
) -> Iterator[tuple[str, str]]:
    frames, slices = {}, None
    if trans is not None:
        frames["MRI"] = 1e3 * track.to_mri(trans)
        if subject is not None:
            slices = plot_tracks_on_mri(track, trans, subject, subjects_dir)
            frames["MNI"] = track.to_mni(trans, subject, subjects_dir)
    yield "Sources", tables.answer_html(track, frames)
    yield "Warnings", tables.warnings_html(track.warnings)

    if sources := localised_sources(track):
        close_ups = (
            _picture(plot_tracks(track, number), CAPTIONS["close-up"].format(number))
            for number in sorted(islice(sources, MOST_CLOSE_UPS))
        )
        yield "Tracks", _picture(plot_tracks(track), CAPTIONS["tracks"]) + "".join(close_ups)
        if slices is not None:
            yield "On the MRI", _picture(slices, CAPTIONS["mri"])
    if is_on(track).any():
        yield "Time courses", _picture(plot_time_courses(track), CAPTIONS["time courses"])
    if tables.is_counted(track):
        yield "Number of dipoles", _picture(plot_activity(track), CAPTIONS["activity"])
    if len(track.signal_times):
        signals = _picture(plot_signals(track), CAPTIONS["signals"])
        yield "Fit to the data", signals + _picture(plot_field_maps(track), CAPTIONS["maps"])
    if len(track.draw_times) and is_on(track).any():
        yield "Posterior cloud", f"{slider_html(track)}{_caption(CAPTIONS['cloud'])}"
    yield "Sampler's health", _picture(plot_health(track), CAPTIONS["health"])

    plotted = "spectrum_hz", "spectrum"
    noise = {name.replace("_", " "): value for name, value in track.noise.items() if name not in plotted}
    spectrum = _picture(plot_noise_spectrum(track), CAPTIONS["noise"]) if track.noise.get("spectrum") else ""
    yield "Noise model", spectrum + tables.facts_html(noise)
    if track.notes:
        yield "What was done to the input", tables.notes_html(track.notes)
    yield "Settings", tables.facts_html(track.settings)
    disclaimer = _caption("megjax is research software, not a medical device.")
    yield "Versions", tables.facts_html(track.versions) + disclaimer


def _picture(figure: Figure, caption: str) -> str:
    """`Report.add_figure` would go through pyplot, and shrink the picture."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(png := BytesIO(), "png")
    if png.tell() > LARGE_PICTURE:
        picture.quantize(method=Image.Quantize.FASTOCTREE).save(png := BytesIO(), "png")
    source = f"data:image/png;base64,{b64encode(png.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{tables.escaped(caption)}">{_caption(caption)}</figure>'


def _caption(text: str) -> str:
    return f'<p class="figure-caption text-center">{tables.escaped(text)}</p>'
