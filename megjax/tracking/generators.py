"""Places that fire again and again: `megjax.generators` finds the events, and the tracker fits them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import Remarks, listed
from megjax.feedback.progress import bar
from megjax.generators.averaging import Average, average_events
from megjax.generators.scanning import Grid
from megjax.generators.screening import SHORTEST
from megjax.generators.search import find_series
from megjax.generators.stream import Stream
from megjax.models.verdict import CHI2_95
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.preparation import Prepared
from megjax.results.joining import Joiner
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.blocks import lay_blocks
from megjax.tracking.engine.plan import make_plan, smoother_layout
from megjax.tracking.feeding import track_samples
from megjax.tracking.options.settings import Settings

FITTED = 0.06  # s either side of the peak. Later parts of an event may come from elsewhere.


class Fitted(NamedTuple):
    """One pattern's events, and the dipole of their mean at its peak, in SI units."""

    times: Float[np.ndarray, " events"]
    strengths: Float[np.ndarray, " events"]
    amplitudes: Float[np.ndarray, " events"]
    """Negative where an event has the other sign than the mean."""
    mean_event: Float[np.ndarray, "channels lags"]
    pos: Float[np.ndarray, "3"]
    pos_cov: Float[np.ndarray, "3 3"]
    moment: Float[np.ndarray, "3"]
    gof: float


def as_arrays(prepared: Prepared, window: range) -> tuple[Stream, Grid]:
    """The window's cleaned samples and the lead field, as the search takes them."""
    noise, lead_field = prepared.noise, prepared.sensors.lead_field
    stream = Stream(
        read=lambda samples: prepared.read(window[samples])[0],
        n_samples=len(window),
        sfreq=prepared.info["sfreq"],
        all_directions=noise.directions,
        weights=np.linalg.norm(noise.whitener, axis=0),
    )
    return stream, Grid(
        places=lead_field.grid / 1e3,
        depths=lead_field.depth / 1e3,
        coarse=lead_field.coarse(),
        rows=np.asarray(lead_field.table.rows),
        fields=np.asarray(lead_field.table.values),
        columns=prepared.sensors.columns,
        origin=prepared.head.origin,
    )


def track_mean(prepared: Prepared, settings: Settings, average: Average) -> DipoleTrack:
    """One still dipole, anywhere in the head, in the recording's noise divided among the events."""
    noise, root = prepared.noise, np.sqrt(average.n_averaged)
    noise = replace(
        noise,
        whitener=root * noise.whitener,
        directions=root * noise.directions,
        offset_variance=noise.spectrum.variance_of_mean(average.n_baseline),
    )
    priors = replace(settings.priors, motion="still", orientation=None, center=None, radius=None, moment=None)
    settings = Settings(
        1,
        settings.n_particles,
        priors,
        settings.block,
        settings.head_error_mm,
        settings.seed,
        settings.devices,
    )
    sfreq, peak = prepared.info["sfreq"], average.data.shape[1] // 2
    reach = min(round(FITTED * sfreq), peak)
    window = range(peak - reach, min(peak + reach + 1, average.data.shape[1]))
    blocks = lay_blocks(settings.block_size(sfreq), window, peak, lambda samples: (samples - peak) / sfreq)
    plan = make_plan(
        replace(prepared, noise=noise), settings, smoother_layout(settings, "map", blocks.n_blocks), blocks
    )
    padding, joiner = ((0, 0), (window.start - blocks.origin, 0)), Joiner()
    for stretch in track_samples(plan, np.pad(average.data[:, window], padding, constant_values=np.nan)):
        joiner.add(to_track(plan, stretch, 0, Remarks()))
    return joiner.whole()


def _by_place(fits: list[Fitted]) -> list[list[Fitted]]:
    """Patterns that differ in orientation or waveform, but not in place, are one generator's."""
    generators: list[list[Fitted]] = []
    for fit in sorted(fits, key=lambda fit: -np.sum(fit.strengths**2)):
        for members in generators:
            offset = fit.pos - members[0].pos
            if offset @ np.linalg.solve(fit.pos_cov + members[0].pos_cov, offset) < CHI2_95:
                members.append(fit)
                break
        else:
            generators.append([fit])
    return sorted(generators, key=lambda members: -sum(len(fit.times) for fit in members))


def _record(generators: list[list[Fitted]]) -> dict[str, np.ndarray]:
    """The arrays of `DipoleTrack.recurrence`. A generator's strongest pattern stands for it."""
    if not generators:
        return {}
    record = {
        name: np.array([getattr(members[0], name) for members in generators])
        for name in ("pos", "pos_cov", "moment", "gof", "mean_event")
    }
    fits = [(index, fit) for index, members in enumerate(generators) for fit in members]
    events = {
        "event_time": [fit.times for _, fit in fits],
        "event_generator": [np.full(len(fit.times), index) for index, fit in fits],
        "event_strength": [np.abs(fit.strengths) for _, fit in fits],
        "event_amplitude": [fit.amplitudes for _, fit in fits],
    }
    order = np.argsort(np.concatenate(events["event_time"]), kind="stable")
    return record | {name: np.concatenate(parts)[order] for name, parts in events.items()}


def find_generators(
    recording: Recording,
    window: range,
    prepared: Prepared,
    settings: Settings,
    remarks: Remarks,
) -> dict[str, np.ndarray]:
    """Search a continuous recording, in memory that does not grow with its length. Empty for any other."""
    if not recording.is_raw or len(window) < SHORTEST * recording.info["sfreq"]:
        return {}
    stream, grid = as_arrays(prepared, window)
    if (found := find_series(stream, grid, partial(bar, total=len(stream.starts)))) is None:
        return {}
    for artefact, steps in found.artefacts.items():
        times = window.start / stream.sfreq + np.sort(steps) / stream.rate
        remarks.note(
            f"Not counted as generators: {artefact.value}. {len(times)} such events stood out, at "
            f"{listed([f'{time:.2f}' for time in times])} s."
        )
    fits = []
    for series in found.series:
        average = average_events(stream, series)
        average = average._replace(data=prepared.noise.projector @ average.data)
        track = track_mean(prepared, settings, average)
        for text in track.warnings:
            remarks.warn(f"In a generator's mean event: {text}")
        peak = np.abs(track.times).argmin()
        moment = track.moment[peak, 0].astype(float)
        fits.append(
            Fitted(
                times=recording.times_of(window.start + average.peaks),
                strengths=series.strengths,
                amplitudes=np.linalg.norm(moment) * average.sizes,
                mean_event=average.data.astype(np.float32),
                pos=track.pos[peak, 0].astype(float),
                pos_cov=track.pos_cov[peak, 0].astype(float),
                moment=moment,
                gof=float(track.gof[peak]),
            )
        )
    searched = {"seconds": np.array(found.seconds), "first_time": np.array(recording.inst.first_time)}
    return searched | _record(_by_place(fits))
