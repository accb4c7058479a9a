"""The tracker's reports as plain arrays of finished blocks, in SI units and on the sensors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import map_coordinates

from megjax.models.tracker.stepping import Report
from megjax.models.tracker.summary.posterior import Posterior
from megjax.models.tracker.summary.sources import N_DRAWS
from megjax.tracking.engine.plan import Plan


class Rows(NamedTuple):
    """One trial's finished blocks."""

    posterior: Posterior
    """Of the user's dipoles alone, in m and A·m."""
    samples: Float[np.ndarray, "samples channels"]
    explained: Float[np.ndarray, "samples channels"]
    """With the projectors applied."""
    nuisances: Int[np.ndarray, " nuisances"]
    steps: Int[np.ndarray, " blocks"]
    """Of the chunk, from which each block comes."""
    served: Int[np.ndarray, "blocks dipoles"]
    deviations: Float[np.ndarray, "steps draws sources 3"]
    thresholds: Float[np.ndarray, "steps draws sources"]
    numbers: Float[np.ndarray, "steps slots+1"]


def to_rows(
    plan: Plan,
    reports: Report,
    due: tuple[Int[np.ndarray, " blocks"], ...],
    samples: Float[np.ndarray, "samples channels"],
) -> Rows:
    """Take the blocks that were `due`, given by their step and their place in its report."""
    n, size, unit = plan.settings.n_slots, plan.blocks.size, plan.setup.moment_unit
    whole = Posterior._make([field[due] for field in reports.posterior])
    fields = {name: field[:, :n] if field.ndim > 1 else field for name, field in whole._asdict().items()}
    posterior = Posterior(**fields)._replace(
        position=1e-3 * fields["position"].astype(float),
        position_cov=1e-6 * fields["position_cov"].astype(float),
        head_error=1e-6 * fields["head_error"],
        moment=unit * whole.moment[:, :size, :n].astype(float),
        moment_cov=unit**2 * fields["moment_cov"].astype(float),
        p_count=whole.p_count[:, : n + 1],
    )
    fitted, explained = (
        np.asarray(whole.explained)[:, :size].reshape(len(samples), -1),
        np.zeros_like(samples),
    )
    on = fitted.any(axis=1)  # Most of an ongoing recording has no dipole.
    explained[on] = fitted[on] @ plan.colouring.T
    nuisances = np.asarray(reports.nuisances[due[0]])
    return Rows(
        posterior=posterior,
        samples=samples,
        explained=explained,
        nuisances=nuisances[nuisances >= 0],
        numbers=np.asarray(reports.numbers),
        steps=due[0],
        served=np.asarray(reports.served[due]),
        deviations=np.asarray(reports.deviations),
        thresholds=np.asarray(reports.thresholds),
    )


def goodness_of_fit(plan: Plan, rows: Rows) -> Float[np.ndarray, " samples"]:
    """In %, as in MNE."""
    on, gof = rows.explained.any(axis=1), np.zeros(len(rows.samples))
    samples = rows.samples[on]
    whitened = np.vstack([samples, samples - rows.explained[on]], dtype=np.float32) @ plan.whitener.T
    power, left = np.square(whitened).sum(axis=1).reshape(2, -1)
    gof[on] = 100 * np.maximum(1 - left / np.maximum(power, np.finfo(float).tiny), 0) * (power > 0)
    return np.where(np.isnan(rows.samples[:, 0]), np.nan, gof)


def draws_of(
    plan: Plan, rows: Rows, chosen: Int[np.ndarray, " kept"]
) -> Float[np.ndarray, "kept draws dipoles 3"]:
    """Equally weighted positions in some blocks, inside the head. NaN where the dipole is off in a draw."""
    posterior, table = rows.posterior, plan.prepared.sensors.lead_field.table
    draws = np.full((len(chosen), N_DRAWS, plan.settings.n_slots, 3), np.nan, np.float32)
    places, dipoles = np.nonzero(np.asarray(posterior.p_active)[chosen] > 0)
    at = chosen[places], dipoles
    centres = np.asarray(posterior.position[at])[:, None]
    origin = rows.steps[at[0]], slice(None), rows.served[at]
    deviates = rows.deviations[origin]
    points = centres + deviates @ np.linalg.cholesky(posterior.position_cov[at]).mT
    nodes = ((1e3 * points - table.corner) / table.spacing).transpose(2, 0, 1)
    outside = map_coordinates(plan.setup.depth, nodes, order=1, cval=-1) < 0
    if outside.any():  # Such a draw gives way to one from inside.
        n_inside = N_DRAWS - outside.sum(axis=1, keepdims=True)
        each, own = np.arange(len(points))[:, None], np.arange(N_DRAWS)
        order = np.where(
            outside, outside.argsort(axis=1, kind="stable")[each, own % np.maximum(n_inside, 1)], own
        )
        points = np.where(n_inside[..., None] > 0, points[each, order], centres)
    p_active, probability = (
        np.asarray(field)[at][:, None] for field in (posterior.p_active, posterior.probability)
    )
    if plan.settings.n_dipoles == "auto":
        points[rows.thresholds[origin] * probability > p_active] = np.nan
    draws[places, :, dipoles] = points
    return draws
