"""Tracking samples that are all there, in one call."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from megjax.inference.filtering import FilterState
from megjax.inference.mapping import mapper, on_own_device, side_by_side
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import einsum
from megjax.models.tracker.layout import FILTER, FULL, schedule
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.model.prior import make_prior
from megjax.models.tracker.reduction.timing import Timing, make_timing
from megjax.models.tracker.stepping import Intake, first_state, take_steps
from megjax.models.tracker.summary.posterior import Posterior
from megjax.models.tracker.window import Tracker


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
        Whether later blocks inform earlier ones.
    autocovariance
        Of the noise, by lag in samples. By default it has unit variance and no memory.
    n_particles
        How many particles sample each window.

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
    layout = (FULL.holding(n_blocks) if smooth else FILTER).with_particles(n_particles)
    timing = make_timing(
        layout.window, block_size, autocovariance=autocovariance, n_filled=n_blocks if smooth else None
    )
    steps, n_taken, n_given = [], 0, 0
    while step := schedule(layout, n_taken, n_given, n_blocks - n_taken, ended=True):
        steps.append((n_taken, *step))
        n_taken, n_given = n_taken + step[0], n_given + step[2] - step[1]
    starts, n_new, first, stop = np.array(steps, np.int32).T

    turned = einsum("sc,dc->sd", samples.astype(real), head.directions)
    padded = jnp.pad(turned, ((0, -len(samples) % block_size), (0, 0)), constant_values=jnp.nan)
    blocks = padded.reshape(n_blocks, block_size, -1)[
        np.minimum(starts[:, None] + np.arange(layout.intake), n_blocks - 1)
    ]
    timing = jax.tree.map(lambda array: jnp.asarray(array, real), timing)
    intakes = Intake(blocks, *map(jnp.asarray, (n_new, first, stop)))

    def scan(
        key: PRNGKeyArray, head: Head, timing: Timing, beliefs: Beliefs, intakes: Intake
    ) -> tuple[FilterState, Posterior]:
        tracker = Tracker(head, timing, beliefs, make_prior(head, beliefs, layout.n_slots))
        state = first_state(jax.random.fold_in(key, 0), tracker, layout)
        map_windows = mapper(batch_size=side_by_side(jax.devices()))
        return take_steps(
            key, tracker, layout, state, intakes, collect=lambda step: step.posterior, map_windows=map_windows
        )

    state, posteriors = on_own_device(scan)(key, head, timing, beliefs, intakes)
    due = np.nonzero(
        (np.arange(layout.window) >= first[:, None]) & (np.arange(layout.window) < stop[:, None])
    )
    return jax.tree.map(lambda field: field[due], posteriors), state.log_evidence
