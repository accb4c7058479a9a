"""A BEM's lead field on a grid: computed where that is sound, and carried on from there to past the skull."""

import mne
import numpy as np
from jaxtyping import Bool, Float
from mne.utils import logger

from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import log_level
from megjax.forward.layers import Surface, potentials
from megjax.recordings.head.geometry import HeadModel
from megjax.recordings.head.mne_private import bem_lead_field
from megjax.recordings.inputs import channels

TRUSTED_DEPTH = 0.005  # m: nearer to its surface a BEM's field shows the mesh, so it is extrapolated
MOST_LAYERS = 6  # of nodes: the needed ones reach about three cells past the trusted ones

Values = Float[np.ndarray, "nodes 3 channels"]


def correct_to_bem(
    values: Values,
    nodes: Float[np.ndarray, "nodes 3"],
    needed: Bool[np.ndarray, "x y z"],
    info: mne.Info,
    head: HeadModel,
) -> None:
    """Add the BEM's difference from `values`, which are a sphere's at the coils and zero at the electrodes.

    The difference is smooth, since volume currents are and since the skull blurs potentials. So it
    extrapolates well.
    """
    wait = "up to a minute, once for each head position" if len(channels.coils(info)) else "seconds, once"
    logger.info(f"Tabulating the head's lead field. This takes {wait}.")
    trusted = np.flatnonzero(head.surface_depth(nodes) > TRUSTED_DEPTH)
    difference = np.zeros_like(values)
    difference[trusted] = _computed(nodes[trusted], info, head) - values[trusted]
    _extrapolate(difference, trusted, needed)
    values += difference


def _computed(nodes: Float[np.ndarray, "nodes 3"], info: mne.Info, head: HeadModel) -> Values:
    layers, info = head.bem["surfs"], info.copy()  # type: ignore[index]
    if head.placement and len(head.placement.electrodes):
        surfaces = [Surface(layer["rr"], layer["tris"]) for layer in layers]
        return potentials(surfaces, [layer["sigma"] for layer in layers], head.placement.electrodes, nodes)
    for pick in channels.electrodes(info):
        info["chs"][pick]["loc"][3:6] = 0  # the reference's place, which files often hold for only some
    try:
        with log_level("error"):
            bem = mne.make_bem_solution(layers) if head.placement else head.bem
            return bem_lead_field(info, bem, head.mri_to_head, nodes)
    except (RuntimeError, ValueError, ImportError) as error:
        raise InputError(
            f"MNE cannot compute this BEM's field ({error}). Check the BEM and its transform with "
            "mne.viz.plot_alignment, or use a sphere."
        ) from error


def _extrapolate(values: Values, trusted: np.ndarray, needed: Bool[np.ndarray, "x y z"]) -> None:
    """Fill the other rows, a layer at a time, along straight lines from each side that has two known."""
    known = np.zeros(len(values) + 1, bool)
    known[trusted] = True
    rows = np.pad(np.where(needed, np.cumsum(needed).reshape(needed.shape) - 1, -1), 2, constant_values=-1)
    cells = np.argwhere(needed) + 2
    for _ in range(MOST_LAYERS):
        unknown = np.flatnonzero(~known[:-1])
        votes = np.zeros(len(unknown))
        for step in np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]):
            near, far = (rows[tuple((cells[unknown] + k * step).T)] for k in (1, 2))
            lined_up = known[near] & known[far]
            values[unknown[lined_up]] += 2 * values[near[lined_up]] - values[far[lined_up]]
            votes += lined_up
        values[unknown] /= np.maximum(votes, 1)[:, None, None]
        known[unknown] = votes > 0
