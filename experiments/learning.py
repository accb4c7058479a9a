"""Recover known parameters of the paper's model by maximum likelihood (Yao and Eddy 2014, §6)."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib.figure import Figure
from pydantic import Field, model_validator

from experiments.config import Config, Count, InputError, check_size
from experiments.model_config import Coefficient, ModelConfig
from experiments.runner import main, write_table
from megjax.inference.learning import Learned, learn
from megjax.inference.sis import improved_sis
from megjax.models import paper

NAMES = ("position_rho", "moment_rho", "position_step", "moment_step", "moment_scale", "noise_level")
"""Two autoregressive coefficients, then four scales as multiples of the config's."""


class LearningConfig(Config):
    model: ModelConfig
    n_data_sets: Annotated[int, Field(ge=2, le=10_000)]
    n_particles: Count
    n_paths: Count
    n_iterations: Count
    start_rho: Coefficient
    start_scale: Annotated[float, Field(ge=0.1, le=10)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        model = self.model
        if min(model.state_variance) == 0:
            raise ValueError("model.state_variance must be positive: a move with no noise cannot be learned.")
        if len(set(model.rho[:3])) > 1 or len(set(model.rho[3:])) > 1:
            raise ValueError(
                "model.rho needs one value for the position and one for the moment. Repeat each."
            )
        if not any(model.initial_mean[3:] + model.long_run_mean[3:]):
            raise ValueError("the moment has no scale to learn. Give it a mean in model.long_run_mean.")
        check_size(
            "n_particles, n_paths, n_iterations, n_data_sets or model.n_steps",
            floats=model.n_steps * (16 * self.n_particles + 8 * self.n_paths * model.n_sensors)
            + 4 * self.n_particles * model.n_sensors
            + 8 * self.n_iterations * self.n_data_sets,
            field_evaluations=(self.n_data_sets * self.n_iterations * model.n_steps * model.n_sensors)
            * (self.n_particles + self.n_paths),
        )
        return self


def natural(free: Float[Array, "... 6"]) -> Float[Array, "... 6"]:
    """The values of `NAMES`. The scales are learned as logs."""
    return jnp.concatenate([free[..., :2], jnp.exp(free[..., 2:])], axis=-1)


def to_params(truth: paper.Params, free: Float[Array, "6"]) -> paper.Params:
    values = natural(free)
    scale = jnp.ones(6).at[3:].set(values[4])
    return truth._replace(
        rho=jnp.repeat(values[:2], 3),
        step_sd=truth.step_sd * jnp.repeat(values[2:4], 3),
        initial_mean=truth.initial_mean * scale,
        long_run_mean=truth.long_run_mean * scale,
        noise_sd=truth.noise_sd * values[5],
    )


def plot(iterates: np.ndarray, truth: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for index, axes in enumerate(figure.subplots(2, 3, sharex=True).flat):
        axes.plot(iterates[:, :, index].T, color="C0", alpha=0.5, linewidth=0.8)
        axes.axhline(truth[index], color="black", linestyle="--")
        axes.set_title(NAMES[index].replace("_", " ") + ("" if index < 2 else ", over the truth"))
    figure.supxlabel("Iteration")
    figure.suptitle("Maximum likelihood: one line for each data set; the truth is dashed")
    figure.savefig(path, dpi=130)


def run(config: LearningConfig, folder: Path) -> dict[str, Any]:
    params = config.model.params()
    truth = np.array([config.model.rho[0], config.model.rho[3], 1, 1, 1, 1])
    start = jnp.array([config.start_rho] * 2 + [np.log(config.start_scale)] * 4)

    @jax.jit
    def fit(key: PRNGKeyArray) -> Learned:
        data_key, key = jax.random.split(key)
        _, observations = paper.simulate(data_key, params, config.model.n_steps)
        return learn(
            key,
            paper.MODEL,
            partial(to_params, params),
            start,
            observations,
            partial(improved_sis, paper.MODEL, n_particles=config.n_particles),
            n_paths=config.n_paths,
            n_iterations=config.n_iterations,
        )

    fits = [fit(key) for key in jax.random.split(jax.random.key(config.seed), config.n_data_sets)]
    if any(fit.skipped[-1] for fit in fits):
        raise InputError("The filter failed or the gradient overflowed. Start nearer the model's own values.")
    estimates = np.array([natural(fit.free) for fit in fits])
    columns = {
        "truth": truth,
        "start": np.asarray(natural(start)),
        "mean": estimates.mean(axis=0),
        "sd": estimates.std(axis=0, ddof=1),
    }
    rows = {name: {key: values[i] for key, values in columns.items()} for i, name in enumerate(NAMES)}
    write_table(folder / "learning.csv", [{"parameter": name} | row for name, row in rows.items()])
    plot(np.array([natural(fit.iterates) for fit in fits]), truth, folder / "learning.png")
    return {
        "parameters": rows,
        "estimates": estimates,
        "skipped": sum(int(fit.skipped.sum()) for fit in fits),
    }


if __name__ == "__main__":
    main(LearningConfig, run)
