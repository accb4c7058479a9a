"""Cutting from a recording's model the part that its result needs, to place a peak at any later time."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_dilation

from megjax.models.peak import LocalModel, prior_cov
from megjax.models.tracker.model.parameters import own_misfit
from megjax.results.fields import Fields
from megjax.results.joining import MOST_SIGNAL_SAMPLES
from megjax.results.peaks import in_signals, own_covs
from megjax.results.sources import region_radius
from megjax.tracking.engine.plan import Plan

N_DIRECTIONS = 64  # The rest would double the file, and hold next to nothing of one field.


def _balls(part: Fields) -> Float[np.ndarray, "n 4"]:
    """The centre and radius, in mm, within which its peaks are sought."""
    lives = [life for life, _ in in_signals(part).values()]
    samples, columns = np.hstack(
        [np.zeros((2, 0), int), *(np.array(life)[:, :: 1 + len(life[0]) // 8] for life in lives)]
    )
    return np.c_[
        1e3 * part.pos[samples, columns], region_radius(prior_cov(own_covs(part, (samples, columns))))
    ]


def local_model(plan: Plan, parts: Iterable[Fields], noise: float = 1.0) -> dict[str, np.ndarray]:
    """For the track that has these parts. Its `noise` is so many times the plan's."""
    setup, table = plan.setup, plan.prepared.sensors.lead_field
    head, beliefs, grid = setup.scene.head, setup.scene.beliefs, table.grid
    near = np.full(setup.depth.shape, -np.inf)
    balls, skulls = zip(*((_balls(part), part.settings.get("skull_ratio", 1)) for part in parts), strict=True)
    for *centre, radius in np.unique(np.vstack(balls).round(), axis=0):
        near = np.maximum(near, radius - np.linalg.norm(grid - centre, axis=-1))
    kept = binary_dilation((depth := np.minimum(near, setup.depth)) > 0, np.ones((3, 3, 3), bool), 2)
    whole, n = tuple(map(slice, depth.shape)), min(int(np.sum(head.present)), N_DIRECTIONS)
    rows, numbers = np.zeros(depth.shape, np.int32), np.asarray(head.fields.rows)[whole][kept]
    numbers, rows[kept] = np.unique(numbers, return_inverse=True)
    box = tuple(slice(each.min(initial=999), each.max(initial=0) + 1) for each in np.nonzero(kept))
    through_skull = (np.eye(len(head.present)) + np.log(skulls[-1]) * np.asarray(head.skull)).astype(
        np.float32
    )
    estimate = plan.prepared.noise
    lags = estimate.spectrum.autocovariance(min(len(plan.blocks.window), MOST_SIGNAL_SAMPLES))
    return LocalModel(
        corner=np.asarray(table.table.corner + table.table.spacing * np.array([own.start for own in box])),
        spacing=np.asarray(table.table.spacing),
        rows=rows[box],
        values=(np.asarray(head.fields.values)[numbers] @ through_skull[:, :n]).astype(np.float16),
        depth=depth[box].astype(np.float16),
        anatomy=np.asarray(head.anatomy)[np.asarray(head.depth.rows)[whole][box]].astype(np.float16),
        unit=np.asarray(noise * setup.moment_unit * float(head.unit)),
        directions=setup.directions[:n] / noise,
        colouring=noise * plan.colouring[:, :n],
        autocovariance=(lags + estimate.offset_variance) / lags[0],
        misfit=np.asarray(own_misfit(head, beliefs, head.misfit_shape))[:n],
        skull=np.asarray(beliefs.skull_doubt) * np.asarray(head.skull)[:n, :n],
        extent=np.asarray(beliefs.extent) * np.asarray(beliefs.misfit),
    )._asdict()
