"""The tracker through a recording: each step takes some blocks into a window, and names its sources.

A smoother's windows are long, and are sampled side by side.
An average fits in one. The filter reports a block at a time, in the same terms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from megjax.arrays import xp
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.identity import Register, assign_dipoles, name_sources
from megjax.models.tracker.model.scene import Scene
from megjax.models.tracker.summary.posterior import Posterior, to_posterior
from megjax.models.tracker.window import Window

N_DIPOLES = 8


class Step(NamedTuple):
    n_new: Index
    """Blocks that it takes in."""
    first: Index
    """The blocks of the window whose results are due."""
    stop: Index


class Report(NamedTuple):
    """What a step gives: the posterior in its whole window, of which only the blocks that were due hold."""

    posterior: Posterior
    served: Int[Array, "blocks dipoles"]
    """Which of the window's sources each dipole serves, or -1."""
    deviations: Float[Array, "draws sources 3"]
    """Of each one's place from its position, whitened by the Cholesky factor of its covariance."""
    thresholds: Float[Array, "draws sources"]
    """A source is on in a draw while its chance of being on, given that it is there, is above this."""
    nuisances: Int[Array, " nuisances"]
    """The patterns that were set aside, or -1."""
    numbers: Float[Array, " slots+1"]
    """The share of the draws with each number of dipoles."""
    log_evidence: Scalar
    """That its new blocks add."""


def record(scene: Scene, register: Register, step: Step, window: Window) -> tuple[Register, Report]:
    """Tell the window's sources from the earlier ones, and give each a dipole."""
    (head, beliefs), (sources, (timeline, on, shown, deviations), signals, scale, n_blocks) = (
        scene[:2],
        window,
    )
    due = (np.arange(len(on)) >= step.first) & (np.arange(len(on)) < step.stop)
    covs = sources.cov[:, None] + timeline.paths.cov
    register, names = name_sources(register, timeline.paths.places, covs, shown & due[:, None])
    register, served = assign_dipoles(register, names, shown, step.first, step.stop, beliefs.at_once)
    posterior = to_posterior(
        head._replace(unit=head.unit * scale),
        beliefs,
        sources,
        timeline,
        signals,
        on=on,
        shown=shown,
        names=names,
        served=served,
    )
    posterior = posterior._replace(
        power=scale**2 * posterior.power,
        unexplained=scale**2 * posterior.unexplained,
        explained=scale * posterior.explained,
    )
    # Windows overlap, so each counts for its new blocks alone.
    share = xp.minimum(step.n_new / xp.maximum(n_blocks, 1), 1).astype(scale.dtype)
    others = sources.kept.thresholds, sources.nuisances, sources.numbers, share * sources.log_evidence
    return register, Report(posterior, served, deviations, *others)
