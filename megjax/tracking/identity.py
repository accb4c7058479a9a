"""Giving each dipole the same column of the result from block to block.

A dipole follows the column that was nearest a block ago, or that last held a source at its place. A new
source takes a column never used, or else the one idle longest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

NEAR = 8.0**2  # mm²: how far a source may move in a block and still be plainly itself
LOCALISED = 15.0**2  # mm² along an average axis
HOMECOMING = 0.6  # worth of a column's last sure place, where its place a block ago is worth 1
NEWCOMER = 0.4  # of that worth, for a new column: a brief double must not take a source from its own
SENIOR = 4  # blocks after which a column has its full worth
VACANCY = 0.03  # worth of an unused column
IDLE_BLOCKS = 50  # after which an idle column is worth half of that


class Columns(NamedTuple):
    """What is remembered of each column, in mm."""

    centres: Float[np.ndarray, "dipoles 3"]
    variances: Float[np.ndarray, " dipoles"]
    p_active: Float[np.ndarray, " dipoles"]
    homes: Float[np.ndarray, "dipoles 3"]
    idle: Float[np.ndarray, " dipoles"]
    """Blocks since it held a sure source; infinite if it never has."""
    age: Float[np.ndarray, " dipoles"]
    """Blocks in which it has held one."""


def unused(n: int) -> Columns:
    return Columns(
        np.zeros((n, 3)), np.zeros(n), np.zeros(n), np.zeros((n, 3)), np.full(n, np.inf), np.zeros(n)
    )


def assign(
    columns: Columns,
    centres: Float[np.ndarray, "dipoles 3"],
    variances: Float[np.ndarray, " dipoles"],
    p_active: Float[np.ndarray, " dipoles"],
) -> tuple[Columns, Int[np.ndarray, " dipoles"]]:
    """The columns after this block, and the cluster that each takes."""

    def overlap(places: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        spread = NEAR + spreads[:, None] + variances
        return np.sqrt(NEAR / spread) * np.exp(
            -0.5 * np.sum((places[:, None] - centres) ** 2, axis=-1) / spread
        )

    n = len(centres)
    vacancy = VACANCY * (1 - IDLE_BLOCKS / (columns.idle + IDLE_BLOCKS)) - 1e-6 * np.arange(n)
    recent = columns.p_active[:, None] * overlap(columns.centres, columns.variances)
    home = HOMECOMING * np.isfinite(columns.idle)[:, None] * overlap(columns.homes, np.zeros(n))
    seniority = np.interp(columns.age, [1, SENIOR], [NEWCOMER, 1])
    worth = seniority[:, None] * (recent + home) + vacancy[:, None]
    order = linear_sum_assignment(worth * p_active, maximize=True)[1]
    centres, variances, p_active = centres[order], variances[order], p_active[order]
    sure = (p_active >= 0.5) & (variances < LOCALISED)
    homes = np.where(sure[:, None], centres, columns.homes)
    return Columns(
        centres, variances, p_active, homes, np.where(sure, 0, columns.idle + 1), columns.age + sure
    ), order
