"""What is worth showing when there is too much: the strongest sources, and some of the samples."""

from itertools import islice

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from megjax.feedback.problems import InputError
from megjax.results.fields import is_judged
from megjax.results.sensors import sensor_places
from megjax.results.sources import Source, at_peaks, find_sources, is_likely, is_placed, unit_vectors
from megjax.results.track import DipoleTrack

MOST_LABELS = 10
LABELS_IN_A_CROWD = 3


def strongest_first(track: DipoleTrack) -> dict[int, Source]:
    """The sources by their number in the table: the firm first, then the localised, and each by its power.

    By moment, deep sources that the sensors barely see would come first.
    """
    sources = find_sources(track)
    powers = [source.power for source in sources] if is_judged(track) else _radial_fields(track, sources)
    order = sorted(
        range(len(sources)), key=lambda i: (not sources[i].firm, not sources[i].localised, -powers[i])
    )
    return {i + 1: sources[i] for i in order}


def _radial_fields(track: DipoleTrack, sources: list[Source]) -> list[float]:
    """The size of each one's field at its peak, for a result of format 1, which has no power."""
    pos, moment = track.pos[at_peaks(sources)] - track.head_origin, 1e9 * track.moment[at_peaks(sources)]
    sensors = sensor_places(track)[0] - track.head_origin
    fields = np.cross(pos, moment) @ unit_vectors(sensors).T / cdist(pos, sensors) ** 3
    return np.linalg.norm(fields, axis=1).tolist()


def is_doubtful(track: DipoleTrack, source: Source) -> bool:
    """Whether it was judged, and found not to be firm."""
    return is_judged(track) and not source.firm


def name_of(track: DipoleTrack, number: int, source: Source) -> str:
    return f"(S{number})" if is_doubtful(track, source) else f"S{number}"


def names_served(track: DipoleTrack) -> dict[int, str]:
    """For a legend: the sources that each dipole serves, and whose colour it gives."""
    names: dict[int, list[str]] = {column: [] for column in range(track.pos.shape[1])}
    for number, source in enumerate(find_sources(track), 1):
        for column in np.unique(source.columns).tolist():
            names[column].append(name_of(track, number, source))
    return {
        column: ", ".join(own[:LABELS_IN_A_CROWD]) + ", …" * (len(own) > LABELS_IN_A_CROWD) or "No source"
        for column, own in names.items()
    }


def shown_sources(track: DipoleTrack) -> dict[int, Source]:
    """For a picture of the brain: the firm sources, or else the likely ones, or else the others."""
    placed = placed_sources(track)
    likely = {number: source for number, source in placed.items() if is_likely(track, source)}
    return leading_sources(track) or likely or placed


def leading_sources(track: DipoleTrack) -> dict[int, Source]:
    """The sources that have a place and are not doubtful, the strongest first."""
    return {n: source for n, source in placed_sources(track).items() if not is_doubtful(track, source)}


def placed_sources(track: DipoleTrack) -> dict[int, Source]:
    """The sources that have a place, however wide its region, the firm and strongest first."""
    return {number: source for number, source in strongest_first(track).items() if is_placed(track, source)}


def labelled(sources: dict[int, Source]) -> dict[int, Source]:
    """The sources that a plot names: all of a few, or the first of a crowd."""
    return sources if len(sources) <= MOST_LABELS else dict(islice(sources.items(), LABELS_IN_A_CROWD))


def nearest_sample(times: Float[np.ndarray, " T"], time: float, what: str) -> int:
    """The index of a time that a user asked for, in s."""
    slack = np.diff(times).max(initial=1e-3)
    if not len(times) or not times[0] - slack <= time <= times[-1] + slack:
        kept = f"from {times[0]:g} to {times[-1]:g} s" if len(times) else "at no time"
        raise InputError(f"This track keeps {what} {kept}, not at {time:g} s. Give a time in s inside that.")
    return int(np.abs(times - time).argmin())
