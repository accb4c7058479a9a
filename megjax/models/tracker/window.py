"""One window on its own: reduce it to fields, sample their posterior, and summarise the draws.

Each step is a function of its own, so that it can be compiled alone, for only the shapes that it reads.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.arrays import cond, fold_in, xp
from megjax.inference.mapping import mapper, particles_at_once
from megjax.inference.model import Index, Scalar
from megjax.inference.tempering import Executor, Schedule, Tempered
from megjax.models.tracker.layout import Effort, Layout
from megjax.models.tracker.model.background import Background
from megjax.models.tracker.model.chance import Chance, fit_chance, loudest
from megjax.models.tracker.model.evidence import log_evidence_of_noise
from megjax.models.tracker.model.scene import LOUDEST, Fields, Scene, model_of, scaled_head
from megjax.models.tracker.reduction.bands import Bands, band_shares
from megjax.models.tracker.reduction.basis import TemporalBasis, find_basis, to_columns
from megjax.models.tracker.reduction.timing import Timing
from megjax.models.tracker.sampler.sampling import temper
from megjax.models.tracker.summary.posterior import choose, deviations
from megjax.models.tracker.summary.sources import Sources, find_sources
from megjax.models.tracker.summary.timeline import (
    Signals,
    Timeline,
    fit_signals,
    follow_sources,
    makes_the_fit,
)

OF_SUMMARY = 2**31 - 1  # folded into a window's key, past all that the sampler folds in

Blocks = Float[Array, "window samples directions"]


class Tracker(NamedTuple):
    """All that stays the same from window to window."""

    scene: Scene
    timing: Timing
    bands: Bands
    effort: Effort


class Followed(NamedTuple):
    """A window's sources in each of its blocks."""

    timeline: Timeline
    on: Bool[Array, "blocks sources"]
    shown: Bool[Array, "blocks sources"]
    deviations: Float[Array, "kept sources 3"]


class Window(NamedTuple):
    """All that is known of a window before its sources are named."""

    sources: Sources
    followed: Followed
    signals: Signals
    scale: Scalar
    n_blocks: Index
    """That have any sample."""


def reduce_window(tracker: Tracker, blocks: Blocks, *, n_basis: int) -> tuple[Fields, TemporalBasis]:
    scale = xp.nanmax(xp.abs(blocks), initial=LOUDEST) / LOUDEST
    return reduce_columns(tracker, *to_columns(tracker.timing, blocks / scale), scale, n_basis)


def reduce_columns(
    tracker: Tracker,
    columns: Float[Array, "window cosines directions"],
    present: Bool[Array, "window cosines"],
    scale: Scalar,
    n_basis: int,
) -> tuple[Fields, TemporalBasis]:
    """The columns have been divided by the `scale`."""
    scene = tracker.scene
    basis = find_basis(scene.head, tracker.timing, columns, present, n_basis, tracker.effort.n_iterations)
    fields = Fields(
        values=basis.fields,
        powers=basis.powers * basis.used,
        shares=band_shares(tracker.bands, basis) / scale**2,
        widths=basis.widths,
        scale=scale,
        misfit=xp.maximum(scene.beliefs.misfit, tracker.effort.least_misfit).astype(scale.dtype),
    )
    return fields, basis


def measure_chance(
    tracker: Tracker,
    columns: Float[Array, "nulls window cosines directions"],
    present: Bool[Array, "nulls window cosines"],
    doubt: float | Scalar = 0.0,
    tail: float | Scalar = 0.0,
    *,
    n_basis: int,
) -> Chance:
    """From windows that hold no response, which are reduced just as the data are."""
    head = tracker.scene.head
    basis = find_basis(head, tracker.timing, columns, present, n_basis, tracker.effort.n_iterations)
    background = Background(band_shares(tracker.bands, basis), tracker.scene.excess, basis.widths.ravel())
    loud = loudest(head, background, basis.fields.reshape(basis.used.size, -1))[0]
    return fit_chance(loud.reshape(basis.used.shape), doubt, tail)


def sample_fields(
    scene: Scene,
    schedule: Schedule,
    key: PRNGKeyArray,
    fields: Fields,
    *,
    sizes: tuple[int, int, int],
    sharing: tuple = (),
) -> Tempered:
    """From the prior. The schedule is data, but for the layout's `sizes`.

    `sharing` holds the arguments of the particles' `mapper`.
    """
    schedule = schedule._replace(n_groups=sizes[1], n_kept=sizes[2])
    return temper(
        key, model_of(scene, fields), fields.values, sizes[0], schedule, None, Executor(mapper(*sharing))
    )


def read_draws(scene: Scene, key: PRNGKeyArray, fields: Fields, done: Tempered) -> Sources:
    """Their evidence is over noise alone. Draws that went on from another window's give NaN."""
    model = model_of(scene, fields)
    sources, is_known = (
        find_sources(fold_in(key, OF_SUMMARY), model, fields.values, done),
        xp.isfinite(done.log_evidences[0]),
    )
    of_noise = cond(is_known, lambda: log_evidence_of_noise(model, fields.values), lambda: 0 * fields.scale)
    return sources._replace(log_evidence=sources.log_evidence - of_noise)


def follow_window(tracker: Tracker, fields: Fields, basis: TemporalBasis, sources: Sources) -> Followed:
    """It reads no sample, nor the `basis` of the timing."""
    model, effort, p = model_of(tracker.scene, fields), tracker.effort, sources.probability
    is_given = (np.arange(len(p)) < model.beliefs.fewest) | (sources.label > 0)
    listed = (p >= effort.least_listed) | (is_given & (sources.fitted > 0))
    timeline = follow_sources(model, tracker.timing, basis, sources, listed, effort.n_iterations)
    on, shown = choose(model.beliefs, sources, timeline, listed)
    return Followed(timeline, on, shown, deviations(model.beliefs, sources, effort.n_particles))


def close_window(
    tracker: Tracker,
    blocks: Blocks,
    fields: Fields,
    basis: TemporalBasis,
    sources: Sources,
    followed: Followed,
) -> Window:
    """Fit the sources' moments to every sample."""
    head, beliefs, (timeline, on, shown, _) = (
        scaled_head(tracker.scene, fields),
        tracker.scene.beliefs,
        followed,
    )
    explaining = shown & makes_the_fit(beliefs, sources)
    signals = fit_signals(
        head, tracker.timing, beliefs, basis, sources, timeline, blocks / fields.scale, on | shown, explaining
    )
    # Where the draws give no evidence, it is the sources' own.
    gains = 0.5 * xp.sum(sources.field**2 / sources.variances, axis=(1, 2)) * xp.any(on, axis=0)
    log_evidence = xp.where(xp.isnan(sources.log_evidence), xp.sum(gains), sources.log_evidence)
    n_blocks = xp.sum(basis.present[:, 0], dtype=xp.int32)
    return Window(sources._replace(log_evidence=log_evidence), followed, signals, fields.scale, n_blocks)


def fit_window(tracker: Tracker, layout: Layout, key: PRNGKeyArray, blocks: Blocks) -> Window:
    """All the steps in the caller's own trace."""
    fields, basis = reduce_window(tracker, blocks, n_basis=layout.n_basis)
    sharing = None, particles_at_once(jax.devices())
    done = sample_fields(tracker.scene, layout.schedule, key, fields, sizes=layout.sizes, sharing=sharing)
    sources = read_draws(tracker.scene, key, fields, done)
    return close_window(
        tracker, blocks, fields, basis, sources, follow_window(tracker, fields, basis, sources)
    )
