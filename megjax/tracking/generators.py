"""The places that fire again and again in an ongoing recording. docs/generators.md gives the method."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from mne.utils import logger
from tqdm import tqdm

from megjax.problems import listed
from megjax.results.sources import CHI2_95
from megjax.tracking.events.artefacts import Artefact, artefact_in, as_noise
from megjax.tracking.events.grouping import group_events
from megjax.tracking.events.patterns import Matcher, mean_event, pattern_of
from megjax.tracking.events.pooling import Pooled, pool
from megjax.tracking.events.screening import SHORTEST, Screen, learn_screen
from megjax.tracking.events.stream import Chunk, Stream
from megjax.tracking.finishing import Finish
from megjax.tracking.job import QUIET_SECONDS, Job

FEWEST_EVENTS = 3


class Series(NamedTuple):
    """The events that match one pattern."""

    steps: Float[np.ndarray, " events"]
    strengths: Float[np.ndarray, " events"]


def _chunks(stream: Stream, doing: str) -> Iterator[Chunk]:
    quiet = not logger.isEnabledFor(logging.INFO)
    yield from tqdm(
        stream.chunks(), doing, len(stream.starts), unit=" chunks", delay=QUIET_SECONDS, disable=quiet
    )


def recurring_events(screen: Screen) -> tuple[list[Series], dict[Artefact, list[float]], float]:
    """The events of each pattern in the brain, the steps of each artefact, and the seconds searched."""
    stream, candidates, seconds = screen.stream, [], 0.0
    for chunk in _chunks(stream, "Screening for events"):
        candidates += screen.candidates(chunk)
        seconds += chunk.own.sum() / stream.rate
    artefacts: dict[Artefact, list[float]] = defaultdict(list)
    means, sharpened = [], screen
    for group in group_events(screen, candidates, seconds):
        mean = mean_event(screen, group.steps)
        artefact = artefact_in(screen, mean, pattern_of(screen, mean), group.steps)
        # A rhythm is in the brain, so a spike may share its field. It stays, to claim its own bursts.
        if artefact is None or artefact is Artefact.RHYTHM:
            means.append(mean)
        else:
            artefacts[artefact] += group.steps.tolist()
            sharpened = sharpened.blind_to(as_noise(screen, mean))
    if not means:
        return [], artefacts, seconds
    matcher = Matcher(sharpened, [pattern_of(sharpened, mean) for mean in means])
    events = [event for chunk in _chunks(stream, "Matching patterns") for event in matcher.events(chunk)]
    found = []
    for index in range(len(means)):
        own = sorted((event.step, event.strength) for event in events if event.pattern == index)
        if len(own) >= FEWEST_EVENTS:
            series = Series._make(np.transpose(own))
            mean = mean_event(screen, series.steps, np.sign(series.strengths))
            if artefact := artefact_in(screen, mean, pattern_of(screen, mean), series.steps):
                artefacts[artefact] += series.steps.tolist()
            else:
                found.append(series)
    return found, artefacts, seconds


def _by_place(pools: list[Pooled]) -> list[list[Pooled]]:
    """Patterns that differ in orientation or waveform, but not in place, are one generator's."""
    generators: list[list[Pooled]] = []
    for pooled in sorted(pools, key=lambda pooled: -np.sum(pooled.strengths**2)):
        for members in generators:
            offset = pooled.pos - members[0].pos
            if offset @ np.linalg.solve(pooled.pos_cov + members[0].pos_cov, offset) < CHI2_95:
                members.append(pooled)
                break
        else:
            generators.append([pooled])
    return sorted(generators, key=lambda members: -sum(len(pooled.samples) for pooled in members))


def _record(job: Job, generators: list[list[Pooled]], seconds: float) -> dict[str, np.ndarray]:
    """The arrays of `DipoleTrack.recurrence`. A generator's strongest pattern stands for it."""
    record = {"seconds": np.array(seconds), "first_time": np.array(job.recording.inst.first_time)}
    if not generators:
        return record
    for name in ("pos", "pos_cov", "moment", "gof", "mean_event"):
        record[name] = np.array([getattr(members[0], name) for members in generators])
    pools = [(index, pooled) for index, members in enumerate(generators) for pooled in members]
    events = {
        "event_time": [job.recording.times_of(pooled.samples) for _, pooled in pools],
        "event_generator": [np.full(len(pooled.samples), index) for index, pooled in pools],
        "event_strength": [np.abs(pooled.strengths) for _, pooled in pools],
        "event_amplitude": [pooled.amplitudes for _, pooled in pools],
    }
    order = np.argsort(np.concatenate(events["event_time"]), kind="stable")
    return record | {name: np.concatenate(parts)[order] for name, parts in events.items()}


def find_generators(job: Job, finish: Finish) -> dict[str, np.ndarray]:
    """Search a continuous recording, in memory that does not grow with its length. Empty for any other."""
    if not job.recording.is_raw or len(job.timeline.window) < SHORTEST * job.recording.info["sfreq"]:
        return {}
    if (screen := learn_screen(Stream(job))) is None:
        return {}
    found, artefacts, seconds = recurring_events(screen)
    for artefact, steps in artefacts.items():
        times = job.timeline.window.start / job.recording.info["sfreq"] + np.sort(steps) / screen.stream.rate
        job.remarks.note(
            f"Not counted as generators: {artefact.value}. {len(times)} such events stood out, at "
            f"{listed([f'{time:.2f}' for time in times])} s."
        )
    pools = [pool(screen.stream, series.steps, series.strengths, finish) for series in found]
    return _record(job, _by_place(pools), seconds)
