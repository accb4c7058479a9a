"""One window on its own: its basis, its draws and its sources over time. So windows can be batched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.layout import Layout
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.density import SKULL_DOUBT, Configuration, Model, make_model, with_background
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.prior import Prior, count_sources
from megjax.models.tracker.reduction.bands import Bands, background_of
from megjax.models.tracker.reduction.basis import TemporalBasis, find_basis
from megjax.models.tracker.reduction.timing import Timing
from megjax.models.tracker.sampler.sampling import log_evidence_of_noise, sample
from megjax.models.tracker.summary.posterior import choose, deviations
from megjax.models.tracker.summary.sources import Sources, find_sources
from megjax.models.tracker.summary.timeline import Signals, Timeline, fit_signals, follow_sources

LOUDEST = 100.0  # times the noise. Past that, the table's error hides the noise, and rounding would too.
LEAST_RUNNING_MISFIT = 0.25  # a filter has too few moves in a step to follow a sharper posterior


class Tracker(NamedTuple):
    """All that stays the same from window to window."""

    head: Head
    timing: Timing
    beliefs: Beliefs
    prior: Prior
    bands: Bands | None = None


class Window(NamedTuple):
    """All that is known of a window before its sources are named."""

    sources: Sources
    timeline: Timeline
    signals: Signals
    scale: Scalar
    """By which it was `quietened`."""
    on: Bool[Array, "blocks sources"]
    shown: Bool[Array, "blocks sources"]
    deviations: tuple[Float[Array, "draws sources 3"], Float[Array, "draws sources"]]
    numbers: Float[Array, " slots+1"]
    """The share of the draws with each number of dipoles."""
    ess: Scalar
    log_evidence: Scalar
    """Over noise alone."""
    n_blocks: Index
    """That have any sample."""
    particles: Configuration | None
    """For a filter's next window."""


def quietened(head: Head, blocks: Float[Array, "*shape"]) -> tuple[Head, Float[Array, "*shape"], Scalar]:
    """The head and the blocks, as if the noise were no fainter than `LOUDEST` allows, and by how much."""
    scale = jnp.nanmax(jnp.abs(blocks), initial=LOUDEST) / LOUDEST
    return head._replace(unit=head.unit * scale), blocks / scale, scale


def reduce_window(
    tracker: Tracker, layout: Layout, blocks: Float[Array, "window samples directions"]
) -> tuple[Model, TemporalBasis, Scalar]:
    """The model of these blocks, their temporal basis, and the scale by which they were `quietened`."""
    (head, blocks, scale), beliefs = quietened(tracker.head, blocks), tracker.beliefs
    beliefs = beliefs._replace(misfit=jnp.maximum(beliefs.misfit, LEAST_RUNNING_MISFIT * layout.running))
    basis = find_basis(head, tracker.timing, blocks, layout.n_basis, layout.n_iterations)
    model = make_model(head, tracker.prior, basis.powers * basis.used, beliefs)
    if tracker.bands is not None:  # The noise that was measured is fainter in data that were quietened.
        background = background_of(tracker.bands, basis)
        model = with_background(model, background._replace(shares=background.shares / scale**2))
    return model, basis, scale


def fit_window(
    key: PRNGKeyArray,
    tracker: Tracker,
    layout: Layout,
    blocks: Float[Array, "window samples directions"],
    start: Configuration | None,
    map_particles: Mapper,
) -> Window:
    """Sample it from the prior, or from a filter's last particles."""
    (timing, beliefs, prior), schedule, (key, last_key) = tracker[1:4], layout.schedule, jax.random.split(key)
    model, basis, scale = reduce_window(tracker, layout, blocks)
    draws = sample(
        key, model, basis.fields, layout.n_particles, schedule, start=start, map_particles=map_particles
    )

    head, sources = model.head, find_sources(model, draws, layout.n_slots)
    p, skull = sources.probability, SKULL_DOUBT * jnp.mean(draws.configurations.skull)
    is_given = (np.arange(layout.n_slots) < beliefs.fewest) | (sources.label > 0)
    listed = (p >= layout.least_listed) | (is_given & (sources.fitted > 0))
    sizes = layout.n_particles, layout.n_iterations
    timeline = follow_sources(head, timing, beliefs, prior.places, basis, sources, skull, listed, *sizes)
    on, shown = choose(beliefs, sources, timeline, listed, p)
    explaining = shown & ((p >= 0.5) | (beliefs.fewest > 0))
    signals = fit_signals(
        head, timing, beliefs, basis, sources, timeline, blocks / scale, on | shown, explaining
    )

    particles = None
    if layout.running:  # Particles from another window give no evidence, so it is the sources' own.
        particles = jax.tree.map(
            lambda leaf: leaf[schedule.n_kept - 1 :: schedule.n_kept], draws.configurations
        )
        log_evidence = jnp.sum(timeline.placed.gain)
    else:
        log_evidence = jax.nn.logsumexp(draws.log_evidences) - float(np.log(schedule.n_groups))
        log_evidence -= log_evidence_of_noise(model, basis.fields)
    counts, shifts = jax.vmap(count_sources)(draws.configurations.components), draws.configurations.shift
    return Window(
        sources=sources,
        timeline=timeline,
        signals=signals,
        scale=scale,
        on=on,
        shown=shown,
        deviations=deviations(last_key, beliefs, sources, timeline, shifts, layout.n_particles),
        numbers=jnp.mean(counts[:, None] == np.arange(layout.n_slots + 1), axis=0, dtype=p.dtype),
        ess=draws.ess,
        log_evidence=log_evidence,
        n_blocks=jnp.sum(basis.present[:, 0]),
        particles=particles,
    )
