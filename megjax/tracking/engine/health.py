"""Counting the blocks in which the sampler or the model struggled, and saying so."""

from typing import NamedTuple

import numpy as np

from megjax.models.tracker.summary.posterior import Posterior

DISAGREEMENT = 0.5  # in a source's probability, between the groups of particles
# Of the signal's power. A person's average often leaves half; less is telling where sources found no dipole.
MUCH_UNEXPLAINED, MUCH_LEFT_OUT = 0.7, 0.2
PLAIN_SIGNAL = 300.0  # whitened power in one block: well beyond what errors in the noise model give
WORTH_A_WARNING = 0.15  # share of the signal's power


class Health(NamedTuple):
    """Sums of whitened power."""

    explained: float = 0.0
    disagreement: float = 0.0
    """The greatest, which is no power."""
    crowded: float = 0.0
    plain: float = 0.0
    """Of the blocks with a plain signal, as the next two are."""
    unexplained: float = 0.0
    left_out: float = 0.0

    def after(self, posterior: Posterior) -> "Health":
        powers, left = np.asarray(posterior.power), np.asarray(posterior.unexplained)
        explained = powers.sum(axis=1)
        plain = explained + left > PLAIN_SIGNAL
        return Health(
            explained=self.explained + explained.sum(),
            disagreement=max(self.disagreement, float(np.max(posterior.disagreement))),
            crowded=self.crowded + explained @ posterior.crowded,
            plain=self.plain + (explained + left) @ plain,
            unexplained=self.unexplained + left @ plain,
            left_out=self.left_out + left @ (plain & posterior.crowded),
        )

    def warnings(self, is_counted: bool) -> list[str]:
        """`is_counted` says that the number of dipoles was inferred."""
        least = WORTH_A_WARNING * self.explained
        is_poor = self.unexplained > MUCH_UNEXPLAINED * self.plain or (
            self.left_out > MUCH_LEFT_OUT * self.plain and not is_counted
        )
        troubles = {
            "Independent groups of particles disagree on whether a source is there (see disagreement in "
            "sources()), so its probability is unsure. Raise n_particles (--particles).": self.disagreement
            > DISAGREEMENT,
            "The signal is unexplained: no dipole fits it. It may be spread out, or come from outside the "
            "brain. Check the noise model, artefacts and bad channels.": is_poor and not self.explained,
            "The dipoles leave much of the signal unexplained, so positions may be wrong and regions too "
            f"small. {'Check' if is_counted else 'Let the number of dipoles be inferred, and check'} for "
            "artefacts, bad channels and errors in the head model.": self.explained > 0 and is_poor,
            "More sources may be on at once than there are dipoles, so the weakest are left out there. Raise "
            "max_dipoles (--max-dipoles; in Python, in Priors).": is_counted and self.crowded > least,
        }
        return [text for text, is_so in troubles.items() if is_so]
