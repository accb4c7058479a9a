"""Counting the blocks in which the sampler or the model struggled, and saying so."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

COLLAPSED_ESS = 2.5
SEVERAL_MODES = 0.75  # share of the posterior in the main mode
MUCH_UNEXPLAINED = 0.2  # of the signal's power
WORTH_A_WARNING = 0.15  # share of the blocks with signal; a birth or a jump troubles a block or two
FEWEST_TROUBLED = 3


class Health(NamedTuple):
    """Counts of blocks."""

    with_signal: int = 0
    collapsed: int = 0
    several_modes: int = 0
    unexplained: int = 0
    full: int = 0

    def after(
        self,
        has_signal: Bool[np.ndarray, " blocks"],
        ess: Float[np.ndarray, " blocks"],
        least_main_share: Float[np.ndarray, " blocks"],
        unexplained_share: Float[np.ndarray, " blocks"],
        p_full: Float[np.ndarray, " blocks"],
    ) -> "Health":
        troubles = (
            True,
            ess < COLLAPSED_ESS,
            least_main_share < SEVERAL_MODES,
            unexplained_share > MUCH_UNEXPLAINED,
            p_full > 0.5,
        )
        return Health(
            *(int(n + np.sum(has_signal & trouble)) for n, trouble in zip(self, troubles, strict=True))
        )

    def warnings(self) -> list[str]:
        texts = (
            "The sampler collapsed to one or two particles for part of the signal (see ess), so regions "
            "there may be too small or in the wrong place. Raise n_particles, and compare two seeds.",
            "The posterior has several modes for part of the signal (see p_main_mode). The position given "
            "is the main one, and the region is widened toward the others. Look at the posterior cloud.",
            "The dipoles leave much of the signal unexplained, so positions may be wrong and regions too "
            "small. Allow more dipoles (n_dipoles='auto'), and check for artefacts, bad channels and the "
            "head model.",
            "As many dipoles were on as are allowed, so there may be more sources, or one too wide for a "
            "dipole. Raise max_dipoles (--max-dipoles; in Python, in Priors), and see what stays.",
        )
        least = max(FEWEST_TROUBLED, WORTH_A_WARNING * self.with_signal)
        return [text for text, count in zip(texts, self[1:], strict=True) if count >= least]
