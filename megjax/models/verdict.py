"""What firm means, and the words of other verdicts. A result can read them without JAX."""

from enum import StrEnum

LISTED = 0.2  # the probability from which an average's source has a row
FIRM_PROBABILITY = 0.95
FIRM_RADIUS = 25.0  # mm, of the 95% region: a wider one spans more than a gyrus and its neighbours
CHI2_95 = 7.815  # 95% of a Gaussian in three dimensions
Z_95 = 1.96  # the same in one
SURE = 1e3  # log odds that stand for certainty
PROBABLY_MOVING = 1.0  # log odds, on the scale of Kass and Raftery (1995). From these a source gets a path.

# What the draws without a source have instead.
ALONE, ELSEWHERE, OR_TWO, OR_ONE = range(4)
INSTEAD = {
    ALONE: "",
    ELSEWHERE: "the data also fit a source elsewhere",
    OR_TWO: "the data also fit two sources instead of this one",
    OR_ONE: "the data also fit one source instead of two",
}


class Kind(StrEnum):
    """What a generator's events are like, in the order in which they are listed. A file keeps the rank."""

    SHARP = "sharp"
    FAINT = "faint"
    SLOW = "slow"
    RHYTHM = "rhythm"
    NO_DIPOLE = "no dipole"
    MUSCLE = "muscle"
    EYES = "eyes"
    HEART = "heart"
    CHANNEL = "one channel"

    @property
    def rank(self) -> int:
        return list(Kind).index(self)

    @property
    def is_in_brain(self) -> bool:
        return self.rank <= Kind.RHYTHM.rank


def reasons_against(probability: float, radius: float, alternative: int) -> str:
    """Why a source with this radius, in mm, is not firm. Empty where it is."""
    reasons = [f"probability under {FIRM_PROBABILITY}"] * bool(probability < FIRM_PROBABILITY)
    reasons += [f"region wider than {FIRM_RADIUS:g} mm"] * bool(radius > FIRM_RADIUS)
    return "; ".join(filter(None, [*reasons, INSTEAD[alternative]])) if reasons else ""
