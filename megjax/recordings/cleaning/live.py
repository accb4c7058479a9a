"""Screening a live stream, before its samples reach the tracker.

The tracker's channels are fixed at the opening, so one that fails later is predicted from the others: by its
conditional mean, under the noise covariance plus that of sources all over the head. The same prediction shows
that it has failed, and that it has recovered. Samples are judged in frames of one size, counted from the
first, so the way that they were cut changes nothing.
"""

import numpy as np
from jaxtyping import Bool, Float

from megjax.feedback.problems import listed
from megjax.forward.scanning import Fields, apply, explained_power, orthonormal
from megjax.recordings.cleaning.scan import gram

FAILED = 8.0  # a channel's misfit over the others', in RMS. Noise does not reach it in days.
RECOVERED = 3.0  # the same, below which a failed channel is sound again
PROBATION = 0.2  # s for which it must stay so
FLAT, FEWEST_FLAT = 0.05, 16  # s and samples of one value. A coarse converter repeats itself for less.
SOURCE_POWER = 4.0  # over the noise's. More would hide faults, and less would predict sources too small.
LIKE_A_SOURCE = 0.8  # share of a frame's power: what one dipole explains so well is no fault
MOST_AT_ONCE = 0.25  # share of the channels that can be found wild in one frame
ABSURD = 1e12  # times the noise. Beside such a value the other channels would be lost in rounding.
NEGLIGIBLE = 1e-6  # of a channel's unit pattern: with less left, the others say nothing of it

Samples = Float[np.ndarray, "channels samples"]
Chosen = Bool[np.ndarray, " channels"]


def unrecorded(samples: Samples, before: Float[np.ndarray, " channels"]) -> Bool[np.ndarray, " samples"]:
    """Where most channels are not finite, or all have one value, or all repeat the sample before."""
    unknown = ~np.isfinite(samples)
    repeats = samples == np.column_stack([before, samples])[:, :-1]
    lowest = np.where(unknown, np.inf, samples).min(axis=0)
    is_level = lowest == np.where(unknown, -np.inf, samples).max(axis=0)
    return (unknown.mean(axis=0) > 0.5) | is_level | (repeats | unknown).all(axis=0)


class Opening:
    """The start of a stream, held until enough of it is a recording. `picks` are the sensors' rows."""

    def __init__(self, n_channels: int, picks: list[int]) -> None:
        self.recorded: Samples = np.empty((n_channels, 0))
        self._picks, self._before = picks, np.full(len(picks), np.nan)
        self._blocks: list[Samples] = []
        self._numbers = np.zeros(0, int)  # of the recorded samples
        self._n_samples, self._n_discarded = 0, 0

    def add(self, block: Samples) -> None:
        sensors = block[self._picks]
        kept = np.flatnonzero(~unrecorded(sensors, self._before))
        self._before = sensors[:, -1] if sensors.size else self._before
        self.recorded = np.hstack([self.recorded, block[:, kept]])
        self._numbers = np.r_[self._numbers, self._n_samples + kept]
        self._blocks.append(block.copy())
        self._n_samples += block.shape[1]

    def discard(self, n: int) -> None:
        """Make a gap of the first `n` recorded samples."""
        self._n_discarded = self._numbers[:n][-1] + 1
        self.recorded, self._numbers = self.recorded[:, n:], self._numbers[n:]

    def release(self) -> Samples:
        """Give up all the samples so far, with NaN for those discarded."""
        samples, self._blocks, self.recorded = np.hstack(self._blocks), [], self.recorded[:, :0].copy()
        samples[:, : self._n_discarded] = np.nan
        return samples


class Screen:
    """Replaces failed channels by their prediction, and what is no recording by NaN.

    `whitener` gives one sample's noise unit variance, and `fields` is the lead field all over the head.
    `opening` and `offsets` are of the same channels, and `frame` is how many samples are judged together.
    With `keep_noisy`, a channel fails only by being flat or NaN.
    """

    def __init__(
        self,
        names: list[str],
        whitener: Float[np.ndarray, "rank channels"],
        fields: Fields,
        opening: Samples,
        offsets: Float[np.ndarray, " channels"],
        sfreq: float,
        frame: int,
        *,
        keep_noisy: bool = False,
    ) -> None:
        self._keep_noisy = keep_noisy
        self.warnings: list[str] = []
        self._names, self._offsets, self._sfreq, self._frame = np.array(names), offsets[:, None], sfreq, frame
        whitened = apply(whitener, fields)
        self._whitener, self._dipoles = whitener, orthonormal(whitened)
        sources = np.asarray(gram(whitened), float)
        total = np.eye(len(sources)) + SOURCE_POWER * len(sources) * sources / np.trace(sources)
        patterns = np.linalg.solve(np.linalg.cholesky(total), whitener)
        sizes = np.linalg.norm(patterns, axis=0)
        self._scales = np.where(sizes > 0, sizes, 1)[:, None]
        self._patterns = patterns / self._scales.T
        self._misfits = (self._patterns.T @ self._patterns).astype(np.float32)
        # The reference electrode is constant by right.
        self._varies = np.fmax.reduce(opening, axis=1) > np.fmin.reduce(opening, axis=1)
        self._held, self._before = np.empty((len(names), 0)), np.full(len(names), np.nan)
        self._n_repeats, self._sound_from = np.zeros(len(names), int), np.zeros(len(names), int)
        self._n_done, self._n_flat = 0, max(round(FLAT * sfreq), FEWEST_FLAT)
        self._named, self._said = np.zeros(len(names), bool), set[str]()
        self._leave_out(np.zeros(len(names), bool))

    def hold(self, samples: Samples) -> bool:
        """Take more samples. Returns whether a frame is whole."""
        self._held = np.hstack([self._held, samples])
        return self._held.shape[1] >= self._frame

    def release(self, ended: bool = False) -> Samples:
        """The samples of the whole frames, screened. If `ended`, all."""
        held = self._held
        n = held.shape[1] if ended else held.shape[1] - held.shape[1] % self._frame
        self._held = held[:, n:].copy()
        for start in range(0, n, self._frame):
            frame = held[:, start : start + self._frame]
            frame[:] = self._screened(np.array(frame, order="C"))
            self._n_done += frame.shape[1]
        return held[:, :n]

    def _screened(self, frame: Samples) -> Samples:
        gaps = unrecorded(frame, self._before)
        if gaps.any():  # A constant stretch's first sample repeats none.
            gaps |= unrecorded(frame[:, ::-1], np.full(len(frame), np.nan))[::-1]
        before, self._before = self._before, frame[:, -1].copy()
        if not np.isnan(frame[:, gaps]).any(axis=0).all():
            self._say_gap("the samples are constant or infinite on all channels")
        if not gaps.all():
            frame[:, ~gaps] = self._mended(frame[:, ~gaps], before)
        frame[:, gaps] = np.nan
        return frame

    def _mended(self, samples: Samples, before: Float[np.ndarray, " channels"]) -> Samples:
        is_constant = (samples == before[:, None]).all(axis=1)
        self._n_repeats = np.where(is_constant, self._n_repeats + samples.shape[1], 0)
        centred = samples - self._offsets
        absurd = ~(np.abs(centred) < ABSURD / self._scales).all(axis=1)
        flat = self._varies & (self._n_repeats >= self._n_flat)
        self._fail(absurd, "NaN, infinite or out of all range")
        self._fail(flat, "flat")
        scaled = np.where(absurd[:, None], 0, centred) * self._scales
        if (out := self._sound_from > self._n_done).mean() > 0.5:
            self._say_gap("most channels have failed")
            return np.full_like(samples, np.nan)
        # Most frames are sound, which one product shows.
        if (
            not out.any()
            and np.square(self._misfits @ scaled.astype(np.float32)).mean(axis=1).max() < FAILED**2
        ):
            return samples
        predicted, rest = self._predict(scaled, out)
        wild = np.zeros_like(out) if self._keep_noisy else self._wild(rest)
        if wild.any() and not self._is_a_source(np.where(out[:, None], predicted, scaled) / self._scales):
            self._fail(wild, "far from what the other channels predict, as after a jump or in wild noise")
            predicted, rest = self._predict(scaled, out := out | wild)
        misfits = np.mean((scaled - predicted)[out] ** 2, axis=1) / self._variances
        self._hold(np.flatnonzero(out)[misfits > RECOVERED**2 * self._level(rest, int(out.sum()))])
        return np.where(out[:, None], predicted / self._scales + self._offsets, samples)

    def _leave_out(self, out: Chosen) -> None:
        self._out, self._solver = out, np.linalg.pinv(self._patterns[:, out], NEGLIGIBLE)
        self._variances = np.maximum(np.sum(self._solver**2, axis=1), 1)
        self._others = self._patterns - self._patterns[:, out] @ (self._solver @ self._patterns)
        self._lengths = np.sum(self._others**2, axis=0)

    def _predict(self, scaled: Samples, out: Chosen) -> tuple[Samples, Float[np.ndarray, "rank samples"]]:
        """The samples with those channels predicted, and the same whitened."""
        if (out != self._out).any():
            self._leave_out(out)
        predicted = np.where(out[:, None], 0, scaled)
        whitened = self._patterns @ predicted
        predicted[out] = -self._solver @ whitened
        return predicted, whitened + self._patterns[:, out] @ predicted[out]

    @staticmethod
    def _level(rest: Float[np.ndarray, "rank samples"], n_out: int) -> float:
        """The power in each direction that is left. A strong source raises it above the noise's."""
        return max(float(np.sum(rest**2)) / rest.shape[1] / max(len(rest) - n_out, 1), 1.0)

    def _wild(self, rest: Float[np.ndarray, "rank samples"]) -> Chosen:
        """Take out the worst channel again and again, since several faults hide each other."""
        wild, lengths, misfits = np.zeros_like(self._out), self._lengths, self._others.T @ rest
        taken: list[int] = []
        basis = np.empty((0, len(rest)))
        for _ in range(max(int(MOST_AT_ONCE * len(rest)), 1)):
            powers = np.mean(misfits**2, axis=1) / np.where(lengths > NEGLIGIBLE, lengths, np.inf)
            if powers[worst := int(powers.argmax())] < FAILED**2:
                break
            taken.append(worst)
            direction = self._others[:, worst] - basis @ self._others[:, worst] @ basis
            direction /= np.linalg.norm(direction)
            shares, course = direction @ self._others, direction @ rest
            basis, lengths = np.vstack([basis, direction]), lengths - shares**2
            rest, misfits = rest - np.outer(direction, course), misfits - np.outer(shares, course)
            if powers[worst] > FAILED**2 * self._level(rest, int(self._out.sum()) + len(taken)):
                wild[taken] = True
        return wild

    def _is_a_source(self, centred: Samples) -> bool:
        whitened = self._whitener @ centred
        shares = explained_power(self._dipoles, whitened / np.linalg.norm(whitened)).sum(axis=1)
        return bool(shares.max() > LIKE_A_SOURCE)

    def _hold(self, channels: np.ndarray) -> None:
        self._sound_from[channels] = self._n_done + self._frame + round(PROBATION * self._sfreq)

    def _fail(self, failed: Chosen, fault: str) -> None:
        self._hold(failed)
        if (new := failed & ~self._named).any():
            self._named |= new
            self.warnings.append(
                f"{listed(self._names[new].tolist(), 12)} failed at {self._n_done / self._sfreq:.2f} s: "
                f"{fault}. A channel is predicted from the others for as long as it fails. Check the "
                "sensor, or mark it bad."
            )

    def _say_gap(self, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            self.warnings.append(
                f"At {self._n_done / self._sfreq:.2f} s {cause}. Every such stretch is treated as a gap. "
                "Check the acquisition."
            )
