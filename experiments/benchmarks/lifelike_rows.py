"""A row of a table on the lifelike simulation: what a config says of it, and how it is measured."""

from typing import Any, Literal

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from scipy.optimize import linear_sum_assignment

import megjax
from experiments.benchmarks import lifelike_head
from experiments.benchmarks.lifelike import STORIES, Lifelike, Story, simulate
from experiments.benchmarks.lifelike_scoring import Verdict, figures, judge, peer_errors
from experiments.config import Count, Finite, Section

SKULLS = 0.7, 1.4  # the true conductivity over the assumed one, in turn
MUSIC_REACH, MUSIC_SPACING = 0.018, 0.003  # m
MUSIC_MARGIN = 0.03  # s before the first peak and after the last


class Row(Section):
    runs: Count
    """Of each story."""
    stories: list[Story] = list(STORIES)  # noqa: RUF012
    trials: Count = 200
    cluttered: bool = True
    head: Literal["sphere", "bem"] = "sphere"
    ch_type: Literal["meg", "eeg", "all"] = "meg"
    src_error_mm: Finite | None = None
    """Keep dipoles on the cortex, with a coregistration that is this far off."""
    peers: list[Literal["fit_dipole", "trap_music"]] = []  # noqa: RUF012


def ball(centre: Float[np.ndarray, "3"], reach: float, spacing: float) -> Float[np.ndarray, "points 3"]:
    """The points near a place of a grid that takes no notice of it."""
    n = int(reach / spacing) + 1
    points = spacing * (np.round(centre / spacing) + np.argwhere(np.ones([2 * n + 1] * 3)) - n)
    return points[np.linalg.norm(points - centre, axis=1) <= reach]


def forward_at(points: Float[np.ndarray, "points 3"], info: mne.Info, sphere: ConductorModel) -> mne.Forward:
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))})
    return mne.make_forward_solution(info, None, src, sphere, eeg=False)


def matched_errors(found: Float[np.ndarray, "found 3"], true: Float[np.ndarray, "true 3"]) -> np.ndarray:
    """mm, for each true place, when they are paired one to one. Infinite for one that is left over."""
    distances, errors = 1e3 * np.linalg.norm(true[:, None] - found, axis=-1), np.full(len(true), np.inf)
    rows, columns = linear_sum_assignment(distances)
    errors[rows] = distances[rows, columns]
    return errors


def _music_errors(case: Lifelike) -> np.ndarray:
    """TRAP-MUSIC in the sphere, told the number of sources, their times, and their places to within 18 mm."""
    centres = np.array([source.centre[source.peak] for source in case.sources])
    points = np.unique(
        np.concatenate([ball(centre, MUSIC_REACH, MUSIC_SPACING) for centre in centres]), axis=0
    )
    peaks = [source.peak_time for source in case.sources]
    evoked = case.evoked.copy().pick("meg").crop(min(peaks) - MUSIC_MARGIN, max(peaks) + MUSIC_MARGIN)
    forward = forward_at(points, evoked.info, lifelike_head.sphere())
    dipoles = mne.beamformer.trap_music(evoked, forward, case.cov, n_dipoles=len(centres))
    return matched_errors(np.array([dipole.pos[0] for dipole in dipoles]), centres)


def _conductor(row: Row, case: Lifelike) -> ConductorModel:
    return case.sphere if row.head == "sphere" else case.bem


def _track(row: Row, case: Lifelike, seed: int) -> megjax.DipoleTrack:
    src, trans = None, None if row.head == "sphere" else case.trans
    if row.src_error_mm is not None:
        src, trans = lifelike_head.source_space(row.src_error_mm / 1e3, seed)
    return megjax.track_dipoles(
        case.evoked, case.cov, _conductor(row, case), trans, ch_type=row.ch_type, src=src, verbose="error"
    )


def measure(row: Row, first_seed: int, *, eeg: bool = False) -> dict[str, Any]:
    """The row's figures over all its stories, and for each. With `eeg`, every case has electrodes."""
    seeds, by_story = range(first_seed, first_seed + row.runs), {}
    verdicts: list[Verdict] = []
    peers: dict[str, list[float]] = {}
    for story in row.stories:
        cases = [
            simulate(seed, story, row.trials, row.cluttered, eeg, SKULLS[seed % 2] if eeg else 1.0)
            for seed in seeds
        ]
        own = [judge(_track(row, case, seed), case) for seed, case in zip(seeds, cases, strict=True)]
        verdicts, by_story[story] = verdicts + own, figures(own)
        for peer in row.peers if story != "nothing" else ():
            with mne.use_log_level("error"):
                errors = (
                    peer_errors(cases, _conductor(row, cases[0]), row.ch_type)
                    if peer == "fit_dipole"
                    else np.concatenate([_music_errors(case) for case in cases]).tolist()
                )
            name = f"{peer}_median_error_mm"
            by_story[story][name], peers[name] = float(np.median(errors)), peers.get(name, []) + errors
    medians = {name: float(np.median(errors)) for name, errors in peers.items()}
    return figures(verdicts) | medians | {"by_story": by_story}
