"""Tracking a file to a folder, in memory that does not grow with its length."""

import hashlib
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.problems import InputError, Remarks
from megjax.recordings.preparation import Baseline
from megjax.recordings.recording import Recording, open_recording
from megjax.recordings.sensing import check_sensing
from megjax.results import storage
from megjax.results.text_files import write_csv, write_dips
from megjax.results.track import DipoleTrack, read_track
from megjax.tracking.assembly import ever_on, only_columns, strongest_signals, versions
from megjax.tracking.engine import Engine
from megjax.tracking.job import Job, make_job
from megjax.tracking.settings import Count, Priors, check_settings
from megjax.tracking.workspace import TABLE, TRACK, Workspace

MOST_SHOWN = 20_000  # samples in an overview


@dataclass(frozen=True, kw_only=True)
class Request:
    """What `megjax track` was asked. The names are its options'."""

    file: Path
    cov: Path | None = None
    condition: str | None = None
    bem: Path | None = None
    trans: Path | None = None
    origin_mm: tuple[float, float, float] | None = None
    tmin: float | None = None
    tmax: float | None = None
    dipoles: Count = "auto"
    max_dipoles: int = Priors.max_dipoles
    still: bool = False
    seed: int = 0
    baseline: tuple[float, float] | None = None
    noise: Path | None = None
    bad: tuple[str, ...] = ()
    ch_type: str | None = None
    band: tuple[float, float] | None = None
    average: bool = False
    rank: int | None = None
    particles: int | None = None
    head_error_mm: float = 0.0
    device_frame: bool = False
    devices: Count | str | None = None


def _head(request: Request) -> Any:
    if request.origin_mm is None:
        return request.bem
    if request.bem is not None:
        raise InputError("--bem and --origin-mm each give a head model. Give just one.")
    if 0 < np.abs(request.origin_mm).max() < 0.5:
        raise InputError(f"--origin-mm {request.origin_mm} looks like metres. Give it in mm, such as 0 0 40.")
    return mne.make_sphere_model(1e-3 * np.array(request.origin_mm), None, verbose="error")


def _identity(request: Request, recordings: dict[str, Recording | None]) -> dict[str, Any]:
    """All that decides the result, with each file's contents standing for its name."""
    identity: dict[str, Any] = asdict(request) | {"versions": versions()}
    for name, value in identity.items():
        if isinstance(value, Path):
            recording = recordings.get(name)
            paths = [value, *(getattr(recording.inst, "filenames", ()) if recording else ())]
            paths += sorted(value.iterdir()) if value.is_dir() else []
            identity[name] = []
            for path in dict.fromkeys(
                Path(path).resolve() for path in paths if path and Path(path).is_file()
            ):
                with path.open("rb") as file:
                    identity[name].append(hashlib.file_digest(file, "sha256").hexdigest())
    return identity


def _job(request: Request, workspace: Workspace) -> Job:
    devices: Any = request.devices
    priors = Priors(max_dipoles=request.max_dipoles, motion="still" if request.still else "auto")
    settings = check_settings(
        request.dipoles, request.particles, priors, request.head_error_mm, request.seed, devices
    )
    head = _head(request)
    recording = open_recording(
        request.file,
        condition=request.condition,
        bads=request.bad,
        band=request.band,
        average=request.average,
    )
    if isinstance(recording.inst, mne.BaseEpochs):
        raise InputError(
            f"{recording.label} holds epochs. Add --average to track their average, or track each trial in "
            "Python with megjax.track_epochs."
        )
    window, remarks = recording.window(request.tmin, request.tmax), Remarks()
    noise = None if request.noise is None else open_recording(request.noise, band=request.band)
    sensing = check_sensing(
        *(recording.info, recording.label, request.cov, head, request.trans, remarks),
        noise=noise,
        bads=request.bad,
        ch_type=request.ch_type,
        device_frame=request.device_frame,
    )
    workspace.check(_identity(request, {"file": recording, "noise": noise}))
    if request.band is not None:
        remarks.note(f"Filtered from {request.band[0]:g} to {request.band[1]:g} Hz.")
    baseline: Baseline = request.baseline or "auto"
    return make_job(
        recording, sensing, settings, window, remarks, smooth=True, baseline=baseline, rank=request.rank
    )


def _merged(workspace: Workspace) -> Iterator[DipoleTrack]:
    """The chunks without the columns that are never on, each carrying the strongest signals so far."""
    used = np.any([ever_on(chunk) for chunk in workspace.chunks()], axis=0)
    merged = None
    for chunk in workspace.chunks():
        signals: dict[str, Any] = {} if merged is None else strongest_signals(merged, chunk)
        yield (merged := replace(only_columns(chunk, used), **signals))


def overview(path: Path) -> DipoleTrack:
    """A saved track, thinned to what a report can show."""
    return read_track(path, decim=max(-(-storage.count_samples(path) // MOST_SHOWN), 1))


def track_file(request: Request, workspace: Workspace) -> Path:
    """Track, and write the track, its CSV and its .dip files. Returns the staging folder that holds them."""
    job, trials = _job(request, workspace), np.arange(1)
    start = workspace.begin(Engine(job.plan, trials).checkpoint)
    shown = next(iter(deque(_merged(workspace), maxlen=1)), None)
    for stretch in job.stretches(trials, start):
        chunk = job.track_of(stretch)
        signals: dict[str, Any] = {} if shown is None else strongest_signals(shown, chunk)
        shown = replace(chunk, **signals)
        if not np.isin(chunk.signal_times, shown.signal_times).any():
            # Signals that the result will not show would take more room than the recording.
            signals = {name: values[..., :0] for name, values in signals.items()}
            chunk = replace(chunk, **signals)
        workspace.keep(chunk, stretch.checkpoint)
    staging = workspace.staging()
    path = staging / TRACK
    workspace.require_room(_merged(workspace))
    storage.write_fields(path, map(vars, _merged(workspace)), overwrite=False)

    def parts() -> Iterator[DipoleTrack]:
        starts = range(0, storage.count_samples(path), MOST_SHOWN // 4)
        return (DipoleTrack(**storage.read_rows(path, slice(first, first + starts.step))) for first in starts)

    write_csv(parts(), staging / TABLE)
    write_dips(parts(), staging)
    for text in next(parts()).warnings:
        job.remarks.warn(text)
    return staging
