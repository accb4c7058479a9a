"""The tracker: whitened samples and a lead field in, the posterior of the dipoles out.

It reads a window at a time. `courses` reduces the window to a few time courses, `search` finds the sources
that explain them, and `posterior` says where and when each is on, and which are firm. Lengths are in mm, and
fields in units of the noise. docs/method.md has the whole story, and docs/own-model.md an example.
"""

from megjax.models.tracker.head import Head, make_head
from megjax.models.tracker.likelihood import log_likelihood
from megjax.models.tracker.posterior import Posterior
from megjax.models.tracker.story import Beliefs
from megjax.models.tracker.whole import track

__all__ = ["Beliefs", "Head", "Posterior", "log_likelihood", "make_head", "track"]
