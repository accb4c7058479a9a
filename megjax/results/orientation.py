"""Which way along its axis a source's current counts as positive."""

import numpy as np
from jaxtyping import Float

TWINS = 35.0  # mm between a source and the mirror image of another, within which they are a pair


def upright(places: Float[np.ndarray, "n 3"], axes: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    """The axes, each pointing outward from the midline, forward or up: whichever it is most nearly along.

    The `places` are in mm, with the midline at x = 0. The later of a pair follows the earlier.
    """
    folds = np.where(places[:, :1] < 0, [-1, 1, 1], 1)
    folded, own = folds * places, folds * axes
    for index, axis in enumerate(own):
        gaps = np.where(
            folds[:index, 0] != folds[index, 0],
            np.linalg.norm(folded[:index] - folded[index], axis=1),
            np.inf,
        )
        has_twin = gaps.min(initial=np.inf) < TWINS
        axis *= -1 if (axis @ own[gaps.argmin()] if has_twin else axis[np.abs(axis).argmax()]) < 0 else 1
    return folds * own
