"""What is believed before the data are seen. These are numbers, not shapes, so a change compiles nothing."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from megjax.inference.model import Index, Scalar


class Beliefs(NamedTuple):
    """The priors that a user may set. Lengths are in mm."""

    misfit: float | Scalar = 0.4
    """How far the data may be from point dipoles, as a share of the field's size. 0 says that they are exact.

    It sets a source's extent, the weak activity elsewhere, and the head model's error.
    """
    at_once: int | Index = 5
    """How many dipoles of the result may be on at one time."""
    fewest: int | Index = 0
    """How many sources a window must have. With `at_once` the same, that is the number of dipoles."""
    most: int | Index = 99
    """How many it may have, one after another."""
    p_birth: float | Scalar = 0.02
    """That a source comes on in a block."""
    p_end: float | Scalar = 0.033
    may_move: bool | Bool[Array, ""] = True
    must_move: bool | Bool[Array, ""] = False
    moment: float | Scalar = 0.0
    """The standard deviation of each component, in the lead field's unit. 0 leaves it to the data."""
    weak_moment: float | Scalar = 0.0
    """In that unit too: a dipole that is never stronger than this is ongoing activity, and no source."""
    huge_moment: float | Scalar = 1e30
    """A stronger one is an artefact."""
    rate: float | Scalar = 2.0
    """The expected number of sources in a window."""
    noise_doubt: float | Scalar = 0.0
    """How much ongoing brain activity the noise model may have missed, over the noise that it has. It
    raises the level that a response must pass."""
    head_error: tuple[float, float] | Float[Array, "2"] = (0.0, 0.0)
    """How far the head's position and model shift all sources along each axis: low in the head, and high."""
    error_heights: tuple[float, float] | Float[Array, "2"] = (0.0, 1.0)
    """The values of z that are low and high."""
    rotating: float | Scalar = 0.3
    """The odds that a dipole has a second orientation. A gyrus's wall and crown are not active in step."""
    paired: float | Scalar = 0.4
    """The share of sources that are mirrored pairs. Most senses reach both hemispheres."""
    in_step: float | Scalar = 0.8
    """The correlation of a pair's amplitudes."""
    nuisance_rate: float | Scalar = 0.5
    """The expected number of nuisance components in a window."""
    skull_doubt: float | Scalar = 0.405
    """The standard deviation of the log of the skull's conductivity. This is a factor of 1.5."""
    extent: float | Scalar = 3.0
    """Each first moment of a patch's current, over its net moment. It is for a misfit of 1, as the next
    four are, and they all shrink with the misfit."""
    own_misfit: float | Scalar = 0.15
    """The share of a time course's power that is neither dipoles nor their extent."""
    clutter: float | Scalar = 0.03
    """The share of the strongest time course's power that weak activity elsewhere has in any."""
    shift: float | Scalar = 2.5
    """How far any head model shifts all sources along each axis, and leaves no residual."""
    wider_in_step: float | Scalar = 45.0
    """How much wider than `width` a source may be if its parts keep time."""
    width: float | Scalar = 16.0
    """Dipoles that are nearer than this are parts of one source: of a patch, or of a path."""
