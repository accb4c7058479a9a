"""Opening earlier formats. In format 1 sources were never judged, and in 2 they had no probability."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.models.timeseries import spans
from megjax.results.sources import LOCALISED_RADIUS, ON, region_radius

SINCE_FORMAT_2 = (
    *("source", "firm", "log_odds", "log_odds_moving", "power", "unexplained"),
    *("field_sources", "fields", "whitener", "anatomy"),
)
SINCE_FORMAT_3 = ("probability", "alternative", "disagreement", "named", "head_error")
JUMP = 0.02  # m between one localised sample and the next: far more than any drift


def from_format_1(old: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that format 1 lacks. What was never computed is NaN or empty, and nothing is firm."""
    on = old["p_active"] >= ON
    localised = on & (region_radius(old["pos_cov"]) <= LOCALISED_RADIUS)
    source, identity = np.zeros(on.shape, np.int32), 0
    for column in range(on.shape[1]):
        for samples in _lives(on[:, column], localised[:, column], old["pos"][:, column]):
            source[samples, column] = identity = identity + 1
    with np.errstate(invalid="ignore"):  # Neither hypothesis may have been weighed.
        log_odds_moving = old["log_evidence_moving"] - old["log_evidence_still"]
    n_channels = old["info"]["nchan"]
    return {
        "source": source,
        "firm": np.zeros(on.shape, bool),
        "log_odds": np.full(on.shape, np.nan, np.float32),
        "log_odds_moving": np.tile(log_odds_moving, (len(on), 1)),
        "power": np.full(on.shape, np.nan, np.float32),
        "unexplained": np.full(len(on), np.nan, np.float32),
        "field_sources": np.empty(0, np.int32),
        "fields": np.empty((0, 3, n_channels)),
        "whitener": np.empty((0, n_channels)),
    }


def from_format_2(old: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that format 2 lacks. Its verdicts stay, and what was never computed is NaN."""
    shape = old["p_active"].shape
    fields = {name: np.full(shape, np.nan, np.float32) for name in ("p_source", "disagreement", "head_error")}
    return fields | {name: np.zeros(shape, np.int32) for name in ("alternative", "named")}


def _lives(
    on: Bool[np.ndarray, " T"], localised: Bool[np.ndarray, " T"], pos: Float[np.ndarray, "T 3"]
) -> Iterator[Int[np.ndarray, " samples"]]:
    """In format 1, a source was a stretch in which one dipole was on and did not jump."""
    for start, stop in spans(on):
        known = start + np.flatnonzero(localised[start:stop])
        steps = np.linalg.norm(np.diff(pos[known], axis=0), axis=-1)
        yield from np.split(known, np.flatnonzero(steps > JUMP) + 1) if len(known) else [np.r_[start:stop]]
