"""Placing fields that have no time course: what maps and rhythms share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.anatomy.areas import Anatomy
from megjax.feedback.problems import InputError, Remarks
from megjax.models.tracker.layout import Layout
from megjax.models.tracker.model.parameters import head_error
from megjax.models.tracker.summary.sources import Sources
from megjax.models.tracker.window import read_draws
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.results.anatomy import label_columns, mni_columns
from megjax.results.sources import region_radius
from megjax.runtime import programs, threads
from megjax.tracking.engine.runner import Runner, at_once, in_numpy, key_of, showing
from megjax.tracking.engine.setup import Setup, without_time
from megjax.tracking.options.settings import Settings


def refuse_options(options: dict[str, Any], allowed: tuple[str, ...], call: str) -> None:
    """Most of the tracker's options are about time, and would do nothing here."""
    if unknown := sorted(set(options) - set(allowed)):
        raise InputError(
            f"{call} takes no {', '.join(unknown)}. Its further options are {', '.join(allowed)}."
        )


def by_sight(
    sensors: SensorArray, whitener: Float[np.ndarray, "rank channels"]
) -> Float[np.ndarray, "rank channels"]:
    """The whitener, turned so that its first rows see the most of the brain, all places alike."""
    fields = sensors.node_fields
    seen = fields.reshape(-1, fields.shape[-1]) @ whitener.T
    seen /= np.linalg.norm(seen.reshape(len(fields), -1), axis=1).repeat(3)[:, None]
    return np.linalg.eigh(seen.T @ seen)[1].T[::-1] @ whitener


def locate_each(
    setup: Setup, settings: Settings, layout: Layout, values: Float[np.ndarray, "problems n directions"]
) -> list[Sources]:
    """The sources of each set of fields, with the head model's error. Each set is a problem of its own."""
    scene, layout = setup.scene, layout.with_particles(settings.n_particles)
    fields, size = [without_time(own, scene, layout) for own in values], 2 * at_once(settings.devices)
    runner = Runner(settings.devices, min(len(fields), size))

    def locate(own: list) -> list[Sources]:
        keys = [key_of(settings.seed)] * len(own)
        done = runner.sample(scene, layout, keys, own)
        return runner.map(read_draws, (scene,), keys, own, done, compiled=False)

    programs.wait_for_all()
    with showing(runner, len(fields)):
        batches = threads.start(
            lambda: [locate(fields[k : k + size]) for k in range(0, len(fields), size)]
        ).result()
    found = [each for batch in batches for each in batch]
    errors = [in_numpy(head_error, scene.beliefs, each.position)[:, None, None] + 1e-4 for each in found]
    return [
        each._replace(cov=each.cov + error * np.eye(3)) for each, error in zip(found, errors, strict=True)
    ]


def place_columns(
    anatomy: Anatomy,
    places: Float[np.ndarray, "n 3"],
    covs: Float[np.ndarray, "n 3 3"],
    orientations: Float[np.ndarray, "n 3"],
) -> dict[str, Any]:
    """A table's columns for places in mm, under the names that `DipoleTrack.sources` gives them."""
    return {
        **{f"{axis}_mm": places[:, i] for i, axis in enumerate("xyz")},
        "radius_mm": region_radius(covs),
        **{f"ori_{axis}": orientations[:, i] for i, axis in enumerate("xyz")},
        **mni_columns(anatomy, 1e-3 * places),
        **label_columns(anatomy, 1e-3 * places, 1e-6 * covs),
    }


def remarks_of(remarks: Remarks) -> dict[str, list[str]]:
    """A table's `attrs`."""
    return {"notes": list(remarks.notes), "warnings": list(remarks.warnings)}
