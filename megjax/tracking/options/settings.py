"""What a user can set, checked, and the limits on size."""

import numbers
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from megjax.feedback.checks import as_vector, check, check_range, refusal
from megjax.feedback.problems import InputError
from megjax.models.tracker.model.prior import Places, anywhere
from megjax.tracking.options.named import (
    MOST_NAMED,
    N_BALLS,
    Named,
    Source,
    as_sources,
    count_dipoles,
    described,
)

MOST_DIPOLES = 8
FEWEST_PARTICLES, MOST_PARTICLES = 2, 20_000
LARGEST_RESULT = 2e9  # bytes held in memory
BYTES_PER_DIPOLE_SAMPLE = 2 * 8 * 30  # its fields in double precision, and their copy while they are joined

Count = int | Literal["auto"]
Devices = int | Literal["all"] | Sequence[Any] | None


OFFLINE, LIVE = 0.01, 0.02  # s over which a position is held. A live step costs the same whatever that is.


@dataclass(frozen=True, kw_only=True)
class Priors:
    """What is believed of every dipole before the data are seen, in SI units and the head frame."""

    misfit: float = 0.4
    """How far the data may be from point dipoles in the given head, as a share of the field's size. The
    default suits a person. 0 says that they are exact, as in a phantom."""
    motion: Literal["auto", "still", "moving"] = "auto"
    """With "auto" the data decide, for each source. "still" forbids jumps too."""
    speed: float = 0.2
    """m/s along each axis: the typical speed of a dipole that glides."""
    diffusion: float = 0.04
    """m/√s along each axis, of one that wanders. The data choose between the two."""
    jump_rate: float = 4.0
    """Per second, where the number of dipoles is given."""
    birth_rate: float = 2.0
    """Per second, where it is not."""
    lifetime: float = 0.3
    """s, on average, where it is not."""
    max_dipoles: int = 5
    """How many may be on at once, where it is not."""
    moment: float | None = None
    """A·m: the standard deviation of each component. None takes the scale from the data."""
    orientation: tuple[float, ...] | None = None
    """The direction that moments lie along."""
    center: tuple[float, ...] | None = None
    """m. Dipoles stay within `radius` of it."""
    radius: float | None = None
    block: float | None = None
    """s over which a position is held. Signals up to about 1.75 / block Hz inform it. None is 0.01, or less
    for a brief or fast average; in live tracking it is 0.02."""
    grey_matter: bool = True
    """Whether sources are likelier in the grey matter, of the person's MRI or the template."""

    def __post_init__(self) -> None:
        if not isinstance(self.motion, str) or self.motion not in ("auto", "still", "moving"):
            raise InputError(f"motion must be 'auto', 'still' or 'moving', got {self.motion!r}.")
        check("grey_matter", self.grey_matter)
        check_range("misfit", self.misfit, 0, 1, "")
        check_range("speed", self.speed, 1e-4, 5, " m/s")
        check_range("diffusion", self.diffusion, 1e-4, 0.5, " m/√s")
        check_range("jump_rate", self.jump_rate, 0, 100, " per second")
        check_range("birth_rate", self.birth_rate, 1e-6, 100, " per second")
        check_range("lifetime", self.lifetime, 0.01, 1e6, " s")
        check_range("max_dipoles", self.max_dipoles, 1, MOST_DIPOLES, "", numbers.Integral)
        if self.block is not None:
            check_range("block", self.block, 1e-4, 0.1, " s")
        if self.moment is not None:
            check_range("moment", self.moment, 1e-11, 1e-5, " A·m (20 nAm is 20e-9)")
        if self.orientation is not None:
            object.__setattr__(self, "orientation", as_vector("orientation", self.orientation))
            if not np.any(self.orientation):
                raise InputError("orientation must not be zero. Give a direction, such as (0, 1, 0).")
        if (self.center is None) != (self.radius is None):
            raise InputError("A region needs both center and radius, in m.")
        if self.center is not None:
            object.__setattr__(self, "center", as_vector("center", self.center))
            check_range("radius", self.radius, 0.005, 0.2, " m")


@dataclass(frozen=True)
class Settings:
    """Everything that decides a result, besides the recording and the head."""

    n_dipoles: Count
    n_particles: int | None
    priors: Priors
    block: float
    head_error_mm: float
    seed: int
    devices: tuple[Any, ...]
    sources: tuple[Source, ...] = ()
    others: bool = True
    places: Places = field(default_factory=lambda: anywhere(MOST_NAMED, N_BALLS))
    """Of the named sources, once the head is known."""

    @property
    def n_slots(self) -> int:
        """The dipoles of the result."""
        if self.n_dipoles != "auto":
            return self.n_dipoles
        return min(count_dipoles(self.sources) + self.priors.max_dipoles * self.others, MOST_DIPOLES)

    def block_size(self, sfreq: float) -> int:
        return max(round(self.block * sfreq), 1)

    def describe(self) -> dict[str, Any]:
        return {
            "n_dipoles": self.n_dipoles,
            "priors": {name: np.asarray(value).tolist() for name, value in asdict(self.priors).items()},
            "head_error_mm": self.head_error_mm,
            "sources": [described(source, row + 1) for row, source in enumerate(self.sources)],
            "others": self.others,
            "seed": self.seed,
            "devices": f"{len(self.devices)} × {self.devices[0].device_kind}",
        }

    def check_size(self, n_samples: int) -> None:
        """Refuse a result that is too large to hold in memory."""
        size = n_samples * self.n_slots * BYTES_PER_DIPOLE_SAMPLE
        if size > LARGEST_RESULT:
            raise InputError(
                f"The result would take about {size / 1e9:.1f} GB of memory, and the limit is "
                f"{LARGEST_RESULT / 1e9:g} GB. Narrow tmin and tmax, take fewer trials or dipoles, or use "
                "the command `megjax track`, which streams to disk."
            )


def _devices(devices: Devices) -> tuple[Any, ...]:
    if devices is None:
        return (jax.local_devices()[0],)
    if isinstance(devices, str) and devices == "all":
        return tuple(jax.devices())
    if isinstance(devices, int | np.integer) and 1 <= devices <= jax.device_count():
        return tuple(jax.devices()[:devices])
    if (
        isinstance(devices, list | tuple)
        and devices
        and all(isinstance(device, jax.Device) for device in devices)
        and len(set(devices)) == len(devices)
    ):
        return tuple(devices)
    raise InputError(
        f"devices must be 'all', a list from jax.devices(), or a number from 1 to {jax.device_count()}, got "
        f"{devices!r}. For more CPU devices, set JAX_NUM_CPU_DEVICES before starting Python."
    )


def check_settings(
    n_dipoles: Count,
    n_particles: int | None,
    priors: Priors | None,
    head_error_mm: float,
    seed: int,
    devices: Devices,
    sources: Named = None,
    others: bool = True,
    block: float = OFFLINE,
) -> Settings:
    """Check a call's arguments, and fill in the defaults."""
    if not (isinstance(n_dipoles, str) and n_dipoles == "auto"):
        check_range("n_dipoles, unless 'auto',", n_dipoles, 1, MOST_DIPOLES, "", numbers.Integral)
        n_dipoles = int(n_dipoles)
    if n_particles is not None:
        check_range("n_particles", n_particles, FEWEST_PARTICLES, MOST_PARTICLES, "", numbers.Integral)
    check_range("head_error_mm", head_error_mm, 0, 50, " mm")
    check_range("seed", seed, 0, 2**32 - 1, "", numbers.Integral)
    if priors is not None and not isinstance(priors, Priors):
        raise refusal("priors", "a megjax.Priors", priors)
    priors, named = priors or Priors(), as_sources(sources)
    check("others", others)
    if named and n_dipoles != "auto":
        raise InputError(
            "Named sources set the number of dipoles. Leave out n_dipoles; others=False allows no more."
        )
    if not named and not others:
        raise InputError("others=False leaves no source to fit. Name some in sources, or leave it out.")
    return Settings(
        n_dipoles=n_dipoles,
        n_particles=None if n_particles is None else int(n_particles),
        priors=priors,
        block=priors.block or block,
        head_error_mm=float(head_error_mm),
        seed=int(seed),
        devices=_devices(devices),
        sources=named,
        others=bool(others),
    )
