"""The sources on slices of the person's MRI."""

from dataclasses import replace
from itertools import islice

import mne
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from megjax.anatomy.frames import head_to_mri
from megjax.anatomy.registration import read_t1
from megjax.feedback.checks import checked
from megjax.files import PathLike, Trans
from megjax.report.selection import shown_sources
from megjax.report.style import Given, add_colour_bar, new_figure, panels, set_title
from megjax.report.tracks import draw_sources, time_colours
from megjax.report.views import AROUND_VIEWS, VIEWS, View, frame_view, head_box
from megjax.results.clock import clock_of
from megjax.results.track import DipoleTrack

MOST_ROWS = 6
PIXELS = 256
SCALP = 1.1  # The MRI shows more than the space that dipoles stay inside.
DIMMING = 1.4  # White marks must stand out on white matter.


@checked
def plot_tracks_on_mri(
    track: DipoleTrack,
    trans: Trans,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    axes: Given = None,
) -> Figure:
    """The six strongest firm sources on FreeSurfer's T1.mgz, in MRI (surface RAS) coordinates.

    Each has a row of three slices through its position at its peak, with its whole path projected on them.
    If none is firm, the others are shown.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    trans : mne.Transform or path
        The transform between head and MRI, in either direction.
    subject : str
        The name of the FreeSurfer subject.
    subjects_dir : path, optional
        The folder that holds the subject. By default it is MNE's ``SUBJECTS_DIR``.
    axes : list of matplotlib.axes.Axes, optional
        A row of three for each source that is shown.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    volume, mri_to_voxel = read_t1(subject, subjects_dir)
    track = _in_mri_frame(track, head_to_mri(trans))
    centre, reach = head_box(track)
    reach *= SCALP
    white = DIMMING * np.percentile(volume[::4, ::4, ::4], 99.5)
    sources = dict(sorted(islice(shown_sources(track).items(), MOST_ROWS)))
    cuts = [1e3 * track.pos[source.peak, source.column] for source in sources.values()] or [centre]
    figure = new_figure(3.05 * len(cuts), axes)
    rows = panels(figure, len(cuts), 3, AROUND_VIEWS, given=axes)
    for row, cut in zip(rows, cuts, strict=True):
        for axes, view in zip(row, VIEWS, strict=True):
            frame_view(axes, view, centre, reach, ink="white")
            picture = _slice(volume, mri_to_voxel, view, cut, centre, reach)
            extent = (*axes.get_xlim(), *axes.get_ylim())
            axes.imshow(picture, "gray", origin="lower", extent=extent, vmin=0, vmax=white)
            normal = 3 - sum(view.plane)
            set_title(axes, f"Surface RAS {'xyz'[normal]} = {cut[normal]:z.0f} mm".replace("-", "−"))
    if not sources:
        set_title(rows[0, 1], "No source was localised")
    for row, (number, source) in zip(rows, sources.items(), strict=False):
        colours = time_colours(track, {number: source})
        for axes, view in zip(row, VIEWS, strict=True):
            draw_sources(axes, view, track, {number: source}, colours, ink="white")
        add_colour_bar(figure, colours, row[-1], f"Time ({clock_of(track).unit})")
    return figure


def _in_mri_frame(track: DipoleTrack, trans: mne.Transform) -> DipoleTrack:
    """The track with the fields that are drawn moved to the MRI's frame."""
    rotation = trans["trans"][:3, :3]
    return replace(
        track,
        pos=mne.transforms.apply_trans(trans, track.pos),
        pos_cov=rotation @ track.pos_cov @ rotation.T,
        moment=track.moment @ rotation.T,
        head_surface=mne.transforms.apply_trans(trans, track.head_surface),
    )


def _slice(
    volume: Float[np.ndarray, "i j k"],
    mri_to_voxel: Float[np.ndarray, "4 4"],
    view: View,
    cut: Float[np.ndarray, " 3"],
    centre: Float[np.ndarray, " 3"],
    reach: float,
) -> Float[np.ndarray, "up across"]:
    from scipy.ndimage import map_coordinates  # slow to import, and most reports have no MRI

    steps = reach * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
    points = np.tile(cut.astype(float), (PIXELS, PIXELS, 1))
    points[..., view.plane] = centre[view.plane] + np.stack(np.meshgrid(steps, steps), axis=-1)
    voxels = mne.transforms.apply_trans(mri_to_voxel, points)
    return map_coordinates(volume, np.moveaxis(voxels, -1, 0), output=float, order=1)
