"""Judging a track of the lifelike simulation, and its peers. A missed source counts against every figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from mne.transforms import apply_trans
from scipy.optimize import linear_sum_assignment

from experiments.benchmarks.lifelike import FAR_APART, Lifelike, TrueSource
from megjax.models.verdict import CHI2_95
from megjax.results.sources import region_radius
from megjax.results.track import DipoleTrack

FARTHEST_MATCH = 0.03  # m. A row further from a true source than this does not stand for it.
HALF_WINDOW = 15  # samples either side of the true peak, which the peer averages


class Found(NamedTuple):
    """What became of one true source, at its peak. Error and radius are infinite if it was missed."""

    travels: bool
    motion: str
    """The word in its row, or "missed"."""
    error_mm: float
    radius_mm: float
    holds: bool


class Verdict(NamedTuple):
    n_firm: int
    sources: list[Found]

    @property
    def count_right(self) -> bool:
        return self.n_firm == len(self.sources) and all(found.motion != "missed" for found in self.sources)

    @property
    def lenient(self) -> bool:
        """The count is right, and no still source is called moving."""
        return self.count_right and all(found.travels or found.motion != "moving" for found in self.sources)

    @property
    def right(self) -> bool:
        """As `lenient`, and a source that travels is called moving."""
        return self.lenient and all(found.motion == "moving" for found in self.sources if found.travels)


def _compare(track: DipoleTrack, row: Any, source: TrueSource) -> Found:
    """A row against a source, at the sample of the row's life that is nearest to the true peak."""
    column, times = row.dipole - 1, 1e3 * track.times
    alive = np.flatnonzero((times > row.start_ms - 1e-3) & (times < row.end_ms + 1e-3))
    alive = alive[track.p_active[alive, column] >= 0.5]
    sample = alive[np.abs(track.times[alive] - source.peak_time).argmin()]
    error, cov = track.pos[sample, column] - source.centre[source.peak], track.pos_cov[sample, column]
    return Found(
        travels=source.travels,
        motion=row.motion,
        error_mm=1e3 * float(np.linalg.norm(error)),
        radius_mm=1e3 * float(region_radius(cov)),
        holds=bool(error @ np.linalg.solve(cov, error) <= CHI2_95),
    )


def judge(track: DipoleTrack, case: Lifelike) -> Verdict:
    """Match the firm rows to the true sources, one to one and by distance."""
    table = track.sources()
    rows = list(table[table["firm"]].itertuples())
    pairs = [[_compare(track, row, source) for row in rows] for source in case.sources]
    errors = np.reshape([[found.error_mm for found in line] for line in pairs], (len(pairs), len(rows)))
    sources = [Found(source.travels, "missed", np.inf, np.inf, False) for source in case.sources]
    for true, row in zip(*linear_sum_assignment(np.minimum(errors, 1e3 * FARTHEST_MATCH)), strict=True):
        if errors[true, row] < 1e3 * FARTHEST_MATCH:
            sources[true] = pairs[true][row]
    return Verdict(len(rows), sources)


def figures(verdicts: Sequence[Verdict]) -> dict[str, float]:
    sources = [found for verdict in verdicts for found in verdict.sources]
    still = [found for found in sources if not found.travels]
    shares = {
        "story_right": [verdict.right for verdict in verdicts],
        "story_right_lenient": [verdict.lenient for verdict in verdicts],
        "count_right": [verdict.count_right for verdict in verdicts],
        "missed": [found.motion == "missed" for found in sources],
        "still_called_moving": [found.motion == "moving" for found in still],
        "still_called_moving_or_missed": [found.motion in ("moving", "missed") for found in still],
        "holds": [found.holds for found in sources],
    }
    result = {"runs": len(verdicts)} | {
        name: float(np.mean(flags)) for name, flags in shares.items() if flags
    }
    if sources:
        result["median_error_mm"] = float(np.median([found.error_mm for found in sources]))
        result["median_radius_mm"] = float(np.median([found.radius_mm for found in sources]))
    return result


def side_channels(info: mne.Info, side: float) -> list[str]:
    """The good channels over the right (side > 0) or the left half of the head."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    meg = mne.pick_types(info, meg=True, exclude=())
    if len(meg):
        places[meg] = apply_trans(info["dev_head_t"], places[meg])
    names = np.array(info.ch_names)[places[:, 0] * side > 0]
    return [str(name) for name in names if name not in info["bads"]]


def fit_columns(
    columns: Float[np.ndarray, "channels n"],
    info: mne.Info,
    cov: mne.Covariance,
    bem: ConductorModel,
    trans: mne.Transform | None = None,
    picks: Any = None,
) -> Float[np.ndarray, "n 3"]:
    """`mne.fit_dipole` on each column, in one call: most of a call's cost does not depend on their number."""
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(columns, info).pick(picks)
        if "eeg" in evoked:
            evoked.set_eeg_reference(projection=True)
        evoked.info.normalize_proj()
        return mne.fit_dipole(evoked, cov, bem, None if bem["is_sphere"] else trans)[0].pos


def peer_errors(cases: Sequence[Lifelike], bem: ConductorModel, ch_type: str = "meg") -> list[float]:
    """The error in mm of `mne.fit_dipole` for each source of each case, used as an expert would.

    It is told the true peak, and fits the mean around it. For a pair that is far apart, it takes the MEG
    sensors of that side. To fit all in few calls, it uses the first case's covariance throughout.
    """
    means, centres, sides = [], [], []
    for case in cases:
        places = np.array([source.centre[source.peak] for source in case.sources])
        apart = len(places) == 2 and np.linalg.norm(places[0] - places[1]) > 0.8 * FAR_APART
        for source, place in zip(case.sources, places, strict=True):
            means.append(
                case.evoked.data[:, source.peak - HALF_WINDOW : source.peak + HALF_WINDOW + 1].mean(1)
            )
            centres.append(place)
            sides.append(np.sign(place[0]) if apart else 0)
    errors = np.zeros(len(means))
    for side in set(sides):
        chosen, first = np.array(sides) == side, cases[0]
        info = first.evoked.copy().pick(["meg", "eeg"] if ch_type == "all" else ch_type).info
        picks = side_channels(info, side) if side else info.ch_names
        fitted = fit_columns(np.array(means)[chosen].T, first.evoked.info, first.cov, bem, first.trans, picks)
        errors[chosen] = 1e3 * np.linalg.norm(fitted - np.array(centres)[chosen], axis=1)
    return errors.tolist()
