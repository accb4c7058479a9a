"""Turning the engine's stretches into tracks, and joining tracks end to end."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import mne
import numpy as np
from jaxtyping import Bool, Float, Int

import megjax
from megjax.problems import Remarks
from megjax.recordings.recording import Recording
from megjax.results.storage import PER_DRAW_TIME, PER_SAMPLE
from megjax.results.track import DipoleTrack
from megjax.tracking.engine import Stretch
from megjax.tracking.plan import Plan

MOST_DRAW_TIMES = 2000
MOST_SIGNAL_SAMPLES = 5000
PER_DIPOLE = {
    **dict.fromkeys(("pos", "pos_cov", "moment", "moment_cov", "p_active", "p_moving", "p_main_mode"), 1),
    **{"log_evidence_still": 0, "log_evidence_moving": 0, "draws": 2},
}


def versions() -> dict[str, str]:
    modules = (megjax, jax, mne, np)
    return {"python": platform.python_version()} | {module.__name__: module.__version__ for module in modules}


@dataclass(frozen=True)
class Timeline:
    """Where the engine's blocks lie in a recording."""

    origin: int
    """The sample at which block 0 starts. It may lie before the window."""
    window: range
    times_of: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, " n"]]
    """s, of the samples with these numbers."""
    draw_stride: int
    """Draws are kept for every so many blocks."""


def timeline_for(plan: Plan, window: range, recording: Recording) -> Timeline:
    """Blocks are laid out from time zero, so that none straddles the stimulus."""
    zero = round(-recording.first_time * plan.prepared.info["sfreq"])
    origin = window.start - (window.start - zero) % plan.block_size
    return Timeline(
        origin, window, recording.times_of, -(-(window.stop - origin) // (plan.block_size * MOST_DRAW_TIMES))
    )


def to_track(
    plan: Plan, timeline: Timeline, stretch: Stretch, trial: int, settings: dict[str, Any], remarks: Remarks
) -> DipoleTrack:
    """One trial's part of a stretch. Totals and warnings are those of everything up to its end."""
    rows, memory, prepared = stretch.rows[trial], stretch.checkpoint.memories[trial], plan.prepared
    size, window = plan.block_size, timeline.window
    samples = timeline.origin + stretch.first_block * size + np.arange(len(rows["gof"]))
    inside = (samples >= window.start) & (samples < window.stop)
    fields = {name: rows[name][inside] for name in PER_SAMPLE if name != "times"}
    drawn = (stretch.first_block + np.arange(len(rows["draws"]))) % timeline.draw_stride == 0
    middles = np.clip(samples[size // 2 :: size], window.start, window.stop - 1)
    times = timeline.times_of(samples[inside])
    return DipoleTrack(
        **fields,
        times=times,
        log_evidence=float(memory.log_evidence),
        log_evidence_still=memory.motion.still,
        log_evidence_moving=memory.motion.moving,
        draw_times=timeline.times_of(middles[drawn]),
        draws=rows["draws"][drawn],
        signal_times=times,
        measured=prepared.noise.projector @ rows["measured"][inside].T,
        explained=prepared.noise.projector @ rows["explained"][inside].T,
        head_origin=prepared.head.origin,
        head_surface=prepared.head.surface,
        info=prepared.info,
        noise=prepared.noise.description,
        settings=settings,
        versions=versions(),
        notes=list(remarks.notes),
        warnings=list(dict.fromkeys(remarks.warnings + memory.health.warnings())),
    )


def empty_track(like: DipoleTrack) -> DipoleTrack:
    """A track of no samples, with the totals of another."""
    fields: dict[str, Any] = {
        name: getattr(like, name)[:0] for name in (*PER_SAMPLE, *PER_DRAW_TIME, "signal_times")
    }
    return replace(like, **fields, measured=like.measured[:, :0], explained=like.explained[:, :0])


def strongest_signals(earlier: DipoleTrack, later: DipoleTrack) -> dict[str, np.ndarray]:
    """The signals of both tracks if they adjoin and are few, or else of the one with the stronger peak."""
    names = ("signal_times", "measured", "explained")
    n = len(earlier.signal_times) + len(later.signal_times)
    gap = later.signal_times[:1] - earlier.signal_times[-1:]
    if n <= MOST_SIGNAL_SAMPLES and (gap < 1.5 / later.info["sfreq"]).all():
        return {
            name: np.concatenate([getattr(earlier, name), getattr(later, name)], axis=-1) for name in names
        }
    stronger = max(earlier, later, key=lambda track: np.nan_to_num(np.abs(track.explained)).max(initial=0))
    return {name: getattr(stronger, name) for name in names}


class Joiner:
    """Gathers consecutive parts of a track, holding the sensors' signals of only a few thousand samples."""

    def __init__(self) -> None:
        self._rows: list[dict[str, np.ndarray]] = []
        self._last: DipoleTrack | None = None

    def add(self, part: DipoleTrack) -> None:
        self._rows.append({name: getattr(part, name) for name in (*PER_SAMPLE, *PER_DRAW_TIME)})
        self._last = part if self._last is None else replace(part, **strongest_signals(self._last, part))  # type: ignore[arg-type]

    def whole(self) -> DipoleTrack:
        assert self._last is not None
        fields: dict[str, Any] = {
            name: np.concatenate([rows[name] for rows in self._rows]) for name in self._rows[0]
        }
        return replace(self._last, **fields)


def ever_on(track: DipoleTrack) -> Bool[np.ndarray, " dipoles"]:
    return track.p_active.max(axis=0, initial=0) >= 0.5


def only_columns(track: DipoleTrack, kept: Bool[np.ndarray, " dipoles"] | Sequence[bool]) -> DipoleTrack:
    """The track without the other columns. The first stays if none is kept, so that every field has one."""
    columns = np.flatnonzero(kept) if any(kept) else [0]
    fields: dict[str, Any] = {
        name: np.take(getattr(track, name), columns, axis) for name, axis in PER_DIPOLE.items()
    }
    return replace(track, **fields)
