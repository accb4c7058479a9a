"""Places that fire again and again: `megjax.generators` finds the events, and the tracker fits them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space, orth

from megjax.feedback.problems import Remarks
from megjax.feedback.progress import bar
from megjax.forward.scanning import N_VISIBLE
from megjax.generators.averaging import Average, average_events
from megjax.generators.patterns import BEFORE
from megjax.generators.scanning import Grid
from megjax.generators.screening import SHORTEST
from megjax.generators.search import Described, find_series
from megjax.generators.stream import Stream
from megjax.models.contrast import apart
from megjax.models.verdict import CHI2_95, Kind
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.preparation import Prepared
from megjax.results.joining import Joiner
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.blocks import lay_blocks
from megjax.tracking.engine.plan import make_plan, smoother_layout
from megjax.tracking.feeding import track_samples
from megjax.tracking.options.settings import Settings

FITTED = 0.06  # s either side of the peak. Later parts of an event may come from elsewhere.
RISING = 0.25, 0.6  # of the field's greatest size: the rising phase, about half way up
PEAK = 0.9  # likewise: the top of the wave, with which that is compared


class Dipole(NamedTuple):
    """Of a mean event at one time, in SI units."""

    pos: Float[np.ndarray, "3"]
    pos_cov: Float[np.ndarray, "3 3"]
    moment: Float[np.ndarray, "3"]
    gof: float
    head_error: float
    """The part of the variance along each axis that it has at every time."""


class Fitted(NamedTuple):
    """One pattern's events, and the dipoles of their mean."""

    described: Described
    times: Float[np.ndarray, " events"]
    average: Average
    peak: Dipole


def _directions(
    prepared: Prepared,
) -> tuple[Float[np.ndarray, "directions channels"], Float[np.ndarray, " channels"]]:
    """With each channel's weight. A cap has few, and those of the eyes hold much of a frontal spike."""
    noise, sensors = prepared.noise, prepared.sensors
    if (sensors.types != "eeg").any():
        return noise.directions, np.linalg.norm(noise.whitener, axis=0)
    sizes, whitened = prepared.trends.sizes, noise.directions[noise.directions.any(axis=1)]
    projected_out = null_space(sensors.projector * sizes, 1e-6).T
    set_aside = null_space(np.vstack([orth((noise.whitener * sizes).T).T, projected_out]), 1e-6).T / sizes
    return np.vstack([whitened, set_aside]), 1 / sizes


def as_arrays(prepared: Prepared, window: range) -> tuple[Stream, Grid]:
    """The window's cleaned samples and the lead field, as the search takes them."""
    (directions, weights), lead_field = _directions(prepared), prepared.sensors.lead_field
    stream = Stream(
        read=lambda samples: prepared.read(window[samples])[0],
        n_samples=len(window),
        sfreq=prepared.info["sfreq"],
        all_directions=directions,
        weights=weights,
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


def fit_mean(
    prepared: Prepared, settings: Settings, average: Average, window: range
) -> tuple[Dipole, list[str]]:
    """One still dipole, anywhere in the head, in the recording's noise divided among the events.

    It is read in the window's middle. Also its warnings.
    """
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
    sfreq, peak = prepared.info["sfreq"], window[len(window) // 2]
    blocks = lay_blocks(settings.block_size(sfreq), window, peak, lambda samples: (samples - peak) / sfreq)
    plan = make_plan(
        replace(prepared, noise=noise), settings, smoother_layout(settings, "map", blocks.n_blocks), blocks
    )
    padding, joiner = ((0, 0), (window.start - blocks.origin, 0)), Joiner()
    for stretch in track_samples(plan, np.pad(average.data[:, window], padding, constant_values=np.nan)):
        joiner.add(to_track(plan, stretch, 0, Remarks()))
    track = joiner.whole()
    at = np.abs(track.times).argmin(), 0
    arrays = (each[at].astype(float) for each in (track.pos, track.pos_cov, track.moment))
    return Dipole._make([*arrays, float(track.gof[at[0]]), float(track.head_error[at])]), track.warnings


def _columns(dipole: Dipole) -> dict[str, Any]:
    return {name: getattr(dipole, name) for name in ("pos", "pos_cov", "moment", "gof")}


def _rising_phase(prepared: Prepared, settings: Settings, fit: Fitted) -> dict[str, Any]:
    """Its place, and whether that differs from the place at the peak. Only a sharp event has one."""
    if fit.described.kind is not Kind.SHARP:
        return {
            "rising_pos": np.full(3, np.nan),
            "rising_pos_cov": np.full((3, 3), np.nan),
            "travel": np.nan,
            "p_travels": np.nan,
        }
    peak, sfreq = fit.average.data.shape[1] // 2, prepared.info["sfreq"]
    sizes = np.linalg.norm(prepared.noise.directions[:N_VISIBLE] @ fit.average.data, axis=0)
    before = sizes[peak::-1][: round(BEFORE * sfreq)] / sizes[peak]
    low, high, top = (np.argmax(np.r_[before, 0] < share) for share in (*RISING, PEAK))
    # At a low rate no sample may lie between the two heights. The last one before the upper then stands in.
    windows = range(peak - max(low - 1, high), peak - high + 1), range(peak - top + 1, peak + top)
    early, late = (fit_mean(prepared, settings, fit.average, window)[0] for window in windows)
    own = early.pos_cov + late.pos_cov - (early.head_error + late.head_error) * np.eye(3)
    shift = apart(1e3 * (late.pos - early.pos), 1e6 * own)
    # One dipole for the whole of a spike that travels would lie between its places.
    return (_columns(late) if shift.p_moved >= 0.5 else {}) | {
        "rising_pos": early.pos,
        "rising_pos_cov": early.pos_cov,
        "travel": np.linalg.norm(late.pos - early.pos),
        "p_travels": shift.p_moved,
    }


def _by_place(fits: list[Fitted]) -> list[list[Fitted]]:
    """Patterns of one kind that differ in orientation or waveform, but not in place, are one generator's."""
    generators: list[list[Fitted]] = []
    for fit in sorted(fits, key=lambda fit: -np.sum(fit.described.series.strengths**2)):
        for members in generators:
            offset, cov = fit.peak.pos - members[0].peak.pos, fit.peak.pos_cov + members[0].peak.pos_cov
            if (
                fit.described.kind is members[0].described.kind
                and offset @ np.linalg.solve(cov, offset) < CHI2_95
            ):
                members.append(fit)
                break
        else:
            generators.append([fit])
    return sorted(
        generators,
        key=lambda members: (members[0].described.kind.rank, -sum(len(fit.times) for fit in members)),
    )


def _record(prepared: Prepared, settings: Settings, generators: list[list[Fitted]]) -> dict[str, np.ndarray]:
    """The arrays of `DipoleTrack.recurrence`. A generator's strongest pattern stands for it."""
    if not generators:
        return {}
    rows = [
        _columns(fit.peak)
        | {
            "mean_event": fit.average.data.astype(np.float32),
            "kind": fit.described.kind.rank,
            "width": fit.described.width,
        }
        | _rising_phase(prepared, settings, fit)
        for fit, *_ in generators
    ]
    parts = [
        {
            "event_time": fit.times,
            "event_generator": np.full(len(fit.times), index),
            "event_strength": np.abs(fit.described.series.strengths),
            "event_amplitude": np.linalg.norm(fit.peak.moment) * fit.average.sizes,
            "event_pos": prepared.head.origin + fit.described.series.offsets,
            "event_gof": 100 * fit.described.series.shares,
        }
        for index, members in enumerate(generators)
        for fit in members
    ]
    events = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(events["event_time"], kind="stable")
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} | {
        name: values[order] for name, values in events.items()
    }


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
    fits, reach = [], round(FITTED * stream.sfreq)
    for described in found.patterns:
        average = average_events(stream, described.series)
        average, peak = (
            average._replace(data=prepared.noise.projector @ average.data),
            average.data.shape[1] // 2,
        )
        dipole, warnings = fit_mean(prepared, settings, average, range(peak - reach, peak + reach + 1))
        if described.kind is Kind.SHARP:
            remarks.warn(*(f"In a generator's mean event: {text}" for text in warnings))
        fits.append(Fitted(described, recording.times_of(window.start + average.peaks), average, dipole))
    searched = {"seconds": np.array(found.seconds), "first_time": np.array(recording.inst.first_time)}
    return searched | _record(prepared, settings, _by_place(fits))
