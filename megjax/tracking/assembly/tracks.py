"""Turning the engine's stretches into tracks."""

import platform
from functools import cache
from typing import Any

import jax
import mne
import numpy as np
from scipy.special import expit

import megjax
from megjax.feedback.problems import Remarks
from megjax.results.track import DipoleTrack
from megjax.tracking.engine.chunks import Stretch
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.rows import draws_of, goodness_of_fit
from megjax.tracking.engine.totals import set_aside

MOST_DRAW_TIMES = 2000
# The posterior's fields that a track has under the same name.
AS_THEY_ARE = (
    *("moment_cov", "p_active", "p_main_mode", "p_count", "ess", "source", "firm", "log_odds"),
    *("log_odds_moving", "alternative", "disagreement", "head_error"),
)


@cache
def versions() -> dict[str, str]:
    modules = (megjax, jax, mne, np)
    return {"python": platform.python_version()} | {module.__name__: module.__version__ for module in modules}


def to_track(plan: Plan, stretch: Stretch, trial: int, remarks: Remarks) -> DipoleTrack:
    """One trial's part of a stretch. Totals and warnings are those of everything up to its end."""
    rows, totals, prepared = stretch.rows[trial], stretch.checkpoint.totals[trial], plan.prepared
    size, origin, window, times_of, n_blocks = plan.blocks
    samples = origin + stretch.first_block * size + np.arange(len(rows.samples))
    inside = np.flatnonzero((samples >= window.start) & (samples < window.stop))
    blocks, times = inside // size, times_of(samples[inside])
    of: dict[str, Any] = {
        name: field[blocks]
        for name, field in rows.posterior._asdict().items()
        if name not in ("moment", "explained")
    }
    missing = np.isnan(measured := rows.samples[inside].T).any(axis=0)
    stride = max(-(-n_blocks // MOST_DRAW_TIMES), 1)
    drawn = np.arange(-stretch.first_block % stride, len(samples) // size, stride)
    middles = np.clip(samples[size // 2 :: size], window.start, window.stop - 1)
    has_eeg = prepared.sensors.lead_field.skull_slopes is not None
    warnings = remarks.warnings + totals.health.warnings(plan.settings.n_dipoles == "auto")
    return DipoleTrack(
        **{name: of[name] for name in AS_THEY_ARE},
        times=times,
        pos=of["position"],
        pos_cov=of["position_cov"],
        moment=np.asarray(rows.posterior.moment)[blocks, inside % size],
        p_moving=expit(of["log_odds_moving"]),
        gof=goodness_of_fit(plan, rows)[inside],
        missing=missing,
        p_source=of["probability"],
        named=of["label"],
        power=of["power"] / size,
        unexplained=of["unexplained"] / size,
        log_evidence=totals.log_evidence,
        log_evidence_still=-np.maximum(totals.log_odds_moving, 0),
        log_evidence_moving=np.minimum(totals.log_odds_moving, 0),
        draw_times=times_of(middles[drawn]),
        draws=draws_of(plan, rows, drawn),
        signal_times=times,
        measured=measured - plan.set_aside[0] @ (plan.set_aside[1] @ measured),
        explained=np.where(missing, np.nan, rows.explained[inside].T),
        field_sources=totals.sources,
        fields=totals.fields,
        whitener=plan.result_whitener,
        head_origin=prepared.head.origin,
        head_surface=prepared.head.surface,
        info=prepared.info,
        noise=prepared.noise.description,
        settings=plan.description | ({"skull_ratio": float(np.exp(totals.skull))} if has_eeg else {}),
        versions=dict(versions()),
        notes=remarks.notes + set_aside(plan, totals),
        warnings=list(dict.fromkeys(warnings)),
    )
