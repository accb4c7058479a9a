"""Tracking a recording that is all there, into memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from megjax.anatomy.atlas import Atlas
from megjax.feedback.checks import checked
from megjax.feedback.progress import bar
from megjax.feedback.steps import Skip
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, Instance, PathLike, Trans
from megjax.recordings.cleaning.rank import Rank
from megjax.recordings.inputs.baseline import Baseline
from megjax.recordings.inputs.channels import ChannelType
from megjax.results.refitting import Call
from megjax.results.track import DipoleTrack
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.engine.runner import at_once
from megjax.tracking.feeding import track_trials
from megjax.tracking.options.arguments import Method, Noise, Options
from megjax.tracking.options.named import Named
from megjax.tracking.options.settings import Count, Devices, Priors
from megjax.tracking.request import open_request


def track_one(runs: list[Instance], options: Options) -> DipoleTrack:
    """Of averages or their epochs."""
    request = open_request(runs, options)
    return track_trials(request.plan(), [0], request.remarks)[0]


@checked
def track_dipoles(
    inst: Instance | PathLike | Sequence[Instance | PathLike],
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    forward: mne.Forward | PathLike | None = None,
    method: Method = "auto",
    n_dipoles: Count = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    smooth: bool = True,
    n_particles: int | None = None,
    rank: Rank = None,
    seed: int = 0,
    condition: str | int | None = None,
    baseline: Baseline = "auto",
    noise: Noise = None,
    priors: Priors | None = None,
    sources: Named = None,
    others: bool = True,
    head_error_mm: float = 0.0,
    device_frame: bool = False,
    devices: Devices = None,
    ch_type: ChannelType | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    src: mne.SourceSpaces | PathLike | None = None,
    atlas: Atlas | None = None,
    skip: Skip = (),
    verbose: Verbose = None,
) -> DipoleTrack:
    """Track current dipoles through a recording. The inputs are left unchanged.

    Parameters
    ----------
    inst
        The recording: an average, a raw recording or epochs. Of epochs, the good trials' average is tracked,
        and their scatter measures its noise. A list holds runs, which are brought to one head position.
    cov
        The noise covariance of a single trial. It is divided by ``nave``. None estimates it.
    bem, trans
        A sphere, or a BEM solution with its head-to-MRI transform. "fsaverage" fits the template head to the
        digitisation, and "sphere" a sphere. None is the template for electrodes, and the sphere for MEG.
    forward
        A forward solution, in place of `bem`.
    method
        "smc" samples the posterior. "map" is the fast way, for long recordings and single trials. "auto"
        samples an average of up to 20 s, unless `smooth` is False.
    n_dipoles
        How many are on throughout, from 1 to 8. With "auto" they are born and end, and none may be on.
    tmin, tmax
        The window, in s.
    smooth
        Whether later samples inform earlier positions.
    n_particles
        None is 128 for "smc", and 16 for "map".
    rank
        Of the noise, as in MNE. None takes it from the header and the covariance.
    seed
        On one machine's CPU, the same seed gives the same result. Elsewhere it agrees within Monte Carlo
        error.
    condition
        Which of a file's averages or kinds of epoch to track: its name or its number.
    baseline
        Two times in s, between which there is only noise. "auto" takes all before time 0.
    noise
        A recording of noise alone, such as an empty room.
    priors
        Beliefs about the dipoles, in physical units.
    sources
        Sources that must be in the fit: each a `Source`, or a row of an earlier result's ``sources()``. Or
        that whole table, or its file.
    others
        Whether further sources may be found beside those.
    head_error_mm
        The standard deviation of the head's position along each axis. It widens every region.
    device_frame
        Work in the device's frame, for a recording with no head position.
    devices
        A number of JAX devices, a list of them, or "all". They share the particles.
    ch_type
        "meg", "mag", "grad", "eeg" or "all". None is MEG if there is any, else EEG.
    subject, subjects_dir
        The person's FreeSurfer reconstruction, as in MNE. With `trans` it gives MNI coordinates and labels.
    src
        A source space, as the prior of where sources lie. One in the MRI's frame needs `trans`.
    atlas
        The areas that name the sources: a labelled volume in MNI152 space with a table of names beside it,
        an atlas of nilearn's, or ``(image, names)``. None is "AAL", or a subject's aparc+aseg.
    skip
        Automatic steps to switch off: "all", or some of "bad_segments", "bad_channels", "hum", "drift",
        "stimulus_artefact", "noise_outliers", "ica", "blinks", "heartbeats", "offsets" and "generators".
    verbose
        As in MNE, but warnings show unless this itself is "error".

    Returns
    -------
    DipoleTrack
        The posterior, in SI units and the head frame. Its ``summary()`` is the table to read first.

    Examples
    --------
    >>> track = megjax.track_dipoles(evoked, cov, bem, trans)
    >>> track.summary()
    """
    call = Call.of(track_dipoles, locals())
    options = Options.among(call.arguments)
    with log_level(verbose), one_blas_thread():
        request = open_request(inst, options)
        recurrence, plan = request.search_and_plan()
        (track,) = track_trials(plan, [0], request.remarks)
        request.remarks.warn(*track.warnings)
        return replace(track, recurrence=recurrence, call=call)


@checked
def track_epochs(
    epochs: mne.BaseEpochs | PathLike,
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    verbose: Verbose = None,
    **options: Any,
) -> list[DipoleTrack]:
    """Track every trial, in batches that the `devices` share.

    Parameters
    ----------
    epochs
        The trials. They share one noise model, estimated from all their baselines.
    cov, bem, trans, verbose
        As in `track_dipoles`.
    **options
        Those of `track_dipoles`.

    Returns
    -------
    list of DipoleTrack
        One for each trial.

    Examples
    --------
    >>> tracks = megjax.track_epochs(epochs, cov, tmin=0.0, tmax=0.3)
    >>> tables = [track.sources() for track in tracks]
    """
    with log_level(verbose), one_blas_thread():
        request = open_request(epochs, Options(cov=cov, bem=bem, trans=trans, **options), as_epochs=True)
        plan, n = request.plan(), request.recording.n_trials
        n_batches = -(-n // at_once(request.settings.devices))
        # The last batch is filled up with repeats, so that all have one shape.
        batches = np.minimum(np.arange(n + -n % n_batches), n - 1).reshape(n_batches, -1)
        tracks = [
            track
            for batch in bar(batches, "Trials", n_batches)
            for track in track_trials(plan, batch.tolist(), request.remarks)
        ][:n]
        request.remarks.warn(*(text for track in tracks for text in track.warnings))
        return tracks
