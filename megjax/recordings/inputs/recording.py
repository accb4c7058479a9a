"""One view of an Evoked, a Raw or Epochs: plain arrays, read a stretch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax import files
from megjax.feedback.checks import is_number
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.feedback.verbosity import log_level
from megjax.files.channel_names import locate
from megjax.models.timeseries import bridge_gaps
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.faults import Constancy, Trials, find_bad_trials
from megjax.recordings.inputs.rejected import with_rejected_channels
from megjax.recordings.inputs.runs import find_runs

Band = tuple[float | None, float | None]


@dataclass(frozen=True)
class Recording:
    """A recording, which is never changed."""

    inst: files.Instance
    path: Path | None
    taps: Float[np.ndarray, " taps"] | None = None
    """A zero-phase filter, applied on reading."""
    constancy: tuple[list[int], Constancy] | None = None
    """The channels in which a constant stretch is a gap, and the test for one."""
    gaps: Bool[np.ndarray, " samples"] | None = None
    """Samples that are read as NaN."""
    bad_trials: Bool[np.ndarray, " trials"] | None = None
    """Trials that are read as NaN."""
    averaged: tuple[mne.BaseEpochs, Int[np.ndarray, " good"]] | None = None
    """The epochs that this is the average of, and which of their trials went into it."""

    @property
    def label(self) -> str:
        """What to call it in a message."""
        return str(self.path or "The recording")

    @property
    def n_trials(self) -> int:
        return len(self.inst) if isinstance(self.inst, mne.BaseEpochs) else 1

    @property
    def info(self) -> mne.Info:
        return self.inst.info

    @property
    def nave(self) -> float:
        return float(getattr(self.inst, "nave", 1))

    @property
    def is_raw(self) -> bool:
        return isinstance(self.inst, mne.io.BaseRaw)

    @property
    def n_times(self) -> int:
        return int(self.inst.n_times) if self.is_raw else len(self.inst.times)

    @property
    def first_time(self) -> float:
        return 0.0 if self.is_raw else float(self.inst.times[0])

    @cached_property
    def runs(self) -> list[range]:
        """The samples of each run that was joined."""
        return find_runs(self.inst) if self.is_raw else [range(self.n_times)]

    def runs_in(self, samples: range) -> list[range]:
        """The runs that hold any of these samples."""
        return [run for run in self.runs if run.start < samples.stop and samples.start < run.stop]

    def with_margin(self, samples: range, margin: int) -> tuple[range, slice]:
        """The samples with up to so many more on either side, and where they lie among those."""
        wide = range(max(samples.start - margin, 0), min(samples.stop + margin, self.n_times))
        return wide, slice(samples.start - wide.start, samples.stop - wide.start)

    def times_of(self, samples: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Exactly MNE's ``times`` there. For a raw file, MNE would work out all of them at each call."""
        return samples / self.info["sfreq"] if self.is_raw else self.inst.times[samples]

    def window(self, tmin: float | None, tmax: float | None, what: str = "window") -> range:
        """The samples nearest to these times and all between, as MNE's ``crop`` takes them."""
        sfreq = self.info["sfreq"]
        last_time = self.first_time + (self.n_times - 1) / sfreq
        ends = np.array([self.first_time if tmin is None else tmin, last_time if tmax is None else tmax])
        first, last = np.round((ends - self.first_time) * sfreq)
        if not (first >= -1 and last <= self.n_times and max(first, 0) <= min(last, self.n_times - 1)):
            raise InputError(
                f"The {what} from {ends[0]:g} to {ends[1]:g} s is not a stretch of the recording, which "
                f"spans {self.first_time:.4g} to {last_time:.6g} s. Give times in seconds, the earlier first."
            )
        return range(max(int(first), 0), min(int(last) + 1, self.n_times))

    def read(self, names: Sequence[str], samples: range, trials: np.ndarray | slice = slice(None)) -> Trials:
        """A copy of these channels' samples. Those under a BAD annotation, or set aside, are NaN."""
        picks = channels.require(names, self.info.ch_names, self.label)
        if self.taps is None:
            return self._read(picks, samples, trials)
        parts = [self._filtered(picks, samples, trials, run, self.taps) for run in self.runs_in(samples)]
        return np.concatenate(parts, axis=-1)

    def _read(self, picks: list[int], samples: range, trials: np.ndarray | slice) -> Trials:
        if self.constancy is None:
            data = self._stored(picks, samples, trials)
        else:
            # With a margin, a stretch is found wherever a read cuts it.
            watched, test = self.constancy
            (wide, inner), both = self.with_margin(samples, test.reach), np.union1d(picks, watched)
            data = self._stored(both.tolist(), wide, trials)
            constant = np.asarray(test.marks(data[:, np.searchsorted(both, watched)]).any(axis=1))
            data = np.take(data[..., inner], np.searchsorted(both, picks), axis=1)
            data.swapaxes(1, 2)[constant[:, inner]] = np.nan
        if self.gaps is not None:
            data[..., self.gaps[samples.start : samples.stop]] = np.nan
        if self.bad_trials is not None:
            data[self.bad_trials[trials]] = np.nan
        return data

    def _stored(self, picks: list[int], samples: range, trials: np.ndarray | slice) -> Trials:
        start, stop = samples.start, samples.stop
        if self.is_raw:
            with log_level("error"):
                data = self.inst.get_data(picks, start, stop, reject_by_annotation="NaN")[None]
        elif isinstance(self.inst, mne.Evoked):
            data = self.inst.data[None][trials, :, start:stop][:, picks]
        else:
            data = self.inst.get_data(copy=False)[trials, :, start:stop][:, picks]
        if np.iscomplexobj(data):
            raise InputError(f"{self.label} is complex. Give the real signal, not its Hilbert transform.")
        data = np.array(data, float, order="C")
        data[np.isinf(data)] = np.nan
        return data

    def _filtered(
        self, picks: list[int], samples: range, trials: np.ndarray | slice, run: range, taps: np.ndarray
    ) -> Trials:
        """Those of the samples that are in this run, filtered as if there were no other."""
        from scipy.signal import oaconvolve  # takes a second to import, and few calls filter

        low, high, reach = max(samples.start, run.start), min(samples.stop, run.stop), len(taps) // 2
        start, stop = max(low - reach, run.start), min(high + reach, run.stop)
        data = self._read(picks, range(start, stop), trials)
        bridge_gaps(data, gaps := np.isnan(data))
        padding = ((0, 0), (0, 0), (reach - low + start, reach - stop + high))
        filtered = oaconvolve(np.pad(data, padding, "reflect"), taps[None, None], "valid", axes=-1)
        return np.where(gaps[..., low - start : high - start], np.nan, filtered)


def good_trials(
    epochs: mne.BaseEpochs,
    bads: Sequence[str],
    ch_type: str | None,
    label: str,
    keep_loud: bool,
    remarks: Remarks,
) -> Int[np.ndarray, " good"]:
    """The trials that are sound in the channels to be used. The others are named."""
    marked = set(locate([*epochs.info["bads"], *bads], epochs.ch_names))
    picks = [pick for pick in channels.of_type(epochs.info, ch_type, label) if pick not in marked]
    if picks:
        names = [epochs.ch_names[pick] for pick in picks]
        trials = Recording(epochs, None).read(names, range(len(epochs.times)))
        types = np.array(epochs.get_channel_types())[picks]
        bad = find_bad_trials(trials, types, epochs.info["sfreq"], keep_loud=keep_loud)
        lost = np.any(bad, axis=0)
        if lost.all():
            raise InputError(f"{label} has no trial to average: {bad.named()}. Mark the faulty channels bad.")
        if lost.any():
            remarks.warn(f"Left out of the average {bad.named()}. Drop such trials from the epochs.")
            return np.flatnonzero(~lost)
    return np.arange(len(epochs))


def check_channels(info: mne.Info, bads: Sequence[str], label: str) -> None:
    """Refuse virtual channels, and `bads` that are not there."""
    meg = [info.ch_names[pick] for pick in channels.coils(info)]
    if meg and all(name.endswith("_v") for name in meg):
        raise InputError(
            f"{label} holds virtual channels from as_type ({listed(meg, 2)}). They are a smoothed map for "
            "plotting, whose sources are misplaced. Give the recording as it was before as_type."
        )
    found = locate(bads, info.ch_names)
    if unknown := [name for name, index in zip(bads, found, strict=True) if index is None]:
        raise InputError(
            f"{label} has no channel {listed(unknown)} to mark bad. "
            f"Its names are like {listed(info.ch_names, 3)}."
        )


@log_level()
def open_recording(
    source: files.Instance | files.PathLike,
    *,
    condition: str | int | None = None,
    bads: Sequence[str] = (),
    band: Band | None = None,
    average: bool = False,
    keep_loud: bool = False,
    ch_type: str | None = None,
    remarks: Remarks | None = None,
) -> Recording:
    """Open a recording, and check that the `bads` are among its channels.

    With `average`, epochs give the average of their good trials. With `keep_loud`, a loud one is good too.
    """
    remarks = Remarks() if remarks is None else remarks
    inst = files.as_instance(source, condition, remarks)
    path = Path(source) if isinstance(source, files.PathLike) else None
    label, averaged = Recording(inst, path).label, None
    if isinstance(inst, mne.BaseEpochs):
        with log_level("error"):
            inst = inst if inst.preload else inst.copy().load_data()
            if not len(inst):
                raise InputError(f"{label} has no trials left. Reject fewer of them.")
        if average:
            inst = with_rejected_channels(inst, remarks)
            averaged = inst, (good := good_trials(inst, bads, ch_type, label, keep_loud, remarks))
            with log_level("error"):
                inst = (inst if len(good) == len(inst) else inst[good]).average(picks="all")
    if not (is_number(nave := getattr(inst, "nave", 1)) and 0 < nave < np.inf):
        raise InputError(f"{label} has nave = {nave!r}. Set it to the number of trials averaged.")
    if getattr(inst, "kind", None) == "standard_error":
        raise InputError(
            f"{label} holds the standard error of the trials, which is no field and has no sources. "
            "Give their average."
        )
    check_channels(inst.info, bads, label)
    recording = Recording(inst, path, averaged=averaged)
    return recording if band is None else replace(recording, taps=_taps(band, inst.info["sfreq"]))


def _taps(band: Band, sfreq: float) -> Float[np.ndarray, " taps"]:
    low, high = band[0] or None, band[1]
    lowest = 0.05  # Hz: the filter is then over a minute long
    edges = [edge for edge in (low, high) if edge is not None]
    if not all(lowest <= edge < sfreq / 2 for edge in edges) or sorted(set(edges)) != edges:
        raise InputError(
            f"The band {band[0]} to {band[1]} Hz must rise, from 0 or at least {lowest} Hz, to under "
            f"{sfreq / 2:g} Hz, which is half the sampling rate."
        )
    return mne.filter.create_filter(None, sfreq, low, high, verbose="error")
