"""Cutting samples into the stretches that estimates rest on. NaN marks a gap."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from megjax.feedback.problems import listed
from megjax.models.timeseries import spans
from megjax.recordings.inputs.faults import Trials
from megjax.recordings.inputs.recording import Recording

FEWEST_SAMPLES = 8  # in a stretch that says anything of the noise
MOST_NOISE_SAMPLES = 20_000
SURVEYED_STRETCH = 2.0  # s
ATTEMPTS = 8  # stretches tried for each that is wanted, where most are annotated as bad


def known(trials: Trials) -> Bool[np.ndarray, "trials samples"]:
    return np.isfinite(trials.sum(axis=1))


def times_listed(recording: Recording, chosen: Bool[np.ndarray, " samples"], first: int = 0) -> str:
    """The chosen stretches of the samples from number `first` on, for a message."""
    ends = recording.times_of(first + spans(chosen) - [0, 1])
    return listed([f"{start:.3f} to {stop:.3f} s" for start, stop in ends])


def means(trials: Trials) -> Float[np.ndarray, "trials channels"]:
    """Over the samples without a gap; zero if there is none."""
    good = known(trials)[:, None]
    return np.sum(trials, axis=-1, where=True if good.all() else good) / np.maximum(good.sum(axis=-1), 1)


def centred(trials: Trials) -> Trials:
    return trials - means(trials)[..., None]


def columns(trials: Trials) -> Float[np.ndarray, "channels samples"]:
    """All samples without a gap, side by side."""
    pairs = zip(trials, known(trials), strict=True)
    return np.hstack([trial if good.all() else trial.compress(good, axis=1) for trial, good in pairs])


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, evenly spaced. At least one."""
    return rows[:: -(-len(rows) // max(most, 1))]


def enough_trials(trials: Trials, most: int = MOST_NOISE_SAMPLES) -> Trials:
    """Evenly spread trials with about so many samples in all."""
    return evenly(trials, most // trials.shape[-1])


def binned(trials: Trials, size: int) -> Trials:
    """The means of so many samples at a time. What is left over at the end is dropped."""
    n_bins = trials.shape[-1] // size
    return trials[..., : n_bins * size].reshape(*trials.shape[:2], n_bins, size).mean(axis=-1)


def segments(trials: Trials | None, longest: int) -> Trials | None:
    """Gap-free stretches of one length. None if there is none worth the name."""
    if trials is None:
        return None
    runs = [
        trial[:, start:stop]
        for trial, good in zip(trials, known(trials), strict=True)
        for start, stop in spans(good)
        if stop - start >= FEWEST_SAMPLES
    ]
    if not runs:
        return None
    lengths = np.array([run.shape[1] for run in runs])
    choices = np.unique(lengths // -(-lengths // max(longest, 2 * FEWEST_SAMPLES)))
    # Long segments show slow noise, and short ones waste fewer samples.
    length = int(choices[np.argmax(np.sum(lengths // choices[:, None], axis=1) * choices**2)])
    pieces = [run[:, k * length : (k + 1) * length] for run in runs for k in range(run.shape[1] // length)]
    return np.stack(pieces[:: -(-len(pieces) // max(MOST_NOISE_SAMPLES // length, 1))])


def survey(recording: Recording, names: Sequence[str], span: range, most: int) -> tuple[Trials, bool]:
    """Stretches from all over a raw recording's `span`, with about `most` samples in all, none across a join.

    Also whether every run has one.
    """
    longest = max(round(SURVEYED_STRETCH * recording.info["sfreq"]), FEWEST_SAMPLES)
    pieces = []
    for number, run in enumerate(recording.runs_in(span)):
        start, stop = max(run.start, span.start), min(run.stop, span.stop)
        edges = np.linspace(start, stop, 1 - (start - stop) // longest).astype(int)
        pieces += [(number, range(*ends)) for ends in pairwise(edges)]
    groups = np.array_split(np.arange(len(pieces)), min(max(most // longest, 2), len(pieces)))
    found = np.full((len(groups), len(names), max(len(piece) for _, piece in pieces)), np.nan)
    seen = set()
    for row, group in zip(found, groups, strict=True):
        for index in evenly(np.roll(group, len(group) // 2), ATTEMPTS):
            number, piece = pieces[index]
            row[:] = np.nan
            row[:, : len(piece)] = recording.read(names, piece)[0]
            if np.isfinite(row).any(axis=0).sum() > len(piece) / 2:
                seen.add(number)
                break
    return found, len(seen) > pieces[-1][0]
