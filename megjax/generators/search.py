"""The steps of the search: learn the background, screen, group, match, and say what each series is like."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megjax.generators.grouping import group_events
from megjax.generators.kinds import as_noise, kind_of, width_of
from megjax.generators.patterns import Event, Matcher, Series, mean_event, pattern_of, series_of
from megjax.generators.scanning import Grid
from megjax.generators.screening import Screen, learn_screen
from megjax.generators.stream import Chunk, Stream
from megjax.models.verdict import Kind

FEWEST_EVENTS = 3

Progress = Callable[[Iterable[Chunk], str], Iterable[Chunk]]
"""Wraps a pass over the chunks, given what it is for, as `tqdm` does."""


class Described(NamedTuple):
    series: Series
    kind: Kind
    width: float
    """s, of the mean event at half its height."""


class Found(NamedTuple):
    patterns: list[Described]
    seconds: float
    """That were searched."""


def _described(screen: Screen, events: list[Event]) -> Described:
    series = series_of(events)
    mean = mean_event(screen, series.steps, np.sign(series.strengths))
    return Described(series, kind_of(screen, mean, series), width_of(screen, mean))


def find_series(stream: Stream, grid: Grid, progress: Progress = lambda chunks, _: chunks) -> Found | None:
    """The events that recur, in memory that does not grow with the stream. None if it has too few samples."""
    if (screen := learn_screen(stream, grid)) is None:
        return None
    candidates, seconds = [], 0.0
    for chunk in progress(stream.chunks(), "Screening for events"):
        candidates += screen.candidates(chunk)
        seconds += chunk.own.sum() / stream.rate
    fields, patterns, means, sharpened = dict(candidates), [], [], screen
    for group in group_events(screen, candidates, seconds):
        own = [
            Event(0, step, fields[step] @ group.field, screen.scanner.place(fields[step]))
            for step in group.steps
        ]
        first, mean = _described(screen, own), mean_event(screen, group.steps)
        # A spike may share the field of anything in the brain, which is matched so that it claims its own.
        if first.kind.is_in_brain:
            means.append(mean)
        elif len(own) >= FEWEST_EVENTS:
            patterns.append(first)
            sharpened = replace(sharpened, cov=sharpened.cov + as_noise(screen, mean))
    if means:
        matcher = Matcher(sharpened, [pattern_of(sharpened, mean) for mean in means])
        chunks = progress(stream.chunks(), "Matching patterns")
        events = [event for chunk in chunks for event in matcher.events(chunk)]
        matched = ([event for event in events if event.pattern == index] for index in range(len(means)))
        patterns += [_described(screen, own) for own in matched if own]
    return Found([each for each in patterns if len(each.series.steps) >= FEWEST_EVENTS], seconds)
