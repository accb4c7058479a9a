"""The ``[model]`` table of a config: the paper's model, with its sensors."""

from typing import Annotated, Literal, Self

import jax
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field, model_validator

from experiments.config import Finite, Positive, Section
from megjax.forward.biot_savart import hemisphere
from megjax.models import paper

COMPONENTS = ("x", "y", "z", "m1", "m2", "s")

Six = Annotated[list[Finite], Field(min_length=6, max_length=6)]
SixBounds = Annotated[list[float], Field(min_length=6, max_length=6)]
Variance = Annotated[Finite, Field(ge=0)]
Coefficient = Annotated[float, Field(ge=-1, le=1)]


class ModelConfig(Section):
    """One dipole under a hemisphere of sensors. Lists are over (x, y, z, m₁, m₂, s), with lengths in cm."""

    n_steps: Annotated[int, Field(ge=1, le=10**7)]
    n_sensors: Annotated[int, Field(ge=1, le=10_000)]
    sensor_radius: Positive
    sensor_direction: Literal["radial", "vertical"] = "radial"
    gain: Positive
    noise_variance: Positive
    initial_mean: Six
    long_run_mean: Six
    rho: Annotated[list[Coefficient], Field(min_length=6, max_length=6)]
    state_variance: Annotated[list[Variance], Field(min_length=6, max_length=6)]
    random_walk_steps: Annotated[int, Field(ge=0, le=100_000)] = 0
    """How many random-walk moves come before each autoregressive one."""
    lower: SixBounds = [-np.inf] * 6
    upper: SixBounds = [np.inf] * 6

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.linalg.norm(self.initial_mean[:3]) >= self.sensor_radius:
            raise ValueError("initial_mean is outside the sensors. Move it, or raise sensor_radius.")
        # In NumPy, since reading a config must not start JAX before an experiment has chosen its devices.
        lower, start, upper = np.array([self.lower, self.initial_mean, self.upper])
        if not np.all((lower < upper) & (lower <= start) & (start <= upper)):
            raise ValueError("lower must be below upper, with initial_mean between them.")
        return self

    def params(self) -> paper.Params:
        return paper.make_params(
            hemisphere(self.n_sensors, self.sensor_radius, radial=self.sensor_direction == "radial"),
            initial_mean=self.initial_mean,
            long_run_mean=self.long_run_mean,
            rho=self.rho,
            step_sd=np.sqrt(self.state_variance),
            noise_sd=self.noise_variance**0.5,
            gain=self.gain,
            schedule=[False] * self.random_walk_steps + [True],
            lower=self.lower,
            upper=self.upper,
        )

    def table(self) -> list[dict[str, object]]:
        """The settings of each component, as in the paper's Tables 1 and 3."""
        keys = ("initial_mean", "long_run_mean", "rho", "state_variance", "lower", "upper")
        return [
            {"component": name} | {key: getattr(self, key)[index] for key in keys}
            for index, name in enumerate(COMPONENTS)
        ]

    def check_steps(self, key: str, steps: list[int]) -> None:
        """For a config's validator: these steps, counted from 1, must exist."""
        if max(steps) > self.n_steps:
            raise ValueError(f"{key} names step {max(steps)}, but model.n_steps is {self.n_steps}.")


def signal_to_noise(params: paper.Params, states: Float[Array, "*shape dim"]) -> float:
    """The RMS field of these states at a sensor, over the noise's standard deviation."""
    fields = jax.vmap(paper.field, (None, 0))(params, states.reshape(-1, states.shape[-1]))
    return float(np.sqrt(np.mean(np.square(fields))) / params.noise_sd)
