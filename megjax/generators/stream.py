"""A recording as the search for events reads it: few directions, few samples, and a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import minimum_filter1d

from megjax.models.timeseries import bridge_gaps

N_DIRECTIONS = 96  # the leading ones of the lead field, which hold nearly all of any dipole's field
LOWEST_RATE = 180.0  # Hz after decimation. Spikes have little above 70 Hz.
CHUNK = 8.0  # s
MARGIN = 0.8  # s either side of a chunk, so that no filter reaches the end
KEPT_BYTES = 2**26  # of chunks, which then need not be read again: about 12 minutes
NEAR_A_GAP = 0.05  # s within which nothing counts


class Chunk(NamedTuple):
    first: int
    """The step of the stream at which `data` starts."""
    data: Float[np.ndarray, "directions steps"]
    valid: Bool[np.ndarray, " steps"]
    own: Bool[np.ndarray, " steps"]
    """Valid, and not in the margins, which belong to other chunks."""


def filled(data: Float[np.ndarray, "rows n"]) -> tuple[Float[np.ndarray, "rows n"], Bool[np.ndarray, " n"]]:
    """The data with their gaps bridged, and where they are real."""
    known = np.isfinite(data).all(axis=0)
    if not known.any():
        return np.zeros_like(data), known
    bridge_gaps(data, np.broadcast_to(~known, data.shape))
    return data, known


def convolved(
    data: Float[np.ndarray, "*rows n"], taps: Float[np.ndarray, " taps"]
) -> Float[np.ndarray, "*rows n"]:
    """Filtered by an odd number of taps, whose middle one is at lag 0."""
    from scipy.signal import fftconvolve  # takes a second to import, and an average has no use for it

    return fftconvolve(data, np.array(taps, data.dtype, ndmin=data.ndim), "same", axes=-1)


@dataclass(frozen=True, kw_only=True)
class Stream:
    """Step i is sample number i × `factor`."""

    read: Callable[[slice], Float[np.ndarray, "channels samples"]]
    """Gives cleaned samples by their numbers, from 0. NaN marks a gap."""
    n_samples: int
    sfreq: float
    all_directions: Float[np.ndarray, "all channels"]
    """Whitens, and turns onto the lead field's principal directions, the most visible first."""
    weights: Float[np.ndarray, " channels"]
    """One over each channel's own noise. 0 for one that is not used."""
    _kept: dict[int, Chunk] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def factor(self) -> int:
        return max(int(self.sfreq // LOWEST_RATE), 1)

    @property
    def rate(self) -> float:
        """Steps per second."""
        return self.sfreq / self.factor

    @cached_property
    def directions(self) -> Float[np.ndarray, "directions channels"]:
        rows = self.all_directions[:N_DIRECTIONS]
        return rows[rows.any(axis=1)]

    @cached_property
    def sensor_noise(self) -> Float[np.ndarray, "directions directions"]:
        """A square root of the covariance that noise would have if the channels shared none of it."""
        used = self.weights > 0
        return np.linalg.qr((self.directions[:, used] / self.weights[used]).T).R.T

    @property
    def starts(self) -> range:
        """The first step of each chunk."""
        return range(0, -(-self.n_samples // self.factor), self.steps(CHUNK))

    def steps(self, seconds: float) -> int:
        return max(round(seconds * self.rate), 1)

    def channels(
        self, first: int, stop: int, rows: Float[np.ndarray, "rows channels"] | None = None
    ) -> Float[np.ndarray, "rows samples"]:
        """The samples between these numbers, or `rows` times them. NaN beyond the ends."""
        data, before = self.read(slice(max(first, 0), max(stop, 0))), max(-first, 0)
        padding = ((0, 0), (before, stop - first - before - data.shape[1]))
        return np.pad(data if rows is None else rows @ data, padding, constant_values=np.nan)

    def around(self, step: int) -> Float[np.ndarray, "directions steps"]:
        """The data out to the margin on either side."""
        start = min(max(step - step % self.starts.step, 0), self.starts[-1])
        chunk, margin = self._chunk(start), self.steps(MARGIN)
        return chunk.data.take(step - chunk.first + np.arange(-margin, margin + 1), axis=1, mode="clip")

    def _chunk(self, start: int) -> Chunk:
        """The steps from this one on, with their margins."""
        from scipy.signal import resample_poly

        if start in self._kept:
            return self._kept[start]
        margin, n_steps = self.steps(MARGIN), self.starts.step
        first, n = start - margin, n_steps + 2 * margin
        data, known = filled(self.channels(first * self.factor, (first + n) * self.factor, self.directions))
        # The line between the ends is drift. Left in, it would be a step where a filter pads with zeros.
        data = (data - np.linspace(data[:, 0], data[:, -1], data.shape[1], axis=1)).astype(np.float32)
        data = resample_poly(data, 1, self.factor, axis=1)
        valid = minimum_filter1d(known.reshape(n, -1).all(axis=1), 2 * self.steps(NEAR_A_GAP) + 1)
        inner = (np.arange(n) >= margin) & (np.arange(n) < margin + n_steps)
        chunk = Chunk(first, data, valid, valid & inner)
        if len(self._kept) * data.nbytes < KEPT_BYTES:
            self._kept[start] = chunk
        return chunk

    def chunks(self, *, scattered: bool = False) -> Iterator[Chunk]:
        """Every chunk. If `scattered`, in an order whose first few are spread over the whole window."""
        starts = np.array(self.starts)
        if scattered:
            starts = starts[np.argsort(np.arange(len(starts)) * (np.sqrt(5) - 1) / 2 % 1)]
        return (self._chunk(int(start)) for start in starts)
