"""How one source differs between two conditions of one fit: in place, in size and in latency.

Each condition's field is read along the source's own time course there, and divided by its size. What the
conditions share then cancels in the difference d of the two fields: the head's error, and the patch's extent.

    d = J δ + L a + e,    e ~ N(0, I + κ S).

J is the field's slope along the shift δ. L holds the lead fields of all sources that are on, and a is free,
so a change of size or orientation is no shift. S is the shape of misfit, whose power κ is integrated out. A
priori δ is 0 with probability one half. The arrays are small and their shapes vary, so NumPy does the work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.fft import dct
from scipy.linalg import null_space, orth, toeplitz
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, logsumexp, softmax

from megjax.forward.moments import unmixing
from megjax.models.verdict import Z_95

SHIFTS = (3.0, 10.0)  # mm along each axis: a source that moves takes a step along a gyrus, or a longer one
ANY_SHIFT = 20.0  # mm along each axis, for the interval, which does not lean toward no shift
MISFITS = np.r_[0, 0, np.geomspace(1, 1e4, 13)]  # κ, each equally likely. Often there is none.
SILENT = 0.05  # of the strongest orientation's field: a weaker orientation is not seen
QUIETEST = 0.02  # of the loudest cosine's noise: a filter's stop band is trusted no further
STANDS_OUT = 3.0  # a cosine's power over its noise, up to which the time course is kept
FEWEST_COSINES = 4
MARGIN = 0.25  # of the time that a source is on, which is added on either side
PLAIN = 25.0  # a time course's power over its noise, below which it has no place or latency of its own
MODEL_WORTH = 6.0  # samples of noise, that the noise model counts for against those measured
APART = 0.3  # the overlap with the source's time course, below which a stretch shows only noise
LONGEST_LAG = 0.4  # of the stretch that is compared
N_DRAWS, N_LAGS = 1000, 81
INTERVAL = (0.025, 0.975)
SHIFT_COLUMNS = (
    "p_moved",
    *(f"shift{axis}{end}_mm" for axis in ("", "_x", "_y", "_z") for end in ("", "_low", "_high")),
)

Samples = Float[np.ndarray, "directions samples"]
Estimate = tuple[float, float, float]
UNKNOWN = (np.nan, np.nan, np.nan)


class Average(NamedTuple):
    """One condition, in directions whose noise is independent. A gap is zero."""

    samples: Samples
    noise: float
    """Its standard deviation, over that of `Shared.autocovariance`."""
    trials: Float[np.ndarray, "trials directions samples"] | None = None
    """Less their average, and scaled so that each has the average's noise."""


class Shared(NamedTuple):
    """What the joint fit gives."""

    lead: Float[np.ndarray, "sources 4 3 directions"]
    """Each source's lead field, and its slopes per mm along x, y and z."""
    on: Bool[np.ndarray, "sources samples"]
    """In any condition."""
    autocovariance: Float[np.ndarray, " samples"]
    """With any constant error."""
    misfit_shape: Float[np.ndarray, " directions"]


class Shift(NamedTuple):
    """From one place to another, in mm. An estimate is followed by the ends of its 95% interval."""

    p_moved: float = np.nan
    mean: Float[np.ndarray, " 3"] = np.full(3, np.nan)
    sd: Float[np.ndarray, " 3"] = np.full(3, np.nan)
    distance: Estimate = UNKNOWN

    def cells(self) -> dict[str, float]:
        along = self.mean[:, None] + Z_95 * self.sd[:, None] * [0, -1, 1]
        values = self.p_moved, *self.distance, *along.ravel()
        return dict(zip(SHIFT_COLUMNS, map(float, values), strict=True))


class Contrast(NamedTuple):
    """The second condition against the first."""

    shift: Shift
    size_ratio: Estimate
    delay: Estimate
    """In samples."""
    polarity: float = np.nan
    """1, or -1 where the current flows the other way."""


class _Course(NamedTuple):
    """A source in one condition, in the slow cosines of its stretch of time."""

    orientation: Float[np.ndarray, " 3"]
    values: Float[np.ndarray, " cosines"]
    errors: Float[np.ndarray, "draws cosines"]
    power: float
    """Over the noise."""
    weights: Float[np.ndarray, " samples"]
    """They take the samples to the source's field for a moment of 1."""


def _stretch(on: Bool[np.ndarray, " samples"]) -> slice:
    first, last = np.flatnonzero(on)[[0, -1]]
    margin = max(round(MARGIN * (last - first)), 2)
    return slice(max(first - margin, 0), min(last + 1 + margin, len(on)))


def _slow_cosines(
    pair: Sequence[Average], readers: Float[np.ndarray, "3 directions"], span: slice, noise: np.ndarray
) -> Float[np.ndarray, "cosines samples"]:
    """Those that hold the source, in either condition."""
    n = span.stop - span.start
    cosines, rows = dct(np.eye(n), axis=0, norm="ortho"), orth(readers.T).T
    variances = np.sum(cosines @ noise[span, span] * cosines, axis=1)
    powers = [np.mean((rows @ one.samples[:, span] @ cosines.T / one.noise) ** 2, axis=0) for one in pair]
    ratios = np.mean(powers, axis=0) / np.maximum(variances, QUIETEST * variances[min(1, n - 1) :].max())
    count = max(np.flatnonzero(uniform_filter1d(ratios, 5) > STANDS_OUT).max(initial=0) + 1, FEWEST_COSINES)
    return np.pad(cosines[:count], ((0, 0), (span.start, len(noise) - span.stop)))


def _course(
    one: Average, readers: Float[np.ndarray, "3 directions"], cosines: np.ndarray, noise: np.ndarray
) -> _Course:
    cov = cosines @ noise @ cosines.T
    steady = cov + QUIETEST * np.diag(cov)[min(1, len(cov) - 1) :].max() * np.eye(len(cov))
    moments = readers @ one.samples @ cosines.T
    values, vectors = np.linalg.eigh(
        moments @ np.linalg.solve(steady, moments.T)
        - one.noise**2 * np.trace(np.linalg.solve(steady, cov)) * readers @ readers.T
    )
    # A silent orientation has the value 0, which would win where there is only noise.
    heard = np.linalg.norm(vectors.T @ readers, axis=1) > 1e-6 * np.linalg.norm(readers)
    orientation = vectors[:, np.argmax(np.where(heard, values, -np.inf))]
    course, reader = orientation @ moments, orientation @ readers
    variance, matched = one.noise**2 * reader @ reader, np.linalg.solve(steady, course)
    power = course @ matched - variance * np.trace(np.linalg.solve(steady, cov))
    if one.trials is None:
        sizes, axes = np.linalg.eigh(variance * cov)
        errors = (axes * np.sqrt(sizes.clip(0))).T
    else:
        errors = reader @ one.trials @ cosines.T / np.sqrt(len(one.trials))
    weights = matched @ cosines / max(power, PLAIN * variance)
    return _Course(orientation, course, errors, power / variance, weights)


def _draws(course: _Course, stream: int) -> Float[np.ndarray, "draws cosines"]:
    deviates = np.random.default_rng(stream).standard_normal((N_DRAWS, len(course.errors)))
    return course.values + deviates @ course.errors


def _estimate(value: float, draws: Float[np.ndarray, " draws"]) -> Estimate:
    low, high = np.quantile(draws, INTERVAL, method="nearest")
    return float(value), float(min(low, value)), float(max(high, value))


def _size_ratio(courses: Sequence[_Course]) -> Estimate:
    """Of the moments' root mean squares, less their noise."""
    sizes = []
    for stream, course in enumerate(courses):
        noise = np.sum(course.errors**2)
        squares = np.r_[np.sum(course.values**2), np.sum(_draws(course, stream) ** 2, axis=1) - noise] - noise
        sizes.append(np.sqrt(squares.clip(0)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = sizes[1] / sizes[0]
    # Where neither has a size, their ratio may be anything.
    either = np.where(np.isnan(ratios[1:]), np.resize([0, np.inf], N_DRAWS), ratios[1:])
    return _estimate(ratios[0], either)


def _delay(courses: Sequence[_Course], n: int) -> tuple[Estimate, float]:
    """The lag at which two time courses of n samples correlate best where they overlap. Also its sign."""
    first, second = (np.vstack([course.values, _draws(course, k)]) for k, course in enumerate(courses))
    orders, lags = np.arange(first.shape[1])[:, None], np.linspace(-LONGEST_LAG, LONGEST_LAG, N_LAGS)
    scales, steps = np.where(orders, 1, 0.5**0.5), (np.arange(2 * len(orders)) + 0.5) / (2 * len(orders))
    matches = np.zeros((len(first), N_LAGS))
    for index, lag in enumerate(lags):
        times = max(-lag, 0) + (1 - abs(lag)) * steps
        early = first @ (scales * np.cos(np.pi * orders * times))
        late = second @ (scales * np.cos(np.pi * orders * (times + lag)))
        sizes = np.sqrt(np.sum(early**2, axis=1) * np.sum(late**2, axis=1))
        matches[:, index] = np.sum(early * late, axis=1) / sizes
    lags = n * lags
    matches *= np.sign(courses[0].orientation @ courses[1].orientation) or 1
    # A ringing waveform matches its opposite half a cycle on, so that must match far better.
    polarity = -1.0 if matches[0].max() < -0.5 * matches[0].min() else 1.0
    matches *= polarity
    best = matches.argmax(axis=1).clip(1, N_LAGS - 2)
    before, top, after = (matches[np.arange(len(best)), best + step] for step in (-1, 0, 1))
    bend = np.minimum(before - 2 * top + after, -np.finfo(float).tiny)
    found = lags[best] + (lags[1] - lags[0]) * 0.5 * np.clip(before - after, 2 * bend, -2 * bend) / bend
    # At the end of the lags that were tried, the true one may lie further.
    value, low, high = (lag if abs(lag) < lags[-2] else np.nan for lag in _estimate(found[0], found[1:]))
    return UNKNOWN if np.isnan(value) else (value, low, high), polarity


def _variance(pair: Sequence[Average], courses: Sequence[_Course], noise: np.ndarray) -> float:
    """Of the difference of the two fields, by the noise model."""
    both = zip(pair, courses, strict=True)
    return sum(one.noise**2 * own.weights @ noise @ own.weights for one, own in both)


def _measured_noise(
    pair: Sequence[Average],
    courses: Sequence[_Course],
    along: Float[np.ndarray, "n directions"],
    noise: np.ndarray,
) -> tuple[Float[np.ndarray, "n n"], float]:
    """The difference's noise along these directions, over the model's, and how many samples it rests on."""

    if all(one.trials is not None for one in pair):
        parts = [one.trials @ own.weights @ along.T for one, own in zip(pair, courses, strict=True)]
        scatter = np.sum([part.T @ part / len(part) for part in parts], axis=0)
        return scatter / _variance(pair, courses, noise), min(map(len, parts))
    # With no trials, the same weights are laid on the conditions' difference at other times.
    weights = courses[0].weights
    first, last = np.flatnonzero(weights)[[0, -1]]
    moved = np.array([np.roll(weights, lag) for lag in range(-first, len(weights) - last)])
    moved = moved[np.abs(moved @ weights) < APART * weights @ weights]
    moved = moved[:: len(moved) // 64 + 1]
    if not len(moved):
        return np.eye(len(along)), 0.0
    gram = (pair[0].noise ** 2 + pair[1].noise ** 2) * moved @ noise @ moved.T
    seen = along @ (pair[1].samples - pair[0].samples) @ moved.T
    return seen @ seen.T / np.trace(gram), float(np.trace(gram) ** 2 / np.sum(gram**2))


def _shift(
    difference: Float[np.ndarray, " n"],
    slopes: Float[np.ndarray, "n 3"],
    cov: Float[np.ndarray, "n n"],
    misfit: Float[np.ndarray, "n n"],
) -> Shift:
    covs = cov + MISFITS[:, None, None] * misfit
    both = np.c_[slopes, difference]
    products = both.T @ np.linalg.solve(covs, both[None])
    precision, pull = products[:, :3, :3], products[:, :3, 3]
    still = -0.5 * (products[:, 3, 3] + np.linalg.slogdet(covs)[1])

    def given(sd: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spread = np.linalg.inv(precision + np.eye(3) / sd**2)
        mean = (spread @ pull[..., None])[..., 0]
        log_evidence = still + 0.5 * (np.sum(mean * pull, axis=1) + np.linalg.slogdet(spread / sd**2)[1])
        return log_evidence, mean, spread

    log_odds = logsumexp([given(sd)[0] for sd in SHIFTS]) - np.log(len(SHIFTS)) - logsumexp(still)
    evidences, means, spreads = given(ANY_SHIFT)
    shares = softmax(evidences)
    chosen = np.searchsorted(np.cumsum(shares), (np.arange(N_DRAWS) + 0.5) / N_DRAWS)
    deviates = np.random.default_rng(0).standard_normal((N_DRAWS, 3, 1))
    offsets = (np.linalg.cholesky(spreads)[chosen] @ deviates)[..., 0]
    draws = np.vstack([means[chosen] + offsets, means[chosen] - offsets])
    p_moved, shift = float(expit(log_odds)), shares @ means
    # A length is never negative, so its draws pass it. Along the shift's own direction they do not.
    distance = np.linalg.norm(shift)
    low = max(np.quantile(draws @ shift / max(distance, 1e-12), INTERVAL[0]), 0.0) * (p_moved > 0.5)
    high = np.quantile(np.linalg.norm(draws, axis=1), INTERVAL[1])
    return Shift(p_moved, shift, draws.std(axis=0), (float(distance), low, float(high)))


def apart(difference: Float[np.ndarray, " 3"], cov: Float[np.ndarray, "3 3"]) -> Shift:
    """Of two places whose `difference` has this error."""
    return _shift(difference, np.eye(3), cov, np.zeros((3, 3)))


def contrast(shared: Shared, source: int, first: Average, second: Average) -> Contrast:
    """Compare one of the sources between two conditions. What a condition is too weak to show is NaN."""
    pair, span, noise = (first, second), _stretch(shared.on[source]), toeplitz(shared.autocovariance)
    beside = [int(k) for k in np.flatnonzero(shared.on[:, span].any(axis=1)) if k != source]
    lead = shared.lead[[source, *beside]]
    readers = unmixing(lead[:, 0], SILENT)
    cosines = _slow_cosines(pair, readers[0], span, noise)
    courses = [_course(one, readers[0], cosines, noise) for one in pair]
    unplaced = Contrast(Shift(), _size_ratio(courses), UNKNOWN)
    if min(course.power for course in courses) < PLAIN:
        return unplaced
    delay, polarity = _delay(courses, span.stop - span.start)
    unplaced = unplaced._replace(delay=delay, polarity=polarity)

    # Each field is that of a moment along its own orientation, whose sign is arbitrary.
    if courses[0].orientation @ courses[1].orientation < 0:
        courses[1] = courses[1]._replace(orientation=-courses[1].orientation, weights=-courses[1].weights)
    fields = [one.samples @ own.weights for one, own in zip(pair, courses, strict=True)]
    sd = np.sqrt(_variance(pair, courses, noise))
    levelled = lead[:, 0] / np.linalg.norm(lead[:, 0], axis=(1, 2), keepdims=True)
    rest = null_space(levelled.reshape(-1, lead.shape[-1]), 1e-3).T
    if len(rest) < 3:
        return unplaced
    moments = readers @ (fields[0] + fields[1]) / 2
    slopes = np.einsum("nd,kaid,ki->kna", rest, lead[:, 1:], moments) / sd
    along = orth(slopes[0])
    measured, worth = _measured_noise(pair, courses, along.T @ rest, noise)
    excess, axes = np.linalg.eigh((measured - np.eye(len(measured))) * worth / (worth + MODEL_WORTH))
    cov = np.eye(len(rest)) + along @ (axes * excess.clip(0)) @ axes.T @ along.T
    cov += SHIFTS[0] ** 2 * np.einsum("kna,kma->nm", slopes[1:], slopes[1:])  # the others may move too
    difference, misfit = rest @ (fields[1] - fields[0]) / sd, rest * shared.misfit_shape @ rest.T
    return unplaced._replace(shift=_shift(difference, slopes[0], cov, misfit))
