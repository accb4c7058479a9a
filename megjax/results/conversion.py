"""A track as the objects of pandas and MNE. docs/report.md lists the columns."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF

from megjax.anatomy.frames import head_to_mri
from megjax.feedback.checks import refusal
from megjax.feedback.problems import InputError
from megjax.models.verdict import Z_95
from megjax.results.anatomy import LISTED_SHARE, area_shares, is_approximate, label_columns, mni_columns
from megjax.results.fields import Fields, require_draws
from megjax.results.latency import latency_intervals
from megjax.results.sensors import local_fits
from megjax.results.sources import (
    Source,
    at_peaks,
    describe_motion,
    find_sources,
    is_on,
    is_placed,
    name_of,
    region_radius,
    region_volume,
    spread_along,
    total_power,
    unit_vectors,
    why_not_firm,
)

if TYPE_CHECKING:
    import pandas as pd

SUMMARY = (
    *("label", "probability", "firm", "peak_ms", "amplitude_nAm"),
    *("x_mm", "y_mm", "z_mm", "radius_mm", "name"),
)


def source_table(track: Fields) -> pd.DataFrame:
    """One row for each source, numbered from 1 in order of onset."""
    import pandas as pd

    sources = find_sources(track)
    index = pd.RangeIndex(1, len(sources) + 1, name="source")
    table = pd.DataFrame(all_columns(track, sources), index=index)
    # With no row, pandas would take text for numbers.
    return table.astype(dict.fromkeys(("motion", "name", "why_not_firm"), str))


def label_table(track: Fields) -> pd.DataFrame:
    """`DipoleTrack.labels`."""
    import pandas as pd

    sources = find_sources(track)
    peaks, numbers = at_peaks(sources), [k for k, source in enumerate(sources) if is_placed(track, source)]
    shares = area_shares(
        track.anatomy, track.pos[peaks][numbers], track.pos_cov[peaks][numbers], LISTED_SHARE
    )
    rows = [(k + 1, *item) for k, own in zip(numbers, shares, strict=True) for item in own.items()]
    kinds = {"source": int, "label": str, "label_probability": float}
    return pd.DataFrame(rows, columns=[*kinds]).astype(kinds)


def _peak_moments(track: Fields, sources: list[Source]) -> Float[np.ndarray, "sources 3"]:
    """NaN for one that is on in other conditions only: its largest moment here is the noise's."""
    is_absent = (track.p_source[at_peaks(sources)] == 0) & ("fitted_with" in track.settings)
    return np.where(is_absent[:, None], np.nan, track.moment[at_peaks(sources)].astype(float))


def source_columns(track: Fields, sources: list[Source]) -> dict[str, Any]:
    """The columns of the table of sources. Where, how strong and how sure are at each one's peak."""
    peak, column = at_peaks(sources)
    first, last = (np.array([source.samples[end] for source in sources], int) for end in (0, -1))
    placed = np.array([is_placed(track, source) for source in sources], bool)
    pos = np.where(placed[:, None], track.pos[peak, column], np.nan)
    moment = _peak_moments(track, sources)
    is_absent, sd = np.isnan(moment[:, 0]), spread_along(track.moment_cov[peak, column], unit_vectors(moment))
    log_odds_moving = track.log_odds_moving[peak, column]
    power = np.array([source.power for source in sources])
    return {
        "dipole": column + 1,
        "start_ms": 1e3 * track.times[first],
        "peak_ms": np.where(is_absent, np.nan, 1e3 * track.times[peak]),
        "end_ms": 1e3 * track.times[last],
        **{f"{axis}_mm": 1e3 * pos[:, i] for i, axis in enumerate("xyz")},
        "radius_mm": 1e3 * region_radius(track.pos_cov[peak, column]),
        "amplitude_nAm": 1e9 * np.linalg.norm(moment, axis=-1),
        "amplitude_sd_nAm": np.where(is_absent, np.nan, 1e9 * sd),
        "gof_percent": track.gof[peak],
        "p_active": track.p_active[peak, column],
        "p_main_mode": track.p_main_mode[peak, column],
        "motion": [describe_motion(odds) for odds in log_odds_moving],
        "log_odds_moving": log_odds_moving,
        "firm": track.firm[peak, column],
        "share_percent": 100 * power / (total_power(track) or 1),
        "log_odds": track.log_odds[peak, column],
        **mni_columns(track.anatomy, pos),
        **label_columns(track.anatomy, pos, track.pos_cov[peak, column]),
        "name": [name_of(track, source) for source in sources],
        "probability": track.p_source[peak, column],
        "why_not_firm": [why_not_firm(track, source) for source in sources],
        "disagreement": track.disagreement[peak, column],
    }


def all_columns(track: Fields, sources: list[Source]) -> dict[str, Any]:
    """With the table's further columns, which take far longer. New ones go last."""
    columns = source_columns(track, sources)
    last = {name: columns.pop(name) for name in ("label_probability", "areas")}
    peak, column = at_peaks(sources)
    moment = np.nan_to_num(_peak_moments(track, sources))
    orientation = np.where(moment.any(axis=1, keepdims=True), unit_vectors(moment), np.nan)
    cov, latencies = track.pos_cov[peak, column].astype(float), latency_intervals(track, sources)
    own_cov = cov - track.head_error[peak, column, None, None] * np.eye(3)
    # On the cortex a region can be narrower than the head's error, which then cannot be taken out.
    has_own = np.linalg.eigvalsh(np.nan_to_num(own_cov))[:, 0] > 0
    return {
        **columns,
        **{f"ori_{axis}": orientation[:, i] for i, axis in enumerate("xyz")},
        "volume_mm3": 1e9 * region_volume(cov),
        "volume_without_head_error_mm3": np.where(has_own, 1e9 * region_volume(own_cov), np.nan),
        "peak_low_ms": 1e3 * latencies[:, 0],
        "peak_high_ms": 1e3 * latencies[:, 1],
        "local_gof_percent": local_fits(track, sources),
        **last,
    }


def sample_columns(track: Fields) -> dict[str, np.ndarray]:
    """The columns of the data frame and of the CSV file, with a row for each sample and dipole."""
    on = is_on(track)
    n_samples, n_dipoles = on.shape
    pos, pos_cov, moment_cov = track.pos[on], track.pos_cov[on], track.moment_cov[on]
    moment = track.moment[on].astype(float)
    while_on = {
        **{f"{axis}_mm": 1e3 * pos[:, i] for i, axis in enumerate("xyz")},
        **{f"{axis}_sd_mm": 1e3 * np.sqrt(pos_cov[:, i, i]) for i, axis in enumerate("xyz")},
        "radius_mm": 1e3 * region_radius(pos_cov),
        **{f"q{axis}_nAm": 1e9 * moment[:, i] for i, axis in enumerate("xyz")},
        "amplitude_nAm": 1e9 * np.linalg.norm(moment, axis=-1),
        "amplitude_sd_nAm": 1e9 * spread_along(moment_cov, unit_vectors(moment)),
        "p_moving": track.p_moving[on],
        "p_main_mode": track.p_main_mode[on],
    }
    mni = mni_columns(track.anatomy, pos)
    per_sample = {"gof_percent": track.gof, "ess": track.ess, "missing": track.missing}

    def where_on(values: Float[np.ndarray, " on"]) -> Float[np.ndarray, " rows"]:
        column = np.full(on.size, np.nan)
        column[on.ravel()] = values
        return column

    return {
        "time_ms": np.repeat(1e3 * track.times, n_dipoles),
        "dipole": np.tile(np.arange(1, n_dipoles + 1), n_samples),
        "p_active": track.p_active.ravel(),
        **{name: where_on(values) for name, values in while_on.items()},
        **{name: np.repeat(values, n_dipoles) for name, values in per_sample.items()},
        **{f"mni_{axis}_mm": where_on(mni[f"mni_{axis}_mm"]) for axis in "xyz"},
        "mni_approximate": np.full(on.size, is_approximate(track)),
        "firm": (track.firm & on).ravel(),
    }


def evoked(track: Fields, kind: str) -> mne.Evoked:
    """`DipoleTrack.to_evoked`."""
    signals = {
        "explained": track.explained,
        "residual": track.measured - track.explained,
        "measured": track.measured,
    }
    if not (isinstance(kind, str) and kind in signals):
        raise refusal("kind", "'explained', 'residual' or 'measured'", kind)
    if not len(track.signal_times):
        raise InputError("This track has no samples. Track some first.")
    nave = max(round(track.settings.get("nave") or 1), 1)
    found = mne.EvokedArray(
        np.nan_to_num(signals[kind]), track.info, comment=kind, nave=nave, verbose="error"
    )
    return found.shift_time(track.signal_times[0], relative=False)  # The constructor would round it.


def dipoles(track: Fields) -> dict[int, mne.Dipole]:
    """An `mne.Dipole` for each column that is ever on, at those samples."""
    return {column: _dipole(track, column) for column, on in enumerate(is_on(track).T) if on.any()}


def _dipole(track: Fields, column: int) -> mne.Dipole:
    on = is_on(track)[:, column]
    pos, pos_cov, moment, moment_cov = (
        field[on, column].astype(float)
        for field in (track.pos, track.pos_cov, track.moment, track.moment_cov)
    )
    # MNE's axes: along the moment, outwards from the head's centre, and across both.
    along = unit_vectors(moment)
    across = np.cross(unit_vectors(pos - track.head_origin), along)
    radial = np.linalg.norm(across, axis=-1) < 1e-9
    across[radial] = np.cross(np.eye(3)[np.abs(along[radial]).argmin(axis=-1)], along[radial])
    across = unit_vectors(across)
    conf = {
        "vol": region_volume(pos_cov),
        "depth": Z_95 * spread_along(pos_cov, np.cross(along, across)),
        "long": Z_95 * spread_along(pos_cov, along),
        "trans": Z_95 * spread_along(pos_cov, across),
        "qlong": Z_95 * spread_along(moment_cov, along),
        "qtrans": Z_95 * spread_along(moment_cov, across),
    }
    gof = np.nan_to_num(track.gof[on])  # MNE's plots would take a NaN for the best fit.
    amplitude = np.linalg.norm(moment, axis=-1)
    return mne.Dipole(track.times[on], pos, amplitude, along, gof, f"dipole {column + 1}", conf)


def source_estimate(
    track: Fields, src: mne.SourceSpaces, trans: mne.Transform | str | Path | None
) -> mne.VolSourceEstimate:
    """Each draw counts at its nearest point of `src`, if one is within the grid's spacing."""
    from scipy.spatial import KDTree

    if not isinstance(src, mne.SourceSpaces) or src.kind not in ("volume", "discrete"):
        raise InputError("src must be a volume source space. Make one with mne.setup_volume_source_space.")
    require_draws(track)
    draws = track.draws
    if src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        if trans is None:
            raise InputError("src is in MRI coordinates and the track in head coordinates. Give trans.")
        draws = mne.transforms.apply_trans(head_to_mri(trans), draws)
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    tree = KDTree(points)
    spacing = np.median(tree.query(points, k=2)[0][:, 1])

    # A source estimate's times are evenly spaced, so each takes the nearest draws.
    times = track.draw_times
    step = np.median(np.diff(times)) if len(times) > 1 else 1 / track.info["sfreq"]
    even = times[0] + step * np.arange(round((times[-1] - times[0]) / step) + 1)
    expected = np.zeros((len(points), len(even)))
    for i, time in enumerate(even):
        cloud = draws[np.abs(times - time).argmin()].reshape(-1, 3)
        _, nearest = tree.query(cloud[np.isfinite(cloud).all(axis=1)], distance_upper_bound=spacing)
        expected[:, i] = np.bincount(nearest, minlength=len(points) + 1)[:-1] / draws.shape[1]
    vertices = [space["vertno"] for space in src]
    return mne.VolSourceEstimate(expected, vertices, times[0], step, src[0].get("subject_his_id"))
