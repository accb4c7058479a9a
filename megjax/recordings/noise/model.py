"""The noise model, from whatever there is: a covariance, a baseline, a noise recording, or the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.cleaning.samples import Excerpts
from megjax.recordings.cleaning.scan import Matrix, Scan, without_sources
from megjax.recordings.inputs.stretches import (
    FEWEST_SAMPLES,
    Trials,
    centred,
    columns,
    enough_trials,
    evenly,
    segments,
)
from megjax.recordings.noise import spectrum
from megjax.recordings.noise.bands import EDGES, band_excess
from megjax.recordings.noise.nulls import Quiet, describe_quiet
from megjax.recordings.noise.offsets import find_offsets
from megjax.recordings.noise.spatial import N_DIRECTIONS, SCARCE, Spatial
from megjax.recordings.noise.spectrum import Segments, Spectrum

LONGEST_SEGMENT = 1.0  # s
BURST = 0.5  # s: the segments of the bands. Few samples between gaps are lost to these.
RESIDUAL_SEGMENT = 0.2  # s: a moving source stays within a few dipoles' span for this long
MISMATCH = 2.5  # between the covariance and the noise seen, either way, that earns a warning
MOST_RESIDUAL_SEGMENTS = 12
STEADY = 0.05  # s: noise is compared by the variance of its mean over this long
LOUDER = 1.6  # than the baseline by this much, the residual is believed: estimates differ less by chance
MISSED = 0.02  # of a response's power, that dipoles leave. That is misfit, which the model has, and no noise.
LIKELY_SOURCES = 2  # weak ones do not stand out, and must not pass for noise that is louder
UNMEASURED = "covariance alone, as white noise"


@dataclass(frozen=True)
class NoiseModel:
    """Noise across sensors and in time."""

    projector: Matrix
    """Takes out all the patterns that were set aside."""
    whitener: Float[np.ndarray, "rank channels"]
    """By the covariance alone, as MNE's is. Moments and goodness of fit use it."""
    sample_variance: float
    """Of one sample after `whitener`, where sources are seen."""
    directions: Float[np.ndarray, "directions channels"]
    """Takes a sample to directions whose noise is independent, with the one `spectrum`."""
    spectrum: Spectrum
    excess: Float[np.ndarray, "bands directions directions"]
    """Each band's covariance along the `directions`, over the `spectrum`'s, less the identity."""
    offsets: Float[np.ndarray, "trials channels"]
    offset_variance: float
    """Of the error that removing a mean leaves in every sample, along each of the `directions`."""
    quiet: Quiet
    description: dict[str, Any]


class Measured(NamedTuple):
    source: str
    spectrum: Spectrum
    segments: Segments | None = None
    constant: float = 0.0
    """The variance of what is too slow for the segments' spectrum."""
    turned: Trials | None = None
    """The whole excerpt of noise, which the segments are from."""

    def variance_of_mean(self, n: int) -> float:
        return self.spectrum.variance_of_mean(n) + self.constant

    @property
    def scale(self) -> float:
        """The whitened variance of the median direction."""
        if self.segments is None:
            return float(np.median(self.spectrum.levels) * self.spectrum.power[0])
        return float(np.median(centred(self.segments).var(axis=(0, 2))))


def estimate_noise(
    excerpts: Excerpts,
    spatial: Spatial,
    sfreq: float,
    drift_window: int,
    remarks: Remarks,
    *,
    keep_offsets: bool,
) -> NoiseModel:
    """Measure the whitened noise's level and spectrum. Any drift was removed in windows of so many samples.

    With `keep_offsets` none are subtracted from the samples, but they still do not count as noise.
    """
    scan, measured = spatial.scan, _measure(excerpts, spatial, sfreq, has_offsets=not drift_window)
    _check_scale(measured, spatial, remarks)
    scale, removed = measured.scale, find_offsets(excerpts, scan, measured.spectrum, drift_window)
    offset_variance = max(removed.variance, measured.constant)
    if excerpts.n_corrected and not removed.values.any() and measured.source != UNMEASURED:
        offset_variance = max(offset_variance, measured.spectrum.variance_of_mean(excerpts.n_corrected))
    measured = first = measured._replace(constant=offset_variance)
    if excerpts.noise and excerpts.ongoing is None and "trials" not in excerpts.noise:
        measured = _with_residual(
            measured, excerpts.after_baseline - removed.values[..., None], spatial, sfreq
        )
    if keep_offsets and not drift_window:
        removed = removed._replace(values=np.zeros_like(removed.values), description="none, as was asked")
    remarks.note(
        f"Noise covariance: {spatial.source}. The noise's level and spectrum are from the {measured.source}."
    )
    remarks.note(f"Offsets removed: {removed.description}.")

    # What the ridge distrusts must not be trusted again for being quiet.
    found = measured.spectrum._replace(levels=np.maximum(measured.spectrum.levels, spatial.distrusted))
    variance, parts, shown = float(found.autocovariance(1)[0]), measured.segments, np.linspace(0, 0.5, 101)
    directions = scan.rotation / np.sqrt(found.levels)[:, None]
    excess = np.zeros((len(EDGES) - 1, len(directions), len(directions)))
    if (brief := segments(measured.turned, round(BURST * sfreq))) is not None:
        is_ongoing = measured.source == "ongoing data"
        excess = band_excess(brief, found, sfreq, bursts=measured.source != "trials", has_sources=is_ongoing)
    seconds = 0.0 if parts is None else len(parts) * parts.shape[-1] / sfreq
    sizes, are_trials = np.sqrt(found.levels)[:, None], first.source == "trials"
    whole, cut = (None if each is None else each / sizes for each in (first.turned, first.segments))
    quiet = describe_quiet(whole, cut, first.spectrum, sfreq, spatial.shrinkage, are_trials=are_trials)
    return NoiseModel(
        projector=spatial.projector,
        whitener=spatial.whitener,
        sample_variance=variance + measured.constant,
        directions=np.pad(directions, ((0, N_DIRECTIONS - len(directions)), (0, 0))),
        spectrum=found,
        excess=np.pad(excess, ((0, 0), *[(0, N_DIRECTIONS - len(directions))] * 2)),
        offsets=removed.values,
        offset_variance=measured.constant,
        quiet=quiet,
        description={
            "covariance_from": spatial.source,
            "shrinkage": spatial.shrinkage,
            "rank": spatial.rank,
            "patterns_set_aside": spatial.rank - len(spatial.whitener),
            "level_and_memory_from": measured.source,
            "seconds_used": seconds,
            "doubt": quiet.doubt,
            "covariance_scale": scale,
            "variance_where_sources_are_seen": variance,
            "correlation_time_s": float(found.power[0] / variance / sfreq),
            "offsets_removed": removed.description,
            "lead_field_power_dropped": scan.lost,
            "spectrum_hz": (shown * sfreq).tolist(),
            "spectrum": np.interp(shown, found.frequencies, found.power).tolist(),
        },
    )


def _measure(excerpts: Excerpts, spatial: Spatial, sfreq: float, *, has_offsets: bool) -> Measured:
    """From the excerpt of noise that is nearest to the data, or else from what dipoles leave of them."""
    scan, quiet = spatial.scan, excerpts.noise
    if excerpts.room is not None and "noise recording" not in quiet:
        raise InputError(
            f"The noise recording has no {FEWEST_SAMPLES} good samples in a row. Give a longer one."
        )
    white = Measured(UNMEASURED, spectrum.white(len(scan.basis)))
    if not quiet:
        if segments(excerpts.baseline, 1) is not None:  # a simulation's baseline of zeros
            return white
        rest = _residual(excerpts.data, scan, sfreq, has_offsets=has_offsets)
        return rest or _few_samples(excerpts.data, scan) or white
    source = next(iter(quiet))
    is_own = source == spatial.source and spatial.held_out is not None
    turned = scan.basis @ spatial.held_out if is_own else scan.rotation @ enough_trials(quiet[source])
    if (parts := segments(turned, round(LONGEST_SEGMENT * sfreq))) is None:
        return white
    found = spectrum.estimate(parts, sfreq, is_level=is_own and spatial.is_brief)
    if source == "trials":
        return Measured(source, found, parts, _constant(parts, found), turned)
    return Measured(
        source, spectrum.continued(found, parts, sfreq, 0.5 / LONGEST_SEGMENT), parts, 0.0, turned
    )


def _with_residual(measured: Measured, data: Trials, spatial: Spatial, sfreq: float) -> Measured:
    """A short baseline misses slow drift, and an empty room misses the brain. The residual shows both."""
    rest = _residual(data, spatial.scan, sfreq, has_offsets=False, fewest=LIKELY_SOURCES)
    margin = 1 if spatial.source == "given" and spatial.shrinkage >= SCARCE else LOUDER
    steady = max(round(STEADY * sfreq), 1)
    if rest is None:
        return measured
    visible = spatial.scan.rotation[: spectrum.N_VISIBLE] @ uniform_filter1d(np.nan_to_num(data), steady)
    if not rest.variance_of_mean(steady) > margin * measured.variance_of_mean(steady) + MISSED * np.mean(
        visible**2
    ):
        return measured
    both = rest.spectrum, measured.spectrum
    frequencies = np.union1d(*(each.frequencies for each in both))
    power = np.maximum(*(np.interp(frequencies, each.frequencies, each.power) for each in both))
    return rest._replace(
        source=f"residual, which is louder than the {measured.source}",
        spectrum=Spectrum(np.maximum(*(each.levels for each in both)), frequencies, power),
        constant=max(rest.constant, measured.constant),
    )


def _check_scale(measured: Measured, spatial: Spatial, remarks: Remarks) -> None:
    # Shrinkage makes the covariance's own samples quieter than 1, and others louder.
    lowest, highest = spatial.own_variance / MISMATCH, MISMATCH / (1 - min(spatial.shrinkage, 0.5))
    if spatial.source == "given" and not lowest < measured.scale < highest:
        remarks.warn(
            f"The covariance does not match the {measured.source}, whose whitened variance is "
            f"{measured.scale:.3g}, not 1. Its scale was corrected. Check that both have the same filtering "
            "and units, and that nave is right."
        )


def _residual(
    trials: Trials, scan: Scan, sfreq: float, *, has_offsets: bool, fewest: int = 0
) -> Measured | None:
    """The noise that dipoles leave of the data. The `fewest` best go whether or not they stand out."""
    parts = segments(trials, round(RESIDUAL_SEGMENT * sfreq))
    if parts is None or not np.ptp(parts, axis=-1).any():
        return None
    parts = scan.rotation @ evenly(parts, MOST_RESIDUAL_SEGMENTS)
    parts = centred(parts) if has_offsets else parts
    n_slow = 1 + int(2 * spectrum.SLOW_HZ * parts.shape[-1] / sfreq)
    left, shares = zip(*(without_sources(part, scan.fields, n_slow, fewest) for part in parts), strict=True)
    residuals, kept = np.stack(left), np.mean(shares, axis=0)
    found = spectrum.estimate(residuals, sfreq, kept)
    return Measured("residual", found, residuals, _constant(residuals, found, kept))


def _constant(
    parts: Segments, found: Spectrum, kept: Float[np.ndarray, " directions"] | float = 1.0
) -> float:
    """The variance of the segments' means, beyond what their spectrum gives."""
    visible = slice(spectrum.N_VISIBLE)
    seen = np.mean(parts.mean(axis=-1) ** 2, axis=0)[visible].sum() / (kept * found.levels)[visible].sum()
    return max(seen - found.variance_of_mean(parts.shape[-1]), 0)


def _few_samples(trials: Trials, scan: Scan) -> Measured | None:
    """The same where there are too few samples for a spectrum, if they clearly belie the covariance."""
    samples = scan.rotation @ columns(enough_trials(trials, 4 * FEWEST_SAMPLES))
    if not samples.any():
        return None
    left, kept = without_sources(samples, scan.fields, samples.shape[1])
    levels, visible = spectrum.levels_of(np.mean(left**2, axis=1), kept, samples.shape[1])
    if visible < MISMATCH and np.mean(samples**2) > 1 / MISMATCH:
        return None
    return Measured("residual", Spectrum(levels, np.array([0, 0.5]), np.full(2, visible)))
