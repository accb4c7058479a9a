"""The cleaning that acts in time: of hum, drift, a stimulus artefact, and what stands out of the noise."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from jaxtyping import Int

from megjax.feedback.problems import Remarks
from megjax.feedback.steps import Step
from megjax.forward.scanning import Fields
from megjax.models.timeseries import noise_level
from megjax.recordings.cleaning import outliers
from megjax.recordings.cleaning.lines import find_hum, find_responses, hertz_listed
from megjax.recordings.cleaning.premises import check_premises
from megjax.recordings.cleaning.samples import Excerpts, scatter_of, usual_sizes
from megjax.recordings.cleaning.scan import Rough, Scan, rough_scan
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.cleaning.trends import Trends, shows_drift
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, centred, columns, known, times_listed

ABOVE_ALPHA = 14.0  # Hz: a slower rhythm can keep its phase for seconds with no stimulus
WHITENS_ITSELF = 2.5  # s of noise: in less, its own covariance would hide what stands out of it


def clean_in_time(
    excerpts: Excerpts,
    recording: Recording,
    window: range,
    sensors: SensorArray,
    remarks: Remarks,
    *,
    skip: Collection[Step],
    live: bool,
) -> tuple[Excerpts, Trends, Int[np.ndarray, " samples"]]:
    """The cleaned excerpts, the trends to remove from all samples, and those under a stimulus artefact."""
    rough = _rough(excerpts, sensors)
    hum = [] if "hum" in skip else find_hum(excerpts.around, rough, excerpts.quiet is not None, remarks)
    if live and hum:  # a fit in time needs later samples, so live tones are set aside by their patterns
        excerpts, hum = replace(excerpts, hum=np.vstack([tone.patterns for tone in hum])), []
    drifts = "drift" not in skip and not live and _drifts(excerpts, recording, window, rough.scan)
    trends = Trends(recording, sensors.names, rough.sizes, np.array([tone.hertz for tone in hum]), drifts)
    blanked = np.zeros(0, int)
    if "stimulus_artefact" not in skip:
        excerpts, blanked = _stimulus_artefact(excerpts, window, trends, rough, remarks)
    excerpts = _cleaned(excerpts, trends, blanked)
    if isinstance(recording.inst, mne.Evoked):
        check_premises(excerpts, rough, remarks)
    if "noise_outliers" not in skip:
        excerpts = _without_steady_responses(excerpts, trends, rough, remarks)
        excerpts = _without_outliers(excerpts, recording, rough, sensors.node_fields, remarks)
    return excerpts, trends, blanked


def _rough(excerpts: Excerpts, sensors: SensorArray) -> Rough:
    """With each channel's size by the covariance, or else by medians."""
    cov, projector = excerpts.cov, sensors.projector
    if cov is not None:
        variances = cov.variances(projector)
    elif (samples := columns(centred(excerpts.around))).size:
        samples = projector @ samples[:, :: samples.shape[1] // (2 * outliers.MEDIAN_OF) + 1]
        samples = outliers.about_median(samples[None])[0]
        variances = noise_level(samples, axis=1) ** 2
        variances = variances if np.median(variances) > 0 else np.mean(samples**2, axis=1)
    else:
        variances = np.zeros(len(projector))
    sizes = usual_sizes(variances, sensors.types)
    scan = rough_scan(projector, sizes, cov and cov.matrix, sensors.node_fields)
    return Rough(sensors.info, projector, sizes, scan)


def blank(samples: Trials, first: int, blanked: Int[np.ndarray, " n"]) -> Trials:
    """Make gaps of those samples, in place. The first that is given has the number `first`."""
    samples[..., blanked[(blanked >= first) & (blanked < first + samples.shape[-1])] - first] = np.nan
    return samples


def _drifts(excerpts: Excerpts, recording: Recording, window: range, scan: Scan) -> bool:
    return recording.is_raw and (
        excerpts.ongoing is not None
        or (len(recording.runs_in(window)) > 1 and not excerpts.shows_every_run)
        or shows_drift(excerpts.around, scan, len(recording.runs) > 1)
    )


def _cleaned(excerpts: Excerpts, trends: Trends, blanked: Int[np.ndarray, " samples"]) -> Excerpts:
    def cleaned(part: Trials, first: int) -> Trials:
        return blank(trends.remove(part, first), first, blanked)

    first, baseline, trials = excerpts.stretch.start, excerpts.baseline, excerpts.trial_noise
    around = trends.remove_from_each(excerpts.around)
    return replace(
        excerpts,
        data=cleaned(excerpts.data, first),
        baseline=None if baseline is None or not excerpts.quiet else cleaned(baseline, excerpts.quiet.start),
        around=around
        if excerpts.is_raw or not len(blanked)
        else blank(around.copy(), excerpts.around_span.start, blanked),
        ongoing=None if excerpts.ongoing is None else around,
        trial_noise=None if trials is None else blank(trends.remove_from_each(trials).copy(), first, blanked),
    )


def _average(trials: Trials) -> Trials:
    good = known(trials)[:, None]
    return np.sum(trials, axis=0, where=good, keepdims=True) / np.where(
        good.any(axis=0), good.sum(axis=0), np.nan
    )


def _stimulus_artefact(
    excerpts: Excerpts, window: range, trends: Trends, rough: Rough, remarks: Remarks
) -> tuple[Excerpts, Int[np.ndarray, " samples"]]:
    """The excerpts with the patterns of its tail, and its samples."""
    if excerpts.is_raw or len(excerpts.stretch) < FEWEST_SAMPLES:
        return excerpts, np.zeros(0, int)
    first, recording = excerpts.stretch.start, trends.recording
    loud = outliers.brief_artefacts(_average(trends.remove(excerpts.data, first)), rough)
    if loud.any():
        remarks.note(
            f"Treated {times_listed(recording, loud, first)} as a gap: it is brief, huge "
            "and unlike any source, as a stimulus artefact is."
        )
    blanked = first + np.flatnonzero(loud)
    # Its tail reaches into a window that leaves out time 0.
    span, average = excerpts.around_span, _average(trends.remove_from_each(excerpts.around))
    pulse = outliers.find_pulse(
        blank(average, span.start, blanked), recording.times_of(np.array(span)), rough
    )
    if pulse is None:
        return excerpts, blanked
    samples = span.start + np.flatnonzero(pulse.samples)
    if len(pulse.tail) or np.isin(samples, window).any():
        remarks.warn(
            f"Treated {times_listed(recording, pulse.samples, span.start)} as a gap"
            f"{', and projected out the patterns of its tail' * bool(len(pulse.tail))}. It starts with the "
            "stimulus and dwarfs the rest, as the artefact of a pulse or a muscle does. If it is the "
            "response, give skip='stimulus_artefact'."
        )
    return replace(excerpts, tail=pulse.tail if len(pulse.tail) else None), np.union1d(blanked, samples)


def _without_steady_responses(excerpts: Excerpts, trends: Trends, rough: Rough, remarks: Remarks) -> Excerpts:
    """A response that never rests is in the noise samples too, and would be whitened away with them."""
    if excerpts.baseline is None and excerpts.ongoing is None:
        return excerpts
    name = "baseline" if excerpts.ongoing is None else "ongoing data"
    is_only_noise = excerpts.cov is None and excerpts.room is None
    lowest = 0 if is_only_noise and isinstance(trends.recording.inst, mne.Evoked) else ABOVE_ALPHA
    found = find_responses(excerpts.around, rough, lowest)
    if slow := [tone for tone in found if tone.hertz <= ABOVE_ALPHA]:
        remarks.warn(
            f"A steady rhythm at {hertz_listed(slow)}, which one or two dipoles explain, runs through the "
            "baseline and so counts as noise. If it is a response, give a covariance or a noise recording "
            "from without the stimulus."
        )
    if not (fast := [tone for tone in found if tone.hertz > ABOVE_ALPHA]):
        return excerpts
    remarks.warn(
        f"A steady signal at {hertz_listed(fast)}, which one or two dipoles explain, runs through the "
        f"{name}. It was left out of the noise, and tracked as a response. If it is interference, filter it "
        "out first."
    )
    responses = replace(trends, frequencies=np.array([tone.hertz for tone in fast]), drifts=False)
    baseline, ongoing = (
        None if part is None else responses.remove_from_each(part)
        for part in (excerpts.baseline, excerpts.ongoing)
    )
    return replace(excerpts, baseline=baseline, ongoing=ongoing)


def _without_outliers(
    excerpts: Excerpts, recording: Recording, rough: Rough, node_fields: Fields, remarks: Remarks
) -> Excerpts:
    """Leave out of each excerpt of noise the samples that stand out of it, and say so."""
    sfreq, changes = rough.info["sfreq"], dict[str, Any]()
    for field, name in (("baseline", "baseline"), ("ongoing", "ongoing data"), ("room", "noise recording")):
        if (trials := getattr(excerpts, field)) is None:
            continue
        level = rough.projector @ outliers.about_median(trials)
        scan, is_baseline = rough.scan, field == "baseline"
        loud, good = outliers.gross(level, rough.sizes), known(trials)
        level.swapaxes(1, 2)[loud] = np.nan
        if excerpts.cov is None and known(level).sum() >= WHITENS_ITSELF * sfreq and np.nanmax(level) > 0:
            own = scatter_of(level[..., :: max(round(outliers.BIN * sfreq / 2), 1)])
            scan = rough_scan(rough.projector, rough.sizes, own.matrix, node_fields)
        loud |= outliers.dipolar(level, scan, sfreq, keep_rhythms=not is_baseline)
        has_enough = (good & ~loud).sum(axis=-1) >= FEWEST_SAMPLES
        if not loud.any() or not has_enough.any():
            continue
        said = f"Left {100 * loud.sum() / good.sum():.2g}% of the {name} out of the noise"
        if is_baseline and excerpts.quiet:
            where = f" ({times_listed(recording, loud[0], excerpts.quiet.start)})" * (len(loud) == 1)
            remarks.note(f"{said}{where}: it is a response or an artefact.")
            loud &= has_enough[:, None]  # a trial that is loud throughout still needs its own mean
        else:
            remarks.note(f"{said}: it is spikes or artefacts.")
        changes[field] = np.where(loud[:, None], np.nan, trials)
    return replace(excerpts, **changes)
