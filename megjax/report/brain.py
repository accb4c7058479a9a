"""Sources on the standard cortex, and on slices that one can move through. nilearn draws both."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from megjax.anatomy.registration import error_of, in_mni, read_t1
from megjax.anatomy.standard_brain import MNI305_TO_152
from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.files import PathLike
from megjax.models.verdict import CHI2_95
from megjax.report.selection import name_of, shown_sources
from megjax.report.style import (
    Given,
    Margins,
    add_legend,
    dipole_colour,
    literal,
    new_figure,
    panels,
    set_title,
)
from megjax.results.anatomy import anatomy_text, has_mni
from megjax.results.sources import at_peaks
from megjax.results.track import DipoleTrack

SIDES = (("left", "lateral"), ("left", "medial"), ("right", "medial"), ("right", "lateral"))
FAINTEST = 0.05  # the probability from which a voxel is coloured


class Regions(NamedTuple):
    """In mm and MNI305 space, with the error of the registration."""

    names: Sequence[str]
    colours: Sequence[str]
    places: Float[np.ndarray, "n 3"]
    covs: Float[np.ndarray, "n 3 3"]


def _require_mni(track: DipoleTrack) -> None:
    if not has_mni(track):
        raise InputError(f"{anatomy_text(track)} Use plot_tracks, or give the head's digitisation.")


def draw_cortex(regions: Regions, given: Given) -> Figure:
    """A vertex has the colour of the nearest source whose 95% region holds it."""
    from nilearn import datasets, plotting, surface

    figure, meshes = new_figure(2.5, given), datasets.fetch_surf_fsaverage("fsaverage5")
    row = panels(figure, 1, len(SIDES), Margins(0, 0, 0.55, 0, 0), given=given)[0]
    for axes, (side, view) in zip(row, SIDES, strict=True):
        offsets = surface.load_surf_mesh(meshes[f"pial_{side}"]).coordinates - regions.places[:, None]
        squares = np.sum(offsets @ np.linalg.inv(regions.covs) * offsets, axis=2)
        numbers = np.vstack([np.full(squares.shape[1], CHI2_95), squares]).argmin(axis=0)
        axes.set_axis_off()
        set_title(axes, f"{side.capitalize()}, {view}")
        solid = axes if axes.name == "3d" else axes.inset_axes((0, 0, 1, 1), projection="3d")
        plotting.plot_surf(
            meshes[f"infl_{side}"],
            numbers,
            bg_map=0.3 + 0.25 * (surface.load_surf_data(meshes[f"curv_{side}"]) > 0),
            hemi=side,
            view=view,
            cmap=ListedColormap(list(regions.colours) or ["white"]),
            avg_method="median",
            threshold=0.5,
            vmin=0.5,
            vmax=len(regions.names) + 0.5,
            colorbar=False,
            axes=solid,
        )
        for faces in solid.collections:
            faces.set_rasterized(True)  # As curves, its 20,000 faces would make a file of megabytes.
    for name, colour in zip(regions.names, regions.colours, strict=True):
        row[0].plot([], [], "s", color=colour, label=literal(name))
    add_legend(figure, row[0])
    return figure


@checked
def plot_cortex(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """The firm sources, or else the likely ones, on fsaverage's inflated cortex.

    Each colours the cortex inside its 95% region, which is widened by the error of MNI coordinates. A deep
    source may colour none.

    Parameters
    ----------
    track : DipoleTrack
        A result with MNI coordinates.
    axes : list of matplotlib.axes.Axes, optional
        Four to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    _require_mni(track)
    sources, turn = dict(sorted(shown_sources(track).items())), np.array(track.anatomy["head_to_mni"])[:3, :3]
    peaks, columns = at_peaks(sources.values()), [source.column for source in sources.values()]
    # The colours are those of the other plots, unless two sources would share one.
    indices = columns if len(set(columns)) == len(columns) else range(len(columns))
    regions = Regions(
        names=[name_of(track, *item) for item in sources.items()],
        colours=[dipole_colour(index) for index in indices],
        places=1e3 * in_mni(track.anatomy, track.pos[peaks]),
        covs=1e6 * (turn @ track.pos_cov[peaks] @ turn.T + error_of(track.anatomy) ** 2 * np.eye(3)),
    )
    return draw_cortex(regions, axes)


def slices_of(image: Any, title: str, places: Float[np.ndarray, "n 3"], background: Any = "MNI152") -> Any:
    """Of probabilities in MNI152 space, opened at the first of these places, in mm and MNI305."""
    import nibabel
    from nilearn.plotting import view_img

    if image.get_fdata().max() <= FAINTEST:
        raise InputError(f"No place has a probability over {FAINTEST}, so there is nothing to show.")
    look = {"threshold": FAINTEST, "symmetric_cmap": False, "cmap": "autumn", "vmin": 0, "opacity": 0.8}
    start = tuple(nibabel.affines.apply_affine(MNI305_TO_152, places[0])) if len(places) else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*'partition' will ignore the 'mask'")  # from within nilearn
        return view_img(image, background, start, title=title, **look)


@checked
def view_slices(
    track: DipoleTrack,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
) -> Any:
    """The probability of a source within 10 mm, on slices that one can move through.

    Parameters
    ----------
    track : DipoleTrack
        A result with MNI coordinates.
    subject, subjects_dir : optional
        The FreeSurfer subject that it was tracked with, whose MRI then takes the standard brain's place.
    tmin, tmax : float, optional
        The span, in s. By default it is the whole track.

    Returns
    -------
    nilearn.plotting.html_stat_map.StatMapView
        A notebook shows it. Its ``save_as_html`` writes a page that needs no network.

    Examples
    --------
    >>> megjax.view_slices(track).save_as_html("slices.html")
    """
    import nibabel
    from nilearn.image import resample_to_img

    _require_mni(track)
    image, title = track.to_nifti(tmin=tmin, tmax=tmax), "P(source within 10 mm)"
    places = 1e3 * in_mni(track.anatomy, track.pos[at_peaks(shown_sources(track).values())])
    if subject is None:
        return slices_of(image, title, places)
    if "head_to_mri" not in track.anatomy:
        raise InputError("This track was not aligned with an MRI. Track it with trans, or leave subject out.")
    volume, to_voxels = read_t1(subject, subjects_dir)
    # The same matrix as the sources', so that they keep their places in this MRI.
    to_mni = np.array(track.anatomy["head_to_mni"]) @ np.linalg.inv(track.anatomy["head_to_mri"])
    to_mni[:3, 3] *= 1e3
    own = nibabel.Nifti1Image(volume.astype(np.float32), MNI305_TO_152 @ to_mni @ np.linalg.inv(to_voxels))
    return slices_of(image, title, places, resample_to_img(own, image, interpolation="linear"))
