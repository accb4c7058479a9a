"""The steps of the search: learn the background, screen, group, match, and set artefacts aside."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megjax.generators.artefacts import Artefact, artefact_in, as_noise
from megjax.generators.grouping import group_events
from megjax.generators.patterns import Matcher, Series, mean_event, pattern_of
from megjax.generators.scanning import Grid
from megjax.generators.screening import learn_screen
from megjax.generators.stream import Chunk, Stream

FEWEST_EVENTS = 3

Progress = Callable[[Iterable[Chunk], str], Iterable[Chunk]]
"""Wraps a pass over the chunks, given what it is for, as `tqdm` does."""


class Found(NamedTuple):
    series: list[Series]
    """The events of each pattern in the brain."""
    artefacts: dict[Artefact, list[float]]
    """The steps of the events that were set aside."""
    seconds: float
    """That were searched."""


def find_series(stream: Stream, grid: Grid, progress: Progress = lambda chunks, _: chunks) -> Found | None:
    """The events that recur, in memory that does not grow with the stream. None if it has too few samples."""
    if (screen := learn_screen(stream, grid)) is None:
        return None
    candidates, seconds = [], 0.0
    for chunk in progress(stream.chunks(), "Screening for events"):
        candidates += screen.candidates(chunk)
        seconds += chunk.own.sum() / stream.rate
    found = Found([], defaultdict(list), seconds)
    means, sharpened = [], screen
    for group in group_events(screen, candidates, seconds):
        mean = mean_event(screen, group.steps)
        artefact = artefact_in(screen, mean, group.steps)
        # A rhythm is in the brain, so a spike may share its field. It stays, to claim its own bursts.
        if artefact is None or artefact is Artefact.RHYTHM:
            means.append(mean)
        else:
            found.artefacts[artefact] += group.steps.tolist()
            sharpened = replace(sharpened, cov=sharpened.cov + as_noise(screen, mean))
    if not means:
        return found
    matcher = Matcher(sharpened, [pattern_of(sharpened, mean) for mean in means])
    chunks = progress(stream.chunks(), "Matching patterns")
    events = [event for chunk in chunks for event in matcher.events(chunk)]
    for index in range(len(means)):
        own = sorted((event.step, event.strength) for event in events if event.pattern == index)
        if len(own) >= FEWEST_EVENTS:
            series = Series._make(np.transpose(own))
            mean = mean_event(screen, series.steps, np.sign(series.strengths))
            if artefact := artefact_in(screen, mean, series.steps):
                found.artefacts[artefact] += series.steps.tolist()
            else:
                found.series.append(series)
    return found
