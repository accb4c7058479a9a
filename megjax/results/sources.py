"""Reading a track as sources: stretches of time in which a dipole is on, and does not jump."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from megjax.results.fields import Fields
from jaxtyping import Bool, Float, Int


CHI2_95 = 7.815  # 95% of a Gaussian in three dimensions
Z_95 = 1.96  # 95% of a Gaussian in one
LOCALISED_RADIUS = 0.03  # m. A wider region spans several lobes, so its centre says nothing.
JUMP = 0.02  # m between one localised sample and the next: far more than any drift


@dataclass(frozen=True, eq=False)
class Source:
    """One source, as indices into a track."""

    column: int
    samples: Int[np.ndarray, " samples"]
    """Where it is localised, or its whole stretch if it never is."""
    peak: int
    """The one of `samples` with the largest moment."""
    localised: bool


def is_on(track: Fields) -> Bool[np.ndarray, "T D"]:
    return track.p_active >= 0.5


def region_radius(cov: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch"]:
    """Radius of the ball with the volume of the 95% ellipsoid."""
    return np.sqrt(CHI2_95) * np.abs(np.linalg.det(cov.astype(float))) ** (1 / 6)


def is_localised(track: Fields) -> Bool[np.ndarray, "T D"]:
    """Where a dipole is on and its position means something."""
    return is_on(track) & (region_radius(track.pos_cov) <= LOCALISED_RADIUS)


def spread_along(
    cov: Float[np.ndarray, "*batch 3 3"], direction: Float[np.ndarray, "*batch 3"]
) -> Float[np.ndarray, "*batch"]:
    """Standard deviation along a unit vector."""
    return np.sqrt(np.maximum(np.einsum("...i,...ij,...j->...", direction, cov, direction), 0))


def unit_vectors(vectors: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3"]:
    """Directions. A zero vector has none, and is given the x axis."""
    length = np.linalg.norm(vectors.astype(float), axis=-1, keepdims=True)
    return np.where(length > 0, vectors / np.where(length > 0, length, 1), [1.0, 0.0, 0.0])


def find_sources(track: Fields) -> list[Source]:
    """The sources of a track, in order of onset."""
    on, localised = is_on(track), is_localised(track)
    amplitude = np.linalg.norm(track.moment.astype(float), axis=-1)
    sources = []
    for column in range(on.shape[1]):
        active = np.flatnonzero(on[:, column])
        for stretch in np.split(active, np.flatnonzero(np.diff(active) > 1) + 1) if len(active) else []:
            known = stretch[localised[stretch, column]]
            for samples in _split_at_jumps(track, column, known) if len(known) else [stretch]:
                peak = int(samples[amplitude[samples, column].argmax()])
                sources.append(Source(column, samples, peak, localised=len(known) > 0))
    return sorted(sources, key=lambda source: (source.samples[0], source.column))


def _split_at_jumps(
    track: Fields, column: int, samples: Int[np.ndarray, " samples"]
) -> list[Int[np.ndarray, " _"]]:
    steps = np.linalg.norm(np.diff(track.pos[samples, column], axis=0), axis=-1)
    return np.split(samples, np.flatnonzero(steps > JUMP) + 1)


def describe_motion(log_odds: float) -> str:
    """Words for the log Bayes factor of moving over still, on the scale of Kass and Raftery (1995)."""
    if np.isnan(log_odds) or abs(log_odds) < 1:
        return "undecided"
    verdict = "moving" if log_odds > 0 else "still"
    return verdict if abs(log_odds) >= 3 else f"probably {verdict}"
