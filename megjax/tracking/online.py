"""Tracking samples as they arrive."""

import sys
from collections.abc import Iterable
from dataclasses import replace

import mne
import numpy as np
from jaxtyping import Float

from megjax.anatomy.atlas import Atlas
from megjax.feedback.checks import check_range, checked, refusal
from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.steps import Skip
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, PathLike, Trans
from megjax.recordings.cleaning.live import Opening, Screen
from megjax.recordings.cleaning.rank import Rank
from megjax.recordings.cleaning.scan import thinned
from megjax.recordings.inputs.channels import ChannelType
from megjax.recordings.inputs.recording import open_recording
from megjax.recordings.preparation import prepare
from megjax.results.joining import Joiner, empty_track
from megjax.results.track import DipoleTrack
from megjax.runtime.threads import one_blas_thread, refuse_fork
from megjax.tracking.assembly.finishing import finish
from megjax.tracking.assembly.tracks import to_track
from megjax.tracking.engine.blocks import Blocks
from megjax.tracking.engine.chunks import Engine, Stretch
from megjax.tracking.engine.plan import Plan, filter_layout, make_plan
from megjax.tracking.options.arguments import Noise, Options
from megjax.tracking.options.settings import LIVE, Count, Devices, Priors

OPENING = 0.1  # s held back at the start, to find offsets, broken channels and the noise's memory
FEWEST_OPENING_SAMPLES = 32
LONGEST_LAG = 8.0  # s that may be asked for
BETWEEN_LOOKS = 10  # blocks, for a source at the head's edge or off the cortex


class OnlineTracker:
    """Tracks dipoles through blocks of any size. The result does not depend on how the samples were cut.

    A channel that fails on the way is named in a warning, and predicted from the others until it recovers.
    Making a tracker tabulates the lead field and compiles, so make it before the data flow.

    Parameters
    ----------
    info
        The stream's channels and sampling rate.
    cov
        The noise covariance of the stream as it is. With `noise` it may be None.
    bem, trans, forward
        The head model, as in `track_dipoles`.
    noise
        An earlier recording without the sources of interest.
    lag
        How much later data may inform a position, in s. It adds to the delay.
    n_particles
        That the filter carries. None is 64.
    priors
        As in `track_dipoles`, but a position is held for 0.02 s unless its ``block`` is given.
    n_dipoles, seed, rank, head_error_mm, device_frame, devices, ch_type
        As in `track_dipoles`.
    subject, subjects_dir, src, atlas, skip, verbose
        As in `track_dipoles`.

    Examples
    --------
    >>> tracker = megjax.OnlineTracker(info, cov, sphere)
    >>> parts = [tracker.update(block) for block in stream]
    >>> parts.append(tracker.finish())
    """

    @checked
    def __init__(
        self,
        info: mne.Info,
        cov: mne.Covariance | PathLike | None,
        bem: Conductor | None,
        trans: Trans | None = None,
        *,
        forward: mne.Forward | PathLike | None = None,
        n_dipoles: Count = "auto",
        seed: int = 0,
        noise: Noise = None,
        lag: float = 0.0,
        n_particles: int | None = None,
        rank: Rank = None,
        priors: Priors | None = None,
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
    ) -> None:
        options = Options.among(locals())
        self._settings, self._skip = options.settings(LIVE), options.skipped
        seconds = self._settings.block_size(info["sfreq"]) / info["sfreq"]
        check_range("lag", lag, 0, max(LONGEST_LAG, 200 * seconds), " s")
        self._layout = filter_layout(self._settings, round(float(lag) / seconds))
        self._info, self._rank, self._verbose, self._remarks = info.copy(), rank, verbose, Remarks()
        self._n_opening = max(round(OPENING * info["sfreq"]), FEWEST_OPENING_SAMPLES)
        self._plan: Plan
        self._screen: Screen | None = None
        self._engine: Engine | None = None
        self._n_samples, self._n_pushed, self._closed = 0, 0, False
        with log_level(verbose), one_blas_thread():
            self._sensing = options.sensing(info, "The recording", self._remarks)
            self._rehearse()
        self._opening = Opening(info["nchan"], [info.ch_names.index(name) for name in self._sensing.names])

    def update(self, block: Float[np.ndarray, "channels samples"]) -> DipoleTrack:
        """Take samples of all of info's channels, in its order. Returns the track of those now finished.

        Parameters
        ----------
        block
            Of shape (channels, samples), in T, T/m or V. It may have any length. NaN marks a lost sample.

        Returns
        -------
        DipoleTrack
            Its times are in s from the stream's first sample. It may be empty.
        """
        refuse_fork()
        block = self._checked(block)
        if self._closed:
            raise InputError("This tracker was finished. Make a new one for more samples.")
        self._n_samples += block.shape[1]
        if self._engine is None:
            self._opening.add(block)
            if self._opening.recorded.shape[1] < self._n_opening:
                return self._nothing
            block = self._open()
        assert self._screen is not None
        if not self._screen.hold(block[self._picks]):
            return self._nothing
        with one_blas_thread():
            return self._joined(self._push())

    def finish(self) -> DipoleTrack:
        """End the recording. Returns the track of all the samples still held back.

        Returns
        -------
        DipoleTrack
            It goes on from the last one that `update` returned.
        """
        refuse_fork()
        stretches: list[Stretch] = []
        with one_blas_thread():
            if self._n_samples:
                rest = self._open() if self._engine is None else np.empty((self._info["nchan"], 0))
                assert self._engine is not None
                assert self._screen is not None
                self._screen.hold(rest[self._picks])
                stretches = [*self._push(ended=True), *self._engine.finish()]
                self._plan = replace(
                    self._plan, blocks=self._plan.blocks._replace(window=range(self._n_samples))
                )
            self._closed = True
            return self._joined(stretches)

    def _checked(self, block: object) -> Float[np.ndarray, "channels samples"]:
        allowed = f"real numbers of shape ({self._info['nchan']}, n_samples), in info's order"
        remedy = (
            "None of it was taken. Send it again, or send as many samples of NaN to keep later times right."
        )
        try:
            samples = np.asarray(block)
        except ValueError as error:
            raise refusal("A block", allowed, block, remedy) from error
        if samples.ndim != 2 or len(samples) != self._info["nchan"] or samples.dtype.kind not in "fiu":
            raise InputError(
                f"A block must be {allowed}, got {samples.dtype} of shape {samples.shape}. {remedy}"
            )
        return samples.astype(float, copy=False)

    def _push(self, ended: bool = False) -> Iterable[Stretch]:
        assert self._engine is not None
        assert self._screen is not None
        samples = self._screen.release(ended)
        first, self._n_pushed = self._n_pushed, self._n_pushed + samples.shape[1]
        return self._engine.push(self._plan.prepared.clean(samples[None], first, np.arange(1)))

    def _make_plan(self, opening: Float[np.ndarray, "channels samples"], remarks: Remarks) -> None:
        recording = open_recording(mne.io.RawArray(opening, self._info, verbose="error"))
        inputs = self._sensing, recording, range(opening.shape[1])
        prepared = prepare(*inputs, None, self._rank, remarks, skip=self._skip, live=True)
        sfreq = self._info["sfreq"]
        blocks = Blocks(self._settings.block_size(sfreq), 0, range(sys.maxsize), lambda n: n / sfreq, 0)
        self._plan = make_plan(
            prepared, self._settings, self._layout, blocks, method="map", skip=list(self._skip)
        )

    def _rehearse(self) -> None:
        """Track made-up noise, so that the table and the compiled steps are ready for real samples."""
        # With no covariance, zeros would be refused.
        sizes = np.where(np.array(self._info.get_channel_types()) == "eeg", 1e-6, 1e-13)[:, None]
        made_up = sizes * np.random.default_rng(0).standard_normal((len(sizes), self._n_opening))
        self._make_plan(made_up * (self._sensing.cov is None), Remarks(quiet=True))
        engine = Engine(self._plan, [0], eager=True)
        samples = np.zeros((1, self._plan.prepared.info["nchan"], 2 * self._plan.blocks.size))
        start = engine.checkpoint
        stretch = [*engine.push(samples), *engine.finish()][-1]._replace(checkpoint=start)
        self._nothing = replace(empty_track(self._part(stretch, None)), noise={})

    def _open(self) -> Float[np.ndarray, "channels samples"]:
        """Fit the model to the opening. Returns all the samples so far."""
        opening = self._opening.recorded[:, : self._n_opening]
        if not opening.size:
            raise InputError("The stream held only constant or missing samples. Check the acquisition.")
        with log_level(self._verbose), one_blas_thread():
            try:
                self._make_plan(opening, self._remarks)
            except InputError:
                self._opening.discard(self._n_opening)  # the next call tries the samples after these
                raise
            prepared = self._plan.prepared
            names, noise = prepared.info.ch_names, prepared.noise
            self._picks = np.array([self._info.ch_names.index(name) for name in names])
            self._screen = Screen(
                names,
                noise.whitener / np.sqrt(noise.sample_variance),
                thinned(prepared.sensors.node_fields),
                opening[self._picks],
                noise.offsets[0],
                self._info["sfreq"],
                self._plan.blocks.size,
                keep_noisy="bad_channels" in self._skip,
            )
        self._engine = Engine(self._plan, [0], eager=True)
        return self._opening.release()

    def _part(self, stretch: Stretch, before: DipoleTrack | None) -> DipoleTrack:
        faults = self._screen.warnings if self._screen else []
        remarks = replace(self._remarks, warnings=self._remarks.warnings + faults)
        return finish(
            self._sensing,
            to_track(self._plan, stretch, 0, remarks),
            before,
            looks=not stretch.first_block % BETWEEN_LOOKS,
        )

    def _joined(self, stretches: Iterable[Stretch]) -> DipoleTrack:
        joiner, part = Joiner(), None
        for stretch in stretches:
            joiner.add(part := self._part(stretch, self._nothing if part is None else part))
        if part is None:
            return self._nothing
        if any(text not in self._remarks.warnings for text in part.warnings):
            with log_level(self._verbose):
                self._remarks.warn(*part.warnings)
        self._nothing = empty_track(part)
        return joiner.whole()
