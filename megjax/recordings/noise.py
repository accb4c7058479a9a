"""The noise model, from whatever there is: a covariance, a baseline, a noise recording, or nothing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from megjax.problems import InputError, Remarks
from megjax.recordings import offsets, spectrum
from megjax.recordings.offsets import Trials
from megjax.recordings.spectrum import FEWEST_SAMPLES
from megjax.recordings.whitening import Matrix, Rank, Whitening, whiten

N_DIRECTIONS = 160  # of the lead field that are kept. Dropping the rest loses information, but adds no bias.
LONGEST_SEGMENT = 1.0  # s
RESIDUAL_SEGMENT = 0.2  # s: a moving source stays within a few dipoles' span for this long
MOST_NOISE_SAMPLES = 20_000
MISMATCH = 2.5  # between the covariance and the noise seen, either way, that earns a warning
MOST_RESIDUAL_SEGMENTS = 12
STEADY = 0.05  # s: noise is compared by the variance of its mean over this long
LOUDER = 1.6  # than the baseline by this much, the residual is believed: estimates differ less by chance
LIKELY_SOURCES = 2  # weak ones do not stand out, and must not pass for noise that is louder
AUDIBLE = 0.2  # as in MNE: a moment with a smaller relative singular value is silent
NOISELESS = 1e-12  # power relative to the data's


class Evidence(NamedTuple):
    """What there is to learn the noise from, all at the level of the data: divided by `nave` already."""

    data: Trials
    """The first stretch of what will be tracked."""
    baseline: Trials | None
    must_subtract: bool
    """The user named the baseline, and so expects its mean removed."""
    recording: Trials | None
    cov: Matrix | None
    cov_samples: int


@dataclass(frozen=True)
class NoiseModel:
    """Noise across sensors and in time."""

    projector: Matrix
    whitener: Float[np.ndarray, "rank channels"]
    """By the covariance alone, as MNE's is. Moments and goodness of fit use it."""
    sample_variance: float
    """Of one sample after `whitener`, where sources are seen."""
    directions: Float[np.ndarray, "directions channels"]
    """Takes a sample to directions whose noise is independent, with the one `spectrum`."""
    spectrum: spectrum.Spectrum
    offsets: Float[np.ndarray, "trials channels"]
    offset_variance: float
    """Of the error that removing a mean leaves in every sample, along each of the `directions`."""
    description: dict[str, Any]


def _segments(trials: Trials | None, longest: int) -> Trials | None:
    """Gap-free stretches of one length. None if there is none worth the name."""
    runs = []
    for trial in () if trials is None else trials:
        edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(trial).all(axis=0), False]))
        runs += [trial[:, start:stop] for start, stop in edges.reshape(-1, 2)]
    length = max((run.shape[1] for run in runs), default=0)
    if length < FEWEST_SAMPLES:
        return None
    length //= -(-length // max(longest, 2 * FEWEST_SAMPLES))
    pieces = [run[:, k * length : (k + 1) * length] for run in runs for k in range(run.shape[1] // length)]
    return np.stack(pieces[: max(MOST_NOISE_SAMPLES // length, 1)])


def _principal(fields: spectrum.Fields) -> tuple[Float[np.ndarray, "directions rank"], float]:
    """The lead field's leading directions, with every node counted alike, and the power they lose."""
    unit = (fields / np.linalg.norm(fields, axis=(1, 2), keepdims=True)).reshape(-1, fields.shape[-1])
    values, vectors = np.linalg.eigh((unit.T @ unit).astype(float))
    return vectors[:, ::-1][:, :N_DIRECTIONS].T, float(values[:-N_DIRECTIONS].sum() / values.sum())


def _apply(matrix: Float[np.ndarray, "rows n"], fields: Float[np.ndarray, "nodes 3 n"]) -> spectrum.Fields:
    return (fields.reshape(-1, fields.shape[-1]) @ matrix.T.astype(fields.dtype)).reshape(len(fields), 3, -1)


def _orthonormal(fields: spectrum.Fields) -> spectrum.Fields:
    powers, frames = np.linalg.eigh(fields @ fields.mT)
    audible = powers > AUDIBLE**2 * powers[:, -1:]
    return frames.mT @ fields * (audible / np.sqrt(np.where(audible, powers, 1)))[..., None]


def _sensor_noise(data: Trials, info: mne.Info) -> Matrix:
    """A diagonal covariance that sources hardly reach, from each sensor type's second differences."""
    sizes = np.median(np.abs(np.diff(data, 2)), axis=(0, 2)) / (0.6745 * np.sqrt(6))
    sizes = sizes if np.median(sizes) > 0 else data.std(axis=(0, 2))
    types = np.array(info.get_channel_types())
    return np.diag([np.median(sizes[types == kind]) ** 2 for kind in types])


def estimate_noise(
    info: mne.Info,
    projector: Matrix,
    evidence: Evidence,
    node_fields: Float[np.ndarray, "nodes 3 channels"],
    rank: Rank,
    remarks: Remarks,
) -> NoiseModel:
    """Estimate the noise. `node_fields` is the lead field at points all over the head, in T/(nA·m)."""
    sfreq = info["sfreq"]
    length = round(RESIDUAL_SEGMENT * sfreq)
    data = _centred(_segments(evidence.data, length))
    floor = 0 if data is None else NOISELESS * np.mean(data**2)
    quiet = {
        name: segments
        for name, trials in (("baseline", evidence.baseline), ("noise recording", evidence.recording))
        if (segments := _centred(_segments(trials, round(LONGEST_SEGMENT * sfreq)))) is not None
        and np.mean(segments**2) > floor
    }
    if evidence.recording is not None and "noise recording" not in quiet:
        raise InputError(
            f"The noise recording has no {FEWEST_SAMPLES} good samples in a row. Give a longer one."
        )
    whitening, cov_source = _whitening(info, projector, evidence, data, quiet, rank, remarks)
    whitener = whitening.whitener
    basis, lost = _principal(_apply(whitener, node_fields[::3]))
    rotation = basis @ whitener
    scan = _orthonormal(_apply(rotation, node_fields))

    source, found, segments = "covariance alone, as white noise", spectrum.white(len(basis)), None
    # Simulated data with a baseline of zeros have no noise to measure.
    is_noisy = floor > 0 and (bool(quiet) or _segments(evidence.baseline, 1) is None)
    if quiet:
        source = next(iter(quiet))
        segments = rotation @ quiet[source]
        if source == cov_source and whitening.held_out is not None:
            segments = np.stack(np.split(basis @ whitening.held_out, len(segments), axis=1))
        found = spectrum.estimate(segments, sfreq)
    elif is_noisy and data is not None and (residual := _residual(data, length, rotation, scan, sfreq)):
        source, (found, _, segments) = "residual", residual
    scale = 1.0 if segments is None else float(np.median(segments.var(axis=(0, 2))))
    if cov_source == "given" and not 1 / MISMATCH < scale < MISMATCH:
        remarks.warn(
            f"The covariance does not match the {source}, whose whitened variance is {scale:.3g}, not 1. Its "
            "scale was corrected. Check that both have the same filtering and units, and that nave is right."
        )
    if evidence.baseline is None:
        removed = offsets.from_data(evidence.data, scan, rotation, found)
    else:
        removed = offsets.from_baseline(evidence.baseline, evidence.must_subtract, rotation, found)

    # A short baseline misses slow drift, and an empty room misses the brain. The residual shows both.
    corrected = evidence.data - removed.values[..., None]
    if (
        quiet
        and is_noisy
        and (residual := _residual(corrected, length, rotation, scan, sfreq, LIKELY_SOURCES))
    ):
        steady = max(round(STEADY * sfreq), 1)
        louder, constant, _ = residual
        if louder.variance_of_mean(steady) + constant > LOUDER * (
            found.variance_of_mean(steady) + removed.variance
        ):
            power = np.maximum(louder.power, np.interp(louder.frequencies, found.frequencies, found.power))
            source, found = f"residual, which is louder than the {source}", louder._replace(power=power)
            removed, segments = removed._replace(variance=max(constant, removed.variance)), residual[2]
    remarks.note(f"Noise covariance: {cov_source}. The noise's level and memory are from the {source}.")
    remarks.note(f"Offsets removed: {removed.description}.")

    variance = float(found.autocovariance(1)[0])
    shown = np.linspace(0, 0.5, 101)
    description = {
        "covariance_from": cov_source,
        "shrinkage": whitening.shrinkage,
        "rank": len(whitener),
        "level_and_memory_from": source,
        "seconds_used": 0.0 if segments is None else len(segments) * segments.shape[-1] / sfreq,
        "covariance_scale": scale,
        "variance_where_sources_are_seen": variance,
        "correlation_time_s": float(found.power[0] / variance / sfreq),
        "offsets_removed": removed.description,
        "lead_field_power_dropped": lost,
        "spectrum_hz": (shown * sfreq).tolist(),
        "spectrum": np.interp(shown, found.frequencies, found.power).tolist(),
    }
    directions = np.pad(
        rotation / np.sqrt(found.levels)[:, None], ((0, N_DIRECTIONS - len(rotation)), (0, 0))
    )
    return NoiseModel(
        projector,
        whitener,
        variance + removed.variance,
        directions,
        found,
        removed.values,
        removed.variance,
        description,
    )


def _whitening(
    info: mne.Info,
    projector: Matrix,
    evidence: Evidence,
    data: Trials | None,
    quiet: dict[str, Trials],
    rank: Rank,
    remarks: Remarks,
) -> tuple[Whitening, str]:
    """The whitener, and what its covariance came from."""
    cov, source, noise = evidence.cov, "given", None
    if cov is None and quiet:
        source = list(quiet)[-1]
        noise = np.hstack(list(quiet[source]))
    elif cov is None:
        if data is None or not data.any():
            raise InputError("The recording is too short or too flat to show its noise. Give a covariance.")
        cov, source = _sensor_noise(data, info), "guessed from the data"
        remarks.warn(
            "There is no covariance, baseline or noise recording, so the noise was guessed from the data, as "
            "independent between sensors. Positions and regions are less sure: give one of the three."
        )
    seen = [np.hstack(list(trials)) for trials in (data, quiet.get("baseline")) if trials is not None]
    samples = np.hstack(seen) if seen else np.zeros((len(projector), 1))
    return whiten(info, projector, samples, cov, evidence.cov_samples, noise, rank, remarks), source


def _residual(
    trials: Trials,
    length: int,
    rotation: offsets.Rotation,
    scan: spectrum.Fields,
    sfreq: float,
    fewest: int = 0,
) -> tuple[spectrum.Spectrum, float, spectrum.Segments] | None:
    """The spectrum of what dipoles leave of the data, the variance of its constant part, and its segments."""
    segments = _segments(trials, length)
    if segments is None:
        return None
    segments = segments[:: -(-len(segments) // MOST_RESIDUAL_SEGMENTS)]
    n_slow = 1 + int(2 * spectrum.SLOW_HZ * segments.shape[-1] / sfreq)
    cleaned = [spectrum.without_sources(rotation @ part, scan, n_slow, fewest) for part in segments]
    left, shares = zip(*cleaned, strict=True)
    residuals, kept = np.stack(left), np.mean(shares, axis=0)
    found = spectrum.estimate(residuals, sfreq, kept)
    visible = slice(spectrum.N_VISIBLE)
    constant = (
        np.mean(residuals.mean(axis=-1) ** 2, axis=0)[visible].sum() / (kept * found.levels)[visible].sum()
    )
    return found, max(constant - found.variance_of_mean(residuals.shape[-1]), 0), residuals


def _centred(segments: Trials | None) -> Trials | None:
    return None if segments is None else segments - segments.mean(axis=-1, keepdims=True)
