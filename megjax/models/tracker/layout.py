"""How a recording is cut into windows, and how much work each gets."""

from typing import NamedTuple

import numpy as np

from megjax.inference.tempering import Schedule
from megjax.models.verdict import LISTED

LONGEST_WINDOW = 400  # blocks. Its cost grows as the cube.
# The filter's sampler holds a moving source still for a few blocks. That is misfit, even in exact data.
LEAST_RUNNING_MISFIT = 0.25
FILTER_PARTICLES, FILTER_SLOTS = 64, 5


class Effort(NamedTuple):
    """What the compiled steps read of a layout. These are numbers, not shapes."""

    n_particles: int
    n_iterations: int
    least_listed: float
    least_misfit: float


class Layout(NamedTuple):
    """A window's sizes, and when a block's result is given."""

    window: int
    """In blocks, as the next two are."""
    advance: int
    lag: int
    """How many later ones a block's window holds, at least."""
    n_slots: int
    """For a window's dipoles and nuisance components."""
    n_basis: int
    n_iterations: int
    """Of the power method for each basis function, and of the fit of a path."""
    n_particles: int
    schedule: Schedule
    least_listed: float
    """The probability from which a source is in the result."""

    @property
    def running(self) -> bool:
        return self.advance == 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The particles, groups and kept stages, which shape the draws."""
        return self.n_particles, self.schedule.n_groups, self.schedule.n_kept

    @property
    def effort(self) -> Effort:
        least_misfit = LEAST_RUNNING_MISFIT * self.running
        return Effort(self.n_particles, self.n_iterations, self.least_listed, least_misfit)

    def with_particles(self, n: int | None) -> "Layout":
        """About so many, in whole groups."""
        groups = self.schedule.n_groups
        return self if n is None else self._replace(n_particles=groups * -(-n // groups))

    def holding(self, n_blocks: int) -> "Layout":
        """With a window that takes all of so many blocks, if there is one. Few sizes are compiled."""
        window = int(min(self.window * 2 ** max(np.ceil(np.log2(n_blocks / self.window)), 0), LONGEST_WINDOW))
        return self._replace(window=window, advance=window - 2 * self.lag)


FULL = Layout(
    100,
    80,
    10,
    n_slots=10,
    n_basis=8,
    n_iterations=8,
    n_particles=128,
    schedule=Schedule(),
    least_listed=LISTED,
)
QUICK = FULL._replace(
    n_particles=16, schedule=Schedule(1, growth=1.65, n_settling=3, n_kept=4, thinning=1), least_listed=0.5
)
# How a window of QUICK goes on from an earlier one's particles.
GOING_ON = QUICK.schedule._replace(n_moves=1, n_settling=2, n_extensions=0)
# The window and the sampler that a filter asks for births and deaths. Its `lag` is the filter's own.
FILTER = Layout(
    20,
    1,
    0,
    n_slots=6,
    n_basis=4,
    n_iterations=3,
    n_particles=8,
    schedule=Schedule(1, growth=1.4, n_moves=2, n_settling=8, n_kept=4, thinning=1),
    least_listed=0.5,
)


def schedule(
    layout: Layout, n_taken: int, n_given: int, n_waiting: int, ended: bool
) -> tuple[int, int, int] | None:
    """The next step's `n_new`, `first` and `stop`, once enough blocks are waiting or the data have ended.

    A filter reports on one block. At the end it takes blocks of missing samples, until all are given.
    """
    if layout.running:
        return (1, 0, int(n_taken >= layout.lag)) if n_waiting else None
    wanted = layout.advance if n_taken else layout.window
    # A full window may be the last, and would then be sampled twice.
    if n_waiting > wanted:
        n_new, lag = wanted, layout.lag
    elif ended and n_taken + n_waiting > n_given:
        n_new, lag = n_waiting, 0
    else:
        return None
    stop = layout.window - lag
    return n_new, stop - max(n_taken + n_new - lag - n_given, 0), stop
