"""The tracker: whitened samples and a lead field in, the posterior of the dipoles out.

`reduction` takes a window to a few fields, `model` says how those arise, `sampler` draws from their
posterior, and `summary` reads sources from the draws. `window` does all that for one window, `stepping` joins
windows, `filter` follows sources block by block, and `whole` tracks a recording. Lengths are in mm, and
fields in units of the noise. docs/method.md explains it all, and docs/own-model.md gives an example.
"""

from megjax.models.tracker.filter.guided import guided_filter
from megjax.models.tracker.filter.model import MOTION, Motion, make_motion
from megjax.models.tracker.model.beliefs import Beliefs
from megjax.models.tracker.model.configurations import continuous, make_configuration
from megjax.models.tracker.model.density import log_density, simulate
from megjax.models.tracker.model.head import Head, make_head
from megjax.models.tracker.model.likelihood import log_likelihood
from megjax.models.tracker.model.parameters import Configuration, Model, make_model, true_positions
from megjax.models.tracker.model.prior import make_prior
from megjax.models.tracker.sampler.sampling import Draws, sample
from megjax.models.tracker.summary.posterior import Posterior
from megjax.models.tracker.whole import track

__all__ = [
    "MOTION",
    "Beliefs",
    "Configuration",
    "Draws",
    "Head",
    "Model",
    "Motion",
    "Posterior",
    "continuous",
    "guided_filter",
    "log_density",
    "log_likelihood",
    "make_configuration",
    "make_head",
    "make_model",
    "make_motion",
    "make_prior",
    "sample",
    "simulate",
    "track",
    "true_positions",
]
