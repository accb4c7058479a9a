"""Simulated case 2 of Yao and Eddy (2014): Table 3, Figures 3 and 4, and error against time spent."""

from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from pydantic import Field, model_validator
from tqdm import tqdm

from experiments import methods
from experiments.config import Config, Count, check_size
from experiments.model_config import COMPONENTS, ModelConfig, signal_to_noise
from experiments.runner import main, write_table
from megjax.inference import diagnostics
from megjax.inference.filtering import run_filter
from megjax.inference.resampling import systematic
from megjax.inference.sis import improved_sis
from megjax.models import paper

Efforts = Annotated[list[Annotated[Count, Field(ge=20)]], Field(max_length=10)]


class Case2(Config):
    model: ModelConfig
    n_runs: Annotated[int, Field(ge=2, le=100)]
    """Of each method at each effort, on the one data set."""
    plotted_steps: Annotated[list[Count], Field(min_length=1, max_length=12)]
    plotted_particles: Count
    block_size: Count
    max_rounds: Count
    sis_particles: Efforts
    guided_particles: Efforts
    gibbs_sweeps: Efforts
    """Each follows as many sweeps of warm-up. So do the draws of NUTS."""
    nuts_draws: Efforts
    nuts_max_doublings: Annotated[int, Field(ge=1, le=12)]
    reference_particles: Annotated[Count, Field(ge=20)]
    """For each run of the guided filter that stands in for the exact answer."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        model = self.model
        if min(model.state_variance) == 0:
            raise ValueError("model.state_variance needs six positive values here.")
        model.check_steps("plotted_steps", self.plotted_steps)
        model.check_steps("block_size", [self.block_size])
        filters = [
            self.plotted_particles,
            self.reference_particles,
            *self.sis_particles,
            *self.guided_particles,
        ]
        n, states = (
            max(*filters, *self.gibbs_sweeps, *self.nuts_draws),
            self.n_runs * model.n_steps,
        )
        check_size(
            "the counts of particles, sweeps and draws, max_rounds, n_runs or model.n_steps",
            floats=30 * n * states + 20 * (max(filters) + states) * model.n_sensors,
            field_evaluations=n * states * model.n_sensors * max(self.max_rounds, 100),
        )
        return self


def _plot_clouds(steps: list[int], clouds: np.ndarray, truth: np.ndarray, part: slice, unit: str) -> Figure:
    """For each step, the three pairwise scatters and the histograms side by side."""
    n_columns = min(3, len(steps))
    n_rows = -(-len(steps) // n_columns)
    figure = Figure((5 * n_columns, 4.6 * n_rows), layout="constrained")
    panels, names = figure.subfigures(n_rows, n_columns, squeeze=False).flat, COMPONENTS[part]
    for panel, step, cloud in zip(panels, steps, clouds[..., part], strict=False):
        *scatters, histogram = panel.subplots(2, 2).flat
        for axes, (i, j) in zip(scatters, combinations(range(3), 2), strict=True):
            axes.scatter(cloud[:, i], cloud[:, j], s=3, alpha=0.3)
            axes.plot(*truth[step, part][[i, j]], "k+", markersize=12)
            axes.set(xlabel=names[i] + unit, ylabel=names[j] + unit)
        for values, name in zip(cloud.T, names, strict=True):
            histogram.hist(values, bins=20, alpha=0.6, label=name + unit)
        histogram.legend(fontsize=8)
        panel.suptitle(f"Step {step}")
    figure.suptitle("Improved SIS, given the data up to each step. The cross is the truth.")
    return figure


def _plot_errors(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure((12, 4.5), layout="constrained")
    labels = {
        "error_to_reference": "RMS error to the reference (posterior SDs)",
        "position_error": "RMS distance to the true position (cm)",
    }
    for axes, (measure, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for name in dict.fromkeys(row["method"] for row in rows):
            points = [(row["seconds"], row[measure]) for row in rows if row["method"] == name]
            axes.loglog(*zip(*points, strict=True), "o-", label=name)
        axes.set(xlabel="Seconds a run, compilation apart", ylabel=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def run(config: Case2, folder: Path) -> dict[str, Any]:
    params, free = config.model.params(), range(paper.PER_DIPOLE)
    data_key, plot_key, cloud_key, reference_key, run_key = jax.random.split(methods.root_key(config.seed), 5)
    truth, dataset = jax.device_get(paper.simulate(data_key, params, config.model.n_steps))
    observations = jnp.tile(dataset, (config.n_runs, 1, 1))

    n = config.plotted_particles
    _, history = run_filter(plot_key, improved_sis(paper.MODEL, params, n), dataset)
    clouds = np.array(
        [
            history.particles[step - 1, systematic(cloud_key, jnp.exp(history.log_weights[step - 1]), n)]
            for step in config.plotted_steps
        ]
    )
    _plot_clouds(config.plotted_steps, clouds, truth, slice(3), " (cm)").savefig(folder / "figure3.png")
    _plot_clouds(config.plotted_steps, clouds, truth, slice(3, 6), "").savefig(folder / "figure4.png")

    def sample(key: jax.Array, method: methods.Method) -> tuple[methods.Run, float]:
        arguments = jax.random.split(key, config.n_runs), params, observations
        return methods.timed(methods.compile_runs(method, *arguments), *arguments)

    def position_error(means: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.sum((means - truth[1:])[..., :3] ** 2, axis=-1))))

    reference, _ = sample(reference_key, methods.guided_method(config.reference_particles))
    pooled = np.concatenate(np.asarray(reference.paths, float))
    mean, sd = pooled.mean(axis=0), pooled.std(axis=0)
    spread_of_means = np.std(reference.paths.mean(axis=1), axis=0, ddof=1) / sd
    reference_health = {
        "own_error": np.sqrt(np.mean(spread_of_means**2) / config.n_runs),
        "log_evidence": reference.health["log_evidence"],
        "position_error": position_error(mean),
    }

    families = (
        [(n, methods.sis_methods(n, config.max_rounds)) for n in config.sis_particles]
        + [(n, {"guided": methods.guided_method(n)}) for n in config.guided_particles]
        + [(n, methods.gibbs_methods(n, n, config.block_size)) for n in config.gibbs_sweeps]
        + [
            (n, {"nuts": methods.nuts_method(n, n, free, config.nuts_max_doublings)})
            for n in config.nuts_draws
        ]
    )
    jobs = [(n, name, method) for n, family in families for name, method in family.items()]
    lower, upper = np.array([config.model.lower, config.model.upper], truth.dtype)
    rows = []
    for n, name, method in tqdm(jobs, "Samplers", disable=None):
        runs, seconds = sample(run_key, method)
        paths = np.asarray(runs.paths)
        means = paths.mean(axis=1, dtype=float)
        scores = {
            "seconds": seconds / config.n_runs,
            "error_to_reference": np.sqrt(np.mean(((means - mean) / sd) ** 2)),
            "sd_to_reference": np.mean(paths.std(axis=1, dtype=float) / sd),
            "position_error": position_error(means),
            "distinct_first_states": np.mean([diagnostics.count_distinct(draws[:, 0]) for draws in paths]),
            "outside_bounds": np.mean(
                np.any(
                    (paths < lower) | (paths > upper),
                    axis=(2, 3),
                )
            ),
        }
        health = {measure: values.mean() for measure, values in runs.health.items()}
        rows.append({"method": name, "effort": n} | scores | health)

    write_table(folder / "table3.csv", config.model.table())
    write_table(folder / "error_against_time.csv", rows)
    _plot_errors(rows).savefig(folder / "error_against_time.png")
    return {
        "signal_to_noise": signal_to_noise(params, truth[1:]),
        "reference": reference_health,
        "runs": rows,
    }


if __name__ == "__main__":
    main(Case2, run)
