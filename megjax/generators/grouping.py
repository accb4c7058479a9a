"""Grouping events by the dipole that they share.

An event belongs with a dipole if that lies in its region: the event's own best dipole does not explain it
much better. So a faint event, whose region is wide, joins more readily than a strong one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.generators.scanning import Scanner
from megjax.generators.screening import SPAN, Candidate, Screen

REGION = 13.3  # χ² that holds 99% with four degrees of freedom: a place and an orientation
VARIETY = 0.07  # share of an event's power by which events of one generator differ
TAIL = 0.7  # of an event's size, under which another peak of its field close by is part of it
N_REFINEMENTS = 3
CHANCES = 50.0  # per second, that noise has to look like a given dipole
LEAST_GAIN = 15.0  # in log likelihood: the log of the number of dipoles that can be told apart, with a margin


class Group(NamedTuple):
    steps: Int[np.ndarray, " events"]
    """Of its events that have the commoner sign."""
    field: Float[np.ndarray, " directions"]
    """The dipole's, of unit length."""


def _unit(field: np.ndarray) -> np.ndarray:
    return field / np.linalg.norm(field)


def _clusters(
    scanner: Scanner, fields: Float[np.ndarray, "events directions"]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Members and their dipole's field, grown from the strongest event that is left."""
    own = np.array([scanner.fit(field).field for field in fields])
    powers = np.sum(own**2, axis=1)
    free, clusters = np.ones(len(fields), bool), []
    for seed in np.argsort(-powers):
        if not free[seed]:
            continue
        shared = _unit(own[seed])
        for _ in range(N_REFINEMENTS):
            sizes = fields @ shared
            members = np.flatnonzero(free & (sizes**2 > (1 - VARIETY) * powers - REGION))
            if len(members) < 2:
                break
            shared = _unit(scanner.fit(sizes[members] @ fields[members]).field)
        else:
            clusters.append((members, shared))
        free[members] = free[seed] = False
    return clusters


def _is_tail(steps: Int[np.ndarray, " events"], sizes: np.ndarray, reach: int) -> Bool[np.ndarray, " events"]:
    """Which are only the slow wave, or the filter's ringing, of a stronger one. `steps` are in order."""
    bounds = zip(np.searchsorted(steps, steps - reach), np.searchsorted(steps, steps + reach), strict=True)
    return np.abs(sizes) < TAIL * np.array([np.abs(sizes[first:stop]).max() for first, stop in bounds])


def group_events(screen: Screen, candidates: Sequence[Candidate], seconds: float) -> list[Group]:
    """The groups that neither chance, in so long a recording, nor a larger group accounts for."""
    if not candidates:
        return []
    steps, fields = (np.array(values) for values in zip(*candidates, strict=True))
    kept: list[tuple[int, Group]] = []
    for cluster, shared in sorted(_clusters(screen.scanner, fields), key=lambda cluster: -len(cluster[0])):
        members = cluster[~_is_tail(steps[cluster], fields[cluster] @ shared, screen.stream.steps(SPAN))]
        sizes, n = fields[members] @ shared, len(members)
        # Log-likelihoods against noise. Each event pays for its time, or for its leaving the larger group.
        alternative = np.full(n, 1 + np.log(CHANCES * seconds / n))
        for count, other in kept:
            explained = (fields[members] @ other.field) ** 2 + VARIETY * sizes**2
            alternative = np.maximum(alternative, explained / 2 + 1 + np.log(count / n))
        gains = np.sort(np.maximum(sizes**2 / 2 - alternative, 0))
        # One event, however strong, is no sign that anything recurs.
        if n > 1 and np.minimum(gains, gains[-2]).sum() > LEAST_GAIN:
            sign = 1 if np.sum(sizes**3) > 0 else -1
            kept.append((n, Group(steps[members[sign * sizes > 0]], sign * shared)))
    return [group for _, group in kept]
