"""The sources of a band, from its cross-spectrum against a reference's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from megjax.feedback.checks import check_range, checked, refusal
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.steps import Step
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, PathLike, Trans
from megjax.forward.moments import fit_moments, unmixing
from megjax.models import spectra
from megjax.models.spectra import Excess, Scatter
from megjax.models.timeseries import spans
from megjax.models.tracker.layout import FULL
from megjax.models.tracker.summary.sources import Sources
from megjax.models.verdict import LISTED, reasons_against
from megjax.recordings.inputs.baseline import Baseline, baseline_samples
from megjax.recordings.inputs.recording import Recording
from megjax.recordings.preparation import Prepared, prepare
from megjax.results.sources import region_radius
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.assembly.doubts import unlike_brains
from megjax.tracking.engine.setup import expect_sampler, make_setup
from megjax.tracking.options.arguments import Noise, Options
from megjax.tracking.patterns import by_sight, locate_each, place_columns, refuse_options, remarks_of
from megjax.tracking.request import Request, open_request

if TYPE_CHECKING:
    import pandas as pd

OPTIONS = (
    *("forward", "condition", "ch_type", "montage", "bads", "rank", "seed", "n_particles", "priors"),
    *("head_error_mm", "device_frame", "subject", "subjects_dir", "atlas", "skip"),
)
MOST_PATTERNS = 4  # that are fitted
# A steady rhythm would pass for hum, and each segment's trend is removed anyway.
NOT_DONE: tuple[Step, ...] = ("hum", "drift", "stimulus_artefact", "noise_outliers", "generators")
LOWEST = 0.5  # Hz
BINS_IN_BAND, LONGEST_SEGMENT = 8, 4.0  # frequencies that are wanted in the band, and s
FEWEST_CYCLES = 2  # of the band's centre, in a segment
GUARD = 2  # frequencies left out between the band and its neighbours, since the taper spreads a peak
# The neighbours reach this factor from the band, or further if samples are few.
FLANK, WIDEST_FLANK = 2.0, 4.0
WANTED = 200  # samples of the reference
SAMPLES_PER_READ = 20_000


def _with_plain_directions(prepared: Prepared) -> Prepared:
    """Choose the directions by the lead field alone. The data's covariance would miss a strong rhythm's."""
    whitener, types = prepared.noise.whitener, np.array(prepared.info.get_channel_types())
    weights = np.linalg.norm(whitener, axis=0)
    for kind in np.unique(types):
        weights[types == kind] = np.median(weights[types == kind])
    plain = np.linalg.svd(whitener / weights, full_matrices=False)[2] * weights
    return replace(prepared, noise=replace(prepared.noise, directions=by_sight(prepared.sensors, plain)))


def _segment_length(recording: Recording, parts: Sequence[range], fmin: float, fmax: float) -> int:
    """In samples. The shortest of the parts is cut into equal segments, so that none of it is lost."""
    sfreq, shortest = recording.info["sfreq"], min(map(len, parts))
    wanted = sfreq * max(min(BINS_IN_BAND / (fmax - fmin), LONGEST_SEGMENT), 2 * FEWEST_CYCLES / fmin)
    return shortest // max(round(shortest / wanted), 1)


def _scatter(
    recording: Recording, prepared: Prepared, parts: Sequence[range], length: int, band: tuple[float, float]
) -> Scatter:
    """By Welch's method, from all half-overlapping segments that cross no gap and no join between runs."""
    rows = prepared.noise.directions[: min(spectra.MOST_DIRECTIONS, len(prepared.noise.whitener))]
    sfreq = recording.info["sfreq"]
    frequencies = np.fft.rfftfreq(length, 1 / sfreq)
    kept = (frequencies >= band[0] - 1e-9) & (frequencies <= band[1] + 1e-9)
    sums = np.zeros((kept.sum(), len(rows), len(rows)))
    counts: list[int] = []
    step = length * max(SAMPLES_PER_READ // length, 1)
    pieces = [
        range(start, min(start + step, part.stop, run.stop))
        for part in parts
        for run in recording.runs_in(part)
        for start in range(max(part.start, run.start), min(part.stop, run.stop), step)
    ]
    for piece in pieces:
        n_groups = -(-recording.n_trials * len(piece) // SAMPLES_PER_READ)
        for trials in np.array_split(np.arange(recording.n_trials), min(n_groups, recording.n_trials)):
            stretches = [
                sliding_window_view(trial[:, start:stop], length, axis=1)[:, :: length // 2].swapaxes(0, 1)
                for trial in rows @ recording.read(prepared.info.ch_names, piece, trials)
                for start, stop in spans(np.isfinite(trial[0]))
                if stop - start >= length
            ]
            if stretches:
                found = spectra.coefficients(np.concatenate(stretches), sfreq)[..., kept].transpose(2, 1, 0)
                found = np.concatenate([found.real, found.imag], axis=2)
                sums += found @ found.mT
                counts += map(len, stretches)
    if not counts:
        raise InputError(
            f"{recording.label} has no {length / sfreq:.2g} s in a row without a gap or a bad annotation, in "
            "the window or in its reference. Choose others, or a wider band."
        )
    return Scatter(frequencies[kept], sums / sum(counts), sum(map(spectra.independent_samples, counts)))


def _baseline(request: Request, baseline: Baseline, centre: float) -> range | None:
    """The stretch that is the reference. Without being asked, that is the epochs' part before time 0."""
    recording = request.recording
    if baseline is None or not isinstance(baseline, str):
        return baseline_samples(recording, baseline, request.window)
    before = range(min(round(-recording.first_time * recording.info["sfreq"]), recording.n_times))
    is_long = len(before) * centre >= FEWEST_CYCLES * recording.info["sfreq"]
    return before if is_long and request.sensing.noise is None and request.window.stop > before.stop else None


def _flanks(whole: Scatter, fmin: float, fmax: float, resolution: float) -> list[Scatter]:
    gap = (GUARD - 0.5) * resolution
    for factor in np.geomspace(FLANK, WIDEST_FLANK, 5):
        flanks = [whole.between(fmin / factor, fmin - gap), whole.between(fmax + gap, fmax * factor)]
        if sum(flank.worth for flank in flanks) >= WANTED:
            break
    return [flank for flank in flanks if len(flank.frequencies)]


def _band_and_reference(
    request: Request, prepared: Prepared, quiet: range | None, fmin: float, fmax: float
) -> tuple[Scatter, list[Scatter], float]:
    """Also the spacing of their frequencies, in Hz."""
    recording, noise, window = request.recording, request.sensing.noise, request.window
    parts, info = [window], recording.info
    if quiet is not None:
        before = range(window.start, min(quiet.start, window.stop))
        after = range(max(quiet.stop, window.start), window.stop)
        if not (parts := [part for part in (before, after) if len(part)]):
            raise InputError("The baseline covers the whole window. Narrow it, or widen tmin and tmax.")
    other = quiet if noise is None else range(noise.n_times)
    length = _segment_length(recording, [max(parts, key=len), other or window], fmin, fmax)
    resolution = info["sfreq"] / length
    if (fmin + fmax) / 2 < FEWEST_CYCLES * resolution:
        raise InputError(
            f"The window or its reference lasts {1 / resolution:.2g} s, which is under {FEWEST_CYCLES} "
            f"cycles of {(fmin + fmax) / 2:g} Hz. Give a longer one."
        )
    # A band that is narrower than the spacing takes the nearest frequency.
    fmin, fmax = min(fmin, (fmin + fmax - resolution) / 2), max(fmax, (fmin + fmax + resolution) / 2)
    if other is not None:
        reference = _scatter(noise or recording, prepared, [other], length, (fmin, fmax))
        return _scatter(recording, prepared, parts, length, (fmin, fmax)), [reference], resolution
    lowest = min(max(fmin / WIDEST_FLANK, info["highpass"] or 0, GUARD * resolution), fmin)
    highest = max(min(fmax * WIDEST_FLANK, info["lowpass"] or np.inf, 0.45 * info["sfreq"]), fmax)
    whole = _scatter(recording, prepared, parts, length, (lowest, highest))
    flanks = _flanks(whole, fmin, fmax, resolution)
    if sum(len(flank.frequencies) for flank in flanks) < 2:
        raise InputError(
            "The band has no neighbours to be compared with: the recording is filtered to it, or too short. "
            "Give it unfiltered, or give a baseline or a noise recording."
        )
    if len(flanks) < 2:
        request.remarks.warn(
            "The band has neighbours on one side only, so a source with a steep spectrum may pass for a "
            "rhythm. Give a longer recording, a baseline or a noise recording."
        )
    return whole.between(fmin, fmax), flanks, resolution


def _table(
    request: Request, prepared: Prepared, band: Scatter, excess: Excess, resolution: float
) -> "pd.DataFrame":
    import pandas as pd

    n = excess.whitener.shape[1]
    whitener = excess.whitener @ prepared.noise.directions[:n]
    found: Any = Sources._make([np.zeros(0)] * len(Sources._fields))
    found = found._replace(position=np.zeros((0, 3)), cov=np.zeros((0, 3, 3)))
    if len(excess.ratios):
        setup = make_setup(prepared.sensors, request.settings, FULL, whitener)
        strongest = (np.sqrt(excess.powers)[:, None] * excess.patterns)[:MOST_PATTERNS]
        fields = strongest @ np.linalg.lstsq(whitener.T, setup.directions.T)[0]
        (found,) = locate_each(setup, request.settings, FULL, fields[None])
    rows = np.flatnonzero(found.probability >= LISTED)
    places, covs, probability = (
        field[rows].astype(float) for field in (found.position, found.cov, found.probability)
    )
    lead = prepared.sensors.lead_at(places)[:, 0] @ whitener.T
    added = np.sqrt(excess.ratios - 1)[:, None] * excess.patterns
    in_band = excess.whitener @ band.density[:, :n, :n] @ excess.whitener.T
    orientations, (amplitudes, peaks, ratios, gofs) = np.zeros((len(rows), 3)), np.zeros((4, len(rows)))
    for k, row in enumerate(rows):
        # It is solved beside the sources that most of its draws have, and not beside its alternatives.
        beside = [j for j in range(len(rows)) if j != k and found.together[row, rows[j]] > 0.5]
        moments, left = fit_moments(lead[[k, *beside]], added)
        orientation = np.linalg.svd(moments[:, 0])[2][0]
        orientations[k] = orientation * np.sign(orientation[np.abs(orientation).argmax()])
        amplitudes[k] = np.sqrt(np.sum(moments[:, 0] ** 2) * resolution * len(band.frequencies))
        reader = orientation @ unmixing(lead[[k, *beside]])[0]
        spectrum = reader @ in_band @ reader / (reader @ reader)
        peaks[k], ratios[k] = band.frequencies[spectrum.argmax()], spectrum.mean()
        gofs[k] = 100 * (1 - np.sum(left**2) / np.sum(added**2))
    reasons = list(map(reasons_against, probability, region_radius(covs), found.alternative[rows]))
    table = pd.DataFrame(
        {
            **place_columns(request.sensing.anatomy, places, covs, orientations),
            "amplitude_nAm": 1e9 * amplitudes,
            "peak_hz": peaks,
            "power_ratio": ratios,
            "gof_percent": gofs,
            "firm": np.array([not reason for reason in reasons], bool),
            "probability": probability,
            "why_not_firm": np.array(reasons, object),
            "disagreement": found.disagreement[rows],
        }
    ).sort_values(["firm", "power_ratio"], ascending=False)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="source"))


def _why_empty(excess: Excess, remarks: Remarks) -> str:
    """It is a warning where there is a rhythm all the same."""
    if len(excess.ratios):
        reason = (
            f"has {excess.level * excess.ratios[0]:.1f} times its reference's power, in no dipole's pattern"
        )
    elif excess.level > 1 + spectra.MISMATCH:
        reason = (
            f"has {excess.level:.1f} times its reference's power in all patterns alike, so none stands out"
        )
    else:
        remarks.note(text := "Nothing in the band stands out of its reference.")
        return text
    remarks.warn(
        text := f"The table is empty. The band {reason}. A strong rhythm, such as alpha with closed eyes, "
        "can be too widespread for a few dipoles. Try a narrower band or a shorter window, or a beamformer."
    )
    return text


@checked
def fit_rhythm(
    inst: mne.io.BaseRaw | mne.BaseEpochs | PathLike,
    fmin: float,
    fmax: float,
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: Baseline = "auto",
    noise: Noise = None,
    decrease: bool = False,
    verbose: Verbose = None,
    **options: Any,
) -> "pd.DataFrame":
    """Find the sources that have more power in a band than its reference has. Phase does not matter.

    Parameters
    ----------
    inst
        A raw recording, or epochs.
    fmin, fmax
        The band, in Hz.
    cov, bem, trans, tmin, tmax, verbose
        As in `track_dipoles`. The covariance only shows the rank and the bad channels.
    baseline
        Two times in s: the reference is the same band between them. "auto" takes the epochs' part before
        time 0, if that holds two cycles. With no baseline and no `noise`, it is the neighbouring bands.
    noise
        Another recording, whose same band is the reference.
    decrease
        Find the sources whose power is lower than in the baseline or in `noise`.
    **options
        `forward`, `condition`, `ch_type`, `rank`, `seed`, `n_particles`, `priors`, `head_error_mm`,
        `device_frame`, `subject`, `subjects_dir`, `atlas` and `skip`, as in `track_dipoles`;
        `montage` and `bads`, as
        in `fit_maps`.

    Returns
    -------
    pandas.DataFrame
        A row for each source, the firm ones first. docs/maps-and-rhythms.md lists the columns.

    Examples
    --------
    >>> megjax.fit_rhythm(raw, 8, 12).query("firm")
    """
    refuse_options(options, OPTIONS, "fit_rhythm")
    if not isinstance(decrease, bool | np.bool_):
        raise refusal("decrease", "True or False", decrease)
    if noise is not None and not (baseline is None or isinstance(baseline, str)):
        raise InputError("baseline and noise each give a reference. Give just one.")
    with log_level(verbose), one_blas_thread():
        asked = Options(cov=cov, bem=bem, trans=trans, tmin=tmin, tmax=tmax, noise=noise, **options)
        request = open_request(inst, asked, as_epochs=None, in_memory=False)
        if isinstance(inst := request.recording.inst, mne.Evoked):
            raise InputError(
                "Averaging cancels a rhythm whose phase varies. Give the epochs or the raw recording."
            )
        nyquist = inst.info["sfreq"] / 2
        for name, edge in (("fmin", fmin), ("fmax", fmax)):
            check_range(name, edge, LOWEST, nyquist, " Hz, which is the Nyquist frequency")
        if fmin >= fmax:
            raise InputError(f"The band from {fmin:g} to {fmax:g} Hz must rise. Give fmin first.")
        passed = inst.info["highpass"] or 0, inst.info["lowpass"] or nyquist
        if fmin >= passed[1] or fmax <= passed[0]:
            raise InputError(
                f"The recording is filtered from {passed[0]:g} to {passed[1]:g} Hz, which leaves nothing "
                f"from {fmin:g} to {fmax:g} Hz. Give it unfiltered, or choose another band."
            )
        quiet = _baseline(request, baseline, (fmin + fmax) / 2)
        are_flanks = quiet is None and noise is None
        if decrease and are_flanks:
            raise InputError("A decrease needs a time to be compared with. Give a baseline, or noise.")
        # The reference is the noise here, so what is said of the recording's own does not hold.
        skip, unheard = {*asked.skipped, *NOT_DONE}, Remarks(quiet=True)
        expect_sampler(request.sensing, request.settings)
        inputs = request.sensing, request.recording, request.window
        prepared = prepare(*inputs, "auto", asked.rank, request.remarks, skip=skip, of_noise=unheard)
        prepared = _with_plain_directions(prepared)
        band, references, resolution = _band_and_reference(request, prepared, quiet, fmin, fmax)
        if decrease:
            band, references = references[0], [band]
        needed = spectra.SAMPLES_PER_DIRECTION * min(spectra.FEWEST_DIRECTIONS, band.density.shape[1])
        if (worth := sum(part.worth for part in references)) < needed:
            raise InputError(
                f"The {'window' if decrease else 'reference'} holds {worth:.0f} independent samples of this "
                f"band's noise, and {needed:.0f} are needed. Give a longer one, more trials or a wider band."
            )
        if are_flanks:
            ends = (part.frequencies[[0, -1]] for part in references)
            what = " and ".join(f"{low:.3g} to {high:.3g} Hz" for low, high in ends)
        elif quiet is None:
            what = "the same band in the noise recording"
        else:
            start, stop = request.recording.times_of(np.array(quiet)[[0, -1]])
            what = f"the same band from {start:.3f} to {stop:.3f} s"
        request.remarks.note(f"The reference for {fmin:g} to {fmax:g} Hz is {what}.")
        excess = spectra.find_excess(band, references, are_flanks=are_flanks)
        if len(excess.ratios) > MOST_PATTERNS:
            request.remarks.warn(
                f"{len(excess.ratios)} patterns stand out of the reference, and only the strongest "
                f"{MOST_PATTERNS} were fitted, so sources may be missing. Narrow the band or the window."
            )
        table = _table(request, prepared, band, excess, resolution)
        request.remarks.warn(*unlike_brains(1e-9 * table["amplitude_nAm"][table["firm"]].to_numpy()))
        why_empty = _why_empty(excess, request.remarks) if table.empty else ""
    table.attrs = remarks_of(request.remarks) | {"why_empty": why_empty}
    return table
