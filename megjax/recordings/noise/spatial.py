"""All that is done to the data in space, as one whitener that the lead field gets too."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.steps import Step
from megjax.models.timeseries import noise_level
from megjax.recordings.cleaning.artefacts import find_artefacts
from megjax.recordings.cleaning.outliers import about_median
from megjax.recordings.cleaning.rank import Rank, Search, Subspace
from megjax.recordings.cleaning.samples import Excerpts, scatter_of, usual_sizes
from megjax.recordings.cleaning.scan import Matrix, Scan, make_scan, thinned
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.cleaning.subspaces import Scatter, without
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.stretches import (
    FEWEST_SAMPLES,
    Trials,
    centred,
    columns,
    enough_trials,
    means,
    segments,
)
from megjax.recordings.noise import whitening

N_DIRECTIONS = 160  # of the lead field that are kept. Dropping the rest loses information, but adds no bias.
RANK_SAMPLES = 10_000  # of the data, that show which directions are empty
FEW_SAMPLES = 2  # for each direction: a covariance from fewer earns a warning
SCARCE = 0.03  # a covariance that needs this much shrinkage makes its own samples look quiet
UNEQUAL_KINDS = 2.5  # between MEG's and EEG's mismatch to the covariance, that is evened out
UNEQUAL_TYPES = 300.0  # the same between magnetometers and gradiometers, that only a wrong unit explains
HUM_STANDS_OUT = 4.0  # a pattern's power over what noise gives a fitted amplitude


@dataclass(frozen=True, kw_only=True)
class Spatial:
    source: str
    """Of the covariance."""
    whitener: Float[np.ndarray, "kept channels"]
    projector: Matrix
    scan: Scan
    rank: int
    """Of the noise, before any pattern was set aside."""
    shrinkage: float
    held_out: Float[np.ndarray, "trials kept samples"] | None
    is_brief: bool
    own_variance: float
    """Of the covariance itself, along the scan's median direction."""
    distrusted: Float[np.ndarray, " directions"]
    """The share of each of the scan's directions that is the ridge."""


@dataclass(frozen=True)
class Covariance:
    source: str
    scatter: Scatter
    sizes: Float[np.ndarray, " channels"]
    noise: Trials | None = None
    """What it was estimated from, with zero mean."""


def _sensor_noise(excerpts: Excerpts, sensors: SensorArray) -> Matrix:
    """A diagonal covariance that sources hardly reach, from each sensor type's second differences."""
    parts = segments(excerpts.data, len(excerpts.stretch))
    if parts is None or not np.ptp(parts, axis=-1).any():
        raise InputError("The recording is too short or too flat to show its noise. Give a covariance.")
    parts = sensors.projector @ parts
    sizes = noise_level(np.diff(parts, 2), axis=(0, 2)) / np.sqrt(6)
    sizes = sizes if np.median(sizes) > 0 else centred(parts).std(axis=(0, 2))
    return np.diag(channels.type_medians(sizes, sensors.types) ** 2)


def _evened(cov: Scatter, excerpts: Excerpts, sensors: SensorArray, remarks: Remarks) -> Scatter:
    """One scale is fitted later, so each type of sensor must match the covariance equally well."""
    quiet = next(iter(excerpts.noise.values()), None)
    if len(kinds := set(sensors.types)) < 2:
        return cov
    seen = scatter_of(enough_trials(excerpts.data if quiet is None else quiet)).variances(sensors.projector)
    expected = cov.variances(sensors.projector)
    if not (seen > 0).all() or not (expected > 0).all():
        return cov
    ratios, is_eeg = seen / expected, sensors.types == "eeg"
    if {"mag", "grad"} <= kinds:
        ratio = np.median(ratios[sensors.types == "mag"]) / np.median(ratios[sensors.types == "grad"])
        if not 1 / UNEQUAL_TYPES < ratio < UNEQUAL_TYPES:
            remarks.warn(
                f"Against the covariance, the magnetometers' variance is {ratio:.3g} times the "
                "gradiometers'. Positions may be wrong. Check that they are in T and T/m, and cleaned alike."
            )
    ratio = np.median(ratios[is_eeg]) / np.median(ratios[~is_eeg]) if is_eeg.any() else 1
    # Where no stretch is known to be quiet, sources may be larger in one kind.
    if abs(np.log(ratio)) < np.log(UNEQUAL_KINDS) * (3 if quiet is None else 1):
        return cov
    remarks.warn(
        f"Against the covariance, the EEG's variance is {ratio:.3g} times the MEG's. Its scale was "
        "corrected. Check that it was computed from this recording, with the same filtering."
    )
    scales = np.where(is_eeg, np.sqrt(ratio), 1)
    return cov._replace(matrix=cov.matrix * np.outer(scales, scales))


def noise_covariance(excerpts: Excerpts, sensors: SensorArray, remarks: Remarks) -> Covariance:
    noise = None
    if excerpts.cov is not None:
        source, scatter = "given", _evened(excerpts.cov, excerpts, sensors, remarks)
    elif quiet := excerpts.noise:
        source = "trials" if "trials" in quiet else list(quiet)[-1]
        noise = quiet[source] if source in ("trials", "ongoing data") else enough_trials(quiet[source])
        # What is slower than a trial stays in the average too.
        noise = noise if source == "trials" else centred(noise)
        scatter = scatter_of(noise)
    else:
        source, scatter = "guessed from the data", Scatter(_sensor_noise(excerpts, sensors), np.inf)
        remarks.warn(
            "There is no covariance, baseline or noise recording, so the noise was guessed from the data, as "
            "independent between sensors. Positions and regions are less sure: give one of the three."
        )
    sizes = usual_sizes(scatter.variances(sensors.projector), sensors.types)
    return Covariance(source, scatter, sizes, noise)


def find_subspace(
    excerpts: Excerpts, sensors: SensorArray, cov: Covariance, rank: Rank, skip: Collection[Step]
) -> Subspace:
    """The directions that earlier cleaning has left."""
    is_one = excerpts.is_raw or len(excerpts.data) == 1
    data = scatter_of(enough_trials(excerpts.around, RANK_SAMPLES) if is_one else excerpts.with_baseline)
    families = () if "ica" in skip else sensors.families
    return Search(sensors, cov.sizes, cov.scatter, data, families, rank).subspace()


def _without_offsets(excerpts: Excerpts) -> Trials:
    """The samples in which artefacts are sought."""
    if not excerpts.is_raw and excerpts.baseline is not None:
        both = np.concatenate([excerpts.baseline, excerpts.after_baseline], axis=-1)
        return enough_trials(both - means(excerpts.baseline)[..., None])
    data = excerpts.around if excerpts.is_raw else enough_trials(excerpts.data)
    return about_median(data) if data.shape[-1] >= FEWEST_SAMPLES else data


def _hum(patterns: Float[np.ndarray, "patterns kept"], whitened: Trials) -> Float[np.ndarray, "strong kept"]:
    """The patterns that the tones' whitened amplitudes show above the error of their fit."""
    samples = columns(centred(whitened))
    _, sizes, rows = np.linalg.svd(patterns, full_matrices=False)
    rest = samples - rows.T @ (rows @ samples)
    strong = sizes**2 > HUM_STANDS_OUT * 2 * np.sum(rest**2) / samples.shape[1] ** 2
    return rows[strong][: len(samples) // 5]


def whiten(
    excerpts: Excerpts,
    sensors: SensorArray,
    cov: Covariance,
    subspace: Subspace,
    skip: Collection[Step],
    remarks: Remarks,
) -> Spatial:
    """Whiten, and set aside the patterns of the eyes, the heart, and what was not taken out in time."""
    if cov.noise is not None:
        whitener, shrinkage, held_out, is_brief = whitening.estimated(
            subspace, cov.sizes, cov.noise, thinned(sensors.node_fields)
        )
    else:
        later = columns(centred(enough_trials(excerpts.after_baseline)))
        whitener, shrinkage, held_out, is_brief = whitening.given(subspace, cov.sizes, cov.scatter, later)
        if shrinkage >= SCARCE:
            n_samples = int(cov.scatter.n_samples)
            say = remarks.warn if n_samples < FEW_SAMPLES * len(whitener) else remarks.note
            say(f"The covariance is from only {n_samples} samples, so it was shrunk toward its diagonal.")

    def set_aside(patterns: Float[np.ndarray, "patterns kept"]) -> None:
        nonlocal whitener, held_out
        rest = without(patterns, np.eye(len(whitener)))
        whitener, held_out = rest @ whitener, None if held_out is None else rest @ held_out

    if excerpts.hum is not None and len(hum := _hum(excerpts.hum @ whitener.T, whitener @ excerpts.around)):
        set_aside(hum)
    if excerpts.tail is not None:
        set_aside(np.linalg.qr(whitener @ excerpts.tail.T)[0].T)
    scan = make_scan(whitener, sensors.node_fields, N_DIRECTIONS)
    artefacts = find_artefacts(_without_offsets(excerpts), sensors, whitener, scan, skip, excerpts.is_raw)
    for name, patterns in artefacts.items():
        count = f"{len(patterns)} pattern{'s' * (len(patterns) > 1)}"
        remarks.note(f"Set aside {count} of {name}, from the data and the lead field.")
    if artefacts:
        set_aside(np.vstack(list(artefacts.values())))
        scan = make_scan(whitener, sensors.node_fields, N_DIRECTIONS)

    projection = sensors.projector
    if len(whitener) < round(np.trace(projection)):
        scaled = whitener * cov.sizes
        colourer = cov.sizes[:, None] * np.linalg.solve(scaled @ scaled.T, scaled).T
        projection = projection @ colourer @ whitener
    return Spatial(
        source=cov.source,
        whitener=whitener,
        projector=projection,
        scan=scan,
        rank=subspace.rank,
        shrinkage=shrinkage,
        held_out=held_out,
        is_brief=is_brief,
        own_variance=float(np.median(cov.scatter.variances(scan.rotation))),
        distrusted=subspace.ridge * np.sum((scan.rotation * cov.sizes) ** 2, axis=1),
    )
