"""A BEM's lead field on a grid: MNE's where that is sound, and carried on from there to past the skull."""

import mne
import numpy as np
from jaxtyping import Bool, Float
from mne.utils import logger

from megjax.problems import InputError
from megjax.recordings import channels
from megjax.recordings.geometry import HeadModel
from megjax.verbosity import log_level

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
    logger.info("Tabulating the BEM's lead field. This takes up to a minute, once for each head position.")
    trusted = np.flatnonzero(head.surface_depth(nodes) > TRUSTED_DEPTH)
    difference = np.zeros_like(values)
    inside, exact = _from_mne(nodes[trusted], info, head)
    difference[trusted[inside]] = exact - values[trusted[inside]]
    _extrapolate(difference, trusted[inside], needed)
    values += difference


def _from_mne(
    nodes: Float[np.ndarray, "nodes 3"], info: mne.Info, head: HeadModel
) -> tuple[np.ndarray, Values]:
    """Which of the nodes MNE finds inside the skull, and their lead field."""
    info = info.copy()
    for pick in channels.electrodes(info):
        info["chs"][pick]["loc"][3:6] = 0  # the reference's place, which files often hold for only some
    in_mri = mne.transforms.apply_trans(mne.transforms.invert_transform(head.mri_to_head), nodes)
    try:
        with log_level("error"):
            sources = mne.setup_volume_source_space(
                pos={"rr": in_mri, "nn": np.tile([0.0, 0, 1], (len(nodes), 1))}
            )
            forward = mne.make_forward_solution(
                info,
                head.mri_to_head,
                sources,
                head.bem,
                ignore_ref=not info.compensation_grade,
                on_inside="ignore",
            )
    except (RuntimeError, ValueError, ImportError) as error:
        raise InputError(
            f"MNE cannot compute this BEM's field ({error}). Check the BEM and its transform with "
            "mne.viz.plot_alignment, or use a sphere."
        ) from error
    names = [info.ch_names[pick] for pick in (*channels.coils(info), *channels.electrodes(info))]
    rows = [forward["sol"]["row_names"].index(name) for name in names]
    return forward["src"][0]["vertno"], forward["sol"]["data"][rows].T.reshape(-1, 3, len(names))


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
