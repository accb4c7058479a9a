"""Tracking a file to a folder, in memory that does not grow with its length."""

import hashlib
import json
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError
from megjax.feedback.progress import ticking
from megjax.files.reading import digest
from megjax.recordings.preparation import Prepared
from megjax.results import storage
from megjax.results.generators import write_generators
from megjax.results.joining import ever_on, only_columns, strongest_signals
from megjax.results.long_files import read_overview, read_parts
from megjax.results.places import VOLUME
from megjax.results.sources import find_sources, has_waveform
from megjax.results.text_files import SOURCES, write_csv, write_dips, write_sources
from megjax.results.track import DipoleTrack
from megjax.results.waveforms import write_waveforms
from megjax.runtime import code_version
from megjax.runtime.atomic import writing
from megjax.tracking.assembly.finishing import finish
from megjax.tracking.assembly.local_model import local_model
from megjax.tracking.assembly.tracks import to_track, versions
from megjax.tracking.disk.workspace import TABLE, TRACK, Workspace
from megjax.tracking.engine.chunks import Engine
from megjax.tracking.feeding import stretches
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import Request, open_request


def _identity(request: Request) -> dict[str, Any]:
    """All that decides the result, with each file's contents standing for its name."""
    identity: dict[str, Any] = {"file": request.recording.path} | vars(request.options)
    identity |= asdict(request.settings.priors) | {
        "priors": None,
        "skip": request.options.skipped,
        "versions": versions() | {"code": code_version.digest()},
    }
    identity["sources"] = [
        request.settings.describe()["sources"],
        np.asarray(request.settings.places.centres).round(3).tolist(),
    ]
    identity["areas"] = hashlib.sha256(json.dumps(request.sensing.anatomy.get("atlas")).encode()).hexdigest()
    identity["origin"] = request.sensing.head.origin.round(6).tolist()
    if not isinstance(identity["bem"], Path):
        identity["bem"] = None  # a sphere, which its origin stands for
    recordings = {"file": request.recording, "noise": request.sensing.noise}
    for name, value in identity.items():
        if isinstance(value, Path) and not value.exists():  # a word, such as "sphere"
            identity[name] = str(value)
        elif isinstance(value, Path):
            recording = recordings.get(name)
            paths = [value, *(getattr(recording.inst, "filenames", ()) if recording else ())]
            paths += sorted(value.iterdir()) if value.is_dir() else []
            files = dict.fromkeys(Path(path).resolve() for path in paths if path and Path(path).is_file())
            identity[name] = list(map(digest, files))
    return identity


def _merged(workspace: Workspace) -> Iterator[DipoleTrack]:
    """The chunks without the columns that are never on, each carrying the strongest signals so far."""
    used = np.any([ever_on(chunk) for chunk in workspace.chunks()], axis=0)
    merged = None
    for chunk in workspace.chunks():
        signals: dict[str, Any] = {} if merged is None else strongest_signals(merged, chunk)
        yield (merged := replace(only_columns(chunk, used), **signals))


def _write_waveforms(request: Request, prepared: Prepared, track: DipoleTrack, folder: Path) -> None:
    """Of the samples that the tracker saw. Without them the rest of the result still stands."""

    def read(samples: range) -> Float[np.ndarray, "channels samples"]:
        return prepared.read(samples)[0]

    if any(has_waveform(track, source) for source in find_sources(track)):
        try:
            write_waveforms(track, request.recording.inst, request.window, read, folder, request.remarks)
        except InputError as error:
            request.remarks.warn(f"No waveforms were written. {error}")


def track_file(file: Path, options: Options, workspace: Workspace) -> Path:
    """Track, and write the track, its tables, volume and waveforms. Returns the folder that holds them."""
    request = open_request(file, options, in_memory=False)
    workspace.check(_identity(request))
    recurrence, plan = request.search_and_plan()
    engine = Engine(plan, [0])
    engine.resume(workspace.begin(engine.checkpoint))
    shown = next(iter(deque(_merged(workspace), maxlen=1)), None)
    for stretch in stretches(plan, engine):
        chunk = finish(request.sensing, to_track(plan, stretch, 0, request.remarks), shown)
        signals: dict[str, Any] = {} if shown is None else strongest_signals(shown, chunk)
        shown = replace(chunk, **signals)
        if not np.isin(chunk.signal_times, shown.signal_times).any():
            # Signals that the result will not show would take more room than the recording.
            signals = {name: values[..., :0] for name, values in signals.items()}
            chunk = replace(chunk, **signals)
        workspace.keep(chunk, stretch.checkpoint)
    return _write_results(
        request,
        plan.prepared,
        workspace,
        {"recurrence": recurrence, "local_model": local_model(plan, workspace.chunks())},
    )


@ticking("Writing")
def _write_results(
    request: Request, prepared: Prepared, workspace: Workspace, groups: dict[str, dict[str, np.ndarray]]
) -> Path:
    staging = workspace.staging()
    path = staging / TRACK
    parts = (vars(part) | groups for part in _merged(workspace))
    storage.write_fields(path, parts, overwrite=False)
    write_csv(read_parts(path), staging / TABLE)
    write_dips(read_parts(path), staging)
    overview = read_overview(path)
    request.remarks.warn(*overview.warnings)
    write_sources(overview, staging / SOURCES)
    with writing(f"in {workspace.out}"):
        overview.to_nifti().to_filename(staging / VOLUME)
        write_generators(overview, staging)
        _write_waveforms(request, prepared, overview, staging)
    return staging
