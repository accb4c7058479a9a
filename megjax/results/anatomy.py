"""A result's places in MNI space, and the names of their areas."""

from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.anatomy.areas import Anatomy, areas_of
from megjax.anatomy.registration import error_of, in_mni
from megjax.results.fields import Fields

LISTED_SHARE = 0.05  # of a source's posterior, from which an area is listed
LEAST_SHARE = 0.005  # from which the likeliest area names it
MOST_IN_TEXT = 3


def has_mni(track: Fields) -> bool:
    return "head_to_mni" in track.anatomy


def is_approximate(track: Fields) -> bool:
    return bool(track.anatomy.get("approximate"))


def mni_columns(anatomy: Anatomy, pos: Float[np.ndarray, "n 3"]) -> dict[str, np.ndarray]:
    """The MNI coordinates, in mm, of places in the head frame, in m. NaN if the head has no place there."""
    mni = 1e3 * in_mni(anatomy, pos) if "head_to_mni" in anatomy else np.full_like(pos, np.nan)
    columns = {f"mni_{axis}_mm": mni[:, i] for i, axis in enumerate("xyz")}
    return columns | {"mni_approximate": np.full(len(pos), bool(anatomy.get("approximate")))}


def area_shares(
    anatomy: Anatomy, pos: Float[np.ndarray, "n 3"], covs: Float[np.ndarray, "n 3 3"], least: float
) -> list[dict[str, float]]:
    """For each place, the named areas that have at least so much of its posterior, the likeliest first."""
    if "head_to_mni" not in anatomy or not len(pos):
        return [{} for _ in pos]
    areas = areas_of(anatomy)
    return [
        {areas.names[k]: shares[k] for k in np.argsort(-shares, kind="stable") if k and shares[k] >= least}
        for shares in areas.shares(pos, covs)
    ]


def label_columns(
    anatomy: Anatomy, pos: Float[np.ndarray, "n 3"], covs: Float[np.ndarray, "n 3 3"]
) -> dict[str, Any]:
    """The areas of places in the head frame. Empty for a NaN, or if the head has no place in MNI space."""
    shares = area_shares(anatomy, pos, covs, LEAST_SHARE)
    labels, distances = np.array([next(iter(own), "") for own in shares], object), np.full(len(pos), np.nan)
    for label in set(labels) - {""}:
        areas = areas_of(anatomy)
        distances[labels == label] = 1e3 * areas.distances(areas.names.index(label), pos[labels == label])
    listed = [
        [item for item in own.items() if item[1] >= LISTED_SHARE] or [*own.items()][:1] for own in shares
    ]
    texts = [", ".join(f"{name} {share:.0%}" for name, share in own[:MOST_IN_TEXT]) for own in listed]
    return {
        "label": labels,
        "label_distance_mm": distances,
        "label_probability": np.array([next(iter(own.values()), np.nan) for own in shares]),
        "areas": np.array(texts, object),
    }


def anatomy_text(track: Fields) -> str:
    """A sentence on where the MNI coordinates come from, or why there are none."""
    if not has_mni(track):
        return f"There are no MNI coordinates: {track.anatomy.get('absent', 'this result holds no anatomy')}."
    origin, error = track.anatomy["from"], 1e3 * error_of(track.anatomy)
    if is_approximate(track):
        return (
            f"MNI coordinates (~) are approximate, by about {error:.0f} mm along each axis: they are MNI305, "
            f"from {origin}."
        )
    return f"MNI coordinates are from {origin}, in MNI305 space."
