"""All that is done to the data in space, as one whitener that the lead field gets too."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from megjax.problems import InputError, Remarks, listed
from megjax.recordings.cleaning.artefacts import find_artefacts
from megjax.recordings.cleaning.outliers import about_median
from megjax.recordings.cleaning.rank import Rank, Search, Subspace
from megjax.recordings.cleaning.samples import Evidence, scatter_of, usual_sizes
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
NOISELESS = 1e-12  # power relative to the data's
WITNESS_SAMPLES = 10_000  # of the data, that show which directions are empty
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


def noise_sources(evidence: Evidence) -> dict[str, Trials]:
    """The samples that hold only noise, the nearest to the data first."""

    def power(trials: Trials) -> float:
        steps = np.diff(enough_trials(trials, WITNESS_SAMPLES)[:, ::8])
        return float(np.sum(steps**2, where=np.isfinite(steps))) / max(np.isfinite(steps).sum(), 1)

    floor = NOISELESS * power(evidence.data)
    named = {
        "trials": evidence.trial_noise,
        "baseline": evidence.baseline,
        "noise recording": evidence.room,
        "ongoing data": evidence.ongoing,
    }
    return {
        name: trials
        for name, trials in named.items()
        if trials is not None
        and segments(trials.sum(axis=1, keepdims=True), trials.shape[-1]) is not None
        and power(trials) > floor
    }


def _sensor_noise(evidence: Evidence, array: SensorArray) -> Matrix:
    """A diagonal covariance that sources hardly reach, from each sensor type's second differences."""
    parts = segments(evidence.data, len(evidence.stretch))
    if parts is None or not np.ptp(parts, axis=-1).any():
        raise InputError("The recording is too short or too flat to show its noise. Give a covariance.")
    parts = array.projector @ parts
    sizes = np.median(np.abs(np.diff(parts, 2)), axis=(0, 2)) / (0.6745 * np.sqrt(6))
    sizes = sizes if np.median(sizes) > 0 else centred(parts).std(axis=(0, 2))
    return np.diag([np.median(sizes[array.types == kind]) ** 2 for kind in array.types])


def _evened(cov: Scatter, evidence: Evidence, array: SensorArray, remarks: Remarks) -> Scatter:
    """One scale is fitted later, so each type of sensor must match the covariance equally well."""
    quiet = next(iter(noise_sources(evidence).values()), None)
    if len(kinds := set(array.types)) < 2:
        return cov
    seen, expected = (
        np.sum(array.projector @ scatter.matrix * array.projector, axis=1)
        for scatter in (scatter_of(enough_trials(evidence.data if quiet is None else quiet)), cov)
    )
    if not (seen > 0).all() or not (expected > 0).all():
        return cov
    ratios, is_eeg = seen / expected, array.types == "eeg"
    if {"mag", "grad"} <= kinds:
        ratio = np.median(ratios[array.types == "mag"]) / np.median(ratios[array.types == "grad"])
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


def _covariance(evidence: Evidence, array: SensorArray, remarks: Remarks) -> Covariance:
    noise = None
    if evidence.cov is not None:
        source, scatter = "given", _evened(evidence.cov, evidence, array, remarks)
    elif quiet := noise_sources(evidence):
        source = "trials" if "trials" in quiet else list(quiet)[-1]
        noise = quiet[source] if source in ("trials", "ongoing data") else enough_trials(quiet[source])
        # What is slower than a trial stays in the average too.
        noise = noise if source == "trials" else centred(noise)
        scatter = scatter_of(noise)
    else:
        source, scatter = "guessed from the data", Scatter(_sensor_noise(evidence, array), np.inf)
        remarks.warn(
            "There is no covariance, baseline or noise recording, so the noise was guessed from the data, as "
            "independent between sensors. Positions and regions are less sure: give one of the three."
        )
    variances = np.sum(array.projector @ scatter.matrix * array.projector, axis=1)
    return Covariance(source, scatter, usual_sizes(variances, array.types), noise)


def find_subspace(
    evidence: Evidence, array: SensorArray, rank: Rank, is_raw: bool, remarks: Remarks
) -> tuple[Bool[np.ndarray, " channels"], Covariance, Subspace]:
    """The channels that were not interpolated, and for those the covariance and what cleaning has left."""
    data = scatter_of(
        enough_trials(evidence.around, WITNESS_SAMPLES)
        if is_raw or len(evidence.data) == 1
        else evidence.with_baseline
    )
    cov = _covariance(evidence, array, remarks)

    def search(array: SensorArray, cov: Covariance, data: Scatter) -> Subspace:
        return Search(
            info=array.info,
            projector=array.projector,
            sizes=cov.sizes,
            cov=cov.scatter,
            data=data,
            fields=thinned(array.node_fields),
            families=array.families,
            rank=rank,
        ).subspace()

    subspace = search(array, cov, data)
    if not (kept := ~subspace.interpolated).all():
        dropped = listed([name for name, keep in zip(array.names, kept, strict=True) if not keep], 12)
        remarks.note(f"Left out {dropped}: each is a sum of other channels, as after interpolation.")
        evidence = evidence.of(kept)
        array = replace(array, names=channels.enough(evidence.names, "The recording"))
        cov = _covariance(evidence, array, Remarks(quiet=True))
        subspace = search(array, cov, data.of(kept))
    subspace.report(remarks)
    return kept, cov, subspace


def _without_offsets(evidence: Evidence, is_raw: bool) -> Trials:
    """The samples in which artefacts are sought."""
    if is_raw:
        return (
            about_median(evidence.around) if evidence.around.shape[-1] >= FEWEST_SAMPLES else evidence.around
        )
    if evidence.baseline is not None:
        both = np.concatenate([evidence.baseline, evidence.after_baseline], axis=-1)
        return enough_trials(both - means(evidence.baseline)[..., None])
    data = enough_trials(evidence.data)
    return about_median(data) if data.shape[-1] >= FEWEST_SAMPLES else data


def _hum(patterns: Float[np.ndarray, "patterns kept"], whitened: Trials) -> Float[np.ndarray, "strong kept"]:
    """The patterns that the tones' whitened amplitudes show above the error of their fit."""
    samples = columns(centred(whitened))
    _, sizes, rows = np.linalg.svd(patterns, full_matrices=False)
    rest = samples - rows.T @ (rows @ samples)
    strong = sizes**2 > HUM_STANDS_OUT * 2 * np.sum(rest**2) / samples.shape[1] ** 2
    return rows[strong][: len(samples) // 5]


def whiten(
    evidence: Evidence,
    array: SensorArray,
    cov: Covariance,
    subspace: Subspace,
    hum: Float[np.ndarray, "patterns channels"],
    is_raw: bool,
    remarks: Remarks,
) -> Spatial:
    """Whiten, and set aside the patterns of the eyes, the heart and any `hum` not taken out in time."""
    if cov.noise is not None:
        whitener, shrinkage, held_out = whitening.estimated(subspace, cov.sizes, cov.noise)
    else:
        later = columns(centred(enough_trials(evidence.after_baseline)))
        whitener, shrinkage, held_out = whitening.given(subspace, cov.sizes, cov.scatter, later)
        if shrinkage >= SCARCE:
            n_samples = int(cov.scatter.n_samples)
            say = remarks.warn if n_samples < FEW_SAMPLES * len(whitener) else remarks.note
            say(f"The covariance is from only {n_samples} samples, so it was shrunk toward its diagonal.")

    def set_aside(patterns: Float[np.ndarray, "patterns kept"]) -> None:
        nonlocal whitener, held_out
        rest = without(patterns, np.eye(len(whitener)))
        whitener, held_out = rest @ whitener, None if held_out is None else rest @ held_out

    if len(hum) and len(patterns := _hum(hum @ whitener.T, whitener @ evidence.around)):
        set_aside(patterns)
    scan = make_scan(whitener, array.node_fields, N_DIRECTIONS)
    artefacts = find_artefacts(
        _without_offsets(evidence, is_raw),
        array.info["sfreq"],
        whitener,
        scan,
        array.node_places,
        array.families,
        is_raw,
    )
    for name, patterns in artefacts.items():
        count = f"{len(patterns)} pattern{'s' * (len(patterns) > 1)}"
        remarks.note(f"Set aside {count} of {name}, from the data and the lead field.")
    if artefacts:
        set_aside(np.vstack(list(artefacts.values())))
        scan = make_scan(whitener, array.node_fields, N_DIRECTIONS)

    projection = array.projector
    if len(whitener) < round(np.trace(projection)):
        scaled = whitener * cov.sizes
        projection = (
            projection @ (cov.sizes[:, None] * np.linalg.solve(scaled @ scaled.T, scaled).T) @ whitener
        )
    return Spatial(
        source=cov.source,
        whitener=whitener,
        projector=projection,
        scan=scan,
        rank=subspace.rank,
        shrinkage=shrinkage,
        held_out=held_out,
        own_variance=float(np.median(np.sum(scan.rotation @ cov.scatter.matrix * scan.rotation, axis=1))),
        distrusted=subspace.ridge * np.sum((scan.rotation * cov.sizes) ** 2, axis=1),
    )
