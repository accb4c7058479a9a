"""A cap, and small heads to put under it. They need no data folder."""

from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull

from megjax.forward.ball import even_directions
from megjax.recordings.head.simulation import canonical_helmet
from tests.simulated import ORIGIN

SCALP = 0.09
LAYERS = mne.make_sphere_model(ORIGIN, SCALP, verbose="error")
SAME_FRAME = mne.Transform("head", "mri")


def cap(with_meg=False, squash=(1, 1, 1)):
    """64 electrodes on the scalp of `LAYERS`, or on that scalp squashed. Alone they have no head position."""
    montage = mne.channels.make_standard_montage("biosemi64", head_size=SCALP).get_positions()["ch_pos"]
    helmet = canonical_helmet() if with_meg else None
    names = (helmet.ch_names if with_meg else []) + list(montage)
    info = mne.create_info(names, 1000.0, "eeg")
    for channel, coil in zip(info["chs"], helmet["chs"] if with_meg else (), strict=False):
        channel.update(coil)
    for channel, place in zip(info["chs"][-64:], montage.values(), strict=True):
        channel["loc"][:3] = ORIGIN + place * squash
    info["dev_head_t"] = helmet["dev_head_t"] if with_meg else None
    return info


def ball(n_vertices):
    """Unit vectors, and triangles that wind anticlockwise."""
    points = even_directions(n_vertices)
    triangles = ConvexHull(points).simplices
    return points, np.where(np.linalg.det(points[triangles])[:, None] > 0, triangles, triangles[:, ::-1])


def bem_surfaces(n_layers=3, skull=0.006, squash=(1, 1, 1), n_vertices=200):
    points, triangles = ball(n_vertices)
    layers = [
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, SCALP, 0.3),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.082, skull),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.074, 0.3),
    ]
    common = {
        "tris": triangles,
        "np": len(points),
        "ntri": len(triangles),
        "coord_frame": FIFF.FIFFV_COORD_MRI,
    }
    return [
        mne.surface.complete_surface_info(
            common | {"id": kind, "rr": ORIGIN + radius * points * squash, "sigma": sigma}, verbose="error"
        )
        for kind, radius, sigma in layers[-n_layers:]
    ]


@cache
def bem(*arguments, **options):
    return mne.make_bem_solution(bem_surfaces(*arguments, **options), verbose="error")
