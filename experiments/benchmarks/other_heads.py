"""Heads that are not the template, each with a person's own electrodes. All in m and its head frame.

One is MNE's sample subject. The others are that head, or fsaverage, warped to eight people's scalps.
None has a cortical surface, so fsaverage's is carried in through MNI space.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans

from experiments.benchmarks import lifelike, lifelike_head
from experiments.benchmarks.lifelike_background import Background, background_of
from experiments.benchmarks.lifelike_head import N_MEG
from experiments.benchmarks.scenarios import SFREQ, data_folder
from megjax.anatomy import fsaverage
from megjax.anatomy.registration import mri_to_mni
from megjax.anatomy.template import fit_template, scalp_points
from megjax.forward.layers import Points, Surface, potentials, unit_sphere
from megjax.recordings.inputs.sensors import electrode_positions

PEOPLE = ("sample", *(f"person{number:02}" for number in range(2, 17, 2)))
SKULLS = 0.7, 1.4  # the true conductivity over the assumed one, from person to person
BLUR = 0.25  # radians over which the warp follows the digitised points
CLEARANCE = 0.004  # by which the cortex is kept inside the skull


class OtherHead(NamedTuple):
    info: mne.Info
    """The lifelike MEG channels, which only choose the patches, and then the person's electrodes."""
    gain: Float[np.ndarray, "points channels"]
    background: Background
    carry: Callable[[Points], Points]
    """Takes places in fsaverage's head frame to this one's."""


def digitised(person: str) -> mne.Info:
    name = "neuromag/left_auditory-ave.fif" if person == "sample" else f"geometry/{person}-info.fif"
    info = mne.io.read_info(data_folder() / name, verbose="error")
    return mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=()))


def sample_head() -> tuple[list[Surface], Float[np.ndarray, "4 4"]]:
    """Its layers, on meshes as fine as the template's, and the matrix to it from fsaverage's head frame."""
    to_mri, folder = mne.read_trans(data_folder() / "neuromag/audvis-trans.fif"), data_folder() / "subjects"
    to_mri = (to_mri if to_mri.from_str == "head" else mne.transforms.invert_transform(to_mri))["trans"]
    found = mne.read_bem_surfaces(folder / "sample/bem/sample-1280-1280-1280-bem.fif", verbose="error")
    layers = [Surface(apply_trans(np.linalg.inv(to_mri), each["rr"]), each["tris"]) for each in found]
    centre, rays = (
        layers[2].vertices.mean(axis=0),
        [unit_sphere(len(own.vertices)) for own in fsaverage.layers()],
    )
    layers = [
        ball._replace(vertices=layer.along(centre, centre + ball.vertices) @ layer.vertices)
        for ball, layer in zip(rays, layers, strict=True)
    ]
    return layers, np.linalg.inv(mri_to_mni("sample", folder) @ to_mri) @ fsaverage.head_to_mni()


def _reaches(surface: Surface, centre: Float[np.ndarray, " 3"], points: Points) -> Float[np.ndarray, " n"]:
    """Of the surface over those of the points, along their rays."""
    met = np.vstack([surface.along(centre, some) @ surface.vertices for some in np.array_split(points, 8)])
    return np.linalg.norm(met - centre, axis=1) / np.linalg.norm(points - centre, axis=1)


def within_skull(layers: list[Surface], points: Points) -> Points:
    """The points, drawn in along their rays where they lie too far out."""
    centre = layers[2].vertices.mean(axis=0)
    rays = points - centre
    room = _reaches(layers[2], centre, centre + np.resize(rays, (max(len(rays), 8), 3)))[: len(rays)]
    return centre + rays * np.minimum(room - CLEARANCE / np.linalg.norm(rays, axis=1), 1)[:, None]


def _warp(scalp: Surface, matrix: Float[np.ndarray, "4 4"], targets: Points) -> Callable[[Points], Points]:
    """The matrix, and then a smooth stretch along the rays that takes the scalp through the targets."""
    scalp = scalp._replace(vertices=apply_trans(matrix, scalp.vertices))
    centre = np.array([0, 0, 0.04])
    logs, known = -np.log(_reaches(scalp, centre, targets)).clip(-0.15, 0.15), targets - centre
    known /= np.linalg.norm(known, axis=1, keepdims=True)

    def warp(points: Points) -> Points:
        rays = apply_trans(matrix, points) - centre
        weights = np.exp((rays @ known.T / np.linalg.norm(rays, axis=1, keepdims=True) - 1) / BLUR**2)
        return centre + rays * np.exp(weights @ logs / (weights.sum(axis=1) + 0.1))[:, None]

    return warp


@cache
def other_head(person: str) -> OtherHead:
    """Every second pair of people starts from fsaverage."""
    number, own = PEOPLE.index(person), digitised(person)
    layers, to_base = (list(fsaverage.layers()), np.eye(4)) if number % 4 > 1 else sample_head()
    warp: Callable[[Points], Points] = np.asarray
    if person != "sample":
        base = np.eye(4) if number % 4 > 1 else fit_template(digitised("sample")).to_template
        warp = _warp(layers[0], np.linalg.inv(fit_template(own).to_template) @ base, scalp_points(own))

    def carry(points: Points) -> Points:
        return warp(within_skull(layers, apply_trans(to_base, points)))

    cortex, conductivities = lifelike_head.cortex(), (0.3, 0.006 * SKULLS[number % 2], 0.3)
    warped = [layer._replace(vertices=warp(layer.vertices)) for layer in layers]
    free = potentials(warped, conductivities, electrode_positions(own), carry(cortex.positions))
    gain = np.c_[lifelike_head.gain(), np.einsum("pic,pi->pc", free, cortex.normals)]
    with mne.use_log_level("error"):
        helmet = lifelike_head.sensors()
        info = mne.create_info(
            helmet.ch_names + own.ch_names, SFREQ, helmet.get_channel_types() + own.get_channel_types()
        )
        for channel, original in zip(info["chs"][:N_MEG], helmet["chs"], strict=True):
            channel.update(loc=original["loc"], coil_type=original["coil_type"])
        shape = mne.channels.DigMontage(dig=[p for p in own["dig"] if p["kind"] != 3], ch_names=[])
        places = dict(zip(own.ch_names, electrode_positions(own), strict=True))
        info.set_montage(mne.channels.make_dig_montage(**shape.get_positions() | {"ch_pos": places}))
        info = mne.EvokedArray(np.zeros((info["nchan"], 1000)), info).filter(None, 40).info
    return OtherHead(info, gain, background_of(info, gain), carry)


def simulate(person: str, seed: int, story: lifelike.Story) -> tuple[lifelike.Lifelike, Points]:
    """The lifelike simulation's EEG in this head. Also the sources' true places in MNI305 space."""
    head = other_head(person)
    case = lifelike.simulate_in(*head[:3], seed, story)
    true = np.reshape([source.centre[source.peak] for source in case.sources], (-1, 3))
    sources = [source._replace(centre=head.carry(source.centre)) for source in case.sources]
    case = case._replace(evoked=case.evoked.pick("eeg"), sources=sources)
    return case, apply_trans(fsaverage.head_to_mni(), true)
