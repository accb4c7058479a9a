"""Tracking samples that are all there, in one call."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.arrays import einsum, matmul
from megjax.inference.mapping import mapper, on_own_device, side_by_side
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.filter.counting import OF_QUESTIONS, adopt, answer
from megjax.models.tracker.filter.slots import NEVER, Books
from megjax.models.tracker.filter.step import Carried, advance, begin
from megjax.models.tracker.identity import no_register
from megjax.models.tracker.layout import FILTER, FILTER_SLOTS, FULL, Layout, schedule
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.chance import N_NULLS, no_chance
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.prior import make_prior
from megjax.models.tracker.model.scene import Scene
from megjax.models.tracker.reduction.bands import Bands
from megjax.models.tracker.reduction.timing import Timing, make_timing
from megjax.models.tracker.stepping import N_DIPOLES, Report, Step, record
from megjax.models.tracker.summary.posterior import Posterior
from megjax.models.tracker.window import Blocks, Tracker, Window, fit_window, measure_chance


def _nulls(
    timing: Timing, head: Head, n_filled: int
) -> tuple[Float[Array, "nulls window cosines directions"], Bool[Array, "nulls window cosines"]]:
    """Columns of Gaussian noise in a window's last blocks, and which are present."""
    shape = N_NULLS, timing.modes.shape[1], len(timing.basis)
    present = (np.arange(shape[1]) >= shape[1] - n_filled)[:, None] & jnp.any(timing.basis != 0, axis=1)
    white = jax.random.normal(
        jax.random.key(0), (N_NULLS, len(timing.cov), len(head.present)), timing.cov.dtype
    )
    columns = matmul(matmul(timing.cov, timing.whitener.T), white).reshape(*shape, -1)
    return columns * (present[..., None] & head.present), jnp.broadcast_to(present, shape)


def _smooth(key: PRNGKeyArray, tracker: Tracker, layout: Layout, blocks: Blocks) -> tuple[Posterior, Scalar]:
    steps, n_taken, n_given = [], 0, 0
    while step := schedule(layout, n_taken, n_given, len(blocks) - n_taken, ended=True):
        n_taken, n_given = n_taken + step[0], n_given + step[2] - step[1]
        steps.append((n_taken, *step))
    (ends, n_new, first, stop), rows = np.array(steps, np.int32).T, np.arange(layout.window)
    blocks = jnp.pad(blocks, ((layout.window, 0), (0, 0), (0, 0)), constant_values=jnp.nan)

    def fit(end: Index) -> Window:
        own = jax.lax.dynamic_slice_in_dim(blocks, end, layout.window)
        return fit_window(tracker, layout, jax.random.fold_in(key, end), own)

    _, reports = jax.lax.scan(
        lambda register, given: record(tracker.scene, register, *given),
        no_register(N_DIPOLES, blocks.dtype),
        (Step(n_new, first, stop), mapper(batch_size=side_by_side(jax.devices()))(fit)(ends)),
    )
    due = np.nonzero((rows >= first[:, None]) & (rows < stop[:, None]))
    return jax.tree.map(lambda field: field[due], reports.posterior), jnp.sum(reports.log_evidence)


def _filter(
    key: PRNGKeyArray, tracker: Tracker, n_particles: int, blocks: Blocks
) -> tuple[Posterior, Scalar]:
    def settle(books: Books) -> Books:
        own = jax.random.fold_in(key, OF_QUESTIONS + books.question.posed)
        found = answer(
            tracker, FILTER.schedule, own, books.question, n_basis=FILTER.n_basis, sizes=FILTER.sizes
        )
        return adopt(tracker.scene, books, found)

    def take(carried: Carried, block: Array) -> tuple[Carried, Report]:
        books = jax.lax.cond(
            carried.books.question.posed != NEVER, settle, lambda books: books, carried.books
        )
        return advance(tracker, carried._replace(books=books), key, block)

    reports = jax.lax.scan(take, begin(tracker, n_slots=FILTER_SLOTS, n_particles=n_particles), blocks)[1]
    return jax.tree.map(lambda field: field[:, 0], reports.posterior), jnp.sum(reports.log_evidence)


def track(
    key: PRNGKeyArray,
    head: Head,
    samples: Float[Array, "samples channels"],
    beliefs: Beliefs = Beliefs(),  # noqa: B008
    *,
    block_size: int = 10,
    smooth: bool = True,
    autocovariance: Float[np.ndarray, " lags"] | None = None,
    n_particles: int = 128,
) -> tuple[Posterior, Scalar]:
    """The posterior of up to 8 dipoles in each block of samples.

    The arguments after `beliefs` are constants: under ``jit``, close over them.

    Parameters
    ----------
    key
        A JAX key.
    head
        From `make_head`.
    samples
        They are white across channels, or become so by the head's whitener. NaN marks a missing one.
    beliefs
        The priors.
    block_size
        Samples that share a position. They should last about 10 ms.
    smooth
        Whether later blocks inform earlier ones. If not, a particle filter follows up to 5 sources.
    autocovariance
        Of the noise, by lag in samples. By default it has unit variance and no memory.
    n_particles
        How many particles sample each window, or are carried by the filter.

    Returns
    -------
    posterior : Posterior
        For each block.
    log_evidence : Array
        Over noise alone.
    """
    if samples.ndim != 2 or samples.shape[1] != head.directions.shape[1] or not len(samples):
        raise ValueError(f"samples must have the shape (n, {head.directions.shape[1]}), got {samples.shape}.")
    if block_size < 1 or n_particles < 2:
        raise ValueError(
            f"block_size must be at least 1 and n_particles 2, got {block_size} and {n_particles}."
        )
    n_blocks, real = -(-len(samples) // block_size), head.nodes.dtype
    layout = FULL.holding(n_blocks).with_particles(n_particles) if smooth else FILTER
    timing = make_timing(
        layout.window, block_size, autocovariance=autocovariance, n_filled=n_blocks if smooth else None
    )
    turned = einsum("sc,dc->sd", samples.astype(real), head.directions)
    blocks = jnp.pad(turned, ((0, -len(samples) % block_size), (0, 0)), constant_values=jnp.nan)
    blocks = blocks.reshape(n_blocks, block_size, -1)
    timing = jax.tree.map(lambda array: jnp.asarray(array, real), timing)
    no_bands = Bands(jnp.zeros((0, len(timing.cov)), real), jnp.zeros((0, 0), real))

    def scan(
        key: PRNGKeyArray, head: Head, beliefs: Beliefs, blocks: Float[Array, "blocks n directions"]
    ) -> tuple[Posterior, Scalar]:
        excess = jnp.zeros((0, *head.skull.shape), real)
        scene = Scene(head, beliefs, make_prior(head, beliefs, layout.n_slots), excess, no_chance(real))
        tracker = Tracker(scene, timing, no_bands, layout.effort)
        nulls = _nulls(timing, head, min(n_blocks, layout.window) if smooth else layout.window)
        chance = measure_chance(tracker, *nulls, n_basis=layout.n_basis)
        tracker = tracker._replace(scene=scene._replace(chance=chance))
        return _smooth(key, tracker, layout, blocks) if smooth else _filter(key, tracker, n_particles, blocks)

    return on_own_device(scan)(key, head, beliefs, blocks)
