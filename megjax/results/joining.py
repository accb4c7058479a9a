"""Joining the parts of a track end to end, and choosing its columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from megjax.results.fields import PER_DRAW_TIME, PER_SAMPLE, PER_SAMPLE_AND_DIPOLE, SIGNALS
from megjax.results.sources import is_on
from megjax.results.track import DipoleTrack

MOST_SIGNAL_SAMPLES = 5000
# The axis along which each field's dipoles lie.
PER_DIPOLE = dict.fromkeys(PER_SAMPLE_AND_DIPOLE, 1) | {
    "log_evidence_still": 0,
    "log_evidence_moving": 0,
    "draws": 2,
}


class _Signals:
    """Adjoining pieces of the sensors' signals: all while they are few, and then the strongest stretch."""

    def __init__(self) -> None:
        self._pieces: list[dict[str, np.ndarray]] = []
        self._length, self._peak, self._end = 0, 0.0, -np.inf

    def add(self, part: DipoleTrack) -> None:
        times = part.signal_times
        # The parts of a saved track all carry the same signals.
        if self._pieces and not (times > self._end).any():
            return
        peak = float(np.fmax.reduce(np.abs(part.explained), axis=None, initial=0))
        adjoins = (times[:1] - self._end < 1.5 / part.info["sfreq"]).all()
        if not (adjoins and self._length + len(times) <= MOST_SIGNAL_SAMPLES):
            if self._length and peak <= self._peak:
                return
            self._pieces, self._length = [], 0
        self._pieces.append({name: getattr(part, name) for name in SIGNALS})
        self._length += len(times)
        self._peak, self._end = max(self._peak, peak), times.max(initial=-np.inf)

    def joined(self) -> dict[str, np.ndarray]:
        if len(self._pieces) == 1:
            return self._pieces[0]
        return {name: np.concatenate([piece[name] for piece in self._pieces], axis=-1) for name in SIGNALS}


def strongest_signals(earlier: DipoleTrack, later: DipoleTrack) -> dict[str, np.ndarray]:
    """The signals of both tracks if they adjoin and are few, or else of the one with the stronger peak."""
    signals = _Signals()
    signals.add(earlier)
    signals.add(later)
    return signals.joined()


class Joiner:
    """Gathers consecutive parts of a track, holding the sensors' signals of only a few thousand samples.

    The last part gives the totals.
    """

    def __init__(self) -> None:
        self._rows: list[dict[str, np.ndarray]] = []
        self._signals = _Signals()
        self._last: DipoleTrack | None = None

    def add(self, part: DipoleTrack) -> None:
        self._rows.append({name: getattr(part, name) for name in (*PER_SAMPLE, *PER_DRAW_TIME)})
        self._signals.add(part)
        self._last = part

    def whole(self) -> DipoleTrack:
        assert self._last is not None
        if len(self._rows) == 1:
            return self._last
        fields: dict[str, Any] = {
            name: np.concatenate([rows[name] for rows in self._rows]) for name in self._rows[0]
        }
        fields |= self._signals.joined()
        return replace(self._last, **fields)


def empty_track(like: DipoleTrack) -> DipoleTrack:
    """A track of no samples, with the totals of another."""
    rows: dict[str, Any] = {name: getattr(like, name)[:0] for name in (*PER_SAMPLE, *PER_DRAW_TIME)}
    return replace(like, **rows | {name: getattr(like, name)[..., :0] for name in SIGNALS})


def ever_on(track: DipoleTrack) -> Bool[np.ndarray, " dipoles"]:
    return np.asarray((is_on(track) | (track.source > 0)).any(axis=0))


def only_columns(track: DipoleTrack, kept: Bool[np.ndarray, " dipoles"] | Sequence[bool]) -> DipoleTrack:
    """The track without the other columns. The first stays if none is kept, so that every field has one."""
    if all(kept):
        return track
    columns = np.flatnonzero(kept) if any(kept) else [0]
    fields: dict[str, Any] = {
        name: np.take(getattr(track, name), columns, axis) for name, axis in PER_DIPOLE.items()
    }
    return replace(track, **fields)
