"""Tracking several conditions in one fit, by laying them end to end in one window."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import jax
import mne
import numpy as np
from jaxtyping import Float

from megjax.feedback.checks import check, checked, refusal
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, PathLike, Trans
from megjax.forward.moments import fit_moments
from megjax.models.contrast import Average, Shared, contrast
from megjax.models.tracker.layout import LONGEST_WINDOW
from megjax.recordings.inputs.baseline import baseline_samples
from megjax.recordings.inputs.conditions import pool
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.inputs.stretches import evenly, means
from megjax.recordings.preparation import Prepared
from megjax.results.conditions import COLUMNS, Conditions, with_same_sources
from megjax.results.refitting import Call
from megjax.results.sources import at_peaks, find_sources, name_of
from megjax.results.track import DipoleTrack
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.assembly.finishing import finish
from megjax.tracking.assembly.local_model import local_model
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.chunks import Stretch
from megjax.tracking.engine.plan import Plan, make_plan, smoother_layout
from megjax.tracking.engine.rows import Rows
from megjax.tracking.engine.totals import add_to, no_totals
from megjax.tracking.feeding import track_samples
from megjax.tracking.opening import open_source, screen_parts
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.settings import Priors
from megjax.tracking.request import Request, open_request

LONGEST_BLOCK = 0.04  # s, to which blocks may grow so that all fit one window. It keeps signals up to 44 Hz.
FEWEST_TRIALS, MOST_TRIALS = 8, 200  # of a condition, whose scatter measures the noise of a comparison

Samples = Float[np.ndarray, "channels samples"]


def _open(conditions: Any, options: Options) -> tuple[Request, dict[str, Recording]]:
    """The request for the pooled conditions, and each one's average."""
    if not isinstance(conditions, Mapping) or not all(isinstance(name, str) for name in conditions):
        raise refusal("conditions", "a dict from names to averages or epochs", conditions)
    if len(conditions) < 2:
        raise InputError("There must be two conditions or more. Track a single one with track_dipoles.")
    if options.condition is not None or not options.smooth:
        raise InputError(
            "Conditions are chosen by the dict, and fitted whole. Leave out condition and smooth."
        )
    priors = Priors() if options.priors is None else options.priors
    if isinstance(priors, Priors):
        if priors.motion == "moving":
            raise InputError("Sources keep their places within a condition. Leave out motion='moving'.")
        priors = replace(priors, motion="still")
    method = "smc" if options.method == "auto" else options.method
    options, remarks, recordings = replace(options, priors=priors, method=method), Remarks(), {}
    # Runs add to these, and those of one condition must not add to another's.
    given: dict[str, Any] = {"cov": options.cov, "head_error_mm": options.settings().head_error_mm}
    errors = []
    for name, source in conditions.items():
        check("inst", source, is_required=True)
        recordings[name], options = open_source(source, replace(options, **given), remarks, average=True)
        errors.append(options.head_error_mm)
    options = replace(options, head_error_mm=max(errors))
    request = open_request(pool(recordings, options.ch_type, remarks), options)
    request.remarks.notes[:0], request.remarks.warnings[:0] = remarks.notes, remarks.warnings
    parts = {f"condition {name!r}": recording for name, recording in recordings.items()}
    parts, names, warnings = screen_parts(request.sensing, parts, request.window, options)
    request.remarks.warn(*warnings)
    request = replace(request, sensing=replace(request.sensing, names=names))
    return request, dict(zip(recordings, parts.values(), strict=True))


def _plan(request: Request, prepared: Prepared, n: int) -> Plan:
    """The model of n conditions in one window. Its blocks are those of one condition, in its own time."""
    settings, window, sfreq = request.settings, request.window, prepared.info["sfreq"]
    size = usual = request.block_size(prepared)
    while n * (blocks := request.blocks(size)).n_blocks > LONGEST_WINDOW:
        size += 1
        if settings.priors.block is not None or size > LONGEST_BLOCK * sfreq:
            raise InputError(
                f"{n} conditions of {len(window) / sfreq:.2g} s do not fit in one window. Narrow tmin and "
                f"tmax to {(LONGEST_WINDOW // n - 1) * (size - 1) / sfreq:.2g} s, or give fewer conditions."
            )
    if size > usual:
        request.remarks.note(
            f"Blocks were lengthened to {1e3 * size / sfreq:.0f} ms, so that all conditions fit."
        )
    layout = smoother_layout(settings, request.method, 1).holding(n * blocks.n_blocks)
    return make_plan(prepared, settings, layout, blocks, n_copies=n)


def _read(request: Request, prepared: Prepared, recording: Recording) -> tuple[Samples, np.ndarray | None]:
    """A condition cleaned as the pool was, and any trials less their average, scaled to its noise."""
    pooled, window, names = request.recording, request.window, prepared.info.ch_names
    own = replace(prepared, trends=replace(prepared.trends, recording=replace(recording, gaps=pooled.gaps)))
    samples, quiet = own.read(window)[0], baseline_samples(pooled, request.options.baseline, window)
    quiet = quiet if prepared.noise.offsets.any() else None
    if quiet is not None:
        samples -= means(own.read(quiet))[0][:, None]
    samples[:, np.isnan(samples).any(axis=0)] = np.nan
    if recording.averaged is None or len(good := recording.averaged[1]) < FEWEST_TRIALS:
        return samples, None
    epochs, chosen = Recording(recording.averaged[0], None, recording.taps), evenly(good, MOST_TRIALS)
    trials = prepared.trends.remove_from_each(epochs.read(names, window, chosen))
    if quiet is not None:
        trials -= means(epochs.read(names, quiet, chosen))[..., None]
    return samples, (trials - trials.mean(axis=0)) / np.sqrt(len(good) * (1 - 1 / len(chosen)))


def _part(plan: Plan, rows: Rows, blocks: slice, noise: float) -> Rows:
    """These blocks, at the size that they had before their noise was levelled."""
    samples = slice(blocks.start * plan.blocks.size, blocks.stop * plan.blocks.size)
    posterior = jax.tree.map(lambda field: field[blocks], rows.posterior)
    return rows._replace(
        posterior=posterior._replace(
            moment=noise * posterior.moment, moment_cov=noise**2 * posterior.moment_cov
        ),
        samples=noise * rows.samples[samples],
        explained=noise * rows.explained[samples],
        steps=rows.steps[blocks],
        served=rows.served[blocks],
    )


def _track(
    request: Request, plan: Plan, recordings: dict[str, Recording], averages: list[Samples]
) -> list[DipoleTrack]:
    """Each condition is divided by its noise over the pool's, so that the one noise model holds for all."""
    size, origin, window, _, n_blocks = plan.blocks
    noises = [np.sqrt(request.recording.nave / own.nave) for own in recordings.values()]
    ends = window.start - origin, origin + n_blocks * size - window.stop
    laid = [
        np.pad(samples / noise, ((0, 0), ends), constant_values=np.nan)
        for samples, noise in zip(averages, noises, strict=True)
    ]
    (whole,) = track_samples(plan, np.hstack(laid))
    tracks = []
    for index, ((name, recording), noise) in enumerate(zip(recordings.items(), noises, strict=True)):
        rows = _part(plan, whole.rows[0], slice(index * n_blocks, (index + 1) * n_blocks), noise)
        totals = add_to(plan, no_totals(plan), rows, whole.checkpoint.totals[0].log_evidence)
        facts = request.facts(recording) | {
            "condition": name,
            "fitted_with": [other for other in recordings if other != name],
        }
        stretch = Stretch(0, [rows], whole.checkpoint._replace(totals=[totals]))
        track = to_track(replace(plan, description=plan.description | facts), stretch, 0, request.remarks)
        tracks.append(replace(track, whitener=track.whitener / noise))
    tracks = [_with_weak_moments(plan, track) for track in with_same_sources(tracks)]
    return [
        replace(track, local_model=local_model(plan, tracks, noise))
        for track, noise in zip(tracks, noises, strict=True)
    ]


def _places(track: DipoleTrack) -> Float[np.ndarray, "sources 3"]:
    """mm."""
    return 1e3 * track.pos[at_peaks(find_sources(track))]


def _with_weak_moments(plan: Plan, track: DipoleTrack) -> DipoleTrack:
    """Fit a source also where it is on in other conditions only. A zero there would pass for a difference."""
    lead, moment = plan.prepared.sensors.lead_at(_places(track))[:, 0] @ track.whitener.T, track.moment.copy()
    alive = (track.source > 0) & ~track.missing[:, None]
    for together in np.unique(alive[alive.any(axis=1)], axis=0):
        samples = (alive == together).all(axis=1)
        fitted = fit_moments(lead[together], (track.whitener @ track.measured[:, samples]).T)[0]
        own = np.ix_(samples, together)
        moment[own] = np.where(moment[own].any(axis=2, keepdims=True), moment[own], fitted)
    return replace(track, moment=moment)


def _contrasts(
    plan: Plan, tracks: dict[str, DipoleTrack], averages: dict[str, Average]
) -> list[dict[str, Any]]:
    any_track, noise = next(iter(tracks.values())), plan.prepared.noise
    sources = {name: find_sources(track) for name, track in tracks.items()}
    listed = find_sources(any_track)
    autocovariance = noise.spectrum.autocovariance(len(any_track.times))
    lead = plan.prepared.sensors.lead_at(_places(any_track))
    shared = Shared(
        lead=plan.setup.moment_unit * lead @ plan.setup.directions.T,
        on=any_track.source.T > 0,
        autocovariance=(autocovariance + noise.offset_variance) / autocovariance[0],
        misfit_shape=np.asarray(plan.setup.scene.head.misfit_shape, float),
    )
    rows = []
    for first, second in permutations(tracks, 2):
        for index, source in enumerate(listed):
            found = contrast(shared, index, averages[first], averages[second])
            numbers = (
                *found.shift.cells().values(),
                *found.size_ratio,
                *1e3 * np.array(found.delay) / any_track.info["sfreq"],
                found.polarity,
            )
            is_firm = sources[first][index].firm or sources[second][index].firm
            values = name_of(any_track, source), is_firm, *map(float, numbers)
            row = {"first": first, "second": second, "source": index + 1}
            rows.append(row | dict(zip(COLUMNS, values, strict=True)))
    return rows


class _Fit(NamedTuple):
    request: Request
    plan: Plan
    recordings: dict[str, Recording]
    read: list[tuple[Samples, np.ndarray | None]]
    tracks: list[DipoleTrack]


def _fit(conditions: Any, options: Options) -> _Fit:
    request, recordings = _open(conditions, options)
    plan = _plan(request, prepared := request.prepare(), len(recordings))
    read = [_read(request, prepared, recording) for recording in recordings.values()]
    return _Fit(request, plan, recordings, read, _track(request, plan, recordings, [own for own, _ in read]))


def fit_together(conditions: Mapping[str, Any], options: Options) -> list[DipoleTrack]:
    """Each condition's track, with no comparison of them."""
    fit = _fit(conditions, options)
    return [finish(fit.request.sensing, track) for track in fit.tracks]


@checked
def track_conditions(
    conditions: Mapping[str, mne.Evoked | mne.BaseEpochs | PathLike],
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    verbose: Verbose = None,
    **options: Any,
) -> Conditions:
    """Fit several conditions of one session together, so that their sources can be compared.

    Parameters
    ----------
    conditions
        Each one's name, and its average or epochs. They must share their sensors, head position and times.
    cov, bem, trans, verbose
        As in `track_dipoles`. Each condition's noise is the covariance over its own ``nave``.
    **options
        Those of `track_dipoles`. Sources are still.

    Returns
    -------
    Conditions
        ``result["A"]`` is a `DipoleTrack`, and ``result.compare("A", "B")`` a table.

    Examples
    --------
    >>> result = megjax.track_conditions({"thumb": thumb, "finger": finger}, cov)
    >>> result.compare("thumb", "finger").query("p_moved >= 0.95")
    """
    call = Call.of(track_conditions, locals())
    with log_level(verbose), one_blas_thread():
        request, plan, recordings, read, found = _fit(
            conditions, Options(cov=cov, bem=bem, trans=trans, **options)
        )
        tracks = dict(zip(recordings, found, strict=True))
        gaps = np.any([np.isnan(samples[0]) for samples, _ in read], axis=0)
        averages = {
            name: Average(
                np.where(gaps, 0, plan.setup.directions @ samples),
                float(np.sqrt(request.recording.nave / recording.nave)),
                None if trials is None else plan.setup.directions @ np.where(gaps, 0, np.nan_to_num(trials)),
            )
            for (name, recording), (samples, trials) in zip(recordings.items(), read, strict=True)
        }
        contrasts = _contrasts(plan, tracks, averages)
        tracks = {name: finish(request.sensing, track) for name, track in tracks.items()}
        for track in tracks.values():
            request.remarks.warn(*track.warnings)
        return Conditions(tracks, contrasts, call)
