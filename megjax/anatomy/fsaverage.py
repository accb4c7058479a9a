"""The surfaces of FreeSurfer's average head, from MNE's wheel. All in m and fsaverage's own head frame."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from megjax.forward.layers import Points, Surface, unit_sphere

FOLDER = files("mne") / "data" / "fsaverage"
N_RAYS = 900, 1400  # A source near the inner skull needs a fine mesh there, and only there.
THICKEST_SKULL = 0.007


class Scalp(NamedTuple):
    surface: Surface
    normals: Points
    fiducials: Float[np.ndarray, "3 3"]
    """The left ear, the nasion and the right ear."""


@cache
def head_to_mni() -> Float[np.ndarray, "4 4"]:
    """fsaverage's MRI frame is MNI305."""
    return mne.read_trans(FOLDER / "fsaverage-trans.fif", verbose="error")["trans"]


@cache
def scalp() -> Scalp:
    (surface,) = mne.read_bem_surfaces(FOLDER / "fsaverage-head.fif", verbose="error")
    fiducials, _ = mne.io.read_fiducials(FOLDER / "fsaverage-fiducials.fif", verbose="error")
    to_head = np.linalg.inv(head_to_mni())
    return Scalp(
        surface=Surface(apply_trans(to_head, surface["rr"]), surface["tris"]),
        normals=apply_trans(to_head, surface["nn"], move=False),
        fiducials=apply_trans(to_head, [point["r"] for point in sorted(fiducials, key=lambda p: p["ident"])]),
    )


def onto_scalp(points: Points, centre: Float[np.ndarray, " 3"]) -> Points:
    """Along the ray from the centre through each."""
    return scalp().surface.along(centre, points) @ scalp().surface.vertices


@cache
def layers() -> tuple[Surface, Surface, Surface]:
    """The scalp, the outer skull and the inner skull, each read along even rays.

    The wheel has no outer skull. It is put halfway to the scalp, but for the face and the neck.
    """
    (surface,) = mne.read_bem_surfaces(FOLDER / "fsaverage-inner_skull-bem.fif", verbose="error")
    vertices = apply_trans(np.linalg.inv(head_to_mni()), surface["rr"])
    centre, (coarse, fine) = vertices.mean(axis=0), map(unit_sphere, N_RAYS)
    reaches = np.linalg.norm(vertices - centre, axis=1)
    tree = KDTree((vertices - centre) / reaches[:, None])

    def inner(rays: Points) -> Points:
        return centre + rays * reaches[tree.query(rays, 3)[1]].mean(axis=1, keepdims=True)

    skin, under = onto_scalp(centre + coarse.vertices, centre), inner(coarse.vertices)
    thickness = np.minimum(np.linalg.norm(skin - under, axis=1, keepdims=True) / 2, THICKEST_SKULL)
    return (
        coarse._replace(vertices=skin),
        coarse._replace(vertices=under + thickness * coarse.vertices),
        fine._replace(vertices=inner(fine.vertices)),
    )
