"""Placing fields that have no time course: what maps and rhythms share."""

from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from megjax.feedback.problems import InputError
from megjax.inference.mapping import side_by_side
from megjax.models.patterns import Located, locate
from megjax.models.tracker.layout import Layout
from megjax.models.tracker.window import LOUDEST, Tracker
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.noise.spatial import N_DIRECTIONS
from megjax.recordings.noise.spectrum import white
from megjax.recordings.preparation import Prepared
from megjax.results.anatomy import label_columns, mni_columns
from megjax.results.fields import Fields
from megjax.results.sources import region_radius
from megjax.tracking.engine.blocks import lay_blocks
from megjax.tracking.engine.compiling import compiled
from megjax.tracking.engine.plan import Plan, make_plan
from megjax.tracking.request import Request


def refuse_options(options: dict[str, Any], allowed: tuple[str, ...], call: str) -> None:
    """Most of the tracker's options are about time, and would do nothing here."""
    if unknown := sorted(set(options) - set(allowed)):
        raise InputError(
            f"{call} takes no {', '.join(unknown)}. Its further options are {', '.join(allowed)}."
        )


def by_sight(
    request: Request, prepared: Prepared, whitener: Float[np.ndarray, "rank channels"]
) -> Float[np.ndarray, "rank channels"]:
    """The whitener, turned so that its first rows see the most of the brain, all places alike."""
    fields = SensorArray(request.sensing, prepared.lead_field, prepared.info.ch_names).node_fields
    seen = fields.reshape(-1, fields.shape[-1]) @ whitener.T
    seen /= np.linalg.norm(seen.reshape(len(fields), -1), axis=1).repeat(3)[:, None]
    return np.linalg.eigh(seen.T @ seen)[1].T[::-1] @ whitener


def white_plan(
    request: Request, prepared: Prepared, whitener: Float[np.ndarray, "rank channels"], layout: Layout
) -> Plan:
    """The model of fields whose noise this whitener makes white. Its first rows must see the brain best."""
    rows = whitener[:N_DIRECTIONS]
    noise = replace(
        prepared.noise,
        whitener=whitener,
        directions=np.pad(rows, ((0, N_DIRECTIONS - len(rows)), (0, 0))),
        spectrum=white(len(rows)),
        excess=np.zeros_like(prepared.noise.excess),
        sample_variance=1.0,
        offset_variance=0.0,
        doubt=0.0,
    )
    settings = replace(request.settings, devices=request.settings.devices[:1])
    blocks = lay_blocks(1, range(layout.window), request.recording)  # No time is read.
    return make_plan(
        replace(prepared, noise=noise), settings, layout.with_particles(settings.n_particles), blocks
    )


@compiled("layout", kept=(Located,))
def _locate_batch(
    tracker: Tracker,
    seed: UInt32[Array, " 2"],
    fields: Float[Array, "batch basis directions"],
    *,
    layout: Layout,
) -> Located:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    if len(fields) == 1:
        return jax.tree.map(lambda leaf: leaf[None], locate(key, tracker, fields[0], layout))
    return jax.vmap(lambda own: locate(key, tracker, own, layout))(fields)


def locate_each(plan: Plan, fields: Float[np.ndarray, "problems basis directions"]) -> list[Located]:
    """The sources of each set of fields. A set's result does not depend on the others."""
    size = 1 if len(fields) == 1 else side_by_side(plan.settings.devices)
    fields = fields / np.maximum(np.abs(fields).max(axis=(1, 2), keepdims=True) / LOUDEST, 1)
    filled = fields[np.minimum(np.arange(len(fields) + -len(fields) % size), len(fields) - 1)]
    batches = filled.astype(plan.tracker.head.nodes.dtype).reshape(-1, size, *fields.shape[1:])
    seed = np.array([0, plan.settings.seed], np.uint32)
    found = jax.device_get(
        [_locate_batch(plan.tracker, seed, batch, layout=plan.layout) for batch in batches]
    )
    return [Located._make(leaf[k] for leaf in batch) for batch in found for k in range(size)][: len(fields)]


def place_columns(
    request: Request,
    places: Float[np.ndarray, "n 3"],
    covs: Float[np.ndarray, "n 3 3"],
    orientations: Float[np.ndarray, "n 3"],
) -> dict[str, Any]:
    """A table's columns for places in mm, under the names that `DipoleTrack.sources` gives them."""
    anatomy = cast(Fields, request.finish)  # Only its anatomy is read.
    return {
        **{f"{axis}_mm": places[:, i] for i, axis in enumerate("xyz")},
        "radius_mm": region_radius(covs),
        **{f"ori_{axis}": orientations[:, i] for i, axis in enumerate("xyz")},
        **mni_columns(anatomy, 1e-3 * places),
        **label_columns(anatomy, 1e-3 * places),
    }


def remarks_of(request: Request) -> dict[str, list[str]]:
    """A table's `attrs`."""
    return {"notes": list(request.remarks.notes), "warnings": list(request.remarks.warnings)}
