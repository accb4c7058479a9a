"""What is kept of all the blocks so far: the evidence, sources' lead fields, and signs of trouble."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.feedback.problems import listed
from megjax.tracking.engine.health import Health
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.rows import Rows


class Totals(NamedTuple):
    log_evidence: float
    peak_powers: Float[np.ndarray, " dipoles"]
    log_odds_moving: Float[np.ndarray, " dipoles"]
    """Of the source at each dipole's peak."""
    sources: Int[np.ndarray, " firm"]
    source_peaks: Float[np.ndarray, " firm"]
    fields: Float[np.ndarray, "firm 3 channels"]
    nuisances: Bool[np.ndarray, " nuisances"]
    health: Health
    skull: float = 0.0
    """Its log relative conductivity, in the window of the strongest block."""


def no_totals(plan: Plan) -> Totals:
    zeros = np.zeros(plan.settings.n_slots)
    return Totals(
        log_evidence=0.0,
        peak_powers=zeros,
        log_odds_moving=zeros,
        sources=np.zeros(0, np.int32),
        source_peaks=np.zeros(0),
        fields=np.zeros((0, 3, plan.prepared.info["nchan"]), np.float32),
        nuisances=np.zeros(len(plan.prepared.sensors.lead_field.names) + 1, bool),
        health=Health(),
    )


def _with_fields(plan: Plan, totals: Totals, rows: Rows) -> Totals:
    """Each source's lead field where its moment is largest. A long recording keeps firm and named ones'."""
    posterior = rows.posterior
    is_short = plan.layout.least_listed < 0.5
    is_kept = np.asarray(posterior.firm | (posterior.source > 0) & ((posterior.label > 0) | is_short))
    sizes = np.where(is_kept, np.square(posterior.moment).sum(axis=3).max(axis=1), 0)
    sources, peaks, fields = totals.sources, totals.source_peaks, totals.fields
    for name in set(posterior.source[is_kept].tolist()):
        own = sizes * (posterior.source == name)
        others = sources != name
        if own.max() > peaks[~others].max(initial=0):
            field = plan.prepared.sensors.lead_at(
                1e3 * np.asarray(posterior.position).reshape(-1, 1, 3)[own.argmax()]
            )
            sources, peaks = np.append(sources[others], np.int32(name)), np.append(peaks[others], own.max())
            fields = np.concatenate([fields[others], field[:, 0]], dtype=np.float32)
    return totals._replace(sources=sources, source_peaks=peaks, fields=fields)


def add_to(plan: Plan, totals: Totals, rows: Rows, log_evidence: float) -> Totals:
    """The totals with these blocks too. The evidence is that of all so far."""
    powers = np.asarray(rows.posterior.power)
    peaks = powers.argmax(axis=0), np.arange(powers.shape[1])
    nuisances = totals.nuisances.copy()
    nuisances[rows.nuisances] = True
    return _with_fields(plan, totals, rows)._replace(
        log_evidence=float(log_evidence),
        peak_powers=np.maximum(totals.peak_powers, powers[peaks]),
        log_odds_moving=np.where(
            powers[peaks] > totals.peak_powers, rows.posterior.log_odds_moving[peaks], totals.log_odds_moving
        ),
        nuisances=nuisances,
        skull=float(rows.posterior.skull[powers.max(axis=1).argmax()])
        if powers.max() > totals.peak_powers.max()
        else totals.skull,
        health=totals.health.after(rows.posterior),
    )


def set_aside(plan: Plan, totals: Totals) -> list[str]:
    """A note of the interference that the tracker found, if any."""
    if not totals.nuisances.any():
        return []
    names = [plan.prepared.sensors.lead_field.names[k] for k in np.flatnonzero(totals.nuisances[:-1])]
    found = [f"activity on single channels ({listed(names)})"] * bool(names) + ["a uniform field"] * bool(
        totals.nuisances[-1]
    )
    return [f"Took {' and '.join(found)} as interference, and not as a source."]
