"""From samples to the filter's observations, with the moment's scale taken from the data.

A scan of every birthplace says which of a block's components carry signal, and how strong it is. So the same
defaults serve a 3 nAm phantom and a 500 nAm spike. Each block is worked out alone, so the result does not
depend on how the samples arrive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from megjax.models.tracker.likelihood import Window
from megjax.models.tracker.proposal import Observation
from megjax.tracking.plan import Plan

FALSE_ALARM = 1e-5  # at one birthplace; a head has a few hundred independent ones
EVIDENT = float(chdtri(2, FALSE_ALARM))  # a dipole's power that noise hardly reaches anywhere
NOISE_PEAK = 12.0  # the power that it usually reaches somewhere
LEAST_GAIN = 2.0  # a dipole any weaker could not be told from none
BORROWED_GAIN = 10.0  # the most that a block's gain takes from its neighbours
GENEROSITY = 1.5  # were the gain too low, two dipoles in one place would fit better than one
GREATEST_POWER = 1e4  # no head model is better than 1%, so no block counts as cleaner than that
GUIDE_COLUMNS = 12
PREDICTABLE = 20.0  # a moment with more gain than this can largely be told from the blocks before
SURPRISE = 0.3  # the share of its further log gain that is new in each block
STRONG = 3.0  # a time course with this much more power than noise is known well enough to get its own gain


class Block(NamedTuple):
    """One block of samples, less the offsets."""

    samples: Float[np.ndarray, "channels samples"]
    """NaN where missing."""
    columns: Float[np.ndarray, "components directions"]
    present: Bool[np.ndarray, " components"]
    scores: Float[np.ndarray, "components nodes"]
    """The power that a dipole at each birthplace explains."""
    powers: Float[np.ndarray, " components"]
    """The signal's, above the noise."""
    evident: Bool[np.ndarray, " components"]
    shrunk_by: float


def scan(plan: Plan, columns: Float[np.ndarray, "columns directions"]) -> Float[np.ndarray, "columns nodes"]:
    """The power of each column that a dipole at each birthplace explains."""
    matches = columns[:, : plan.scan.shape[1]].astype(plan.scan.dtype) @ plan.scan
    return np.square(matches).sum(axis=0)


def excess_power(columns: Float[np.ndarray, "columns directions"]) -> Float[np.ndarray, " columns"]:
    """The power of each column that is surely not noise."""
    n = columns.shape[1]
    return np.maximum(np.sum(columns**2, axis=1) - n - 4 * np.sqrt(2 * n), 0)


def make_block(plan: Plan, samples: Float[np.ndarray, "channels samples"]) -> Block:
    """Whiten a block. One with a gap gives only its mean, and one with no sample gives nothing."""
    good = np.isfinite(samples).all(axis=0)
    basis = plan.temporal.basis
    if not good.all():
        mean = basis[0] * good / np.sqrt(max(good.mean(), 1e-9))
        basis = np.vstack([mean, 0 * basis[1:]])
    columns = (basis @ np.where(good, samples, 0).T) @ plan.prepared.noise.directions.T
    shrunk_by = 1 + excess_power(columns).sum() / GREATEST_POWER
    columns = columns / np.sqrt(shrunk_by)
    scores = scan(plan, columns)
    peaks, excess = scores.max(axis=1), excess_power(columns)
    powers = np.maximum(peaks - NOISE_PEAK, excess)
    return Block(
        np.where(good, samples, np.nan),
        columns,
        np.linalg.norm(basis, axis=1) > 0,
        scores,
        powers,
        peaks > EVIDENT,
        shrunk_by,
    )


def _discounted(gain: float, n_columns: float) -> tuple[float, float]:
    """A gain and a count of columns under which a strong dipole pays less for its moment.

    The filter takes moments as fresh, so a dipole pays log(1 + gain) for every column. Real ones keep their
    orientation and change smoothly. At the full price, two strong sources in phase would pass for one.
    """
    price = np.log1p(min(gain, PREDICTABLE)) + SURPRISE * np.log(max(gain / PREDICTABLE, 1))
    # The gain rises as the price falls, or else two dipoles in one place would fit better than one.
    raised = gain * np.log1p(gain) / price
    return raised, n_columns * price / np.log1p(raised)


class Observed(NamedTuple):
    observation: Observation
    mixing: Float[np.ndarray, "components components"]
    """Takes the block's components to the columns that the filter sees."""


def observe(plan: Plan, block: Block, neighbours: Sequence[Block]) -> Observed:
    """The filter's view of a block. Its `neighbours` include it."""
    # A weak rhythm shows only in the sum over blocks. The cap keeps one strong block from passing for that.
    summed = sum(np.minimum(other.scores, EVIDENT) for other in neighbours)
    sustained = np.max(summed, axis=1) > chdtri(2 * len(neighbours), FALSE_ALARM)
    sustained[0] = True
    borrowed = (np.max(summed, axis=1)[sustained].mean() - 1.5 * NOISE_PEAK) / len(neighbours) - 2
    least_gain = max(LEAST_GAIN, min(GENEROSITY * borrowed / 2, BORROWED_GAIN))

    def window(blocks: Sequence[Block], n_rows: int) -> tuple[Window, Float[np.ndarray, "rows components"]]:
        used = np.concatenate([other.present & (other.evident | sustained) for other in blocks])
        columns = np.vstack([other.columns for other in blocks])[used]
        power = np.concatenate([other.powers for other in blocks])[used].sum()
        n_columns: float = len(columns)
        gain = max(least_gain, GENEROSITY * power / max(2 * n_columns, 1))
        sizes, turn = np.linalg.eigh(columns @ columns.T)
        sizes, turn = sizes[::-1], turn.T[::-1]
        if plan.settings.priors.moment is not None:
            gain = 1 / block.shrunk_by
        elif sizes.max(initial=0) > STRONG * columns.shape[1]:
            # Sources in phase fill one column, and should not pay for a strong moment in the others. Those
            # are shrunk and counted in part, which is how a smaller gain acts on separate dipoles.
            gains = np.maximum(least_gain, GENEROSITY * (sizes - columns.shape[1]) / 2)
            gain, n_columns = gains[0], np.sum(np.log1p(gains)) / np.log1p(gains[0])
            turn = turn * np.sqrt((1 + 1 / gain) / (1 + 1 / gains))[:, None]
        if plan.settings.priors.moment is None:
            gain, n_columns = _discounted(gain, n_columns)
        mixing = np.zeros((n_rows, len(used)))
        mixing[: len(turn), used] = turn[:n_rows]
        seen = (mixing[:, used] @ columns, n_columns, gain)
        return Window._make(np.asarray(part, plan.scan.dtype) for part in seen), mixing

    own, mixing = window([block], len(block.columns))
    return Observed(Observation(own, window(neighbours, GUIDE_COLUMNS)[0]), mixing)
