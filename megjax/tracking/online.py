"""Tracking samples as they arrive."""

import sys
from collections.abc import Iterable
from dataclasses import replace

import mne
import numpy as np
from jaxtyping import Float

from megjax.files import Conductor, PathLike, Trans
from megjax.problems import InputError, Remarks
from megjax.recordings.channels import ChannelType
from megjax.recordings.preparation import prepare
from megjax.recordings.recording import open_recording
from megjax.recordings.whitening import Rank
from megjax.results.joining import Joiner, empty_track
from megjax.results.track import DipoleTrack
from megjax.tracking.assembly import Timeline, to_track
from megjax.tracking.engine import Engine, Stretch
from megjax.tracking.finishing import make_finish
from megjax.tracking.job import describe
from megjax.tracking.options import Noise, Options
from megjax.tracking.plan import layout_for, make_plan
from megjax.tracking.settings import LIVE, Count, Devices, Priors
from megjax.tracking.threads import one_blas_thread
from megjax.tracking.totals import field_at
from megjax.verbosity import Verbose, log_level

OPENING = 0.1  # s held back at the start, to find offsets, broken channels and the noise's memory
FEWEST_OPENING_SAMPLES = 32
LONGEST_LAG = 8.0  # s that may be asked for


class OnlineTracker:
    """Tracks dipoles through blocks of any size. The result does not depend on how the samples were cut.

    The arguments mean what they do in `track_dipoles`. `noise` is an earlier recording without the sources of
    interest. `lag` is how many seconds of later data may inform a position, and so adds to the delay.
    To keep up, it takes 64 particles and holds a position for 20 ms. `n_particles` and `priors` change that.

    Making a tracker tabulates the lead field and compiles, so make it before the data flow.
    """

    def __init__(
        self,
        info: mne.Info,
        cov: mne.Covariance | PathLike | None,
        bem: Conductor | None,
        trans: Trans | None = None,
        *,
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
        verbose: Verbose = None,
    ) -> None:
        if not isinstance(info, mne.Info):
            raise TypeError(f"info must be an mne.Info, such as raw.info, got {type(info).__name__}.")
        options = Options.among(locals())
        self._settings = options.settings(LIVE)
        seconds = self._settings.block_size(info["sfreq"]) / info["sfreq"]
        if not 0 <= lag <= (longest := max(LONGEST_LAG, 200 * seconds)):
            raise InputError(f"lag must be from 0 to {longest:g} s, got {lag!r}.")
        self._layout = layout_for(self._settings, smooth=False, lag=round(lag / seconds))
        self._info, self._rank, self._verbose, self._remarks = info.copy(), rank, verbose, Remarks()
        self._n_opening = max(round(OPENING * info["sfreq"]), FEWEST_OPENING_SAMPLES)
        self._opening = np.empty((info["nchan"], 0))
        self._engine: Engine | None = None
        self._n_samples, self._closed = 0, False
        with log_level(verbose), one_blas_thread():
            self._sensing = options.sensing(info, "The recording", self._remarks)
            self._finish = make_finish(options, self._sensing, self._remarks)
            self._rehearse()

    def update(self, block: Float[np.ndarray, "channels samples"]) -> DipoleTrack:
        """Take samples of all of info's channels, in its order. Returns the track of those now finished."""
        block = np.asarray(block)
        if block.ndim != 2 or len(block) != self._info["nchan"] or block.dtype.kind not in "fiu":
            raise InputError(
                f"A block must be real numbers of shape ({self._info['nchan']}, n_samples), with a row "
                f"for each of info's channels, got {block.dtype} of shape {block.shape}."
            )
        if self._closed:
            raise InputError("This tracker was finished. Make a new one for more samples.")
        if self._engine is None:
            opening = np.hstack([self._opening, block])
            if opening.shape[1] >= self._n_opening:
                self._open(opening[:, : self._n_opening])
            self._opening, block, self._n_samples = opening, opening, 0
        self._n_samples += block.shape[1]
        return self._joined(() if self._engine is None else self._push(block))

    def finish(self) -> DipoleTrack:
        """End the recording. Returns the track of all the samples still held back."""
        stretches: list[Stretch] = []
        if self._engine is None and self._n_samples:
            self._open(self._opening)
            assert self._engine is not None
            stretches += self._push(self._opening)
        if self._engine is not None:
            stretches += self._engine.finish()
        self._closed = True
        return self._joined(stretches)

    def _push(self, block: Float[np.ndarray, "channels samples"]) -> Iterable[Stretch]:
        assert self._engine is not None
        first = self._n_samples - block.shape[1]
        return self._engine.push(self._plan.prepared.clean(block[None, self._picks], first, np.arange(1)))

    def _make_plan(self, opening: Float[np.ndarray, "channels samples"], remarks: Remarks) -> None:
        recording = open_recording(mne.io.RawArray(opening, self._info, verbose="error"))
        prepared = prepare(
            self._sensing, recording, range(opening.shape[1]), None, self._rank, remarks, live=True
        )
        self._plan = make_plan(prepared, self._settings, self._layout)
        self._description = describe(self._plan)

    def _rehearse(self) -> None:
        """Track made-up noise, so that the table and the compiled steps are ready for real samples."""
        # With no covariance, zeros would be refused.
        sizes = np.where(np.array(self._info.get_channel_types()) == "eeg", 1e-6, 1e-13)[:, None]
        made_up = sizes * np.random.default_rng(0).standard_normal((len(sizes), self._n_opening))
        self._make_plan(made_up * (self._sensing.cov is None), Remarks(quiet=True))
        engine = Engine(self._plan, np.arange(1), eager=True)
        samples = np.zeros((1, self._plan.prepared.info["nchan"], 2 * self._plan.block_size))
        start = engine.checkpoint
        stretch = [*engine.push(samples), *engine.finish()][-1]._replace(checkpoint=start)
        field_at(self._plan, self._plan.prepared.head.origin)
        self._nothing = replace(empty_track(self._part(stretch, None)), noise={})

    def _open(self, opening: Float[np.ndarray, "channels samples"]) -> None:
        with log_level(self._verbose), one_blas_thread():
            self._make_plan(opening, self._remarks)
        self._picks = [self._info.ch_names.index(name) for name in self._plan.prepared.info.ch_names]
        self._engine = Engine(self._plan, np.arange(1), eager=True)

    def _part(self, stretch: Stretch, before: DipoleTrack | None) -> DipoleTrack:
        timeline = Timeline(0, range(self._n_samples or sys.maxsize), lambda n: n / self._info["sfreq"], 0)
        return self._finish(
            to_track(self._plan, timeline, stretch, 0, self._description, self._remarks), before
        )

    def _joined(self, stretches: Iterable[Stretch]) -> DipoleTrack:
        joiner, part = Joiner(), None
        with one_blas_thread():
            for stretch in stretches:
                joiner.add(part := self._part(stretch, self._nothing if part is None else part))
        if part is None:
            return self._nothing
        if any(text not in self._remarks.warnings for text in part.warnings):
            with log_level(self._verbose):
                for text in part.warnings:
                    self._remarks.warn(text)
        self._nothing = empty_track(part)
        return joiner.whole()
