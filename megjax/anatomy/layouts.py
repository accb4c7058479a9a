"""Comparing a cap with the standard layout whose names it has. All in m."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int

from megjax.files.channel_names import electrode_key, electrodes_named
from megjax.files.positions import standard_montage

TEN_FIVE = "standard_1005"
# These number their electrodes, and share the numbers. So a cap is one of them only if it has its shape.
NUMBERED = {
    r"e\d+": ("GSN-HydroCel-32", "GSN-HydroCel-65_1.0", "GSN-HydroCel-129", "GSN-HydroCel-257"),
    r"[a-h]\d+": ("biosemi128", "biosemi160", "biosemi256"),
}
SAME_SHAPE = 0.015  # the median misfit of a cap that is such a layout
FEWEST_NAMES = 8
OUTLYING = 0.02  # a misfit at which an electrode counts half in the fit
ROUNDS = 8  # of reweighting
CLEARLY_MIRRORED = 0.6  # of the misfit without a mirror. Electrodes in one plane fit as well either way.
NEAR_AXES = np.radians(25)  # caps and head frames are tilted against each other by less than this

Points = Float[np.ndarray, "points 3"]


class Match(NamedTuple):
    """The layout's places are about ``size * (places - centre) @ turn.T + layout_centre``."""

    layout: str
    picks: Int[np.ndarray, " named"]
    """The electrodes that the layout has."""
    targets: Points
    """Their places in it."""
    turn: Float[np.ndarray, "3 3"]
    size: float
    centre: Float[np.ndarray, " 3"]
    layout_centre: Float[np.ndarray, " 3"]
    misfits: Float[np.ndarray, " named"]
    """On a head of the layout's size."""

    @property
    def is_turned(self) -> bool:
        """Or mirrored."""
        return bool(np.linalg.det(self.turn) < 0 or angle(self.turn) > NEAR_AXES)

    def axes(self) -> Float[np.ndarray, "3 3"]:
        """The turn to the head frame. Most conventions only swap and flip axes, which is undone exactly."""
        swap = np.sign(self.turn) * np.eye(3)[np.abs(self.turn).argmax(axis=1)]
        rest = self.turn @ swap.T
        return swap if np.linalg.det(rest) > 0.5 and angle(rest) <= NEAR_AXES else self.turn

    def shift(self) -> Float[np.ndarray, " 3"]:
        """What takes the turned cap to where a head of its size has it in the head frame."""
        return self.layout_centre / self.size - self.axes() @ self.centre


def angle(rotation: Float[np.ndarray, "3 3"]) -> float:
    return float(np.arccos(np.clip((np.trace(rotation) - 1) / 2, -1, 1)))


@cache
def layout(name: str) -> dict[str, Float[np.ndarray, " 3"]]:
    """A standard montage's places in the head frame, by `electrode_key`."""
    places = mne.channels.transform_to_head(standard_montage(name)).get_positions()["ch_pos"]
    return {electrode_key(electrode): place for electrode, place in reversed(places.items())}


def _fit(name: str, picks: Sequence[int], places: Points, targets: Points, handedness: int) -> Match:
    """Procrustes's fit, reweighted so that a misplaced electrode pulls little."""
    spread = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    weights = 1.0 * (spread <= 3 * np.median(spread))
    for _ in range(ROUNDS):
        centre, goal = (np.average(points, 0, weights) for points in (places, targets))
        own, theirs = places - centre, targets - goal
        left, _, right = np.linalg.svd((theirs.T * weights) @ own)
        turn = left * [1, 1, handedness * np.sign(np.linalg.det(left @ right))] @ right
        size = np.sqrt(weights @ np.sum(theirs**2, axis=1) / (weights @ np.sum(own**2, axis=1) + 1e-30))
        misfits = np.linalg.norm(size * own @ turn.T - theirs, axis=1)
        weights = 1 / (1 + (misfits / OUTLYING) ** 2) ** 2
    return Match(name, np.array(picks), targets, turn, float(size), centre, goal, misfits)


def _match(keys: dict[int, str], places: Points, name: str) -> Match | None:
    picks = [pick for pick, key in keys.items() if key in layout(name)]
    if len(picks) < FEWEST_NAMES:
        return None
    targets = np.array([layout(name)[keys[pick]] for pick in picks])
    plain, mirrored = (_fit(name, picks, places[picks], targets, handedness) for handedness in (1, -1))
    return mirrored if mirrored.misfits.mean() < CLEARLY_MIRRORED * plain.misfits.mean() else plain


def match_layout(names: Sequence[str], places: Points) -> Match | None:
    """The fit to the layout that these electrodes' names belong to, if there is one."""
    keys = dict(enumerate(map(electrode_key, names)))
    # BioSemi's A1, C3 and F7 are not the 10-10 system's. Its rows count on past 10.
    rows = {key[0] for key in keys.values() if re.fullmatch(r"[a-h](1[1-9]|[23]\d)", key)}
    standard = {
        pick: named[0]
        for pick, name in enumerate(names)
        if not re.match(r"[ap][A-Z]\d", name)  # "aF3", of the prefixed system, is not AF3
        and (named := electrodes_named(name, layout(TEN_FIVE)))
        and not (named[0][0] in rows and named[0][1:].isdigit())
    }
    if (match := _match(standard, places, TEN_FIVE)) is not None:
        return match
    for pattern, layouts in NUMBERED.items():
        if 2 * sum(bool(re.fullmatch(pattern, key)) for key in keys.values()) > len(keys):
            matches = [match for name in layouts if (match := _match(keys, places, name)) is not None]
            matches = [match for match in matches if 2 * len(match.picks) > len(keys)]
            best = min(matches, key=lambda match: np.median(match.misfits), default=None)
            if best is not None and np.median(best.misfits) < SAME_SHAPE:
                return best
    return None
