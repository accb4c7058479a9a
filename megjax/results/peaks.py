"""A track's peaks, and its sources at any latency. docs/peaks.md lists the columns."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import toeplitz

from megjax.feedback.checks import check_range
from megjax.feedback.problems import InputError
from megjax.models.contrast import apart
from megjax.models.peak import Located, as_model, course_of, locate
from megjax.models.waves import Wave, find_waves
from megjax.results.anatomy import label_columns, mni_columns
from megjax.results.fields import Fields
from megjax.results.latency import peak_interval
from megjax.results.orientation import upright
from megjax.results.sensors import signal_samples
from megjax.results.sources import (
    Source,
    at_peaks,
    find_sources,
    has_waveform,
    is_likely,
    name_of,
    region_radius,
    spread_along,
    unit_vectors,
)
from megjax.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

Indices = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


def in_signals(track: Fields) -> dict[int, tuple[Indices, Source]]:
    """The likely and the named sources by number, with the samples and columns that have signals."""
    has_signal = signal_samples(track, np.arange(len(track.times))) >= 0
    found: dict[int, tuple[Indices, Source]] = {}
    for number, source in enumerate(find_sources(track), 1):
        if is_likely(track, source) or has_waveform(track, source):
            samples, columns = np.nonzero((track.source == source.identity) & has_signal[:, None])
            found |= {number: ((samples, columns), source)} if len(samples) else {}
    return found


def own_covs(track: Fields, at: Indices) -> Float[np.ndarray, "n 3 3"]:
    """mm², without the error that all sources share."""
    variances, axes = np.linalg.eigh(track.pos_cov[at] - track.head_error[at][:, None, None] * np.eye(3))
    return 1e6 * (axes * variances.clip(0)[:, None]) @ axes.mT


class Row(NamedTuple):
    source: int
    """Its index among those that are read."""
    sample: int
    span: range
    interval: Float[np.ndarray, " 2"]
    """Of its latency, in samples."""
    found: Located
    gof: float


class Reader:
    """Reads a track's signals through the model that it keeps. Samples are those of `signal_times`."""

    def __init__(self, track: Fields) -> None:
        if not track.local_model:
            raise InputError(
                "This result keeps no lead field about its sources: it is live, or from an earlier megjax. "
                "Track the recording with track_dipoles."
            )
        self.track, self.model = track, as_model(track.local_model)
        self.samples = self.model.directions @ np.nan_to_num(track.measured)
        self.is_known, self.lags = np.isfinite(track.measured[0]), self.model.lags(len(track.signal_times))
        listed = in_signals(track)
        self.numbers, self.sources = list(listed), [source for _, source in listed.values()]
        self.lives = [life for life, _ in listed.values()]
        self.when = [signal_samples(track, samples) for samples, _ in self.lives]
        self.moments = np.zeros((len(listed), len(self.lags), 3))
        for moments, when, life in zip(self.moments, self.when, self.lives, strict=True):
            moments[when] = track.moment[life] / self.model.unit

    def nearest(self, source: int, sample: int) -> tuple[int, int]:
        """Where in the track's arrays the source is on, nearest to this sample."""
        index = np.abs(self.when[source] - sample).argmin()
        return self.lives[source][0][index], self.lives[source][1][index]

    def _company(self, source: int, span: range) -> list[int]:
        """The source, and those that are on within as long again of this span."""
        first, last = span.start - len(span), span.stop + len(span)
        others = [k for k, when in enumerate(self.when) if ((when >= first) & (when <= last)).any()]
        return [source, *(k for k in others if k != source)]

    @cached_property
    def waves(self) -> list[tuple[list[Wave], Float[np.ndarray, "3 samples"]]]:
        """Each source's, with its course."""
        strongest = [self.nearest(k, np.sum(own**2, axis=1).argmax()) for k, own in enumerate(self.moments)]
        squares = np.array(
            [own.T @ own / len(when) for own, when in zip(self.moments, self.when, strict=True)]
        )
        places, found = 1e3 * np.array([self.track.pos[at] for at in strongest]), []
        for source, when in enumerate(self.when):
            company = self._company(source, range(when[0], when[-1] + 1))
            course = course_of(self.model, self.samples, places[company], squares[company])
            on = np.isin(np.arange(len(self.lags)), when) & self.is_known
            found.append((find_waves(course, self.lags, on), course))
        return found

    def row(self, source: int, sample: int, span: range, weights: np.ndarray | None = None) -> Row:
        """From the field that the `weights` make of the `span`. By default that is its mean."""
        track, model, known = self.track, self.model, self.is_known[span]
        weights = known / known.sum() if weights is None else weights * known
        sd = np.sqrt(weights @ toeplitz(self.lags[: len(span)]) @ weights)
        company = self._company(source, span)
        at: Any = tuple(np.transpose([self.nearest(k, sample) for k in company]))
        field, sizes = self.samples[:, span] @ weights / sd, weights @ self.moments[company][:, span] / sd
        found = locate(model, field, 1e3 * track.pos[at], own_covs(track, at), sizes)
        measured, unit = np.nan_to_num(track.measured[:, span]) @ weights, sd * model.unit
        power, left = (
            np.sum((track.whitener @ each) ** 2)
            for each in (measured, measured - sd * model.colouring @ found.fitted)
        )
        found = found._replace(moment=unit * found.moment, moment_cov=unit**2 * found.moment_cov)
        return Row(
            source, sample, span, np.full(2, np.nan), found, 100 * max(1 - left / (power or np.inf), 0)
        )

    def peaks(self) -> list[Row]:
        """In order of time."""
        rows, correlation = [], self.lags / self.lags[0]
        for source, (waves, course) in enumerate(self.waves):
            for wave in waves:
                values = np.where(self.is_known, wave.along @ course / np.sqrt(self.lags[0]), np.nan)
                low, high = peak_interval(values, correlation, wave.whole)
                # A wave that may be highest at an end of the window may peak anywhere beyond it.
                interval = np.where(
                    [low > 0, high < len(values) - 1], [min(low, wave.peak), max(high, wave.peak)], np.nan
                )
                rows.append(
                    self.row(source, wave.peak, wave.around, wave.weights)._replace(
                        span=wave.body, interval=interval
                    )
                )
        return sorted(rows, key=lambda row: row.sample)

    def at(self, tmin: float, tmax: float | None, rising: bool) -> list[Row]:
        """A row for each source, or with `rising` for each that has a wave then."""
        times, slack = self.track.signal_times, 0.5 / self.track.info["sfreq"]
        asked = f"{tmin:g} s" if tmax is None else f"{tmin:g} to {tmax:g} s"
        if rising and tmax is not None:
            raise InputError("A rising phase is that of the wave at one time. Leave out tmax or rising.")
        if tmax is not None and tmax < tmin:
            raise InputError(f"The interval from {asked} must rise. Give the earlier time first.")
        ends = np.array([tmin, tmin if tmax is None else tmax])
        if not (len(times) and times[0] - slack <= ends[0] and ends[1] <= times[-1] + slack):
            kept = f"from {times[0]:g} to {times[-1]:g} s" if len(times) else "at no time"
            raise InputError(
                f"This track keeps its signals {kept}, and not at {asked}. Give times in s (20 ms is 0.02), "
                "or track that stretch with tmin and tmax."
            )
        first, last = np.abs(times - ends[:, None]).argmin(axis=1)
        if not self.is_known[first : last + 1].any():
            raise InputError(
                f"The samples at {asked} are missing, or were left out as bad. Give another time."
            )
        if not rising:
            return [
                self.row(k, (first + last) // 2, range(first, last + 1)) for k in range(len(self.sources))
            ]
        rises = [
            (source, range(wave.body.start, wave.peak + 1))
            for source, (waves, _) in enumerate(self.waves)
            for wave in [wave for wave in waves if first in wave.whole][:1]
        ]
        return [self.row(source, span[len(span) // 2], span) for source, span in rises]

    def columns(self, rows: list[Row]) -> dict[str, Any]:
        track, times = self.track, 1e3 * self.track.signal_times
        place, cov, moment, moment_cov = (
            np.reshape([row.found[k] for row in rows], (-1, *shape))
            for k, shape in enumerate([(3,), (3, 3)] * 2)
        )
        own, peaks = np.array([row.source for row in rows], int), at_peaks(self.sources)
        axes = upright(1e3 * (track.pos[peaks] - track.head_origin), unit_vectors(track.moment[peaks]))[own]
        signs = np.where(np.sum(moment * axes, axis=1) < 0, -1, 1)
        orientation = signs[:, None] * unit_vectors(moment)
        pos, pos_cov = 1e-3 * place, 1e-6 * cov + track.head_error[peaks][own, None, None] * np.eye(3)
        intervals = np.reshape([row.interval for row in rows], (-1, 2))
        intervals = times[:1] + 1e3 * intervals / track.info["sfreq"] if rows else intervals
        areas = label_columns(track.anatomy, pos, pos_cov)
        is_on = [np.isin(row.span, self.when[row.source]).any() for row in rows]
        return {
            "source": np.array(self.numbers, int)[own],
            "name": np.array([name_of(track, self.sources[k]) for k in own], object),
            "peak_ms": times[[row.sample for row in rows]],
            "moment_nAm": 1e9 * signs * np.linalg.norm(moment, axis=1),
            **{f"{axis}_mm": place[:, i] for i, axis in enumerate("xyz")},
            "radius_mm": 1e3 * region_radius(pos_cov),
            "label": areas.pop("label"),
            "gof_percent": np.array([row.gof for row in rows]),
            "probability": track.p_source[peaks][own],
            "is_on": np.array(is_on, bool),
            "peak_low_ms": intervals[:, 0],
            "peak_high_ms": intervals[:, 1],
            "start_ms": times[[row.span[0] for row in rows]],
            "end_ms": times[[row.span[-1] for row in rows]],
            "moment_sd_nAm": 1e9 * spread_along(moment_cov, orientation),
            **{f"ori_{axis}": orientation[:, i] for i, axis in enumerate("xyz")},
            **mni_columns(track.anatomy, pos),
            **areas,
            **_against_the_last(rows),
        }


def _shift(first: Row, second: Row) -> dict[str, float]:
    return apart(second.found.place - first.found.place, first.found.cov + second.found.cov).cells()


def _against_the_last(rows: list[Row]) -> dict[str, Float[np.ndarray, " rows"]]:
    """Each against the row before it of the same source."""
    last: dict[int, Row] = {}
    shifts = []
    for row in rows:
        shifts.append(_shift(last[row.source], row) if row.source in last else {})
        last[row.source] = row
    return {name: np.array([each.get(name, np.nan) for each in shifts]) for name in ("p_moved", "shift_mm")}


def peak_columns(track: Fields) -> dict[str, Any]:
    with one_blas_thread():
        return (reader := Reader(track)).columns(reader.peaks())


def columns_at(
    track: Fields, tmin: float, tmax: float | None = None, *, rising: bool = False
) -> dict[str, Any]:
    with one_blas_thread():
        return (reader := Reader(track)).columns(reader.at(tmin, tmax, rising))


def as_table(columns: dict[str, Any]) -> pd.DataFrame:
    import pandas as pd

    index = pd.RangeIndex(1, len(columns["source"]) + 1, name="peak")
    return pd.DataFrame(columns, index=index).astype({"name": str})


def compare_peaks(track: Fields, first: int, second: int) -> dict[str, float]:
    """`DipoleTrack.compare_peaks`."""
    with one_blas_thread():
        rows = Reader(track).peaks()
    for name, number in (("first", first), ("second", second)):
        check_range(name, number, 1, len(rows), ", a row of track.peaks()", numbers.Integral)
    if first == second:
        raise InputError(f"Both peaks are number {first}. Give two different ones.")
    return _shift(rows[first - 1], rows[second - 1])
