"""Reading a track as sources: the samples and dipoles that share an identity."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.models.verdict import CHI2_95, FIRM_PROBABILITY, PROBABLY_MOVING, reasons_against
from megjax.results.fields import Fields

ON = 0.5  # the probability from which a dipole counts as on
LOCALISED_RADIUS = 0.03  # m. A wider region spans several lobes, so its centre says nothing.


@dataclass(frozen=True, eq=False)
class Source:
    """One source, as indices into a track."""

    identity: int
    samples: Int[np.ndarray, " samples"]
    """Where it is localised, or its whole life if it never is."""
    columns: Int[np.ndarray, " samples"]
    """The dipole that serves it at each of these."""
    peak: int
    """The one of `samples` with the largest moment, among those where it is firm if it ever is."""
    column: int
    """The dipole that serves it then."""
    localised: bool
    firm: bool
    power: float
    """Summed over its whole life."""


def at_peaks(sources: Iterable[Source]) -> tuple[Int[np.ndarray, " sources"], Int[np.ndarray, " sources"]]:
    """The index of these sources' peaks in a track's arrays: their samples, and their columns."""
    samples, columns = np.array([(source.peak, source.column) for source in sources], int).reshape(-1, 2).T
    return samples, columns


def lead_fields(track: Fields) -> dict[int, Float[np.ndarray, "3 channels"]]:
    """Those that the track keeps, by their sources' identities."""
    return dict(zip(track.field_sources.tolist(), track.fields, strict=True))


def is_on(track: Fields) -> Bool[np.ndarray, "T D"]:
    return track.p_active >= ON


def region_radius(cov: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch"]:
    """Radius of the ball with the volume of the 95% ellipsoid."""
    # Written out, the determinant of millions of small matrices is several times quicker than LAPACK's.
    xx, xy, xz, yy, yz, zz = (cov[..., i, j].astype(float) for i, j in zip(*np.triu_indices(3), strict=True))
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return np.sqrt(CHI2_95) * np.abs(determinant) ** (1 / 6)


def region_volume(cov: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch"]:
    """Volume of the 95% ellipsoid."""
    return 4 / 3 * np.pi * region_radius(cov) ** 3


def is_localised(track: Fields) -> Bool[np.ndarray, "T D"]:
    """Where a dipole is on and its position means something."""
    localised = is_on(track)
    localised[localised] = region_radius(track.pos_cov[localised]) <= LOCALISED_RADIUS
    return localised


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
    samples, columns = np.nonzero(track.source > 0)
    if not len(samples):
        return []
    by_identity = np.argsort(track.source[samples, columns], kind="stable")
    samples, columns = samples[by_identity], columns[by_identity]
    identities = track.source[samples, columns]
    localised = region_radius(track.pos_cov[samples, columns]) <= LOCALISED_RADIUS
    amplitude = np.linalg.norm(track.moment[samples, columns].astype(float), axis=-1)
    sources = []
    for life in np.split(np.arange(len(samples)), np.flatnonzero(np.diff(identities)) + 1):
        known = life[localised[life]]
        shown = known if len(known) else life
        firm = shown[track.firm[samples[shown], columns[shown]]]
        best = firm if len(firm) else shown
        peak = best[amplitude[best].argmax()]
        sources.append(
            Source(
                identity=int(identities[peak]),
                samples=samples[shown],
                columns=columns[shown],
                peak=int(samples[peak]),
                column=int(columns[peak]),
                localised=len(known) > 0,
                firm=len(firm) > 0,
                power=float(track.power[samples[life], columns[life]].sum(dtype=float)),
            )
        )
    return sorted(sources, key=lambda source: (source.samples[0], source.columns[0]))


def name_of(track: Fields, source: Source) -> str:
    """The name that the user gave it. Empty for any other."""
    if not (label := int(track.named[source.peak, source.column])):
        return ""
    row, side = divmod(label - 1, 2)
    given = track.settings["sources"][row]
    return f"{given['name']} {('left', 'right')[side]}" if given["mirrored"] else given["name"]


def is_placed(track: Fields, source: Source) -> bool:
    """A sampled source has a centre however wide its region. The earliest results have no draws."""
    return source.localised or bool(np.isfinite(track.p_source[source.peak, source.column]))


def is_likely(track: Fields, source: Source) -> bool:
    """Whether it is among those that the moments were solved with, and that explain the signal."""
    return source.firm or bool(track.p_source[source.peak, source.column] >= ON)


def has_waveform(track: Fields, source: Source) -> bool:
    """Whether it gets one unasked: it is firm, or the user named it."""
    return source.firm or bool(track.named[source.peak, source.column])


def why_not_firm(track: Fields, source: Source) -> str:
    """A few plain words. Empty where it is firm."""
    at = source.peak, source.column
    if source.firm:
        return ""
    if np.isnan(track.p_source[at]):
        return "from an earlier megjax, which gave no reason"
    # A region that the tracker found too wide may have narrowed since, on a source space.
    radius = 1e3 * region_radius(track.pos_cov[at]) if track.p_source[at] < FIRM_PROBABILITY else np.inf
    return reasons_against(track.p_source[at], float(radius), track.alternative[at])


def total_power(track: Fields) -> float:
    """All the whitened power above the noise, explained or not."""
    return float(np.nansum(track.power, dtype=float) + np.nansum(track.unexplained, dtype=float))


def describe_motion(log_odds: float) -> str:
    """Words for the log Bayes factor of moving over still, on the scale of Kass and Raftery (1995)."""
    if np.isnan(log_odds) or abs(log_odds) < PROBABLY_MOVING:
        return "undecided"
    verdict = "moving" if log_odds > 0 else "still"
    return verdict if abs(log_odds) >= 3 else f"probably {verdict}"
