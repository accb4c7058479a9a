"""Finding blinks and heartbeats by their patterns, so that those can be projected out.

Among the loudest patterns of the data, the one most like the eyes' or the heart's is compared with what
dipoles in the brain can make of it. It is set aside only if they do clearly worse.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.feedback.steps import Step
from megjax.forward.scanning import N_VISIBLE, Fields, explained_power, orthonormal
from megjax.models.timeseries import noise_level
from megjax.recordings.cleaning.outside import Family, leading
from megjax.recordings.cleaning.scan import Scan, unexplained
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, binned, columns

BIN = 0.01  # s
LOUDEST_BINS = 60
N_PATTERNS = 6  # of those bins, that are searched
N_MODELLED = 12  # patterns of a family, where the rank allows
SPARED, FEWEST_MODELLED = 8, 4  # a whole family is set aside with one direction in so many, or else so many
FINER = 3  # times as many patterns span nearly all of any one artefact
LOUD = 40.0  # a pattern's peak power over its usual: a fainter one is noise
QUIET, QUIET_POWER = 30, 0.148  # a percentile that events seldom reach, and a squared standard normal's there
LIKE_FAMILY = 0.15  # share of a pattern that the family must explain alone, to be worth a closer look
EXPLAINED = 0.7  # and with one dipole in the brain, which may share its time course
PLAIN = 0.88  # share that it explains alone, from which on it need only beat one dipole
N_DIPOLES = 3  # in the brain, whose fit is compared with the family's
CLEARLY = 0.5  # what the family and one dipole leave above the noise, over what those dipoles do
REAL = 30.0  # times the noise, by which a dipole must lower the misfit to count
REAL_SHARE = 0.6  # of what the family leaves above the noise, that a source beside it must explain
APART = 0.03  # m: a node nearer to the eyes stands for them, not for the brain
MOST_PATTERNS = 6

Vector = Float[np.ndarray, " directions"]
Rows = Float[np.ndarray, "rows directions"]


class Match(NamedTuple):
    family: Family
    pattern: Vector
    left: float
    """The share of the pattern that the family and one dipole leave."""
    is_shared: bool
    """A source has the same time course, so the pattern mixes both."""


def _without(rows: Rows, vectors: np.ndarray) -> np.ndarray:
    flat, rows = vectors.reshape(-1, vectors.shape[-1]), rows.astype(vectors.dtype)
    return (flat - flat @ rows.T @ rows).reshape(vectors.shape)


def _loud_patterns(bins: Rows) -> Rows:
    """The leading patterns of the loudest bins, whose peaks stand out."""
    loud = bins[np.argsort(np.sum(bins**2, axis=1))[-LOUDEST_BINS:]]
    _, sizes, patterns = np.linalg.svd(loud, full_matrices=False)
    patterns = patterns[:N_PATTERNS][sizes[:N_PATTERNS] > 1e-6 * sizes[0]]
    powers, usual = (bins @ patterns.T) ** 2, noise_level(bins[:, :N_VISIBLE]) ** 2
    if len(bins) >= 2 * FEWEST_SAMPLES:
        usual = np.maximum(usual, np.percentile(powers, QUIET, axis=0) / QUIET_POWER)
    return patterns[powers.max(axis=0) > LOUD * usual]


def _match(patterns: Rows, family: Family, modelled: Rows, fields: Fields, is_raw: bool) -> Match | None:
    """The mix of these patterns that belongs to the family, if there is one."""
    mixes, likeness, _ = np.linalg.svd(patterns @ modelled.T, full_matrices=False)
    pattern = mixes[:, 0] @ patterns
    rest, by_brain = _without(modelled, pattern), unexplained(pattern[:, None], fields, N_DIPOLES)
    if likeness[0] ** 2 < max(LIKE_FAMILY, by_brain / 2):
        return None
    apart = orthonormal(_without(modelled, fields))
    beyond = _without(apart[explained_power(apart, rest[:, None]).argmax()], rest)
    left, visible = beyond @ beyond, slice(N_VISIBLE)
    floor = min(len(rest) * float(noise_level(beyond)) ** 2, left)
    noise = np.sum(beyond[visible] ** 2) / (len(rest[visible]) - np.sum(modelled[:, visible] ** 2))

    def beats(ours: float, theirs: float) -> bool:
        return ours - floor < CLEARLY * (theirs - floor) and theirs - ours > REAL * noise

    # A few dipoles at the front of the brain come close to a blink, but one does not.
    is_plain = likeness[0] ** 2 > PLAIN and beats(rest @ rest, unexplained(pattern[:, None], fields, 1))
    if not (is_plain or (left < 1 - EXPLAINED and beats(left, by_brain))):
        return None
    # Ongoing events never keep time with a source.
    has_source = not is_raw and rest @ rest - left > max(REAL * noise, REAL_SHARE * (rest @ rest - floor))
    return Match(family, pattern, left, is_shared=has_source or likeness[0] ** 2 < EXPLAINED)


def find_artefacts(
    trials: Trials,
    sensors: SensorArray,
    whitener: Float[np.ndarray, "rank channels"],
    scan: Scan,
    skip: Collection[Step],
    is_raw: bool,
) -> dict[str, Float[np.ndarray, "patterns rank"]]:
    """The whitened patterns of each family that the trials contain. The trials have no offsets."""
    sfreq, families = sensors.info["sfreq"], [each for each in sensors.families if each.step not in skip]
    whole = columns(binned(trials, max(min(round(BIN * sfreq), trials.shape[-1]), 1))).T @ whitener.T
    found: dict[str, np.ndarray] = {}
    if not whole.any() or not families:
        return found
    bins, n_directions = whole @ scan.basis.T, len(scan.basis)
    outside = np.vstack([family.places for family in families])
    fields = scan.fields[np.linalg.norm(sensors.node_places[:, None] - outside, axis=-1).min(axis=1) > APART]
    taken, count = np.zeros((0, n_directions)), min(N_MODELLED, n_directions // 5)
    for _ in range(MOST_PATTERNS):
        if len(taken) >= n_directions // 5 or not len(patterns := _loud_patterns(bins)):
            break
        models = (leading(_without(taken, each.patterns @ scan.rotation.T), count) for each in families)
        matches = [
            _match(patterns, each, rows, fields, is_raw) for each, rows in zip(families, models, strict=True)
        ]
        if not any(matches):
            break
        family, pattern, _, is_shared = min(filter(None, matches), key=lambda match: match.left)
        wave = bins @ pattern
        wave *= np.abs(wave) > np.abs(wave).max() / 3
        seen = wave @ whole / (wave @ wave)
        if is_shared:
            n_new = max(n_directions // SPARED, min(count, FEWEST_MODELLED))
            new, finer = np.split(leading(family.patterns @ whitener.T, FINER * n_new), [n_new])
            # A large artefact still stands out in the family's finer patterns. Its own mix of them goes too.
            new = np.vstack([new, leading((finer @ seen @ finer)[None], 1)])
        else:
            # The scan's directions span only the part of an artefact that is like the brain's fields.
            new = (pattern @ scan.basis + _without(scan.basis, seen))[None]
        found[family.name] = np.vstack([*found.get(family.name, ()), new])
        taken = leading(np.vstack([taken, new @ scan.basis.T]), n_directions)
        bins, fields = _without(taken, bins), orthonormal(_without(taken, fields))
        families = [other for other in families if len(new) == 1 or other is not family]
    return found
